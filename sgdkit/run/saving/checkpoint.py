"""Saving a run through Orbax, and going on from it. docs/scaling.md describes the format."""

import hashlib
import json
import re
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.xla import devices
from sgdkit.run.host.progress import Pace
from sgdkit.run.host.rounds import Tile
from sgdkit.run.saving import fingerprint

FORMAT = 1
_DEFAULT_STEPS = 2  # raised when a default step changes, and with it the first steps of a run
_KEPT = 2
_SECONDS = 120  # between chances to save; one is taken if the last save is half this old
_DIFFERENCES = {
    "problem": "another problem: its data, loss, penalty or constraint differ",
    "method": "another method, or the same one with other numbers",
    "request": "another call: the start, steps, tol, seeds, grid, output or records differ",
}


class Saver:
    """One call's checkpoints. Nothing is written until the last one has proved to be its own."""

    def __init__(self, directory: Any, mesh: Any) -> None:
        checks.local_path("checkpoint", directory)
        self._orbax = checks.extra("orbax.checkpoint", "sgdkit[checkpoint]")
        self._directory, self._mesh = Path(directory).absolute(), mesh
        self._header: dict[str, Any] = {"format": FORMAT, "default_steps": _DEFAULT_STEPS}
        self._saved_at, self._stored, self._data = time.monotonic(), None, np.zeros(0, np.uint8)
        if found := self._checkpoints():
            self._last = found[-1]
            self._stored, self._data = self._read()

    def holds(self, method: Any) -> bool:
        """Whether there is a checkpoint, from this method."""
        stored = self._stored
        return stored is not None and stored["method"] == fingerprint.digest(method, self._mesh)

    def check(self, **identity: Any) -> None:
        """Refuse a checkpoint from another problem, method or request."""
        self._needs_probe = fingerprint.holds_code([identity["problem"], identity["method"]])
        self._has_default_step = identity["method"].step_size is None
        for name, difference in _DIFFERENCES.items():
            self._header[name] = fingerprint.digest(identity[name], self._mesh)
            if self._stored is not None and self._stored[name] != self._header[name]:
                raise self._refusal(f"it comes from {difference}")

    def _checkpoints(self) -> list[Path]:
        """Orbax gives a checkpoint its name only once it is whole."""
        paths = self._directory.iterdir() if self._directory.exists() else ()
        found = (path for path in paths if re.fullmatch(r"step_\d+", path.name))
        return sorted(found, key=lambda path: int(path.name[5:]))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self._last} cannot be used, because {reason}. It has been left as it is. "
            "Give another directory, or move it away."
        )

    def _read(self) -> tuple[dict, np.ndarray]:
        try:
            restore = {
                name: self._orbax.RestoreArgs(restore_type=np.ndarray)
                for name in ("header", "data", "sha256")
            }
            item = self._checkpointer().restore(self._last, restore_args=restore)
            header, intact = (
                json.loads(item["header"].tobytes()),
                (_checksum(item) == item["sha256"]).all(),
            )
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            if _is_transient(error):
                raise OSError(
                    f"checkpoint {self._last} could not be read ({error}). It has been left as it "
                    "is. Check the storage and its permissions, and try again."
                ) from error
            raise self._refusal(f"it is damaged ({type(error).__name__})") from error
        if not intact:
            raise self._refusal("it is damaged (its checksum differs)")
        if header["format"] > FORMAT:
            raise self._refusal(f"it has format {header['format']}, from a later sgdkit")
        return header, item["data"]

    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.PyTreeCheckpointHandler())

    def keep(self, name: str, value: Any) -> Any:
        """The stored run's value of a setting, or for a new run this one."""
        self._header[name] = value if self._stored is None else self._stored[name]
        return self._header[name]

    def keep_record_steps(self, record_steps: np.ndarray) -> np.ndarray:
        """When to record. It comes from a model of costs, which a later release may change."""
        return np.array(self.keep("marks", record_steps.tolist()), np.int64)

    def resume(self, tiles: list[Tile], probe: Tile) -> tuple[list[Tile], int]:
        """The stored tiles and their steps, or the fresh ones.

        `probe` is the first tile after two steps. It stands in for the functions in the problem
        and the method, which cannot be compared.
        """
        self._header["probe"] = _summary(tiles[0], probe)
        if self._stored is None:
            return tiles, 0
        # Since the first release some default steps have changed, and SVRG with rounds of one step
        # no longer stands still. Only the start of such a run can be compared.
        earlier = self._stored.get("default_steps") != _DEFAULT_STEPS
        revised = earlier and (self._has_default_step or self._stored["probe"][1] == 0)
        probes = (
            header["probe"][: 1 if revised else None] for header in (self._stored, self._header)
        )
        alike = np.allclose(next(probes), next(probes), 1e-3, 0, equal_nan=True)
        if self._needs_probe and not alike:
            raise self._refusal("it comes from another problem or method: the first steps differ")
        fresh, structure = _leaves(tiles)
        described = [[name, str(leaf.dtype), list(leaf.shape)] for name, leaf in fresh]
        if described != [
            [fingerprint.stored_name(n), *rest] for n, *rest in self._stored["leaves"]
        ]:
            raise self._refusal("its arrays have other shapes, as from another number of devices")
        parts = np.split(self._data, np.cumsum([leaf.nbytes for _, leaf in fresh])[:-1])  # type: ignore[arg-type]
        carries = structure.unflatten(
            [_like(part, leaf) for part, (_, leaf) in zip(parts, fresh, strict=True)]
        )
        tiles = [
            tile._replace(run=run, clock=clock)
            for tile, (run, clock) in zip(tiles, carries, strict=True)
        ]
        return tiles, self._stored["steps"]

    def stops(self, done: int, steps: int, first: int) -> Iterator[int]:
        pace = Pace(first, self._mesh, _SECONDS)
        for tenth in _tenths(steps):
            yield from pace.stops(done, tenth)
            done = max(done, tenth)

    def offer(self, tiles: list[Tile], done: int, steps: int, ended: bool) -> None:
        waited = devices.from_each_process(time.monotonic() - self._saved_at, self._mesh).max()
        if ended or done in _tenths(steps) or waited >= _SECONDS / 2:
            self._write(tiles, done)
            self._saved_at = time.monotonic()

    def _write(self, tiles: list[Tile], done: int) -> None:
        leaves = _leaves(devices.fetch(tiles))[0]
        described = [[name, str(leaf.dtype), list(leaf.shape)] for name, leaf in leaves]
        header = json.dumps({**self._header, "steps": done, "leaves": described})
        data = np.concatenate([fingerprint.bytes_of(leaf) for _, leaf in leaves])
        item = {"header": np.frombuffer(header.encode(), np.uint8), "data": data}
        self._checkpointer().save(
            self._directory / f"step_{done}", {**item, "sha256": _checksum(item)}
        )
        if jax.process_index() == 0:
            unfinished = self._directory.glob("step_*.orbax-checkpoint-tmp*")
            for old in *self._checkpoints()[:-_KEPT], *unfinished:
                shutil.rmtree(old, ignore_errors=True)


def _tenths(steps: int) -> list[int]:
    return sorted({-(-steps * tenth // 10) for tenth in range(1, 11)})


def _is_transient(error: BaseException | None) -> bool:
    """Whether the storage failed, and not the contents. TensorStore says so only in its message."""
    if error is None or isinstance(error, FileNotFoundError):
        return False
    codes = "UNAVAILABLE|DEADLINE_EXCEEDED|PERMISSION_DENIED|RESOURCE_EXHAUSTED|Input/output error"
    failed = isinstance(error, OSError | MemoryError) or re.search(codes, str(error))
    return bool(failed) or _is_transient(error.__cause__)


def _checksum(item: dict) -> np.ndarray:
    hasher = hashlib.sha256(item["header"])
    hasher.update(item["data"])
    return np.frombuffer(hasher.digest(), np.uint8)


def _leaves(tiles: list[Tile]) -> tuple[list[tuple[str, Any]], Any]:
    leaves, structure = jax.tree.flatten_with_path([(tile.run, tile.clock) for tile in tiles])
    return [
        (fingerprint.stored_name(jax.tree_util.keystr(path, simple=True, separator="/")), leaf)
        for path, leaf in leaves
    ], structure


def _like(data: np.ndarray, leaf: Any) -> Any:
    array = data.copy().view(leaf.dtype).reshape(leaf.shape)
    if not isinstance(leaf, jax.Array) or len(leaf.sharding.device_set) == 1:
        return jax.numpy.asarray(array) if isinstance(leaf, jax.Array) else array
    return jax.make_array_from_callback(array.shape, leaf.sharding, array.__getitem__)


def _summary(first: Tile, probe: Tile) -> list[float]:
    """The value at the start, and the size of the move from it."""
    value, *points = devices.fetch(
        (first.run.outcome.value, first.run.state.point, probe.run.state.point)
    )
    moves = (
        np.ravel(a).astype(float) - np.ravel(b)
        for a, b in zip(*map(tree.floats, points), strict=True)
    )
    return [
        float(np.mean(value)),
        float(sum(np.abs(move[np.isfinite(move)]).sum() for move in moves)),
    ]
