"""What a problem defines: a loss, and how to sample it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.checks import as_scalar
from sgdkit.core.module import Module, assign, checked_replace, describe, sweepable, writes_own_init
from sgdkit.core.packing import on_packed, pack
from sgdkit.core.part import Part, defines, missing, refuse_overrides
from sgdkit.core.tree import Tree
from sgdkit.core.xla.devices import on_own_mesh
from sgdkit.core.xla.platforms import full_precision
from sgdkit.mirrors import Mirror, MirrorOnSet
from sgdkit.penalties.base import check_pair
from sgdkit.problems.bounds import estimates
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.bounds.subject import Traits
from sgdkit.problems.geometry import Geometry


def sampling(sample: Callable) -> Callable:
    """Give a problem's `sample` its argument check, and no batch for `batch_size="full"`."""

    @functools.wraps(sample)
    def checked(self: "Problem", key: Array, batch_size: int | str = 1) -> Any:
        if isinstance(batch_size, str):
            checks.choice("batch_size", batch_size, ["full"])
            return None
        return sample(self, key, checks.integer("batch_size", batch_size))

    return checked


class Problem(
    Part, defined_by=("batch_loss",), shortcuts=("value_and_grad", "_is_linear", "_traits")
):
    """Minimise F(x) = f(x) + penalty(x) over the constraint set, where f is a mean loss.

    A subclass must define `batch_loss` and `sample`. Every kind takes these keywords:

    Args:
        penalty: One of `sk.penalties`.
        constraint: One of `sk.sets`.
        constants: What you know of the problem, as `sk.Constants`.

    >>> problem = sk.Objective(lambda x: x**2, penalty=sk.penalties.L1(1.0))
    >>> print(problem.value(3.0), problem.grad(3.0), problem.prox(3.0, 0.5))
    12.0 6.0 2.5
    """

    penalty: Any = dataclasses.field(default=None, kw_only=True)
    constraint: Any = dataclasses.field(default=None, kw_only=True)
    _constants: Constants = dataclasses.field(default=Constants(), init=False)

    _traits = Traits()
    _has_intercept = False
    _is_linear = False
    _takes_complex = False  # whether its loss unpacks x, and JAX finds its gradient
    _fetched = None  # during a step on a GPU: its batch, and the same with the rows read in advance
    _has_single_examples = True  # whether one example's loss can be tried, for estimates
    _states_constants = False  # whether `constants` is overridden to state them

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "constants" in vars(cls) and "_states_constants" not in vars(cls):
            cls._states_constants = True
        if not writes_own_init(cls):
            cls.__init__ = _taking_constants(cls.__init__)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        checks.instance("constants", self._constants, Constants, "sk.Constants(smoothness=1.0)")
        check_pair(self.penalty, self.constraint)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        """The mean loss of a batch from `sample`, without the penalty."""
        raise missing(self, "batch_loss(x, batch)")

    def sample(self, key: Array, batch_size: int | str = 1) -> Any:
        """A batch for `grad` or a method's `step`. Built-in problems give `None` for `"full"`."""
        raise missing(self, "sample(key, batch_size)")

    def full_loss(self, x: Tree) -> Array:
        """f(x). Defining it allows exact gradients; by default it is one fixed batch's loss."""
        return self.batch_loss(x, self.sample(jax.random.key(0x5EED), 1024))

    @property
    def has_exact_gradient(self) -> bool:
        """Whether the gradient of `full_loss` is that of f, as `tol` and many methods need."""
        return defines(self, "full_loss")

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        """The batch's mean loss, or with `None` f, and a subgradient. JAX finds it by default."""
        return tree.value_and_grad(lambda x: loss_of(self, x, batch), x)

    @property
    def x0(self) -> Tree:
        """The default start, or `None` if the user must give one."""
        return None

    def proven_constants(self, x0: Tree) -> Constants:
        """Constants that follow from the problem's own numbers, for a run from `x0`."""
        return Constants()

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
        laid_out = None if mirror is None else MirrorOnSet(mirror, self.constraint)
        known = KnownConstants.of(self, self.project(as_start(self, x0)), batch_size, laid_out)
        return known.collect(estimate=True)

    @on_own_mesh
    @full_precision
    def value(self, x: Tree) -> Array:
        """F(x): the mean loss plus the penalty. The constraint is not checked."""
        problem, x = self._split(as_start(self, x))
        return loss_of(problem, x, None) + Geometry.of(self).penalty_value(x)

    def grad(self, x: Tree, batch: Any = None) -> Tree:
        """A subgradient of the batch's mean loss, or with `None` of f. The penalty is apart."""
        return on_packed(lambda x: evaluate(self, x, as_batch(self, batch))[1], x)

    def project(self, x: Tree) -> Tree:
        """The nearest feasible point."""
        return Geometry.of(self).project(x)

    def prox(self, x: Tree, step: Tree) -> Tree:
        """The joint prox of the penalty and the constraint; `step` may be shaped like `x`."""
        return Geometry.of(self).prox(x, step)

    def _loss_and_slope(self, x: Tree, batch: Any) -> tuple[Array, Tree]:
        return evaluate(self, x, batch)

    def _given_constants(self) -> Constants:
        return self.constants if self._states_constants else self._constants

    def _derived_constant(self, name: str, known: KnownConstants) -> Array | None:
        """A constant that follows from what this kind of problem is."""
        return estimates.structural_bound(name, known)

    def _estimated_constant(self, name: str, known: KnownConstants) -> Array | None:
        return estimates.estimate(name, known)

    def _objective_floor(self) -> Array | None:
        """A lower bound on the objective."""
        return None

    def _every_example(self) -> Any:
        """A batch that misses as few examples as can be afforded, if they can be listed."""
        return None

    def _as_start(self, x0: Tree) -> Tree:
        return tree.as_point(list(x0) if tree.is_number_list(x0) else pack(x0))

    def _as_batch(self, batch: Any) -> Any:
        return batch

    def _split(self, start: Tree) -> tuple["Problem", Tree]:
        return self, start

    def __repr__(self) -> str:
        shown = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        if jax.tree.leaves(self._constants):
            shown["constants"] = self._constants
        fields = (f"{name}={describe(value)}" for name, value in shown.items() if value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"


def _taking_constants(init: Callable) -> Callable:
    def with_constants(self: Problem, *args: Any, constants: Any = None, **fields: Any) -> None:
        init(self, *args, **fields)
        set_up(self, self.penalty, self.constraint, constants)

    return with_constants


def set_up(problem: Problem, penalty: Any, constraint: Any, constants: Constants | None) -> None:
    """Finish a constructor with the keywords that every kind takes."""
    constants = Constants() if constants is None else constants
    assign(problem, penalty=penalty, constraint=constraint, _constants=constants)
    Problem.__post_init__(problem)


@sweepable.register
def _sweepable(problem: Problem) -> dict[str, Any]:
    return {**sweepable.dispatch(Module)(problem), "constants": problem._constants}


@checked_replace.register
def _checked_replace(problem: Problem, name: str, value: Any) -> Any:
    replace = checked_replace.dispatch(Module)
    return replace(problem, "_constants" if name == "constants" else name, value)


def check_problem(problem: Problem) -> None:
    """Refuse what is no problem, or has parts that the solver could not run as they are written."""
    checks.instance("problem", problem, Problem, "sk.LinearModel(A, b, loss) or sk.Objective(fun)")
    geometry = dict.fromkeys(["project", "prox"], "a constraint or a penalty")
    refuse_overrides(problem, value="batch_loss or full_loss", grad="value_and_grad", **geometry)
    checks.numbers_only("problem", problem)


def given_constants(problem: Problem) -> Constants:
    """Those that the user has stated."""
    return problem._given_constants()


def as_start(problem: Problem, x0: Tree) -> Tree:
    """A point from the user as arrays, or for `None` the problem's own start."""
    if x0 is None and (x0 := problem.x0) is None:
        raise ValueError(
            f"x0 is needed: a {type(problem).__name__} does not know the shape of its "
            "parameters. Pass a start such as x0=jnp.zeros(d)."
        )
    if not problem._takes_complex:
        checks.real_only(type(problem).__name__, x0, "Use an Objective, a FiniteSum or a Training")
    return problem._as_start(x0)


def split_start(problem: Problem, x0: Tree) -> tuple[Problem, Tree]:
    """`as_start` for the parameters, and the problem with any model state of the start in it."""
    return problem._split(as_start(problem, x0))


def as_batch(problem: Problem, batch: Any) -> Any:
    """A batch from `sample`, or one made from the user's own rows of data."""
    return None if batch is None else problem._as_batch(batch)


def loss_of(problem: Problem, x: Tree, batch: Any) -> Array:
    """The batch's mean loss, or with `None` f."""
    if batch is None:
        return as_scalar("full_loss", problem.full_loss(x), x)
    return as_scalar("batch_loss", problem.batch_loss(x, batch), x)


def with_fetched(problem: Problem, batch: Any, rows: Any) -> Problem:
    """The problem for one step, whose gradient need not read this batch's rows again."""
    return problem._replace(_fetched=(batch, rows))


def fetched(problem: Problem, batch: Any) -> Any:
    known = problem._fetched
    return known[1] if known is not None and batch is known[0] else batch


@on_own_mesh
def evaluate(problem: Problem, x: Tree, batch: Any) -> tuple[Array, Tree]:
    """`value_and_grad`, with exact products unless a minibatch's noise hides their rounding."""
    if batch is None:
        return full_precision(problem.value_and_grad)(x, None)
    with jax.named_scope("minibatch_gradient"):
        return problem.value_and_grad(x, fetched(problem, batch))


def with_dtype(problem: Problem, dtype: Any) -> Problem:
    """The parts' numbers in the working dtype, so that 1, 1.0 and an array share one program."""
    parts = {k: v for k, v in vars(problem).items() if isinstance(v, Part | Constants)}
    return problem._replace(**tree.astype(parts, dtype))
