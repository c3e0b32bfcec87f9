"""Waits and kernels as XLA compiles for an H100, beside optax. They are counts, not timings."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

import sgdkit as sk
from bench import data
from bench.compilers import compile_for, loops
from tests.accelerators.imitation import counting_waits

WHERE = "compiling for an H100"
HEADER = "| Count | sgdkit | optax | Target |\n|---|---|---|---|"
STEPS, BLOCK = 4000, 64
SETS = {
    "no set": (None, lambda x: x),
    "ℓ1 ball": (sk.sets.L1Ball(40.0), lambda x: optax.projections.projection_l1_ball(x, 40.0)),
    "simplex": (sk.sets.Simplex(), optax.projections.projection_simplex),
}


class Count(NamedTuple):
    what: str
    ours: float
    theirs: float
    most: float | None

    def markdown(self):
        target = "" if self.most is None else f"at most {self.most:.3g}"
        missed = " **missed**" * (self.most is not None and self.ours > self.most)
        return f"| {self.what} | {self.ours:.3g} | {self.theirs:.3g} | {target}{missed} |"


def ours(constraint, A, b, rates, output="last"):
    problem = sk.LinearModel(A, b, sk.losses.Logistic(), constraint=constraint)
    method, grid = sk.SGD(batch_size=32), {"step_size": rates}
    return sk.sweep(problem, method, grid, seeds=8, steps=STEPS, output=output).value


def theirs(project, A, b, rates):
    def loss(x, rows):
        return jax.nn.softplus(-b[rows] * (A[rows] @ x)).mean()

    def run(rate, batches):
        optimizer, x = optax.sgd(rate), jnp.zeros(A.shape[1])

        def step(x, rows):
            updates, _ = optimizer.update(jax.grad(loss)(x, rows), optimizer.init(x))
            return project(optax.apply_updates(x, updates)), None

        return jax.lax.scan(step, x, batches)[0]

    batches = jax.random.randint(jax.random.key(0), (8, STEPS, 32), 0, len(b))
    return jax.vmap(jax.vmap(run, (0, None)), (None, 0))(rates, batches)


def sweep_inputs():
    return *data.gaussian(5000, 784), jnp.geomspace(1e-3, 0.1, 32)


def sweep_loops(name, **options):
    """The loop over steps, of sgdkit and of optax."""
    constraint, project = SETS[name]
    programs = functools.partial(ours, constraint, **options), functools.partial(theirs, project)
    found = (loops(compile_for("cuda", program, *sweep_inputs())) for program in programs)
    return next(found).with_trips(BLOCK), next(found).with_trips(STEPS)


def waits_per_step(name):
    """From running the GPU's form on the CPU. One step size has the same waits as 32."""
    A, b, rates = sweep_inputs()
    with counting_waits() as waits:
        jax.block_until_ready(jax.jit(functools.partial(ours, SETS[name][0]))(A, b, rates[:1]))
        jax.effects_barrier()
    return len(waits) / STEPS


def projection_loops(name, shape):
    """One pass of a user's own loop that projects each row, by sgdkit and by optax."""
    constraint, project = SETS[name]

    def own_loop(project, x):
        project = jax.vmap(project) if len(shape) == 2 else project
        return jax.lax.scan(lambda x, _: (project(1.5 * x + 1), None), x, length=100)[0]

    programs = (functools.partial(own_loop, one) for one in (constraint.project, project))
    return [loops(compile_for("cuda", one, jnp.zeros(shape))).with_trips(100) for one in programs]


def rows():
    for name in SETS:
        mine, peer = sweep_loops(name)
        yield Count(
            f"Waits for each step of a sweep, {name}", waits_per_step(name), peer.waits, 0.05
        )
        most = {"no set": peer.kernels - 1, "ℓ1 ball": 8}.get(name)
        yield Count(f"Kernels for each step, {name}", mine.kernels, peer.kernels, most)
    mine, peer = sweep_loops("no set", output="mean")
    yield Count("… no set, with a mean that optax does not keep", mine.kernels, peer.kernels, None)
    for name in "simplex", "ℓ1 ball":
        for shape in (10**6,), (256, 3000), (4096, 100):
            (mine, peer), size = projection_loops(name, shape), " × ".join(f"{n:,}" for n in shape)
            what = f"Kernels to project on the {name}, {size}"
            assert mine.waits == 0
            yield Count(what, mine.kernels, peer.kernels, peer.kernels)
