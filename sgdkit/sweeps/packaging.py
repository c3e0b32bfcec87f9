"""Turning the engine's results into the fields that every `Sweep` has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import stacks, tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.engine import machine
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.machine import Machine
from sgdkit.engine.results import Results
from sgdkit.engine.status import Status
from sgdkit.sweeps import resuming
from sgdkit.sweeps.options import Options
from sgdkit.sweeps.ranking import Standings, score_in
from sgdkit.sweeps.running import Outcome


class Packager(NamedTuple):
    options: Options
    experiment: Experiment

    def by_grid(self, arrays: Tree) -> Tree:
        """Replace the first axis, of the runs, by the grid's axes and one for the seeds."""
        return jax.tree.map(lambda leaf: leaf.reshape(self.options.shape + leaf.shape[1:]), arrays)

    def placed(self, arrays: Tree) -> Tree:
        """Put the arrays on the device, if they fit there."""
        program = self.experiment.groups[0].program
        if tree.is_traced(arrays) or self.experiment.is_sharded:
            return arrays
        size = tree.nbytes([v for v in jax.tree.leaves(arrays) if not stacks.is_repeated(v)])
        if size >= stacks.LARGE and 4 * size >= Machine.of(program).memory:
            return arrays
        stays = self.experiment.site is None and platforms.is_on_one_device(program)
        try:
            sent = stacks.sent(arrays, platforms.device_of(program) if stays else None)
            return jax.block_until_ready(sent)
        except Exception as error:
            if not machine.is_out_of_memory(error):
                raise
            return arrays

    def fields(self, results: Results, dtype: Any, needs_score: bool = False) -> tuple[dict, Count]:
        """Return the fields of a `Sweep` that do not depend on what was run, and the runs' counts.

        With `needs_score`, a run that has no score at its end has `DIVERGED`.
        """
        options, experiment = self
        results = resuming.with_earlier_losses(results, options.state, experiment.first)
        ledger = results.ledger
        value, gap, counts, history, metrics = Outcome.of(results, experiment, dtype)
        status, xp = ledger.status, jnp if tree.is_traced(ledger) else np
        if needs_score:
            is_early = (status == Status.INTERRUPTED.value) | (status == Status.PRUNED.value)
            unscored = xp.isnan(score_in(ledger)) & ~is_early
            if results.records[-1] < experiment.records[-1]:  # This is not the runs' end.
                status = xp.where(unscored, Status.INTERRUPTED.value, status)
            else:
                status = xp.where(unscored, Status.DIVERGED.value, status)
                value = xp.where(unscored, np.inf, value)
        score = Standings.of(ledger, len(options.seeds), experiment.maximize).score.ravel()
        numbers = {"value": value, "gap": gap, "status": status, "score": score.astype(dtype)}
        counts, values, metrics = self.by_grid((counts, history.value, metrics))
        grid, name = options.grid, options.score_name
        return self.placed(self.by_grid(numbers)) | {
            "steps": counts.read(),
            "best_steps": self.by_grid(results.best_steps),
            "history": history._replace(value=values),
            "metrics": metrics,
            "seeds": options.seeds,
            "maximize": experiment.maximize,
            "aggregate": options.aggregate,
            "_values": tuple(grid.values.values()),
            "_keys": tuple(grid.values),
            "_is_list": grid.is_list,
            "_named": grid.named,
            "_score_name": f"best {name}" if options.keep == "best" else name,
        }, counts

    def every_seed(self, traced: bool) -> Any:
        xp = jnp if traced else np
        return xp.broadcast_to(self.options.seed_bits, (*self.options.shape, 2))
