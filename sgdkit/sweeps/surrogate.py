"""A Gaussian process that predicts how a setting ranks. It has a Matérn 5/2 kernel."""

from typing import Any

import numpy as np

# The fit costs the cube of its points, so it takes a sample of a large sweep.
_MOST_TO_TUNE, _MOST = 192, 1536
# The log-normal priors of each length scale, of the signal's variance and of the noise's.
_MEDIANS, _SPREADS = (0.7, 1.0, 0.05), (1.0, 1.0, 1.5)
_JITTER = 1e-6


class Surrogate:
    """It is fitted to one number for each row of `inputs`, whose entries lie in [0, 1].

    A column that is not ordered holds choices, of which any two are equally far apart.
    """

    def __init__(self, inputs: np.ndarray, is_ordered: np.ndarray, targets: np.ndarray) -> None:
        from scipy.linalg import cho_solve, cholesky  # SciPy takes long to import.

        sample = np.random.default_rng(0).permutation(len(inputs))[:_MOST]
        self._inputs, self._is_ordered = inputs[sample], is_ordered
        targets = (targets[sample] - targets.mean()) / (targets.std() or 1)
        few = self._inputs[:_MOST_TO_TUNE]
        gaps = np.stack([self._gaps(few, few, key) for key in range(few.shape[1])])
        *self._lengths, self._signal, self.noise = _most_probable(gaps, targets[:_MOST_TO_TUNE])
        prior = self._kernel(self._inputs, self._inputs)
        self._factor = cholesky(prior + (self.noise + _JITTER) * np.eye(len(sample)), lower=True)
        self._weights = cho_solve((self._factor, True), targets)

    def _gaps(self, a: np.ndarray, b: np.ndarray, key: int) -> np.ndarray:
        gaps = np.subtract.outer(a[:, key], b[:, key])
        return gaps**2 if self._is_ordered[key] else (gaps != 0) * 0.5

    def _kernel(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        squares = sum(self._gaps(a, b, key) / own**2 for key, own in enumerate(self._lengths))
        return self._signal * _matern(np.sqrt(5 * squares))

    def mean(self, inputs: np.ndarray) -> np.ndarray:
        """Return the posterior mean, in the targets' standard units."""
        return self._kernel(inputs, self._inputs) @ self._weights

    def draws(self, inputs: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return so many joint draws from the posterior, with one in each row."""
        from scipy.linalg import cholesky, solve_triangular

        across = self._kernel(inputs, self._inputs)
        explained = solve_triangular(self._factor, across.T, lower=True)
        covariance = self._kernel(inputs, inputs) - explained.T @ explained
        factor = cholesky(covariance + _JITTER * self._signal * np.eye(len(inputs)))
        return across @ self._weights + rng.standard_normal((count, len(inputs))) @ factor


def _matern(r: Any) -> np.ndarray:
    return (1 + r + r**2 / 3) * np.exp(-r)


def _most_probable(gaps: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the length scales and the two variances. `gaps` has each key's squared distances."""
    from scipy.linalg import cho_factor, cho_solve
    from scipy.optimize import minimize

    centre, spread = (np.repeat(own, [len(gaps), 1, 1]) for own in (np.log(_MEDIANS), _SPREADS))
    identity = np.eye(len(targets))

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scales, (signal, noise) = np.exp(-2 * logs[:-2]), np.exp(logs[-2:])
        r = np.sqrt(5 * np.einsum("k,kij->ij", scales, gaps))
        prior = signal * _matern(r)
        factor = cho_factor(prior + (noise + _JITTER) * identity)
        inverse, z = cho_solve(factor, identity), (logs - centre) / spread
        weights = inverse @ targets
        pull = (inverse - np.outer(weights, weights)) / 2  # the cost's gradient by the covariance
        by_length = np.einsum("kij,ij->k", gaps, pull * (1 + r) * np.exp(-r)) * signal * 5 / 3
        gradient = np.append(by_length * scales, [(pull * prior).sum(), np.trace(pull) * noise])
        value = targets @ weights / 2 + np.log(np.diag(factor[0])).sum() + z @ z / 2
        return value, gradient + z / spread

    bounds = [*zip(centre - 4 * spread, centre + 4 * spread, strict=True)]
    options = {"maxfun": 40, "ftol": 1e-4}
    return np.exp(minimize(cost, centre, jac=True, bounds=bounds, options=options).x)
