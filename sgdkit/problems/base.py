"""What every problem offers: values, gradients, samples and the geometry of a step."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.core.devices import on_own_mesh
from sgdkit.core.module import Module, brief
from sgdkit.core.platforms import full_precision
from sgdkit.core.tree import Number, Tree
from sgdkit.mirrors import Mirror
from sgdkit.penalties import Penalty
from sgdkit.penalties.base import check_pair, prox
from sgdkit.problems import certificates, estimates
from sgdkit.problems.certificates import Cut, Report
from sgdkit.problems.constants import Constants, Facts
from sgdkit.problems.quadratic import Model
from sgdkit.sets import Set


class Problem(Module):
    """Minimise F(x) = f(x) + penalty(x) over the constraint set, where f is a mean loss.

    Every kind takes these keywords:

    Args:
        penalty: One of `sk.penalties`.
        constraint: One of `sk.sets`.
        constants: What you know of the problem, as `sk.Constants`.

    >>> problem = sk.Objective(lambda x: x**2, penalty=sk.penalties.L1(1.0))
    >>> print(problem.value(3.0), problem.grad(3.0), problem.prox(3.0, 0.5))
    12.0 6.0 2.5
    """

    penalty: Any
    constraint: Any
    _constants: Constants

    _exact = False  # whether a batch's gradient is always the exact one
    _finite = True  # whether the exact gradient can be computed
    _has_value = True
    _smooth = True  # False only if known not to be
    _attained = True
    _elementary = False  # whether the loss is known to need no log or exp

    def __init__(self, penalty: Any, constraint: Any, constants: Constants | None) -> None:
        constants = Constants() if constants is None else constants
        self._set(penalty=penalty, constraint=constraint, _constants=constants)
        self.__post_init__()

    def __post_init__(self) -> None:
        if self.penalty is not None:
            checks.instance("penalty", self.penalty, Penalty, "sk.penalties.L1(0.1)")
        if self.constraint is not None:
            checks.instance("constraint", self.constraint, Set, "sk.sets.L2Ball(1.0)")
        checks.instance("constants", self._constants, Constants, "sk.Constants(smoothness=1.0)")
        check_pair(self.penalty, self.constraint)

    @property
    def x0(self) -> Tree:
        """The default start, or `None` if the user must give one."""
        return None

    @property
    def constants(self) -> Constants:
        """The constants that are given or, for a `LinearModel`, proven."""
        return self._constants

    @on_own_mesh
    @full_precision
    def find_constants(
        self, x0: Tree = None, batch_size: int | str = 1, mirror: Mirror | None = None
    ) -> Constants:
        """The constants that default steps use, for this start, batch size and geometry.

        Those neither given nor proven are estimated near `x0`, and listed in `.estimated`.
        """
        x0 = self.project(self._start(x0))
        return Facts(self, x0, batch_size, mirror=mirror).collect(estimate=True)

    @on_own_mesh
    @full_precision
    def value(self, x: Tree) -> Array:
        """F(x): the mean loss plus the penalty. The constraint is not checked."""
        x = self._start(x)
        return self._loss(x, None) + self._penalty_value(x)

    def sample(self, key: Array, batch_size: int | str = 1) -> Any:
        """A batch for `grad` or a method's `step`; `None` for `batch_size="full"`."""
        if isinstance(batch_size, str):
            checks.choice("batch_size", batch_size, ["full"])
            return None
        return self._sample(key, checks.integer("batch_size", batch_size))

    def grad(self, x: Tree, batch: Any = None) -> Tree:
        """A subgradient of the batch's mean loss, or with `None` of f. The penalty is apart."""
        return self._evaluate(x, batch)[1]

    @on_own_mesh
    def _evaluate(self, x: Tree, batch: Any) -> tuple[Array, Tree]:
        if batch is None:
            return full_precision(self._value_and_grad)(x, None)
        with jax.named_scope("minibatch_gradient"):  # Its products alone may be rounded.
            return self._value_and_grad(x, batch)

    @full_precision
    def project(self, x: Tree) -> Tree:
        """The nearest feasible point."""
        return self._on_coef(lambda coef: prox(None, self.constraint, coef, 1.0), x)

    @full_precision
    def prox(self, x: Tree, step: Tree) -> Tree:
        """The joint prox of the penalty and the constraint; `step` may be shaped like `x`."""
        own_step = step if tree.is_scalar(step) else self._coef(step)
        return self._on_coef(lambda coef: self._prox_coef(coef, own_step), x)

    def _prox_coef(self, coef: Tree, step: Tree) -> Tree:
        return prox(self.penalty, self.constraint, coef, step)

    @property
    def _plain(self) -> bool:
        """Whether there is no set, and no penalty with a kink."""
        return self.constraint is None and (self.penalty is None or self.penalty._smooth)

    @property
    def _diagonal_prox(self) -> bool:
        """Whether the prox takes a different step in each coordinate."""
        separable = self.penalty is None or self.penalty._separable
        return separable and (self.constraint is None or self.constraint._takes_metric)

    def _loss(self, x: Tree, batch: Any) -> Array:
        raise NotImplementedError

    def _sample(self, key: Array, size: int) -> Any:
        raise NotImplementedError

    def _batch_at(self, words: Array, count: Count, size: int, reshuffle: bool) -> Any:
        """The batch of the step with this count."""
        return self._sample(random.step_key(words, count), size)

    def _gather(self, batch: Any) -> Any:
        """The batch with its data fetched, if that spares a step the fetching."""
        return batch

    def _sharded(self, mesh: Any) -> Self:
        if mesh is not None:
            raise ValueError(
                f"mesh spreads rows, so it needs a FiniteSum or a LinearModel, not {self}."
            )
        return self

    def _value_and_grad(self, x: Tree, batch: Any) -> tuple[Array, Tree]:
        return tree.value_and_grad(lambda x: self._loss(x, batch), x)

    def _quadratic(self, x: Tree) -> Model:
        """The second-order expansion of f."""

        def gradient(flat: Array) -> Array:
            return tree.ravel(self.grad(tree.unravel(flat, tree.widen(x))))

        with jax.default_matmul_precision("highest"):
            return Model(gradient(tree.ravel(x)), jax.jacfwd(gradient)(tree.ravel(x)))

    def _coordinate_steps(self, x: Tree) -> Tree:
        """Roughly the reciprocal of f's curvature in each coordinate."""
        return estimates.coordinate_steps(self, x)

    def _start(self, x0: Tree) -> Tree:
        if x0 is None:
            raise ValueError(
                f"x0 is needed: a {type(self).__name__} does not know the shape of its "
                "parameters. Pass a start such as x0=jnp.zeros(d)."
            )
        return tree.as_point(jnp.asarray(x0) if tree.is_number_list(x0) else x0)

    def _cost(self, x: Tree, batch_size: int | str) -> float:
        """Roughly the operations in one gradient. It only spaces records and progress reports."""
        raise NotImplementedError

    def _scratch_bytes(self, x: Tree, batch_size: int | str) -> float:
        """Roughly the memory that one run needs for a gradient or a value."""
        return 4.0 * tree.nbytes(x) + 2**16

    # A linear model's intercept is free of the penalty and the constraint.

    @property
    def _has_free_part(self) -> bool:
        return False

    def _coef(self, x: Tree) -> Tree:
        return x.coef if self._has_free_part else x

    def _on_coef(self, fn: Callable[[Tree], Tree], x: Tree) -> Tree:
        return x._replace(coef=fn(x.coef)) if self._has_free_part else fn(x)

    @property
    def _bounded(self) -> bool:
        return self.constraint is not None and self.constraint.bounded and not self._has_free_part

    def _is_feasible(self, x: Tree) -> Any:
        coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in tree.floats(x))
        tol = max(4 * coarsest, 1e-3)
        return self.constraint is None or self.constraint._contains(self._coef(x), tol)

    def _penalty_value(self, x: Tree) -> Array:
        if self.penalty is None:
            return jnp.zeros((), tree.dtype(x))
        return self.penalty._value(self._coef(x))

    def _with_penalty(self, g: Tree, x: Tree) -> Tree:
        """`g` plus a subgradient of the penalty, for methods that take no prox."""
        if self.penalty is None:
            return g
        slope = self.penalty._subgradient(self._coef(x))
        return self._on_coef(lambda g: tree.map(jnp.add, g, slope), g)

    def _floor(self) -> Number | None:
        """A lower bound on f."""
        return None

    def _bound(self, name: str, facts: Facts) -> Number | None:
        return estimates.structural_bound(name, facts)

    def _estimate(self, name: str, facts: Facts) -> Number | None:
        return estimates.estimate(name, facts)

    def _provable(self, x: Tree, concrete: bool = True) -> bool:
        """Whether there is a certificate; if `concrete`, zero strengths count against one."""
        return self._finite and certificates.has_curvature_or_walls(self, x, concrete)

    def _prepared(self) -> Self:
        """This problem, with what every certificate needs worked out once."""
        return self

    def _report(self, x: Tree, dual: Any = None) -> Report:
        return certificates.from_gradient(self, x, dual if isinstance(dual, Cut) else None)

    def _stationarity(self, x: Tree, dual: Any = None) -> Array:
        if isinstance(dual, Cut):
            return certificates.cut_decrease(self, x, dual)
        return certificates.model_decrease(self, x)

    def _children(self) -> dict[str, Any]:
        children = {k: v for k, v in super()._children().items() if not k.startswith("_")}
        return {**children, "constants": self._constants}

    def _with(self, name: str, value: Any) -> Self:
        return super()._with("_constants" if name == "constants" else name, value)

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if jax.tree.leaves(self._constants):
            shown["constants"] = self._constants
        fields = (f"{name}={brief(value)}" for name, value in shown.items() if value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"


def as_scalar(name: str, value: Any, x: Tree) -> Array:
    """A user's loss value, in the parameters' working dtype."""
    if jnp.size(value) != 1:
        raise ValueError(
            f"{name} must return one number, but returned shape {jnp.shape(value)}. "
            "Sum it or take its mean."
        )
    return jnp.asarray(value).reshape(()).astype(tree.dtype(x))
