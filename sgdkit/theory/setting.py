"""A run as a theorem sees it. Asking for something that does not hold raises `NoGuarantee`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.methods.state import Setup
from sgdkit.penalties.base import Structure
from sgdkit.problems.bounds.assess import certify, is_provable
from sgdkit.problems.bounds.constants import MEANINGS
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.constants import objective_floor
from sgdkit.problems.training import Training
from sgdkit.theory.steps import ROUNDING, Steps

GAP, DISTANCE, GRADIENT = "gap", "squared distance", "squared gradient norm"
_SYMBOLS = {
    "lipschitz": "M",
    "smoothness": "L",
    "strong_convexity": "μ",
    "noise": "σ",
    "distance": "R",
    "example_smoothness": "each example's L",
    "max_gradient": "always ‖g‖ ≤ M",
    "polyak_lojasiewicz": "‖∇F‖² ≥ 2μ(F − F*), with μ",
}


class NoGuarantee(ValueError):
    """No theorem covers the run. The message says which assumption each one lacks.

    >>> try:
    ...     sk.theory.guarantee(sk.Objective(jnp.abs), sk.SGD(0.1), steps=100, x0=1.0)
    ... except sk.theory.NoGuarantee:
    ...     print("Give the problem its constants.")
    Give the problem its constants.
    """


class Bound(NamedTuple):
    value: float
    formula: str


class Setting:
    """`assumptions` collects all that a theorem has relied on."""

    def __init__(
        self, setup: Setup, method: Any, schedule: Any, count: int, **options: Any
    ) -> None:
        self.setup, self.problem, self.method = setup, setup.problem, method
        self.schedule, self.K = schedule, count
        self.output, self.delta, self.optimum = (options[k] for k in ("output", "delta", "optimum"))
        self.quadratic, self.seen = options["quadratic"], options["seen"]
        self.assumptions: dict[str, None] = {}
        self._found = options["found"]
        self._steps: Steps | None = None

    def once(self, name: str, compute: Callable[[], Any]) -> Any:
        """Something about the start, which is the same for every number of steps."""
        if name not in self._found:
            self._found[name] = compute()
        return self._found[name]

    def assume(self, holds: Any, what: str, instead: str = "") -> None:
        if not holds:
            raise NoGuarantee(f"needs {what}" + (f", but {instead}" if instead else ""))
        self.assumptions[what] = None

    def constant(self, name: str) -> float:
        value = self.setup.constants.proven(name)
        if value is None or not math.isfinite(value):
            raise NoGuarantee(
                f"needs a proven {name} ({MEANINGS[name]}); an estimate will not do. "
                f"Give constants=sk.Constants({name}=...)"
            )
        batched = name in ("lipschitz", "noise") and 0 < self.setup.constants.share < 1
        scope = f" for a batch of {self.method.batch_size}" if batched else ""
        self.assumptions[f"{_SYMBOLS[name]} = {float(value):.6g}{scope}"] = None
        return float(value)

    def batch_smoothness(self) -> float:
        share = self.setup.constants.share
        parts = ("example_smoothness", share), ("smoothness", 1 - share)
        return sum(weight * self.constant(name) for name, weight in parts if weight)

    @property
    def steps(self) -> Steps:
        self.assume(not isinstance(self.schedule, schedules.Polyak), "steps fixed in advance")
        if self._steps is None:
            opaque = not schedules.is_monotone(self.schedule)
            self.assume(not opaque or self.K <= 10**7, "an sk.schedules schedule, past 10⁷ steps")
            self._steps = Steps(self.schedule, self.K, self.setup.dtype)
        self.assume(self._steps.least > 0, "positive steps")
        return self._steps

    def constant_step(self) -> float:
        step = self.steps.multiple_of(lambda k: 1)
        self.assume(step is not None, "a constant step")
        return self.steps.first

    def at_most(self, step: float, inverse: float, limit: str) -> None:
        instead = f"the step is {step:.6g} and the limit {1 / inverse if inverse else math.inf:.6g}"
        self.assume(step * inverse <= ROUNDING, f"a step of at most {limit}", instead)

    def returns(self, *outputs: str) -> None:
        wanted = " or ".join(f'"{name}"' for name in outputs)
        self.assume(self.output in outputs, f"output={wanted}", f'it is "{self.output}"')
        if self.output == "best":
            self.assume(
                self._has_exact_value,
                'exact values by which to find the "best" iterate',
                'they are means over fixed samples. Give the problem value=, or use output="mean"',
            )

    @property
    def _has_exact_value(self) -> bool:
        return self.setup.constants.has_exact_value and not isinstance(self.problem, Training)

    def diameter(self) -> float:
        self.assume(self.setup.constants.bounded, "a bounded set on all the parameters")
        diameter = float(self.setup.constants.diameter())
        self.assumptions[f"D = {diameter:.6g}"] = None
        return diameter

    def start_penalty(self) -> float:
        """r(x₁): a prox step pays the penalty of the next iterate, leaving the first unpaid."""
        if self.problem.penalty is not None:
            self.assume(Structure(self.problem.penalty).is_nonnegative, "a penalty known to be ≥ 0")
        return float(Geometry.of(self.problem).penalty_value(self.setup.x0))

    def curvatures(self) -> tuple[float, float]:
        """The strong convexity of the loss, and that of the penalty."""
        mu, least = (
            self.constant("strong_convexity"),
            float(self.setup.constants.penalty_curvature()),
        )
        of_loss = max(mu - float(self.setup.constants.penalty_curvature(tree.max)), 0)
        self.assume(of_loss + least > 0, "strong convexity", "μ is 0")
        return of_loss, least

    def unconstrained(self) -> float:
        """No set, and no penalty but ℓ2, whose strength q is returned.

        Its prox with step α is a gradient step of α/(1 + αq) on the whole objective.
        """
        penalty, least = self.problem.penalty, float(self.setup.constants.penalty_curvature())
        self.assume(self.problem.constraint is None, "no constraint")
        uniform = least == float(self.setup.constants.penalty_curvature(tree.max))
        plain = penalty is None or (Structure(penalty).is_quadratic and uniform)
        self.assume(plain, "no penalty, or the same SquaredL2 on all the parameters")
        return least

    def start_gap(self, convex: bool = True) -> float:
        """A bound on F(x₁) − F*."""
        problem, x0, bounds = self.problem, self.setup.x0, []
        value = float(self.once("value", lambda: problem.value(x0)))
        floor = (
            self.once("floor", lambda: objective_floor(problem))
            if self.optimum is None
            else self.optimum
        )
        if floor is not None and self._has_exact_value:
            bounds.append(max(value - float(floor), 0))
        if convex and is_provable(problem):
            bounds.append(float(self.once("gap", lambda: certify(problem, x0).gap)))
        smooth = Geometry.of(problem).plain
        L, R = self.setup.constants.proven("smoothness"), self.setup.constants.proven("distance")
        if smooth and L is not None and R is not None:
            bounds.append(float((L + self.setup.constants.penalty_curvature(tree.max)) * R**2 / 2))
        gap = min((bound for bound in bounds if math.isfinite(bound)), default=None)
        if gap is None:
            cure = "" if self._has_exact_value else "the problem its exact value=, and give "
            raise NoGuarantee(
                f"needs the gap at the start. Give {cure}optimum=, or any number below it"
            )
        self.assumptions[f"gap₀ ≤ {gap:.6g}"] = None
        return gap
