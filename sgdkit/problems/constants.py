"""The constants from which steps and guarantees follow, and where each comes from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, optional_number, static
from sgdkit.core.tree import Number, Tree
from sgdkit.mirrors import Euclidean, Mirror

MEANINGS = {
    "lipschitz": "M, a bound on the root mean square norm of a stochastic subgradient",
    "smoothness": "L, the Lipschitz constant of the loss's gradient",
    "strong_convexity": "μ, the strong convexity of the objective",
    "noise": "σ, a bound on the standard deviation of a stochastic gradient",
    "distance": "R, a bound on the distance from the start to a minimiser",
    "example_smoothness": "the largest smoothness of one example's loss",
}


class Constants(Module):
    """What is known of a problem. Each is optional, and describes a batch of one.

    Args:
        lipschitz: M, with E‖g‖² ≤ M² for the loss's stochastic subgradient g. The entropy and
            p-norm maps read it in ℓ∞.
        smoothness: L, the Lipschitz constant of the mean loss's gradient, penalty apart.
        strong_convexity: μ, of the whole objective.
        noise: σ, with E‖g − Eg‖² ≤ σ².
        distance: R, at least the distance from the start to a minimiser.
        example_smoothness: The largest L of one example, which SVRG and SAGA need. Where it
            cannot be derived, `smoothness` stands in.
        estimated: The names of those that are estimates. They set steps but prove nothing.

    >>> sk.Constants(lipschitz=2.0, distance=1.0).lipschitz
    2.0
    """

    lipschitz: Number = optional_number(default=None)
    smoothness: Number = optional_number(default=None)
    strong_convexity: Number = optional_number(default=None)
    noise: Number = optional_number(default=None)
    distance: Number = optional_number(default=None)
    example_smoothness: Number = optional_number(default=None, kw_only=True)
    estimated: tuple[str, ...] = static(default=(), kw_only=True)

    def __post_init__(self) -> None:
        for name, value in self._children().items():
            if value is not None:
                self._set(**{name: checks.scalar(name, value)})
        for name in self.estimated:
            checks.choice("Each entry of estimated", name, MEANINGS)
        self._set(estimated=tuple(self.estimated))


class Fact(NamedTuple):
    value: Array
    proven: bool


class Facts:
    """The constants of one run, each worked out when first asked for.

    Whether one exists is known while tracing; its value may be traced.
    """

    def __init__(
        self,
        problem: Any,
        x0: Tree,
        batch_size: int | str = 1,
        steps: Number = None,
        mirror: Mirror | None = None,
        output: str | None = "last",
        words: Any = None,
    ) -> None:
        self.output, self.words = output, words
        self.problem, self.x0, self.batch_size, self.steps = problem, x0, batch_size, steps
        self.mirror = None if isinstance(mirror, Euclidean) else mirror
        self.dtype = tree.dtype(x0)
        self.share = 0.0 if batch_size == "full" or problem._exact else 1 / int(batch_size)
        self._cache: dict[Any, Any] = {}

    def once(self, key: Any, compute: Any) -> Any:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def given(self, name: str) -> Array | None:
        value = getattr(self.problem._constants, name)
        if value is None:
            return None
        return jnp.asarray(value, self.dtype) * (self.share**0.5 if name == "noise" else 1)

    def proven(self, name: str) -> Array | None:
        """The user's value, or a bound derived from the problem."""

        def find() -> Array | None:
            if name == "noise" and self.share == 0:
                return jnp.zeros((), self.dtype)
            if name not in self.problem._constants.estimated and self.given(name) is not None:
                return self.given(name)
            value = self.problem._bound(name, self)
            return None if value is None else jnp.asarray(value, self.dtype)

        return self.once(name, find)

    def get(self, name: str) -> Fact | None:
        if (value := self.proven(name)) is not None:
            return Fact(value, True)
        if (value := self.given(name)) is None:
            value = self.once(("estimate", name), lambda: self.problem._estimate(name, self))
        return None if value is None else Fact(jnp.asarray(value, self.dtype), False)

    def need(self, name: str, purpose: str = "step_size=None") -> Array:
        if (fact := self.get(name)) is None:
            raise ValueError(
                f"{purpose} needs the constant {name} ({MEANINGS[name]}), which cannot be found "
                f"for this {type(self.problem).__name__}. Build the problem with "
                f"constants=sk.Constants({name}=...), or give the method a step_size."
            )
        return fact.value

    def reach(self) -> Array:
        """R for a step size, where a guess is better than a bound that is infinite."""
        distance = self.need("distance")
        if self.bounded or self.given("distance") is not None:
            return distance
        guess = self.problem._estimate("distance", self)
        return distance if guess is None else jnp.where(jnp.isfinite(distance), distance, guess)

    def batch_smoothness(self) -> Array:
        """The expected smoothness of a minibatch's loss."""
        if self.share == 0:
            return self.need("smoothness")
        worst = self.need("example_smoothness")
        if self.share == 1:
            return worst
        return (1 - self.share) * self.need("smoothness") + self.share * worst

    @property
    def coef(self) -> Tree:
        return self.problem._coef(self.x0)

    @property
    def bounded(self) -> bool:
        return self.problem._bounded

    def diameter(self) -> Array:
        return self.problem.constraint.diameter(self.x0).astype(self.dtype)

    def penalty_curvature(self, reduce: Any = tree.min) -> Array:
        """The least, or with `tree.max` the largest, weight of the penalty's ℓ2 part."""
        penalty = self.problem.penalty
        curvature = None if penalty is None else penalty._curvature()
        if curvature is None or (self.problem._has_free_part and reduce is tree.min):
            return jnp.zeros((), self.dtype)
        return reduce(lambda _, q: q, self.coef, curvature)

    @property
    def strongly_convex(self) -> bool:
        """Whether the user declared it, by a constant or an ℓ2 penalty. μ may still be 0."""
        problem = self.problem
        curved = problem.penalty is not None and problem.penalty._curvature() is not None
        return self.given("strong_convexity") is not None or (curved and not problem._has_free_part)

    def declared_convexity(self) -> Array:
        given = self.given("strong_convexity")
        return jnp.maximum(self.penalty_curvature(), 0 if given is None else given)

    def curvatures(self) -> tuple[Array, Array]:
        """μ, and the part of it that comes from the penalty."""
        return self.need("strong_convexity", 'output="geometric"'), self.penalty_curvature()

    def collect(self, estimate: bool) -> Constants:
        facts = {name: self.get(name) for name in MEANINGS if estimate or self._has(name)}
        found = {name: fact for name, fact in facts.items() if fact is not None}
        return Constants()._replace(
            **{name: fact.value for name, fact in found.items()},
            estimated=tuple(name for name, fact in found.items() if not fact.proven),
        )

    def _has(self, name: str) -> bool:
        return self.proven(name) is not None or self.given(name) is not None
