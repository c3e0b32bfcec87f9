"""Finding the best theorem that covers a run."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.methods.base import Method, Stochastic, check_method
from sgdkit.methods.full_gradient.fista import FISTA
from sgdkit.methods.full_gradient.frank_wolfe import FrankWolfe
from sgdkit.methods.full_gradient.gradient_descent import GradientDescent
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.methods.stochastic.accelerated_sgd import AcceleratedSGD
from sgdkit.methods.stochastic.adagrad import AdaGrad
from sgdkit.methods.stochastic.adagrad_norm import AdaGradNorm
from sgdkit.methods.stochastic.dual_averaging import DualAveraging
from sgdkit.methods.stochastic.mirror_descent import ExponentiatedGradient, MirrorDescent
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.methods.stochastic.variable_metric import VariableMetric
from sgdkit.methods.variance_reduced.saga import SAGA
from sgdkit.methods.variance_reduced.svrg import SVRG, round_length
from sgdkit.problems.base import Problem, check_problem, split_start
from sgdkit.problems.training import Training
from sgdkit.solving import request
from sgdkit.theory import adaptive, exact, least_squares, stochastic
from sgdkit.theory.setting import DISTANCE, GAP, GRADIENT, Bound, NoGuarantee, Setting


class _Theorem(NamedTuple):
    name: str
    bound: Callable[[Setting], Bound]
    quantity: str = GAP
    convex: bool = True  # whether it needs convexity


_MIRROR = [
    _Theorem("constant step", adaptive.mirror_constant),
    _Theorem("falling steps", adaptive.mirror_falling),
]
_THEOREMS: dict[type, list[_Theorem]] = {
    GradientDescent: [
        _Theorem("convex", exact.descent),
        _Theorem("quadratic", exact.descent_on_quadratic),
        _Theorem("strongly convex", exact.descent_strongly_convex),
        _Theorem("strongly convex quadratic", exact.descent_on_strongly_convex_quadratic),
        _Theorem("Polyak–Łojasiewicz", exact.descent_polyak_lojasiewicz, convex=False),
        _Theorem("contraction", exact.descent_distance, DISTANCE),
        _Theorem("not convex", exact.descent_not_convex, GRADIENT, convex=False),
    ],
    FISTA: [
        _Theorem("convex", exact.accelerated),
        _Theorem("strongly convex", exact.accelerated_strongly_convex),
        _Theorem("strongly convex, with a prox", exact.accelerated_composite),
    ],
    FrankWolfe: [_Theorem("smooth", exact.frank_wolfe)],
    SGD: [
        _Theorem("Lipschitz", stochastic.any_steps),
        _Theorem("Lipschitz, bounded set", stochastic.falling_steps),
        _Theorem("Polyak's step", stochastic.polyak),
        _Theorem("strongly convex", stochastic.inverse_time),
        _Theorem("strongly convex, linear weights", stochastic.linear_weights),
        _Theorem("smooth", stochastic.smooth),
        _Theorem("smooth, bounded set", stochastic.smooth_bounded),
        _Theorem("smooth, strongly convex", stochastic.smooth_strongly_convex),
        _Theorem("smooth, strongly convex, falling steps", stochastic.smooth_falling),
        _Theorem("least squares, averaged", least_squares.averaged),
        _Theorem("smooth, last iterate", stochastic.smooth_distance, DISTANCE),
        _Theorem(
            "smooth, last iterate, falling steps", stochastic.smooth_falling_distance, DISTANCE
        ),
        _Theorem("least squares, last iterate", least_squares.last_iterate, DISTANCE),
        _Theorem("not convex", stochastic.not_convex, GRADIENT, convex=False),
    ],
    AcceleratedSGD: [_Theorem("smooth", stochastic.accelerated)],
    MirrorDescent: _MIRROR,
    ExponentiatedGradient: _MIRROR,
    DualAveraging: [_Theorem("Lipschitz", adaptive.dual_averaging)],
    AdaGradNorm: [_Theorem("Lipschitz, bounded set", adaptive.adagrad_norm)],
    AdaGrad: [_Theorem("Lipschitz, bounded set", adaptive.adagrad)],
    VariableMetric: [_Theorem("Lipschitz", adaptive.variable_metric)],
    SVRG: [_Theorem("strongly convex", exact.svrg)],
    SAGA: [_Theorem("strongly convex", exact.saga, DISTANCE)],
}
_HIGH_PROBABILITY = _Theorem("high probability", stochastic.high_probability)
_MIRROR_HIGH_PROBABILITY = [
    own._replace(bound=functools.partial(adaptive.high_probability, own.bound)) for own in _MIRROR
]


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """A proven bound on what `solve` returns; for a stochastic method, on its expectation.

    Attributes:
        value: The bound.
        quantity: `"gap"`, `"squared distance"` to the minimiser, or `"squared gradient norm"`.
        formula: The bound in symbols.
        assumptions: All that it rests on, with the constants' values.
        at: The bound of the same run after another number of steps; NaN where there is none.

    >>> problem = sk.Objective(jnp.abs, constants=sk.Constants(lipschitz=1.0, distance=1.0))
    >>> bound = sk.theory.guarantee(problem, sk.SGD(), steps=100, x0=1.0)
    >>> print(f"{bound.value:.2f} {bound.at(25):.3f}")
    0.10 0.250
    """

    value: float
    quantity: str
    formula: str
    assumptions: tuple[str, ...]
    at: Callable[[int], float] = dataclasses.field(repr=False, compare=False)

    def __str__(self) -> str:
        given = "; ".join(self.assumptions)
        return f"{self.quantity} ≤ {self.formula} = {self.value:.6g}\n  assuming: {given}"


class _Question:
    """A problem and a method, whose constants are worked out once for any number of steps."""

    def __init__(
        self,
        problem: Problem,
        method: Any,
        x0: Tree,
        *,
        output: str | None = None,
        quantity: str | None = None,
        delta: float | None = None,
        optimum: float | None = None,
        convex: bool = True,
        quadratic: bool = False,
    ) -> None:
        check_problem(problem)
        check_method(method)
        request.check_output(problem, output)
        if tree.is_traced(problem, method, x0):
            raise TypeError("A guarantee checks its assumptions on values, so call it outside jit.")
        problem, x0 = split_start(problem, x0)
        convex = convex and not isinstance(problem, Training)
        method.check(problem, x0)
        self.method, self.setup = method, Rule(method, problem).setup(x0, None)
        self.output, self.optimum, self.quadratic = output, optimum, quadratic
        self.seen: float | None = None  # the size of an adaptive method's gradients in a real run
        self.found: dict[str, Any] = {}
        self.delta = None if delta is None else checks.scalar("delta", delta, "in (0, 1)")
        plain = is_a(method, MirrorDescent) and self.setup.constants.mirror is None
        theorems = _THEOREMS.get(SGD if plain else type(method), [])
        if delta is not None:
            euclidean = [_HIGH_PROBABILITY] if theorems is _THEOREMS[SGD] else []
            theorems = _MIRROR_HIGH_PROBABILITY if theorems is _MIRROR else euclidean
        if isinstance(method, MirrorDescent) and method.backtracking:
            theorems = []
        if quantity is not None:
            checks.choice("quantity", quantity, [GAP, DISTANCE, GRADIENT])
        self.theorems = [
            t for t in theorems if quantity in (None, t.quantity) and (convex or not t.convex)
        ]
        if not self.theorems:
            raise NoGuarantee(
                f"sgdkit has no theorem of this kind for {method}. "
                "`solution.gap` proves how good a finished run is."
            )
        if isinstance(method, Stochastic) and method.reshuffle:
            raise NoGuarantee("The theorems assume sampling with replacement, but reshuffle=True.")

    def answer(self, steps: int) -> Guarantee:
        self.setup = self.setup._replace(steps=steps)
        try:
            schedule, output = Rule(self.method, self.setup.problem).plan(self.setup)
        except ValueError as error:
            raise NoGuarantee(str(error)) from error
        return self._best(schedule, self.output or output, steps, self.theorems)

    def _best(self, schedule: Any, output: str, steps: int, theorems: list) -> Guarantee:
        options = {
            "output": output,
            "delta": self.delta,
            "optimum": self.optimum,
            "found": self.found,
            "quadratic": self.quadratic,
            "seen": self.seen,
        }
        run, found, reasons = Setting(self.setup, self.method, schedule, steps, **options), [], []
        for theorem in theorems:
            run.assumptions = {"a convex loss": None} if theorem.convex else {}
            try:
                found.append((theorem, theorem.bound(run), tuple(run.assumptions)))
            except NoGuarantee as unmet:
                reasons.append(f"  {theorem.name}: {unmet}.")
        if not found:
            raise NoGuarantee(
                "\n".join([f"No theorem covers this run of {self.method}.", *reasons])
            )
        quantity = found[0][0].quantity
        alike = (entry for entry in found if entry[0].quantity == quantity)
        _, bound, assumptions = min(alike, key=lambda entry: entry[1].value)

        def at(count: int) -> float:
            try:
                alike = [theorem for theorem in theorems if theorem.quantity == quantity]
                return self._best(schedule, output, checks.integer("steps", count), alike).value
            except NoGuarantee:
                return math.nan

        if self.setup.constants.share:
            sense = (
                "in expectation" if self.delta is None else f"with probability 1 − {self.delta:g}"
            )
            assumptions += (f"unbiased gradients; the bound holds {sense}",)
        return Guarantee(bound.value, quantity, bound.formula, assumptions, at)


@full_precision
def guarantee(
    problem: Problem, method: Method, steps: int, x0: Tree = None, **options: Any
) -> Guarantee:
    """The best proven bound on what `solve` returns with the same arguments.

    Raises `NoGuarantee`, with the assumptions that fail, if no theorem covers the run. Bounds are
    for exact arithmetic.

    Args:
        **options: Any of the following.
            `output`: as for `solve`.
            `quantity`: what to bound; by default the gap, where a theorem bounds it.
            `delta`: for a bound that holds with probability 1 − δ, not in expectation.
            `optimum`: the optimal value or a number below it, for bounds that start from gap₀.
            `convex`: false leaves only the theorems that need no convexity.
            `quadratic`: true states that your function is a quadratic.

    >>> constants = sk.Constants(lipschitz=2.0, distance=3.0)
    >>> problem = sk.Objective(lambda x: 2 * jnp.abs(x - 3), constants=constants)
    >>> bound = sk.theory.guarantee(problem, sk.SGD(), steps=100, x0=0.0)
    >>> bound.quantity, round(bound.value, 4)
    ('gap', 0.6)
    """
    return _Question(problem, method, x0, **options).answer(checks.integer("steps", steps))


@full_precision
def steps_needed(
    problem: Problem, method: Method, target: float, x0: Tree = None, **options: Any
) -> int:
    """The fewest steps for which `guarantee`, given the same options, is at most `target`.

    >>> constants = sk.Constants(lipschitz=2.0, distance=3.0)
    >>> problem = sk.Objective(lambda x: 2 * jnp.abs(x - 3), constants=constants)
    >>> sk.theory.steps_needed(problem, sk.SGD(), 0.601, x0=0.0)
    100
    """
    target = checks.scalar("target", target, "finite and above 0")
    question = _Question(problem, method, x0, **options)
    grain = int(round_length(method, question.setup)) if isinstance(method, SVRG) else 1

    def bound(units: int) -> float:
        return question.answer(units * grain).value

    # After one step every schedule looks constant, so the search starts at two.
    low, high, best = 0, 2, math.inf
    while (value := bound(high)) > target:
        low, high, best = high, 2 * high, min(best, value)
        if high * grain > 2**60:
            raise NoGuarantee(
                f"No number of steps reaches target={target:g}: the bound of {method} levels off "
                f"at {best:.6g}. Use a smaller or a falling step, or step_size=None."
            )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if bound(middle) <= target else (middle, high)
    return high * grain


@full_precision
def regret_bound(problem: Problem, method: Method, state: State, x0: Tree) -> float:
    """K times the bound on the mean, whose proofs hold for any sequence of losses.

    AdaGrad and the adaptive step keep the sums of squares that their bounds depend on.
    """
    question, rounds = _Question(problem, method, x0, output="mean", quantity=GAP), int(state.count)
    if isinstance(method, AdaGradNorm):
        question.seen = math.sqrt(state.memory[1] / rounds)
    elif isinstance(method, AdaGrad):
        squares = (
            np.linalg.eigvalsh(state.memory) if method.full_matrix else tree.ravel(state.memory)
        )
        question.seen = float(np.sqrt(np.maximum(squares, 0) / rounds).sum())
    return rounds * question.answer(rounds).value
