"""The methods that need one gradient a step, as optax optimisers."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import optax

from sgdkit import kernels, schedules
from sgdkit.core import checks, tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.base import descend
from sgdkit.methods.stochastic.adam import Adam
from sgdkit.methods.stochastic.dog import DoG, Journey, dog_steps, set_out
from sgdkit.methods.stochastic.variable_metric import (
    VariableMetric,
    check_metric,
    metric_at,
    metric_step,
)
from sgdkit.mirrors import Entropy, Euclidean, Mirror, MirrorOnSet
from sgdkit.penalties import Penalty
from sgdkit.penalties.base import check_pair
from sgdkit.problems.geometry import Geometry
from sgdkit.sets import Set, Simplex
from sgdkit.sets.base import unbounded
from sgdkit.transforms.base import Inputs, from_rule

Transformation: TypeAlias = optax.GradientTransformation


def _on_set(mirror: Mirror | None, constraint: Set | None) -> MirrorOnSet:
    mirror = Euclidean() if mirror is None else mirror
    checks.instance("mirror", mirror, Mirror, "sk.mirrors.Entropy()")
    check_pair(None, constraint)
    on_simplex = constraint is None and isinstance(mirror, Entropy)
    return MirrorOnSet.of(mirror, Simplex() if on_simplex else constraint)


def _dual_start(mirror: MirrorOnSet, x: Tree) -> Tree:
    mirror.check_start(x)
    return mirror.first_point(x)[1] if tree.size(x) else x


def _mirror_move(mirror: MirrorOnSet, inputs: Inputs, dual: Tree) -> tuple:
    """Only the entropy keeps a dual point, since its weights can underflow."""
    keeps = is_a(mirror.map, Entropy)
    dual = dual if keeps else mirror.map.to_dual(inputs.x)
    x, dual = mirror.next_point(tree.add_scaled(dual, -inputs.rate, inputs.updates))
    return x, dual if keeps else ()


def _kept_dual(mirror: MirrorOnSet, x: Tree) -> Tree:
    return _dual_start(mirror, x) if is_a(mirror.map, Entropy) else ()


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
    on_set = _on_set(mirror, constraint)
    return from_rule(
        "mirror_descent",
        learning_rate,
        lambda inputs: _mirror_move(on_set, inputs, inputs.memory),
        lambda x: _kept_dual(on_set, x),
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
    check_pair(penalty, constraint, diagonal=True)
    epsilon = checks.scalar("epsilon", epsilon, "finite and above 0")

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        squares = tree.map(lambda squares, g: squares + g * g, inputs.memory, inputs.updates)
        steps = kernels.adagrad_steps(squares, inputs.rate, epsilon, constraint)
        return descend(Geometry(penalty, constraint), inputs.x, steps, inputs.updates), squares

    return from_rule("adagrad", learning_rate, rule, tree.zeros)


def adam(
    learning_rate: Any,
    constraint: Set | None = None,
    penalty: Penalty | None = None,
    *,
    b1: Number = 0.9,
    b2: Number = 0.999,
    epsilon: Number = 1e-8,
) -> Transformation:
    """Adam, with the projection and the prox in its own metric, as `sk.Adam`.

    >>> optimizer = sk.transforms.adam(0.5, sk.sets.NonNegative())
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([100.0, -0.25]), optimizer.init(x), x)[0].round(3))
    [0.  0.5]
    """
    check_pair(penalty, constraint, diagonal=True)
    own = Adam(b1=b1, b2=b2, epsilon=epsilon)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        x, g, rate, count, moments = inputs
        moments, (mean, squares) = kernels.adam_moments(moments, g, count, own.b1, own.b2)
        steps = kernels.adagrad_steps(squares, rate, own.epsilon, constraint)
        return descend(Geometry(penalty, constraint), x, steps, mean), moments

    return from_rule("adam", learning_rate, rule, lambda x: (tree.zeros(x), tree.zeros(x)))


def momentum(
    learning_rate: Any,
    constraint: Set | None = None,
    penalty: Penalty | None = None,
    *,
    decay: Number = 0.9,
) -> Transformation:
    """The heavy ball: x ← P(x − αg + decay · (the last move)). Its fixed points are the minimisers.

    With a constant rate, no set and no penalty it is `optax.sgd(learning_rate, decay)`.

    >>> optimizer = sk.transforms.momentum(1.0, penalty=sk.penalties.L1(1.0))
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([-3.0, 0.5]), optimizer.init(x), x)[0])
    [2. 0.]
    """
    check_pair(penalty, constraint)
    decay = checks.scalar("decay", decay, "in [0, 1)")

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        ahead = tree.add_scaled(inputs.x, decay, inputs.memory)
        x = descend(Geometry(penalty, constraint), ahead, inputs.rate, inputs.updates)
        return x, tree.sub(x, inputs.x)

    return from_rule("momentum", learning_rate, rule, tree.zeros)


def adagrad_norm(
    learning_rate: Any, constraint: Set | None = None, *, mirror: Mirror | None = None
) -> Transformation:
    """Mirror descent with the step α/√Σ‖g‖², as `sk.AdaGradNorm`.

    >>> optimizer = sk.transforms.adagrad_norm(5.0)
    >>> x = jnp.zeros(2)
    >>> print(optimizer.update(jnp.array([30.0, 40.0]), optimizer.init(x), x)[0])
    [-3. -4.]
    """
    on_set = _on_set(mirror, constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        dual, total, lost = inputs.memory
        total = tree.add_compensated(total, lost, on_set.map.dual_norm(inputs.updates) ** 2)
        rate = tree.ratio(inputs.rate, jnp.sqrt(total[0]), inputs.rate)
        x, dual = _mirror_move(on_set, inputs._replace(rate=rate), dual)
        return x, (dual, *total)

    def begin(x: Tree) -> Any:
        return _kept_dual(on_set, x), jnp.zeros((), tree.dtype(x)), jnp.zeros((), tree.dtype(x))

    return from_rule("adagrad_norm", learning_rate, rule, begin)


def dog(
    learning_rate: Any = 1.0,
    constraint: Set | None = None,
    penalty: Penalty | None = None,
    *,
    weighted: bool = False,
    diagonal: bool = False,
) -> Transformation:
    """SGD that finds its own step size, as `sk.DoG`. `learning_rate` is a factor on that step.

    Its iterates are noisy, so chain it with `average(power=8)`, and use their mean.

    >>> optimizer = sk.transforms.dog()
    >>> x = jnp.zeros(2)
    >>> print(1e6 * optimizer.update(jnp.array([30.0, 40.0]), optimizer.init(x), x)[0])
    [-0.6 -0.8]
    """
    check_pair(penalty, constraint, diagonal=diagonal)
    method = DoG(weighted=weighted, diagonal=diagonal)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        x, g, factor, count, memory = inputs
        k = count.to_float(factor.dtype) + 1
        journey, steps = dog_steps(method, Journey(*memory), x, g, factor, k, constraint)
        return descend(Geometry(penalty, constraint), x, steps, g), tuple(journey)

    def begin(x: Tree) -> Any:
        return tuple(set_out(method, x)) if tree.size(x) else ()

    return from_rule("dog", learning_rate, rule, begin, widened=False)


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
    on_set = _on_set(mirror, constraint)
    check_pair(penalty, constraint)
    kernels.check_dual_averaging(on_set.map, penalty, on_set.constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        origin, total, lost = inputs.memory
        total = tree.add_compensated(total, lost, inputs.updates)
        k = inputs.steps.to_float(inputs.rate.dtype) + 1
        x = kernels.dual_averaging_point(on_set, penalty, origin, total[0], inputs.rate, k)
        return x, (origin, *total)

    def begin(x: Tree) -> Any:
        return _dual_start(on_set, x), tree.zeros(x), tree.zeros(x)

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
        raise unbounded(constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        return kernels.frank_wolfe_step(
            constraint, inputs.x, inputs.rate, inputs.updates, inputs.steps
        ), ()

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
    check_pair(penalty, constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        x, g, rate, *_ = inputs
        return metric_step(
            metric_at(method, x, g, None)[0], Geometry(penalty, constraint), x, rate, g
        ), ()

    def begin(x: Tree) -> Any:
        check_metric(method, x)
        return ()

    return from_rule("variable_metric", learning_rate, rule, begin)
