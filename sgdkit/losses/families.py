"""The negative log-likelihoods of generalised linear models, less their terms without z."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy

from sgdkit.core import checks
from sgdkit.core.module import assign
from sgdkit.core.tree import Number
from sgdkit.losses.base import Loss, on_pairs


class LogLink(Loss):
    """A loss of targets b ≥ 0 whose mean is eᶻ."""

    attained = False

    def mean(self, z: Array) -> Array:
        return jnp.exp(z)

    def check_targets(self, b: np.ndarray) -> None:
        _require(b, b >= 0, f"{type(self).__name__} targets must be at least 0")


class Poisson(LogLink):
    """eᶻ − bz, for counts b ≥ 0 with mean eᶻ.

    >>> print(sk.losses.Poisson()(0.0, 2.0))
    1.0
    """

    likelihood = "exact"

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return jnp.exp(z) - b * z

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return jnp.exp(z) - b

    def conjugate(self, theta: Array, b: Array) -> Array:
        rate = jnp.maximum(theta + b, 0)
        return xlogy(rate, rate) - rate

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return jnp.maximum(theta, -b)

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else jnp.maximum(jnp.exp(max_score) - b, b)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else jnp.exp(max_score)

    def check_targets(self, b: np.ndarray) -> None:
        _require(b, b >= 0, "Poisson counts must be at least 0")


class Gamma(LogLink):
    """z + b e⁻ᶻ, for amounts b > 0 with mean μ = eᶻ and a variance in proportion to μ².

    >>> print(sk.losses.Gamma()(0.0, 2.0))
    2.0
    """

    attained = True
    likelihood = "scaled"

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return z + b * jnp.exp(-z)

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return 1 - b * jnp.exp(-z)

    def conjugate(self, theta: Array, b: Array) -> Array:
        ratio = jnp.maximum(1 - theta, 0)
        return xlogy(ratio, ratio / b) - ratio

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return jnp.minimum(theta, 1)

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else jnp.maximum(b * jnp.exp(max_score) - 1, 1)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else b * jnp.exp(max_score)

    def check_targets(self, b: np.ndarray) -> None:
        _require(b, b > 0, "Gamma targets must be above 0. With zeros, use Tweedie(1.5)")


class Tweedie(LogLink):
    """μ²⁻ᵖ/(2 − p) + b μ¹⁻ᵖ/(p − 1), for b ≥ 0 with mean μ = eᶻ and a variance in proportion to μᵖ.

    It suits amounts with exact zeros, such as insurance claims. The `power` p lies in [1, 2], where
    the loss is convex; the ends are the losses `Poisson` and `Gamma`.

    >>> print(sk.losses.Tweedie(1.5)(0.0, 2.0))
    6.0
    """

    power: Number = 1.5
    likelihood = "scaled"

    def __post_init__(self) -> None:
        assign(self, power=checks.scalar("power", self.power, "in [1, 2]"))

    def _rates(self, z: Array) -> tuple[Array, Array]:
        """How fast the first term rises with z, and how fast the second falls."""
        power = jnp.asarray(self.power, z.dtype)
        return 2 - power, power - 1

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        def integral(rate: Array, z: Array) -> Array:
            return jnp.where(rate > 0, jnp.exp(rate * z) / jnp.where(rate > 0, rate, 1), z)

        up, down = self._rates(z)
        return integral(up, z) + b * integral(down, jnp.where(b == 0, 0, -z))

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        up, down = self._rates(z)
        return jnp.exp(up * z) - b * jnp.exp(down * jnp.where(b == 0, 0, -z))

    def conjugate(self, theta: Array, b: Array) -> Array:
        up, down = self._rates(theta)
        log_b, log_above, log_below = (jnp.log(jnp.maximum(v, 0)) for v in (b, theta, -theta))

        def newton(_: Array, z: Array) -> Array:
            # In logarithms, grad(z) = θ is monotone and convex or concave, so Newton converges.
            first, second = up * z, log_b - down * z
            left, right = jnp.logaddexp(first, log_below), jnp.logaddexp(second, log_above)
            slope = up * jnp.exp(first - left) + down * jnp.exp(second - right)
            return z - (left - right) / slope

        z = lax.fori_loop(
            0, jnp.finfo(theta.dtype).bits // 8 + 8, newton, jnp.where(b > 0, log_b, 0)
        )
        inside = jnp.where((b == 0) & (theta <= 0), 0, theta * z - self(z, b))
        ends = jnp.where(down == 0, Poisson().conjugate(theta, b), Gamma().conjugate(theta, b))
        return jnp.where(up * down == 0, ends, inside)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        up, down = self._rates(theta)
        low = jnp.where((down == 0) | (b == 0), -b, -jnp.inf)
        return jnp.maximum(jnp.where(up == 0, jnp.minimum(theta, 1), theta), low)

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        if max_score is None:
            return None
        return jnp.maximum(self.grad(max_score, b), -self.grad(-max_score, b))

    def max_curvature(self, b: Array, max_score: Array | None) -> Number | None:
        if max_score is None:
            return None
        up, down = self._rates(b)
        return up * jnp.exp(up * max_score) + down * b * jnp.exp(down * max_score)

    def check_targets(self, b: np.ndarray) -> None:
        super().check_targets(b)
        if not isinstance(self.power, jax.core.Tracer) and self.power == 2:
            Gamma().check_targets(b)


class NegativeBinomial(LogLink):
    """b log(1 + 1/(αμ)) + log(1 + αμ)/α, for counts b with mean μ = eᶻ and variance μ + αμ².

    The `dispersion` α is given, not fitted. As it falls to 0 the fit tends to that of `Poisson`.

    >>> print(sk.losses.NegativeBinomial(1.0).grad(0.0, 3.0))
    -1.0
    """

    dispersion: Number = 1.0
    likelihood = "exact"

    def __post_init__(self) -> None:
        assign(self, dispersion=checks.scalar("dispersion", self.dispersion, "finite and above 0"))

    def _size(self, b: Array) -> Array:
        return 1 / jnp.asarray(self.dispersion, b.dtype)

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return _cross_entropy(z - jnp.log(self._size(b)), b, self._size(b))

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return _cross_entropy_slope(z - jnp.log(self._size(b)), b, self._size(b))

    def conjugate(self, theta: Array, b: Array) -> Array:
        size = self._size(b)
        return _negative_entropy(b + theta, size - theta) + theta * jnp.log(size)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return jnp.clip(theta, -b, self._size(b))

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        return jnp.maximum(b, self._size(b))

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return (b + self._size(b)) / 4


class Binomial(Loss):
    """log(1 + eᶻ) − bz, for proportions b in [0, 1]. Give the numbers of trials as `weights`.

    >>> print(sk.losses.Binomial().grad(0.0, 0.25))
    0.25
    """

    attained = False
    likelihood = "exact"

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return _cross_entropy(z, b, 1 - b)

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return _cross_entropy_slope(z, b, 1 - b)

    def conjugate(self, theta: Array, b: Array) -> Array:
        return _negative_entropy(b + theta, (1 - b) - theta)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return jnp.clip(theta, -b, 1 - b)

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        return jnp.maximum(b, 1 - b)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 0.25

    def mean(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def check_targets(self, b: np.ndarray) -> None:
        rule = (
            "Binomial takes proportions in [0, 1]. Divide by the trials, and give those as weights"
        )
        _require(b, (b >= 0) & (b <= 1), rule)


def _cross_entropy(logit: Array, successes: Array, failures: Array) -> Array:
    """As two terms of one sign, so that nothing cancels."""
    return successes * jax.nn.softplus(-logit) + failures * jax.nn.softplus(logit)


def _cross_entropy_slope(logit: Array, successes: Array, failures: Array) -> Array:
    return failures * jax.nn.sigmoid(logit) - successes * jax.nn.sigmoid(-logit)


def _negative_entropy(successes: Array, failures: Array) -> Array:
    few, many = jnp.minimum(successes, failures).clip(0), jnp.maximum(successes, failures)
    share = few / (few + many)
    return xlogy(few, share) + xlog1py(many, -share)


def _require(b: np.ndarray, valid: np.ndarray, rule: str) -> None:
    if not valid.all():
        where = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"b has {b[where]} in row {where[0]}; {rule}.")
