"""Regularisation paths, and their held-out losses."""

from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.fitting.paths.result import Path, flat_coefficients, is_numbers, mean_and_error
from sgdkit.plot.drawing import axes_or_new, finish, log_if_wide


def path(result: Path, ax: Any = None, *, names: Any = None) -> Any:
    """Each coefficient along a regularisation path.

    The legend has `names` if given, or else the names of the ten coefficients that grow largest.

    >>> problem = sk.LinearModel(jnp.eye(2), [4.0, 2.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> len(sk.plot.path(sk.path(problem, values=5)).lines)
    2
    """
    checks.instance("result", result, Path, "sk.path(problem)")
    coefficients, ax = flat_coefficients(result), axes_or_new(ax)
    sizes = np.abs(coefficients).max(0)
    used = np.flatnonzero(sizes)
    lines = ax.plot(_along(result, ax), coefficients[:, used])
    ax.set_ylabel("coefficient")
    if names is not None:
        ax.legend(lines, np.asarray(names)[used], fontsize="small")
    elif result.names is not None and used.size:
        order = np.argsort(-sizes[used], kind="stable")
        for rank, index in enumerate(order):
            style = {"color": f"C{rank}", "label": result.names[used[index]]}
            lines[index].set(**style if rank < 10 else {"color": "0.8", "zorder": 1})
        ax.legend(handles=[lines[index] for index in order[:10]], fontsize="small")
    return ax


def _along(result: Path, ax: Any) -> np.ndarray:
    """The path's horizontal positions, with that axis set up for them."""
    if not is_numbers(result.values):
        ax.set_xlabel("entry")
        return np.arange(len(result.status))
    ax.set(xlabel=result.key.split(".")[-1], xscale=log_if_wide(result.values))
    return result.values


def validation(result: Path, ax: Any = None, *, label: str | None = None) -> Any:
    """A cross-validated path's mean held-out loss, with a band of one standard error.

    >>> problem = sk.LinearModel(jnp.arange(6.0), jnp.arange(6.0), sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> sk.plot.validation(sk.path(problem, values=5, cv=3)).get_ylabel()
    'held-out loss'
    """
    checks.instance("result", result, Path, "sk.path(problem, cv=5)")
    (mean, error), best, ax = mean_and_error(result), result.best_index, axes_or_new(ax)
    x, mean = _along(result, ax), np.where(np.isfinite(mean), mean, np.nan)
    (line,) = ax.plot(x, mean, ".-", label=label)
    ax.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axvline(x[best], color=line.get_color(), linestyle="--", label=f"least: {x[best]:.3g}")
    if is_numbers(result.values) and (first := result.one_standard_error_value) != x[best]:
        text = f"within one standard error: {first:.3g}"
        ax.axvline(first, color=line.get_color(), linestyle=":", label=text)
    ax.set(ylabel="held-out loss", yscale=log_if_wide(mean, 30))
    return finish(ax, mean)
