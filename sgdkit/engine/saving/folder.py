"""A directory of checkpoints, written through Orbax. docs/scaling.md describes the format."""

import contextlib
import hashlib
import json
import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.digests import bytes_of
from sgdkit.engine.saving import shards
from sgdkit.engine.site import Site

FORMAT = 3  # the latest; it is written only for runs with frozen or sharded arrays
_KEPT = 2


class Stored(NamedTuple):
    header: dict
    arrays: list[tuple[str, Any]]  # with their paths; a sharded one is a `Reference`

    def under(self, prefix: str) -> list:
        return [array for path, array in self.arrays if f"{path}/".startswith(f"{prefix}/")]


class Folder:
    """`stored` is its last checkpoint, or `None`."""

    def __init__(self, directory: Path) -> None:
        self._orbax = checks.extra("orbax.checkpoint", "sgdkit[checkpoint]")
        self.directory = directory
        self.stored = self._read() if self._paths() else None

    def _paths(self) -> list[Path]:
        """List the checkpoints. Orbax gives one its name only once it is whole."""
        paths = self.directory.iterdir() if self.directory.exists() else ()
        found = (path for path in paths if re.fullmatch(r"step_\d+", path.name))
        return sorted(found, key=lambda path: int(path.name[5:]))

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {[self.directory, *self._paths()][-1]} cannot be used, because {reason}. "
            "It has been left as it is. Give another directory, or move it away."
        )

    def _read(self) -> Stored:
        path = self._paths()[-1]
        with self._reading(path):
            restore = {
                name: self._orbax.RestoreArgs(restore_type=np.ndarray)
                for name in ("header", "data", "sha256")
            }
            item = self._checkpointer().restore(path, restore_args=restore)
            header, intact = (
                json.loads(item["header"].tobytes()),
                (_checksum(item) == item["sha256"]).all(),
            )
        if not intact:
            raise self.refusal("it is damaged (its checksum differs)")
        if header["format"] > FORMAT:
            raise self.refusal(f"it has format {header['format']}, from a later sgdkit")
        described = [(name, jnp.dtype(dtype), shape) for name, dtype, shape in header["leaves"]]
        ends = np.cumsum([dtype.itemsize * math.prod(shape) for _, dtype, shape in described])
        parts = zip(described, np.split(item["data"], ends[:-1]), strict=True)
        arrays = [
            (name, part.copy().view(dtype).reshape(shape)) for (name, dtype, shape), part in parts
        ]
        for position, name, dtype, shape, runs in header.get("references", ()):
            arrays.insert(position, (name, shards.Reference((*shape,), jnp.dtype(dtype), runs)))
        return Stored(header, arrays)

    def read_shards(self, wanted: list, site: Site | None, memory: str) -> list:
        """Read the arrays that these references stand for. Each comes with its spec."""
        path, table = _shards_of(self._paths()[-1]), self.stored.header["shards"]  # type: ignore[union-attr]
        with self._reading(path):
            arrays = shards.read(self._orbax, path, table, wanted, site, memory)
        if arrays is None:
            raise self.refusal("it is damaged (the checksum of a sharded array differs)")
        return arrays

    @contextlib.contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Orbax and TensorStore raise many kinds.
            if _is_transient(error):
                raise OSError(
                    f"checkpoint {path} could not be read ({error}). It has been left as it "
                    "is. Check the storage and its permissions, and try again."
                ) from error
            raise self.refusal(f"it is damaged ({type(error).__name__})") from error

    def check_writable(self) -> None:
        try:
            with tempfile.TemporaryFile(dir=self.directory, buffering=0) as file:
                file.write(b"0")
        except OSError as error:
            reason = f"checkpoint {self.directory} cannot be written to ({error.strerror})."
            raise OSError(error.errno, f"{reason} Give another directory.") from error

    def _checkpointer(self) -> Any:
        return self._orbax.Checkpointer(self._orbax.PyTreeCheckpointHandler())

    def write(self, step: int, header: dict, contents: Any) -> None:
        """Write a checkpoint.

        Its number is above all the others, even if its step is an earlier one.
        """
        number = max([step, *(int(path.name[5:]) + 1 for path in self._paths())])
        path, described, references = self.directory / f"step_{number}", [], []
        sharded: dict[int, Any] = {}
        for position, (keys, leaf) in enumerate(jax.tree.leaves_with_path(contents)):
            about = [
                jax.tree_util.keystr(keys, simple=True, separator="/"),
                str(leaf.dtype),
                leaf.shape,
            ]
            if isinstance(leaf, Scattered):
                references.append([position, *about, shards.references(leaf, sharded)])
            else:
                described.append(about)
        if sharded:  # They count only once the header that names them is whole.
            table = shards.write(self._orbax, _shards_of(path), [*sharded.values()])
            header = header | {"references": references, "shards": table}
        text = json.dumps({**header, "steps": step, "leaves": described})
        plain = (leaf for leaf in jax.tree.leaves(contents) if not isinstance(leaf, Scattered))
        data = np.concatenate([*map(bytes_of, plain)])
        item = {"header": np.frombuffer(text.encode(), np.uint8), "data": data}
        with jax.set_mesh(None):
            self._checkpointer().save(path, {**item, "sha256": _checksum(item)})
        if jax.process_index() == 0:
            self._remove_the_old()

    def _remove_the_old(self) -> None:
        paths = self._paths()
        kept = {*map(_shards_of, paths[-_KEPT:])}
        sharded = (
            own
            for own in self.directory.glob("shards_*")
            if re.match(r"shards_\d+($|\.orbax)", own.name)
        )
        unfinished = self.directory.glob("step_*.orbax-checkpoint-tmp*")
        for old in *paths[:-_KEPT], *unfinished, *({*sharded} - kept):
            shutil.rmtree(old, ignore_errors=True)


def _shards_of(path: Path) -> Path:
    return path.with_name(path.name.replace("step", "shards"))


@contextlib.contextmanager
def opened(directory: Any) -> Iterator[Folder | None]:
    """Yield the folder, which no other call may use meanwhile. With no directory, yield `None`."""
    if directory is None:
        yield None
        return
    path = Path(checks.local_path("checkpoint", directory)).expanduser().absolute()
    checks.extra("orbax.checkpoint", "sgdkit[checkpoint]")
    path.mkdir(parents=True, exist_ok=True)
    with (
        _locked(path)
        if os.name == "posix" and jax.process_index() == 0
        else contextlib.nullcontext()
    ):
        yield Folder(path)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Lock the folder. The system unlocks it when the process dies, so a crash leaves no lock."""
    import fcntl  # Windows has none.

    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise ValueError(
            f"checkpoint {path} is in use by another run. Wait for that one to end, or give "
            "another directory."
        ) from None
    except OSError:
        pass  # Some network file systems cannot lock.
    try:
        yield
    finally:
        os.close(descriptor)


def _is_transient(error: BaseException | None) -> bool:
    """Return whether the storage failed, and not its contents. Only the message tells."""
    if error is None or isinstance(error, FileNotFoundError):
        return False
    codes = "UNAVAILABLE|DEADLINE_EXCEEDED|PERMISSION_DENIED|RESOURCE_EXHAUSTED|Input/output error"
    failed = isinstance(error, OSError | MemoryError) or re.search(codes, str(error))
    return bool(failed) or _is_transient(error.__cause__)


def _checksum(item: dict) -> np.ndarray:
    hasher = hashlib.sha256(item["header"])
    hasher.update(item["data"])
    return np.frombuffer(hasher.digest(), np.uint8)
