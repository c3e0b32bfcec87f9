"""The units of each coordinate, as its curvature shows them."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Linear, is_linear


def coordinate_steps(problem: Problem, x: Tree) -> Tree:
    """Roughly the reciprocal of f's curvature in each coordinate.

    In general that is 1/√(diag H²) after balancing, from products with random signs.
    """
    if is_linear(problem):
        linear = Linear.of(problem)
        steps = along_rows(tree.ratio(1.0, linear.column_sizes() ** 2, 1.0), linear.coef(x))
        return tree.map(lambda x, step: jnp.ones_like(x) * step, x, linear.join(steps, 1.0))
    x, v = tree.widen(x), tree.ravel(x)
    _, hessian_product = jax.linearize(lambda u: tree.ravel(problem.grad(tree.unravel(u, x))), v)
    probes = jax.random.rademacher(jax.random.key(0), (8, len(v)), v.dtype)

    def balance(_: Array, root: Array) -> Array:
        sizes = jnp.sqrt(
            jnp.square(lax.map(lambda probe: root * hessian_product(root * probe), probes)).mean(0)
        )
        return root * lax.rsqrt(jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1))

    return tree.unravel(lax.fori_loop(0, 4, balance, jnp.ones_like(v)) ** 2, x)
