"""Constraints on a function of x, over a table of rows or over random samples."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.arrays import checked_rows, on_device
from sgdkit.core.module import Module, assign, describe, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Number, Tree
from sgdkit.programming.constrained.result import ConstrainedSolution  # noqa: F401  # for pickles
from sgdkit.programming.risk import cvar

_CHUNK = 2048  # rows at a time, so that a network's activations fit in memory
NO_COUNTS = (
    "A count has no gradient, so use a smooth or convex stand-in for it, such as a sigmoid or a "
    "hinge."
)


class Constraint(Module):
    """A requirement on `fun(x, row)`, which may be a vector: each entry is held to it alone."""

    fun: Callable = static()
    data: Tree = dataclasses.field(default=None, kw_only=True)
    limit: Number = dataclasses.field(default=0.0, kw_only=True)

    _is_equality = False
    _bound = "limit"  # the name of the field that `fun` is held to

    def __post_init__(self) -> None:
        checks.function("fun", self.fun, "fun(x, row)")
        bound = checks.number(self._bound, getattr(self, self._bound), "finite")
        if not jax.tree_util.all_leaves([bound]):
            raise TypeError(f"{self._bound} must be a number or an array, but got {bound!r}.")
        assign(self, **{self._bound: bound})
        if self.data is not None and not tree.is_traced(self):
            assign(self, data=on_device(checked_rows("data", self.data)))

    def _in_dtype(self, dtype: Any) -> Self:
        return tree.astype(self._replace(data=None), dtype)._replace(data=self.data)

    @property
    def _is_sampled(self) -> bool:
        return self.data is None

    @property
    def _tail(self) -> Number:
        """The share of the outcomes that count; `None` if all do."""
        return None

    def _outcomes(self, x: Tree, rows: Tree) -> Array:
        """With an axis for the rows, and one for the entries."""

        def one(row: Tree) -> Array:
            return _as_outcome(self.fun(unpack(x), row), x)

        if len(jax.tree.leaves(rows)[0]) <= _CHUNK:
            return jax.vmap(one)(rows)
        return lax.map(jax.checkpoint(one), rows, batch_size=_CHUNK)

    def _measure(self, outcomes: Array) -> Array:
        """What must be at most the limit, for each entry."""
        return outcomes.mean(0)

    def _mean_excess(self, outcomes: Array, threshold: Array | None) -> Array:
        """A mean over the rows, which a batch can estimate. A CVaR is its least over thresholds."""
        if threshold is not None:
            beyond = outcomes - threshold[None]
            outcomes = threshold[None] + jnp.where(beyond > 0, beyond, 0) / self._tail
        return outcomes.mean(0) - self._limits(outcomes)

    def _limits(self, outcomes: Array) -> Array:
        name, entries = self._bound, outcomes.shape[1]
        limits = jnp.asarray(getattr(self, name), outcomes.dtype).ravel()
        if len(limits) not in (1, entries):
            raise ValueError(
                f"{name} has {len(limits)} numbers, but fun returns {entries}. Give one, or one "
                f'for each. To try several, use grid={{"constraints.0.{name}": {name}s}}.'
            )
        return jnp.broadcast_to(limits, (entries,))

    def _excess(self, outcomes: Array) -> Array:
        return self._measure(outcomes) - self._limits(outcomes)


class ExpectationConstraint(Constraint):
    """The mean of fun(x, row) is at most `limit`.

    Args:
        fun: Returns a number or an array, each of whose entries is a constraint.
        data: Arrays with a row for each example or scenario. Without it, the rows come from
            `solve_constrained`'s sampler, and the limit then holds in truth to O(1/√samples).
        limit: A number, or one for each entry.

    >>> sk.programming.ExpectationConstraint(jnp.subtract, data=jnp.ones(9), limit=0.05)
    ExpectationConstraint(fun=subtract, data=float32[9], limit=0.05)
    """


class CVaRConstraint(Constraint):
    """The mean of the largest 1 − level of fun(x, row) is at most `limit`.

    It is convex, and implies P(fun ≤ limit) ≥ level. `data` and `limit` are as for
    `ExpectationConstraint`.

    >>> sk.programming.CVaRConstraint(jnp.subtract, 0.95).level
    0.95
    """

    level: Number = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, level=checks.scalar("level", self.level, "in (0, 1)"))

    @property
    def _tail(self) -> Number:
        return 1 - self.level

    def _measure(self, outcomes: Array) -> Array:
        return cvar(outcomes, self.level)


class ChanceConstraint(CVaRConstraint):
    """P(fun(x, row) ≤ limit) ≥ level. `data` and `limit` are as for `ExpectationConstraint`.

    Args:
        form: `"cvar"` is convex and safe, but costs more than need be. `"quantile"` is the
            constraint itself, on the sample's smoothed quantile; it need not be convex, so the
            answer is only locally best. `"scenario"` allows no sample to break it: for d
            parameters and a convex fun, the level is then missed with chance at most
            P(Binomial(samples, 1 − level) < d) (Campi and Garatti, 2008).

    >>> sk.programming.ChanceConstraint(jnp.subtract, 0.95).form
    'cvar'
    """

    form: str = static(default="cvar")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("form", self.form, ["cvar", "quantile", "scenario"])

    def _measure(self, outcomes: Array) -> Array:
        if self.form == "quantile":
            # The mean of a band of ranks around the quantile has a steadier slope than one rank.
            tail = 1 - jnp.asarray(self.level, outcomes.dtype)
            band = jnp.minimum(tail, 1 - tail) / 4
            sums = [share * cvar(outcomes, 1 - share) for share in (tail + band, tail - band)]
            return (sums[0] - sums[1]) / (2 * band)
        if self.form == "scenario":
            # The derivative of `max` is 0/0 if XLA rounds two copies of the outcomes apart.
            return jnp.take_along_axis(outcomes, outcomes.argmax(0)[None], 0)[0]
        return super()._measure(outcomes)


class Inequality(Constraint):
    """fun(x) ≤ limit, for a function of x alone.

    >>> sk.programming.Inequality(jnp.sum, limit=0.3)
    Inequality(fun=sum, limit=0.3)
    """

    def __init__(self, fun: Callable, limit: Number = 0.0) -> None:
        checks.function("fun", fun, "fun(x)")
        assign(self, fun=fun, data=None, limit=limit)
        self.__post_init__()

    _is_sampled = False  # type: ignore[assignment]

    def _outcomes(self, x: Tree, rows: Tree) -> Array:
        return _as_outcome(self.fun(unpack(x)), x)[None]


class Equality(Inequality):
    """fun(x) = value. Each entry has one multiplier, of either sign.

    The problem is convex only if `fun` is affine. Otherwise the answer is only locally best.

    >>> sk.programming.Equality(jnp.sum, value=1.0)
    Equality(fun=sum, value=1.0)
    """

    limit: None = dataclasses.field(default=None, kw_only=True)
    value: Number = 0.0

    _is_equality = True
    _bound = "value"

    def __init__(self, fun: Callable, value: Number = 0.0) -> None:
        assign(self, value=value)
        super().__init__(fun, None)


def with_samples(constraints: list[Constraint], samples: Tree) -> list[Constraint]:
    """The samples become the data of those that need some."""
    return [own._replace(data=samples) if own._is_sampled else own for own in constraints]


def _as_outcome(value: Any, x: Tree) -> Array:
    value = jnp.asarray(value)
    if not (tree.is_float(value) and value.size):
        raise TypeError(
            f"A constraint's fun must return floats, but returned {describe(value)}. {NO_COUNTS}"
        )
    return value.ravel().astype(tree.dtype(x))
