"""What a record measures, and what follows from it for a run."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from sgdkit.core.module import Module, static
from sgdkit.engine.functions import Traced
from sgdkit.engine.program import OBJECTIVE

SCORE = "<score>"  # A score that is a function is measured under this name.


class Stopping(Protocol):
    """A rule that each run is held to at each record. It is a pytree."""

    def stops(self, waited: Array) -> Array:
        """Return whether to stop a run that has had `waited` scores since its best one."""


class Row(NamedTuple):
    """The numbers of one record, by name."""

    observed: dict[str, Array]
    metrics: dict[str, Array]
    result: dict[str, Array]  # what the run's result would be if it ended here


class Judge(Module):
    """What a record measures, and what follows from it.

    Attributes:
        functions: The metrics that JAX can trace, and the score if the records need it.
        sign: The lowest score times this is the best.
        score: The name of a metric or a log, or `SCORE`. With `None` it is the objective.
    """

    functions: dict[str, Traced]
    sign: Any
    stopping: Stopping | None
    score: str | None = static()
    keeps_best: bool = static()
    skips_metrics: bool = static(default=False)  # at some records

    @property
    def follows_score(self) -> bool:
        return self.keeps_best or self.stopping is not None

    def row(self, logs: dict, numbers: dict, measured: dict) -> Row:
        observed = ({"value": logs[OBJECTIVE]} if OBJECTIVE in logs else {}) | numbers
        found = logs | measured
        score: Any = found.get(self.score) if self.score else observed.get("value")
        metrics = {name: own for name, own in found.items() if name not in (OBJECTIVE, SCORE)}
        if self.follows_score:
            return Row(observed | {"score": score}, metrics, observed | {"score": score})
        return Row(observed, metrics, observed | ({"score": score} if self.score in found else {}))

    def last_shapes(self, row: Row) -> dict:
        """Return the shapes of what is kept of a run between records, given those of a row."""
        names = ["best", "waited"] if self.follows_score else []
        return row.result | dict.fromkeys(names, row.result.get("score"))

    def verdict(
        self, result: dict, last: dict, is_last: Any, counts: Any
    ) -> tuple[dict, Array, Array]:
        """Return the new `last`, whether the score is the best so far, and whether the run stops.

        A score of NaN is not known yet. It is never the best, and no run is stopped for it. The
        same holds for a record that does not count.
        """
        if not self.follows_score:
            return last | result, jnp.bool(False), jnp.bool(False)
        score = result["score"]
        sign, known = self.sign.astype(score.dtype), counts & ~jnp.isnan(score)
        improved = known & ~(sign * score >= sign * last["best"])
        waited = jnp.where(improved, 0, last["waited"] + known.astype(score.dtype))
        if self.keeps_best:
            result = {name: jnp.where(improved, own, last[name]) for name, own in result.items()}
        last = last | result | {"best": jnp.where(improved, score, last["best"]), "waited": waited}
        stops = self.stopping is not None and known & self.stopping.stops(waited) & ~is_last
        return last, improved, jnp.asarray(stops)
