"""Telling whether the user's functions are those that a checkpoint was written with.

Each is known by a digest of its traced program and of the arrays that it reads. Upgrading a library
changes digests too, so then each is compared by what it gives at a saved state. So is a function
that the digest cannot read in full.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.judge import SCORE
from sgdkit.engine.measures import title_of
from sgdkit.engine.program import Program, Trial
from sgdkit.engine.runner import Runner
from sgdkit.engine.saving import fingerprint

_TOLERANCE = 2e-3  # far above the rounding of another compiler or device
_NOISE = 2e-5  # above that of one program, which on a GPU may add in any order


class Probes:
    """Describes one group's functions for a checkpoint, and compares them with a saved description.

    `state_of(run)` returns a run's state, and the steps that it has taken.
    """

    def __init__(self, runner: Runner, initialisers: dict[str, Traced]) -> None:
        self._initialisers = initialisers
        self._runner, measures = runner, runner.group.measures
        self._program = runner.group.program  # not yet on a mesh, which would change the digests
        self._mesh = runner.experiment.mesh if runner.experiment.is_sharded else None
        shapes = runner.hooks.shapes[0].state
        self._parts = {
            name: trace(_at(probe), *self._arguments(runner.runs[0], shapes, 0))
            for name, probe in runner.group.program.probes().items()
        }
        self._measures = {title_of(key): fn for key, fn in measures.metrics.items()}
        # A score that nothing acts on has had no effect on the runs, so it may change.
        if SCORE in measures.functions and runner.experiment.acts_on_score:
            self._measures["the score"] = measures.score
        every = initialisers | self._parts | self._measures
        traced = {name: fn for name, fn in every.items() if isinstance(fn, Traced)}
        self._digests = dict.fromkeys(every) | {
            name: fingerprint.digest((fn.code.digest, fn.constants), self._mesh)
            for name, fn in traced.items()
        }
        self._fully_read = {name for name, fn in traced.items() if not fn.code.is_opaque}

    def _arguments(self, run: int, state: Tree, steps: int) -> tuple:
        experiment = self._runner.experiment
        entry, seed = divmod(run, experiment.seeds)
        values = jax.tree.map(lambda leaf: leaf[entry], self._runner.group.values)
        counts = (Count.of(int(experiment.first) + int(n)) for n in (steps, experiment.records[-1]))
        return self._program, values, Trial(state, experiment.seed_bits[seed], *counts)

    @functools.cached_property
    def _read(self) -> Traced:
        arguments = self._arguments(self._runner.runs[0], self._runner.hooks.shapes[0].state, 0)
        return trace(
            _at(lambda program, trial: nearby(program.read(trial.state, trial.count))), *arguments
        )

    def _numbers(self, name: str, run: int, state_of: Callable) -> list[float]:
        arguments = self._arguments(run, *state_of(run))
        if name in self._initialisers:
            return _summary(self._initialisers[name](arguments[2].seed_bits))
        on_mesh = self._runner.residence if self._mesh else lambda arrays: arrays
        arguments = on_mesh(arguments[0]), *arguments[1:]
        if name in self._parts:
            return _summary(on_mesh(self._parts[name])(*arguments), self._mesh)
        answer, fn = self._read(*arguments), self._measures[name]
        if self._mesh and isinstance(fn, Traced):
            return _summary(on_mesh(fn)(answer, arguments[1]), self._mesh)
        return _summary(fn(devices.fetch(answer), arguments[1]))

    def describe(self, run: int | None = None, *, state_of: Callable) -> dict[str, Any]:
        """Return the header's part. `run` has begun and has not diverged, or is `None`."""
        names = () if run is None else self._digests
        numbers = {name: self._numbers(name, run, state_of) for name in names}  # type: ignore[arg-type]
        return {"digests": self._digests, "run": run, "numbers": numbers}

    def changed(self, then: dict[str, Any], upgraded: bool, state_of: Callable) -> str | None:
        """Return the name of the first part that differs from what the header says, if any does."""
        for name in self._digests | then["digests"]:
            is_alike = self._digests.get(name, "") == then["digests"].get(name, "")
            if is_alike and name in self._fully_read:
                continue
            if not (upgraded or is_alike):
                return name
            if name in then["numbers"] and name in self._digests:
                old, new = then["numbers"][name], self._numbers(name, then["run"], state_of)
                scales = np.repeat(np.reshape(old, (-1, 4))[:, 0], 4)
                if len(old) != len(new) or not np.allclose(
                    new,
                    old,
                    0,
                    (_TOLERANCE if upgraded else _NOISE) * np.nan_to_num(scales),
                    equal_nan=True,
                ):
                    return name
        return None


def nearby(x: Tree) -> Tree:
    """Return a point near x, since a gradient at a minimiser would be nothing but rounding."""
    return tree.map(lambda leaf: 1.0625 * leaf + 1 / 128, x)


def at_later_counts(move: Callable[[Tree, Count], list], state: Tree, trial: Trial) -> tuple:
    """Call `move(state, count)` now, and as if half or nearly all the other steps were taken.

    A schedule may differ only later. An optimiser counts its own steps, so every integer that
    equals the count moves with it.
    """
    now, left = trial.count.to_int32(), trial.count.until(trial.last)

    def after(skipped: Any) -> list:
        def later(leaf: Any) -> Any:
            is_count = leaf.ndim == 0 and leaf.dtype == jnp.int32
            return jnp.where(leaf == now, now + skipped, leaf) if is_count else leaf

        return move(jax.tree.map(later, state), trial.count + skipped)

    left = jnp.minimum(left, 2**30)
    found = jax.lax.map(after, jnp.stack([0 * left, left // 2, left - left // 8]))
    return tuple([leaf[i] for leaf in found] for i in range(3))


def _at(probe: Callable) -> Callable:
    @full_precision
    def bound(program: Program, values: dict, trial: Trial) -> Tree:
        return probe(program.at(values), trial)

    return bound


def _summary(results: Any, mesh: Any = None) -> list[float]:
    """Reduce each item of a tuple of results to its norm, and three projections of that size."""
    numbers = []
    for result in results if type(results) is tuple else [results]:
        sums, first = np.zeros(4), 1
        for leaf in tree.floats(result):
            for positions, entries in _pieces(leaf, mesh):
                phases, vector = first + positions, np.ravel(entries).astype(float)
                sums += [vector @ vector, *(vector @ np.cos(k * phases) for k in (1, 2, 3))]
            first += np.size(leaf)
        sums = devices.from_each_process(sums, mesh).sum(0)
        numbers += [np.sqrt(sums[0]), *sums[1:]]
    return [*map(float, numbers)]


def _pieces(leaf: Any, mesh: Any) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield the parts of an array that this process counts, each with its flat positions."""
    if mesh is None or not devices.is_spread(leaf):
        if mesh is None or not jax.process_index():
            yield np.arange(float(np.size(leaf))), devices.fetch(leaf)
        return
    for shard in (own for own in leaf.addressable_shards if own.replica_id == 0):
        positions = np.zeros(1)
        for size, part in zip(leaf.shape, shard.index, strict=True):
            positions = np.add.outer(positions * size, np.arange(size)[part]).ravel()
        yield positions, np.asarray(shard.data)
