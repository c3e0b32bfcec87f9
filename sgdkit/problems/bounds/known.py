"""The constants of a problem near a start, and where each comes from."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import defines
from sgdkit.core.tree import Number, Tree
from sgdkit.mirrors import MirrorOnSet
from sgdkit.penalties.base import Structure
from sgdkit.problems.bounds.constants import MEANINGS, Constants
from sgdkit.problems.bounds.subject import Subject, Traits
from sgdkit.problems.geometry import Geometry


class Found(NamedTuple):
    value: Array
    proven: bool


def _share(batch_size: int | str) -> float:
    return 0.0 if batch_size == "full" else 1 / int(batch_size)


@dataclasses.dataclass(frozen=True)
class KnownConstants:
    """The constants for one start, batch size and geometry, each worked out when first asked for.

    Whether one exists is known while tracing; its value may be traced.
    """

    problem: Any  # a `Problem`, which is built on this class
    x0: Tree
    share: float  # of one example's variance that a batch keeps
    mirror: MirrorOnSet | None  # `None` for the Euclidean map
    proving: bool = False  # whether the user's estimates are out of sight
    _found: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)

    @staticmethod
    def of(
        problem: Subject, x0: Tree, batch_size: int | str = 1, mirror: MirrorOnSet | None = None
    ) -> "KnownConstants":
        share = 0.0 if Traits.of(problem).deterministic else _share(batch_size)
        mirror = None if mirror is None or mirror.is_euclidean else mirror
        return KnownConstants(problem, x0, share, mirror)

    @property
    def dtype(self) -> np.dtype:
        return tree.dtype(self.x0)

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._found:
            self._found[key] = compute()
        return self._found[key]

    def _derive(self, name: str) -> Number | None:
        if self.problem._given_constants().estimated and not self.proving:
            # What follows from an estimate is no more proven than the estimate is.
            return dataclasses.replace(self, proving=True)._derive(name)
        if name == "noise" and self.share != 1:
            # From one example's constants, because M for this batch may have been scaled already.
            noise = dataclasses.replace(self, share=1.0)._derive(name)
            return None if noise is None else noise * self.share**0.5
        if (own := getattr(self.problem.proven_constants(self.x0), name)) is not None:
            return own
        return self.problem._derived_constant(name, self)

    @property
    def _share_of_given(self) -> float:
        """This batch's variance, over that of the batch which the given constants describe."""
        described = _share(self.problem._given_constants().batch_size or 1)
        return self.share and (self.share / described if described else math.inf)

    def given(self, name: str) -> Array | None:
        """The user's value, for this batch size. A larger batch's M says nothing of this one's."""
        constants, share = self.problem._given_constants(), self._share_of_given
        value = None if self.proving and name in constants.estimated else getattr(constants, name)
        unusable = {"lipschitz": share > 1, "noise": share == math.inf}
        if value is None or unusable.get(name):
            return None
        return jnp.asarray(value, self.dtype) * (share**0.5 if name == "noise" else 1)

    def stated(self, name: str) -> Array | None:
        """Given, and not as an estimate."""
        return None if name in self.problem._given_constants().estimated else self.given(name)

    def _batch_lipschitz(self) -> Array | None:
        """M for this batch size, if the user has stated a constant that gives or improves it."""
        G, M, noise, most = map(
            self.stated, ["mean_lipschitz", "lipschitz", "noise", "max_gradient"]
        )
        shares = [(M, self._share_of_given), (most, self.share)]
        bounds = [(bound**2, share) for bound, share in shares if bound is not None]
        squares = [square for square, _ in bounds]
        if G is not None and self.mirror is None:
            squares += [G**2 * (1 - share) + square * share for square, share in bounds]
        if G is not None and (noise is not None or self.share == 0):
            squares.append(G**2 + (0 if noise is None else noise**2))
        improved = squares and not (G is None and most is None)
        return jnp.sqrt(jnp.stack(squares).min()) if improved else None

    def proven(self, name: str) -> Array | None:
        """The user's value, or a bound derived from the problem."""

        def find() -> Array | None:
            if name == "noise" and self.share == 0:
                return jnp.zeros((), self.dtype)
            if name == "lipschitz" and (value := self._batch_lipschitz()) is not None:
                return value
            if (value := self.stated(name)) is not None:
                return value
            value = self._derive(name)
            return None if value is None else jnp.asarray(value, self.dtype)

        return self._once(name, find)

    def get(self, name: str) -> Found | None:
        if (value := self.proven(name)) is not None:
            return Found(value, True)
        if (value := self.given(name)) is None:
            value = self._once(
                ("estimate", name), lambda: self.problem._estimated_constant(name, self)
            )
        return None if value is None else Found(jnp.asarray(value, self.dtype), False)

    def need(self, name: str, purpose: str = "step_size=None") -> Array:
        if (one := self.get(name)) is None:
            raise ValueError(
                f"{purpose} needs the constant {name} ({MEANINGS[name]}), which cannot be found "
                f"for this {type(self.problem).__name__}. Build the problem with "
                f"constants=sk.Constants({name}=...), or give the method a step_size."
            )
        return one.value

    def distance_for_step(self) -> Array:
        """R for a step size, where a guess is better than a bound that is infinite."""
        distance = self.need("distance")
        if self.bounded or self.given("distance") is not None:
            return distance
        guess = self.problem._estimated_constant("distance", self)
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
    def has_exact_value(self) -> bool:
        """Whether the problem's `value` is the objective, and not its mean on fixed samples."""
        sampled = getattr(self.problem, "_exact_value", True) is None
        return defines(self.problem, "full_loss") and not sampled

    @property
    def coef(self) -> Tree:
        return Geometry.of(self.problem).coef(self.x0)

    @property
    def bounded(self) -> bool:
        return Geometry.of(self.problem).bounded

    def diameter(self) -> Array:
        return self.problem.constraint.diameter(self.x0).astype(self.dtype)

    def penalty_curvature(self, reduce: Any = tree.min) -> Array:
        """The least, or with `tree.max` the largest, weight of the penalty's ℓ2 part."""
        curvature = Structure(self.problem.penalty).curvature
        if curvature is None or (Geometry.of(self.problem).has_intercept and reduce is tree.min):
            return jnp.zeros((), self.dtype)
        return reduce(lambda _, q: q, self.coef, curvature)

    @property
    def strongly_convex(self) -> bool:
        """Whether the user declared it, by a constant or an ℓ2 penalty. μ may still be 0."""
        problem = self.problem
        curved = Structure(problem.penalty).curvature is not None
        return self.given("strong_convexity") is not None or (
            curved and not Geometry.of(problem).has_intercept
        )

    def declared_convexity(self) -> Array:
        given = self.given("strong_convexity")
        return jnp.maximum(self.penalty_curvature(), 0 if given is None else given)

    def curvatures(self) -> tuple[Array, Array]:
        """μ, and the part of it that comes from the penalty."""
        return self.need("strong_convexity", 'output="geometric"'), self.penalty_curvature()

    def collect(self, estimate: bool) -> Constants:
        every = {name: self.get(name) for name in MEANINGS if estimate or self._has(name)}
        found = {name: one for name, one in every.items() if one is not None}
        scaled = self.share != 1 and not Traits.of(self.problem).deterministic
        batch_size = round(1 / self.share) if self.share else "full"
        return Constants(batch_size=batch_size if scaled else None)._replace(
            **{name: one.value for name, one in found.items()},
            estimated=tuple(name for name, one in found.items() if not one.proven),
        )

    def _has(self, name: str) -> bool:
        return self.proven(name) is not None or self.given(name) is not None
