"""Random problems with true constants: every guarantee that is granted, against measured runs.

`python -m tests.theory.random_runs 0 1033` tries those seeds. Each eight in a row differ only in
their numbers, and so share a compiled program. Seed 1033, full-matrix AdaGrad in a ball, takes
minutes by itself.
"""

import collections
import functools
import sys
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk
from sgdkit.problems.bounds.constants import MEANINGS
from tests.helpers import cvxpy_geometry, cvxpy_losses, minimize

L, P, S, schedules = sk.losses, sk.penalties, sk.sets, sk.schedules
ROWS, RUNS, ALIKE, DELTA = 16, 200, 8, 0.2
ENTROPY, P_NORM = sk.mirrors.Entropy(), sk.mirrors.PNorm()

SETS = {
    None: lambda radius: None,
    "box": lambda radius: S.Box(-radius, radius),
    "l2": S.L2Ball,
    "l1": S.L1Ball,
    "simplex": S.Simplex,
}
PENALTIES = {None: lambda _: None, "l1": P.L1, "l2": P.SquaredL2, "both": P.ElasticNet}
LOSSES = {
    type(loss).__name__: loss
    for loss in (L.Squared(), L.Absolute(), L.Huber(0.5), L.Logistic(), L.Hinge())
}
METHODS = {
    "SGD": lambda step, batch: sk.SGD(step, batch),
    "AcceleratedSGD": lambda step, batch: sk.AcceleratedSGD(step, batch),
    "AdaGrad": lambda step, batch: sk.AdaGrad(step, batch),
    "AdaGrad, full": lambda step, batch: sk.AdaGrad(step, batch, full_matrix=True),
    "AdaGradNorm": lambda step, batch: sk.AdaGradNorm(step, batch),
    "AdaGradNorm, p-norm": lambda step, batch: sk.AdaGradNorm(step, batch, mirror=P_NORM),
    "DualAveraging": lambda step, batch: sk.DualAveraging(step, batch),
    "DualAveraging, entropy": lambda step, batch: sk.DualAveraging(step, batch, mirror=ENTROPY),
    "MirrorDescent, entropy": lambda step, batch: sk.ExponentiatedGradient(step, batch),
    "MirrorDescent, p-norm": lambda step, batch: sk.MirrorDescent(step, P_NORM, batch_size=batch),
    "VariableMetric": lambda step, batch: sk.VariableMetric(step, 2.0, batch_size=batch),
    "GradientDescent": lambda step, batch: sk.GradientDescent(step),
    "FISTA": lambda step, batch: sk.FISTA(step, restart=False),
    "FrankWolfe": lambda step, batch: sk.FrankWolfe(),
    "SVRG": lambda step, batch: sk.SVRG(batch_size=batch, provable=True),
    "SAGA": lambda step, batch: sk.SAGA(provable=True),
}
STEPS = {
    "default": lambda step, mu: None,
    "constant": lambda step, mu: step,
    "root": lambda step, mu: schedules.InverseSqrt(step),
    "halving": lambda step, mu: schedules.StepDecay(step, 5),
    "1/(μk)": lambda step, mu: schedules.InverseTime(1 / mu),
    "2/(μ(k+1))": lambda step, mu: schedules.StronglyConvex(mu),
    "2/(μ(k+k₀))": lambda step, mu: schedules.InverseTime(step, step * mu / 2),
}
MEANS = ["mean", "step_weighted", "linear", "geometric", "shifted_mean"]
OUTPUTS = ["last", *MEANS, "suffix", "best", "random"]


class Form(NamedTuple):
    """All that is compiled in."""

    method: str
    kind: str
    shape: str
    size: int
    constraint: str | None
    penalty: str | None
    step: str
    batch: Any
    output: str | None
    given: tuple
    found_for: Any = None  # the batch size for which `find_constants` restates them, if any
    weighted: bool = False
    intercept: bool = False


def separable(x, noise, centre, curvatures, slopes):
    return (curvatures * (x - centre) ** 2 / 2 + slopes * jnp.abs(x - centre) + noise * x).sum()


def oracle(x, key, noise, *terms):
    return jax.grad(separable)(x, jax.random.choice(key, noise), *terms)


def exact_value(x, noise, *terms):
    return separable(x, 0.0, *terms)


class Sampled(sk.Problem):
    """Its value is a mean over fixed samples, as is that of an `Expectation` with no `value`."""

    noise: Any
    terms: tuple

    def sample(self, key, batch_size=1):
        return jax.random.choice(key, self.noise, (batch_size,))

    def batch_loss(self, x, batch):
        return separable(x, batch.mean(0), *self.terms)


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_form(rng, method):
    kind = pick(rng, ["FiniteSum", "Oracle", "Sampled", "LinearModel", "LinearModel"])
    return Form(
        method,
        kind,
        pick(rng, [*LOSSES, "Squared"] if kind == "LinearModel" else ["bowl", "kink", "both"]),
        pick(rng, [2, 3] if "," in method else [1, 1, 3]),
        "simplex" if "entropy" in method else pick(rng, [None, None, *SETS]),
        pick(rng, [None, None, *PENALTIES]),
        pick(rng, ["default", "constant", *STEPS]),
        pick(rng, [1, 4, 64, 64, "full"]),
        pick(rng, [None] * 4 + OUTPUTS),
        tuple(name for name in MEANINGS if rng.random() < 0.7),
        pick(rng, [None, None, None, 4, 64]),
        rng.random() < 0.4,
        kind == "LinearModel" and rng.random() < 0.2,
    )


def best_point(losses, geometry, u):
    """The least value, by CVXPY, which leaves the minimiser in its variables."""
    cost, constraints = cvxpy_geometry(geometry, u)
    return minimize(losses + cost, constraints)


def separable_problem(form, rng, radius, geometry):
    d, u = form.size, cp.Variable(form.size)
    centre, noise = rng.normal(size=d) * radius / 2, rng.choice([-1.0, 1.0], (ROWS, d))
    noise = (noise - noise.mean(0)) * spread(rng, 0.1, 10)
    h, s = (spread(rng, 0.05, 2, d) * (form.shape != other) for other in ("kink", "bowl"))
    terms = centre, h, s
    exact = sk.FiniteSum(separable, noise, args=terms, **geometry)
    least = best_point(h @ cp.square(u - centre) / 2 + s @ cp.abs(u - centre), exact, u)
    near = rng.random() < 0.5  # A near start leaves the bound to its noise.
    x0 = np.asarray(exact.project(u.value + rng.normal(size=d) * radius * (0.03 if near else 1)))
    if form.constraint == "simplex":
        x0 = 0.9 * x0 + 0.1 * radius / d

    ridge = {"l2": 1, "both": 0.5}.get(form.penalty, 0) * getattr(exact.penalty, "strength", 0)
    true = {"noise": np.sqrt(np.square(noise).sum(1).mean())}
    true["distance"] = np.linalg.norm(x0 - u.value) + 1e-5
    if form.shape != "kink":
        true["strong_convexity"] = h.min() + ridge
    if form.shape == "bowl":
        true |= dict.fromkeys(["smoothness", "example_smoothness"], h.max())
        true["polyak_lojasiewicz"] = h.min() + ridge
    if form.constraint or form.shape == "kink":
        steepest = h * (radius + np.abs(centre)) + s
        true["mean_lipschitz"] = np.linalg.norm(steepest)
        true["lipschitz"] = np.hypot(true["mean_lipschitz"], true["noise"])
        true["max_gradient"] = np.linalg.norm(steepest + np.abs(noise), axis=1).max()
        if "entropy" in form.method or "p-norm" in form.method:
            true["lipschitz"] = np.sqrt(np.square(steepest + np.abs(noise)).max(1).mean())

    def build(constants):
        options = {"constants": constants, **geometry}
        if form.kind == "Sampled":
            return Sampled(jnp.asarray(noise), jax.device_put(terms), **options)
        if form.kind == "Oracle":
            return sk.Oracle(oracle, exact_value, args=(noise, *terms), **options)
        return sk.FiniteSum(separable, noise, args=terms, **options)

    problem = build(sk.Constants(**{name: true[name] for name in form.given if name in true}))
    if form.found_for and "," not in form.method:
        problem = build(jax.jit(lambda p, x: p.find_constants(x, form.found_for))(problem, x0))
    return problem, exact, x0, u.value, least, h.min() + ridge


def linear_problem(form, rng, radius, geometry):
    """Its constants are those that sgdkit proves."""
    d, loss = form.size, LOSSES[form.shape]
    A = rng.normal(size=(ROWS, d)) * spread(rng, 0.5, 2, d)
    b = A @ rng.normal(size=d) * radius / 2 + rng.normal(size=ROWS) * spread(rng, 0.01, 3)
    if loss.task == "binary":
        A[1], b = A[0], np.r_[1, -1, np.sign(b[2:])]
    weights = spread(rng, 0.1, 1, ROWS) if form.weighted else None
    problem = sk.LinearModel(A, b, loss, form.intercept, weights, **geometry)
    shares = np.ones(ROWS) / ROWS if weights is None else weights / weights.sum()
    u, shift = cp.Variable(d), cp.Variable()
    z = A @ u + (shift if form.intercept else 0)
    least = best_point(shares @ cvxpy_losses(loss, z, b), problem, u)
    best = np.r_[u.value, shift.value] if form.intercept else u.value
    x0 = rng.normal(size=d) * radius * pick(rng, [0, 1])
    x0 = radius * rng.dirichlet(np.full(d, 3)) if form.constraint == "simplex" else x0
    mu = getattr(problem.penalty, "strength", 1.0) / (2 if form.penalty == "both" else 1)
    return problem, problem, (x0, 0.0) if form.intercept else x0, best, least, mu


class Case(NamedTuple):
    form: Form
    run: dict  # the arguments that `guarantee` and `sweep` share
    exact: sk.Problem
    best: np.ndarray
    least: float
    bounds: dict


def draw_case(form, rng):
    radius, strength = spread(rng, 0.3, 3), spread(rng, 0.02, 1)
    geometry = {
        "constraint": SETS[form.constraint](radius),
        "penalty": PENALTIES[form.penalty](strength),
    }
    build = linear_problem if form.kind == "LinearModel" else separable_problem
    problem, exact, x0, best, least, mu = build(form, rng, radius, geometry)
    step = STEPS[form.step](spread(rng, 0.003, 0.5), mu or 1.0)
    method = METHODS[form.method](step, form.batch)
    run = {"problem": problem, "method": method, "x0": x0, "output": form.output}
    steps, bounds = int(spread(rng, 2, 500)), {}
    if form.method == "SVRG":  # Its bound is for whole rounds.
        steps = sk.theory.steps_needed(**run, target=spread(rng, 1e-3, 1), optimum=least)
        if steps > 5000:
            raise sk.theory.NoGuarantee("It would take too long to measure.")
    questions = {
        "gap": {"quantity": "gap"},
        "distance": {"quantity": "squared distance"},
        "gradient": {"quantity": "squared gradient norm"},
        "tail": {"delta": DELTA},
    }
    for name, options in questions.items():
        try:
            bounds[name] = sk.theory.guarantee(**run, steps=steps, optimum=least, **options)
        except sk.theory.NoGuarantee:
            continue
    return Case(form, run | {"steps": steps}, exact, best, least, bounds)


@functools.cache
def covered_form(number):
    """The first random form, of a method taken in turn, for which some theorem may hold."""
    rng, turns = np.random.default_rng([0, number]), [*METHODS, *["SGD"] * 14]
    while True:
        form = draw_form(rng, turns[7 * number % len(turns)])
        try:
            if draw_case(form, rng).bounds:
                return form
        except ValueError:  # sgdkit refuses the combination.
            continue


@jax.jit
def measure(exact, points, best):
    def one(x):
        g = exact.grad(x)
        if exact.penalty is not None and not isinstance(x, tuple):
            g += jax.grad(exact.penalty.value)(x)
        flat, g = (jnp.hstack(jax.tree.leaves(v)) for v in (x, g))
        return exact.value(x), jnp.square(flat - best).sum(), g @ g

    return jax.vmap(one)(points)


@jax.enable_x64()  # The bounds are for exact arithmetic.
def check(seed, form=None):
    """For each guarantee that is granted, its formula and the measured mean as a share of it."""
    try:
        case = draw_case(form or covered_form(seed // ALIKE), np.random.default_rng([1, seed]))
    except sk.theory.NoGuarantee:
        return []
    if not case.bounds:
        return []
    runs = sk.sweep(**case.run, seeds=RUNS, records=1, progress=False)
    values, distances, gradients = map(np.asarray, measure(case.exact, runs.x, case.best))
    gaps, shares = values - case.least, []
    measured = {"gap": gaps, "distance": distances, "gradient": gradients, "tail": gaps}
    for name, bound in case.bounds.items():
        # CVXPY's answer has an error of its own.
        errors, limit = measured[name], bound.value * (1 + 1e-4) + 1e-7
        share = errors.mean() / limit
        if name == "tail":
            errors, limit = errors > limit, DELTA
        assert errors.mean() - 4 * errors.std() / RUNS**0.5 <= limit, (
            f"seed {seed}: measured {errors.mean():.4g} in {case.run['steps']} steps, but {bound}"
            f"\n  {case.form}"
        )
        shares.append((f"{case.form.method.split(',')[0]}: {bound.formula}", share))
    return shares


if __name__ == "__main__":
    counts, found = collections.Counter(), collections.defaultdict(list)
    for seed in range(*map(int, sys.argv[1:])):
        try:
            shares = check(seed)
        except Exception as error:
            counts["FAILED"] += 1
            print(error if isinstance(error, AssertionError) else f"{seed}: {error!r}", flush=True)
            continue
        counts["held" if shares else "refused"] += 1
        for formula, share in shares:
            found[formula].append(share)
        if seed % 256 == 255:
            jax.clear_caches()
    for formula, shares in sorted(found.items()):
        print(f"{len(shares):5} bounds, measured at up to {max(shares):.2f} of {formula}")
    shares = np.concatenate([*found.values()])
    print(dict(counts), f"{len(shares)} bounds; measured over bound:")
    print({f"above {level}": int(np.sum(shares > level)) for level in (0.01, 0.1, 0.5, 1)})
    sys.exit(counts["FAILED"] > 0)
