"""The methods that need one gradient a step, as optax optimisers."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import optax

from sgdkit import kernels, schedules
from sgdkit.core import checks, tree
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.variable_metric import VariableMetric
from sgdkit.mirrors import Entropy, Euclidean, Mirror
from sgdkit.penalties import Penalty
from sgdkit.penalties.base import prox
from sgdkit.problems.objective import Objective
from sgdkit.sets import Set, Simplex
from sgdkit.transforms.base import Turn, from_rule
from sgdkit.transforms.geometry import check_geometry

Transformation: TypeAlias = optax.GradientTransformation


def _geometry(mirror: Mirror | None, constraint: Set | None) -> tuple[Mirror, Set | None]:
    mirror = Euclidean() if mirror is None else mirror
    checks.instance("mirror", mirror, Mirror, "sk.mirrors.Entropy()")
    check_geometry(None, constraint)
    constraint = Simplex() if constraint is None and isinstance(mirror, Entropy) else constraint
    return mirror._on(constraint), constraint


def _dual_start(mirror: Mirror, constraint: Set | None, x: Tree) -> Tree:
    mirror._check_start(x)
    return mirror._enter(x, constraint)[1] if tree.size(x) else x


def _mirror_move(mirror: Mirror, constraint: Set | None, turn: Turn, dual: Tree) -> tuple:
    """Only the entropy keeps a dual point, since its weights can underflow."""
    if isinstance(mirror, Entropy):
        return kernels.mirror_step(mirror, constraint, dual, turn.rate, turn.updates)
    dual = mirror.to_dual(turn.x)
    return kernels.mirror_step(mirror, constraint, dual, turn.rate, turn.updates)[0], ()


def _kept_dual(mirror: Mirror, constraint: Set | None, x: Tree) -> Tree:
    return _dual_start(mirror, constraint, x) if isinstance(mirror, Entropy) else ()


def mirror_descent(
    learning_rate: Any, mirror: Mirror, constraint: Set | None = None
) -> Transformation:
    """x ← argmin over the set of ⟨g, u⟩ + D_h(u, x)/α, as `sk.MirrorDescent`.

    With the entropy the set is by default the simplex, and the state holds the weights'
    logarithms: call `init` again after changing the parameters by other means.

    >>> optimizer = sk.transforms.mirror_descent(1.0, sk.mirrors.Euclidean(), sk.sets.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> print(x + optimizer.update(jnp.array([0.5, 0.0]), optimizer.init(x), x)[0])
    [0.25 0.75]
    """
    geometry = _geometry(mirror, constraint)
    return from_rule(
        "mirror_descent",
        learning_rate,
        lambda turn: _mirror_move(*geometry, turn, turn.memory),
        lambda x: _kept_dual(*geometry, x),
    )


def exponentiated_gradient(learning_rate: Any, constraint: Simplex | None = None) -> Transformation:
    """x ∝ x · exp(−αg), as `sk.ExponentiatedGradient`. By default all parameters sum to 1.

    >>> optimizer = sk.transforms.exponentiated_gradient(1.0)
    >>> x = jnp.array([0.5, 0.5])
    >>> print(x + optimizer.update(jnp.array([1e5, 0.0]), optimizer.init(x), x)[0])
    [0. 1.]
    """
    return mirror_descent(learning_rate, Entropy(), constraint)


def adagrad(
    learning_rate: Any,
    constraint: Set | None = None,
    penalty: Penalty | None = None,
    *,
    epsilon: Number = 1e-10,
) -> Transformation:
    """x ← the prox of x − H⁻¹g in the norm of H = (√Σg² + ε)/α, as `sk.AdaGrad`.

    >>> optimizer = sk.transforms.adagrad(0.5)
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([100.0, -0.25]), optimizer.init(x), x)[0])
    [-0.5  0.5]
    """
    check_geometry(penalty, constraint, diagonal=True)
    epsilon = checks.scalar("epsilon", epsilon, "finite and above 0")

    def rule(turn: Turn) -> tuple[Tree, Any]:
        squares = tree.map(lambda squares, g: squares + g * g, turn.memory, turn.updates)
        steps = kernels.adagrad_steps(squares, turn.rate, epsilon, constraint)
        moved = tree.map(lambda x, step, g: x - step * g, turn.x, steps, turn.updates)
        return prox(penalty, constraint, moved, steps), squares

    return from_rule("adagrad", learning_rate, rule, tree.zeros)


def adagrad_norm(
    learning_rate: Any, constraint: Set | None = None, *, mirror: Mirror | None = None
) -> Transformation:
    """Mirror descent with the step α/√Σ‖g‖², as `sk.AdaGradNorm`.

    >>> optimizer = sk.transforms.adagrad_norm(5.0)
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([30.0, 40.0]), optimizer.init(x), x)[0])
    [-3. -4.]
    """
    geometry = _geometry(mirror, constraint)

    def rule(turn: Turn) -> tuple[Tree, Any]:
        dual, total, lost = turn.memory
        total = tree.add_compensated(total, lost, geometry[0].dual_norm(turn.updates) ** 2)
        rate = tree.ratio(turn.rate, jnp.sqrt(total[0]), turn.rate)
        x, dual = _mirror_move(*geometry, turn._replace(rate=rate), dual)
        return x, (dual, *total)

    def begin(x: Tree) -> Any:
        return _kept_dual(*geometry, x), jnp.zeros((), tree.dtype(x)), jnp.zeros((), tree.dtype(x))

    return from_rule("adagrad_norm", learning_rate, rule, begin)


def dual_averaging(
    learning_rate: Any,
    constraint: Set | None = None,
    penalty: Penalty | None = None,
    *,
    mirror: Mirror | None = None,
) -> Transformation:
    """x ← argmin over the set of ⟨Σg, u⟩ + k r(u) + D_h(u, x₁)/α_k, as `sk.DualAveraging`.

    >>> optimizer = sk.transforms.dual_averaging(1.0, penalty=sk.penalties.L1(1.0))
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([-3.0, 0.5]), optimizer.init(x), x)[0])
    [2. 0.]
    """
    mirror, constraint = _geometry(mirror, constraint)
    check_geometry(penalty, constraint)
    kernels.check_dual_averaging(mirror, penalty, constraint)

    def rule(turn: Turn) -> tuple[Tree, Any]:
        origin, total, lost = turn.memory
        total = tree.add_compensated(total, lost, turn.updates)
        k = turn.steps.to_float(turn.rate.dtype) + 1
        x = kernels.dual_averaging_point(
            mirror, penalty, constraint, origin, total[0], turn.rate, k
        )
        return x, (origin, *total)

    def begin(x: Tree) -> Any:
        return _dual_start(mirror, constraint, x), tree.zeros(x), tree.zeros(x)

    return from_rule("dual_averaging", learning_rate, rule, begin)


def frank_wolfe(learning_rate: Any, constraint: Set) -> Transformation:
    """x ← x + α(s − x), with s the set's linear minimiser of g. A rate of `None` is 2/(k+2).

    >>> optimizer = sk.transforms.frank_wolfe(None, sk.sets.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> print(x + optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(x), x)[0])
    [0. 1.]
    """
    checks.instance("constraint", constraint, Set, "sk.sets.L1Ball(1.0)")
    if not constraint.bounded:
        raise constraint._unbounded()

    def rule(turn: Turn) -> tuple[Tree, Any]:
        return kernels.frank_wolfe_step(constraint, turn.x, turn.rate, turn.updates), ()

    rate = schedules.InverseTime(1.0, 0.5) if learning_rate is None else learning_rate
    return from_rule("frank_wolfe", rate, rule)


def variable_metric(
    learning_rate: Any, metric: Any, constraint: Set | None = None, penalty: Penalty | None = None
) -> Transformation:
    """x ← argmin over the set of ⟨g, u⟩ + r(u) + ‖u − x‖²_H/(2α), as `sk.VariableMetric`.

    >>> optimizer = sk.transforms.variable_metric(1.0, jnp.array([2.0, 4.0]))
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.ones(2), optimizer.init(x), x)[0])
    [-0.5  -0.25]
    """
    method = VariableMetric(metric=metric)
    geometry = Objective(jnp.sum, penalty=penalty, constraint=constraint)

    def rule(turn: Turn) -> tuple[Tree, Any]:
        return method._move(geometry, turn.x, turn.rate, turn.updates), ()

    def begin(x: Tree) -> Any:
        method._check(geometry, x)
        return ()

    return from_rule("variable_metric", learning_rate, rule, begin)
