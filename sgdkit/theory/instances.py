"""Lower bounds, and the families of problems that prove them."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.objective import Objective
from sgdkit.problems.oracle import Oracle
from sgdkit.sets import L2Ball, LinfBall
from sgdkit.solving.settings import configure
from sgdkit.solving.sweep import sweep

_POSITIVE = "finite and above 0"


@dataclasses.dataclass(frozen=True)
class HardInstance:
    """A family of problems on which no method's mean gap is below `lower_bound` after `steps`.

    Attributes:
        problem: One member, with its constants.
        family: A grid for `sk.sweep` with a few of the members; empty if there is one. A method
            that knows these few can beat the bound, so `risk` draws fresh ones for every run.
        x0: The start.
        steps: The gradients that a method may use: one a step, so `batch_size` must be 1.
        optimum: Every member's optimal value.
        lower_bound: The bound.
        formula: The bound in symbols.

    >>> instance = sk.theory.le_cam(steps=6)
    >>> print(instance.steps, round(instance.lower_bound, 4))
    6 0.0417
    """

    problem: Problem
    family: dict[str, Any]
    x0: Array
    steps: int
    optimum: float
    lower_bound: float
    formula: str

    def risk(
        self, method: Method, grid: dict | None = None, seeds: Any = 64, **options: Any
    ) -> Any:
        """The measured gap, averaged over the family and the seeds, for each entry of `grid`."""
        if not Traits.of(self.problem).deterministic and method.batch_size != 1:
            raise ValueError("method must have batch_size=1: the bound counts gradients.")
        grid, seeds = dict(grid or {}), 1 if Traits.of(self.problem).deterministic else seeds
        options.update(seeds=seeds, x0=self.x0, steps=self.steps)
        if self.family and self.x0.size > 1:
            return self._with_fresh_signs(method, grid, options)
        values = np.asarray(sweep(self.problem, method, grid | self.family, **options).value, float)
        return values.reshape(*values.shape[: len(grid)], -1).mean(-1) - self.optimum

    def _with_fresh_signs(self, method: Method, grid: dict, options: dict) -> Any:
        """As many runs as `family` and the seeds make, each with a seed and signs of its own."""
        ((key, members),), seeds = self.family.items(), options.pop("seeds")
        seeds = (
            np.arange(checks.integer("seeds", seeds)) if np.ndim(seeds) == 0 else np.asarray(seeds)
        )
        seeds = (len(members) * seeds[:, None] + np.arange(len(members))).ravel()
        generators = (np.random.default_rng([1, int(seed)]) for seed in seeds)
        signs = [own.choice([-1, 1], self.x0.size) for own in generators]

        def values(target: Array, seed: Array) -> Array:
            problem = configure(self.problem, method, {key: target})[0]
            return sweep(problem, method, grid, seeds=seed[None], **options).value[..., 0]

        targets = (np.array(signs) * np.abs(members[0])).astype(members.dtype)
        found = jax.vmap(values)(jnp.asarray(targets), jnp.asarray(seeds, jnp.uint32))
        return np.asarray(found, float).mean(0) - self.optimum


def _signs(d: int) -> np.ndarray:
    """Sign vectors in opposite pairs, so that no direction is favoured."""
    half = np.ones((1, 1)) if d == 1 else np.random.default_rng(0).choice([-1.0, 1.0], (4, d))
    return np.concatenate([half, -half]).astype(jnp.result_type(float))


def _coins(x: Array, key: Array, target: Array, bias: Array) -> Array:
    """±sign(x − target), right with chance (1 + bias)/2. Reaching the target tells no more."""
    sign = jnp.sign(target) * jnp.where(x * jnp.sign(target) <= jnp.abs(target), -1, 1)
    return jnp.where(2 * jax.random.uniform(key, x.shape, x.dtype) < 1 + bias, sign, -sign)


def _one_coin(x: Array, key: Array, target: Array, bias: Array, size: Array) -> Array:
    flip, pick = jax.random.split(key)
    chosen = jax.nn.one_hot(jax.random.randint(pick, (), 0, len(x)), len(x), dtype=x.dtype)
    return size * chosen * _coins(x, flip, target, bias)


def _one_coin_value(x: Array, target: Array, bias: Array, size: Array) -> Array:
    return size * bias * jnp.abs(x - target).mean()


def _coin_family(steps: int, d: int, M: float, R: float, bias: float, bound: tuple) -> HardInstance:
    targets, constants = R * _signs(d), Constants(lipschitz=M, distance=R * math.sqrt(d))
    problem = Oracle(
        _one_coin,
        _one_coin_value,
        constraint=LinfBall(R),
        constants=constants,
        args=(targets[0], bias, M),
    )
    return HardInstance(problem, {"problem.args.0": targets}, jnp.zeros(d), steps, 0.0, *bound)


def _checked(steps: int, **numbers: float) -> tuple:
    return checks.integer("steps", steps), *(
        checks.scalar(k, v, _POSITIVE) for k, v in numbers.items()
    )


def le_cam(steps: int, lipschitz: float = 1.0, radius: float = 1.0) -> HardInstance:
    """f = Mδ|x ∓ R| on [−R, R], seen through a coin of bias δ = 1/√(6K). Bound: RM/√(96K).

    >>> instance = sk.theory.le_cam(steps=150)
    >>> print(round(instance.lower_bound, 5), instance.risk(sk.SGD()) > instance.lower_bound)
    0.00833 True
    """
    K, M, R = _checked(steps, lipschitz=lipschitz, radius=radius)
    return _coin_family(K, 1, M, R, 1 / math.sqrt(6 * K), (R * M / math.sqrt(96 * K), "RM/√(96K)"))


def assouad(
    steps: int, dimension: int, lipschitz: float = 1.0, radius: float = 1.0
) -> HardInstance:
    """f = (Mδ/d)‖x − Rv‖₁ on [−R, R]ᵈ, with a coin for one coordinate at a time.

    Bound: RM min(1/5, √(d/(96K))).

    >>> sk.theory.assouad(steps=1, dimension=10).lower_bound
    0.2
    """
    (K, M, R), d = (
        _checked(steps, lipschitz=lipschitz, radius=radius),
        checks.integer("dimension", dimension),
    )
    bias = min(0.8, math.sqrt(d / (6 * K)))
    return _coin_family(K, d, M, R, bias, (R * M * bias / 4, "RM min(1/5, √(d/(96K)))"))


def _rare_coins(x: Array, key: Array, target: Array, bias: Array, chances: Array) -> Array:
    flip, pick = jax.random.split(key)
    return jnp.where(jax.random.bernoulli(pick, chances), _coins(x, flip, target, bias), 0)


def _rare_coins_value(x: Array, target: Array, bias: Array, chances: Array) -> Array:
    return (chances * bias * jnp.abs(x - target)).sum()


class RareCoins(Oracle):
    __init__ = Oracle.__init__

    def coordinate_sizes(self) -> Array:
        return jnp.sqrt(self.args[2])


def sparse_gradients(steps: int, chances: Any) -> HardInstance:
    """The unit box, where coordinate j shows its coin with chance p_j. AdaGrad attains the bound.

    Bound: Σ min(p_j/5, √(p_j/(96K))).

    >>> round(sk.theory.sparse_gradients(steps=6, chances=[1.0, 0.25]).lower_bound, 4)
    0.0625
    """
    K, chances = (
        checks.integer("steps", steps),
        np.ravel(checks.number("chances", chances, "in (0, 1]")),
    )
    bias, targets = np.minimum(0.8, 1 / np.sqrt(6 * K * chances)), _signs(len(chances))
    constants = Constants(lipschitz=math.sqrt(chances.sum()), distance=math.sqrt(len(chances)))
    args = targets[0], bias, chances
    problem = RareCoins(
        _rare_coins, _rare_coins_value, constraint=LinfBall(1.0), constants=constants, args=args
    )
    bound = float(chances @ bias / 4), "Σ min(p/5, √(p/(96K)))"
    return HardInstance(
        problem, {"problem.args.0": targets}, jnp.zeros(len(chances)), K, 0.0, *bound
    )


def _noisy_slope(x: Array, key: Array, target: Array, mu: Array, noise: Array) -> Array:
    return mu * (x - target) + noise * jax.random.normal(key, x.shape, x.dtype)


def _parabola(x: Array, target: Array, mu: Array, noise: Array) -> Array:
    return mu / 2 * jnp.square(x - target).sum()


def noisy_quadratic(steps: int, strong_convexity: float = 1.0, noise: float = 1.0) -> HardInstance:
    """f = μ/2 (x ∓ δ)² with Gaussian noise in the gradient, δ = σ/(2μ√K). Bound: σ²/(32μK).

    >>> sk.theory.noisy_quadratic(steps=1).lower_bound
    0.03125
    """
    K, mu, sigma = _checked(steps, strong_convexity=strong_convexity, noise=noise)
    offset = sigma / (2 * mu * math.sqrt(K))
    constants = Constants(smoothness=mu, strong_convexity=mu, noise=sigma, distance=offset)
    targets = offset * _signs(1)
    problem = Oracle(_noisy_slope, _parabola, constants=constants, args=(targets[0], mu, sigma))
    bound = sigma**2 / (32 * mu * K), "σ²/(32μK)"
    return HardInstance(problem, {"problem.args.0": targets}, jnp.zeros(1), K, 0.0, *bound)


def _chain(x: Array, force: Array, stiffness: Array, mu: Array) -> Array:
    links = jnp.diff(jnp.pad(x, 1))
    return (stiffness * (links @ links) + mu * (x @ x)) / 2 - force * x[0]


class Chain(Objective):
    __init__ = Objective.__init__


def nesterov_quadratic(
    steps: int, smoothness: float = 1.0, distance: float = 1.0, strong_convexity: float = 0.0
) -> HardInstance:
    """Nesterov's tridiagonal quadratic, for methods that stay in the span of their gradients.

    Bound: 3LR²/(32(K+1)²), or with μ > 0, μ/2 · ((√κ − 1)/(√κ + 1))²ᴷ R².

    >>> instance = sk.theory.nesterov_quadratic(steps=10)
    >>> print(instance.lower_bound < instance.risk(sk.FISTA()))
    True
    """
    import scipy.linalg  # Importing it takes longer than all of sgdkit.

    K, L, R = _checked(steps, smoothness=smoothness, distance=distance)
    mu = checks.scalar("strong_convexity", strong_convexity)
    if mu >= L:
        raise ValueError(f"strong_convexity must be below smoothness={L}, but got {mu}.")
    d, bound = 2 * K + 1, (3 * L * R**2 / (32 * (K + 1) ** 2), "3LR²/(32(K+1)²)")
    if mu:
        ratio = (math.sqrt(L) - math.sqrt(mu)) / (math.sqrt(L) + math.sqrt(mu))
        d += math.ceil(-20 / math.log(ratio))
        bound = mu / 2 * ratio ** (2 * K) * R**2, "μ/2 ((√κ − 1)/(√κ + 1))²ᴷ R²"
    stiffness = (L - mu) / 4
    bands = np.stack([np.full(d, -stiffness), np.full(d, 2 * stiffness + mu)])
    response = scipy.linalg.solveh_banded(bands, np.eye(1, d)[0])
    force = R / float(np.linalg.norm(response))
    constants = Constants(smoothness=L, strong_convexity=mu or None, distance=R)
    problem = Chain(_chain, (force, stiffness, mu), constants=constants)
    return HardInstance(problem, {}, jnp.zeros(d), K, -(force**2) * response[0] / 2, *bound)


def _first_maximum(x: Array, slope: Array, mu: Array) -> Array:
    return slope * x[jnp.argmax(x)] + mu / 2 * (x @ x)


def nesterov_max(steps: int, lipschitz: float = 1.0, distance: float = 1.0) -> HardInstance:
    """The largest coordinate plus a quadratic, for methods that stay in their gradients' span.

    Bound: MR/(2(1 + √(K+1))).

    >>> round(sk.theory.nesterov_max(steps=8).lower_bound, 3)
    0.125
    """
    K, M, R = _checked(steps, lipschitz=lipschitz, distance=distance)
    root = math.sqrt(K + 1)
    args, bound = (M * root / (1 + root), M / (R * (1 + root))), M * R / (2 * (1 + root))
    problem = Objective(
        _first_maximum, args, constraint=L2Ball(R), constants=Constants(lipschitz=M, distance=R)
    )
    return HardInstance(problem, {}, jnp.zeros(K + 1), K, -bound, bound, "MR/(2(1 + √(K+1)))")
