"""The host's resources: its threads, its clock and its progress bar."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax

from sgdkit.core.xla import devices
from sgdkit.core.xla.devices import user_mesh
from sgdkit.engine import interrupts


def in_threads(
    work: Callable[[Any, Any], Any],
    items: Sequence,
    workers: int,
    meanwhile: Callable[[], bool] = lambda: False,
) -> list:
    """Call `work(item, cancelled)` for each item, on threads, since a compiled loop uses one core.

    With no workers, the caller's own thread does it all. Otherwise it calls `meanwhile`, for as
    long as that finds something to do.
    """
    if not workers:
        results = [work(item, interrupts.keyboard) for item in items]
        interrupts.keyboard.check()
        return results
    cancelled = threading.Event()
    task = as_caller(lambda item: None if cancelled.is_set() else work(item, cancelled))
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(task, item) for item in items]
        try:
            pending = set(futures)
            while pending:
                with interrupts.allowed():
                    done, pending = wait(pending, 0 if meanwhile() else 0.2, FIRST_EXCEPTION)
                for future in done:
                    future.result()
        finally:
            cancelled.set()
        return [future.result() for future in futures]


def as_caller(fn: Callable) -> Callable:
    """Wrap `fn` so that another thread runs it under this thread's settings of JAX."""
    names = ["enable_x64", "default_device", "default_matmul_precision", "debug_nans"]
    names += ["numpy_dtype_promotion", "numpy_rank_promotion"]
    settings = [(getattr(jax, name), getattr(jax.config, f"jax_{name}")) for name in names]

    mesh = user_mesh()

    def wrapped(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for manager, value in settings:
                stack.enter_context(manager(value))
            if mesh is not None:
                stack.enter_context(jax.set_mesh(mesh))
            return fn(*args)

    return wrapped


def read_ahead(items: Iterator) -> Generator:
    """Yield the items. Each is made in another thread while the one before it is in use."""
    following = as_caller(lambda: next(items, None))
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(following)
        while (item := coming.result()) is not None:
            coming = pool.submit(following)
            yield item


class Prefetcher:
    """Reads the next chunk in the caller's thread, a little at a time, while others compute.

    A loader may hold what only its own thread can use, and Ctrl-C reaches only that one.
    """

    def __init__(self, chunks: Iterator) -> None:
        self._chunks = chunks
        self._next: Any = None  # a chunk with its steps, or the error that came in its place

    def read_more(self) -> bool:
        """Return whether there was anything left to read of the next chunk."""
        if self._next is not None:
            return False
        try:
            self._next = next(self._chunks, (None, 0))
        except Exception as error:
            self._next = error
        return True

    def take(self) -> tuple[Any, int]:
        """Return the next chunk and its steps, which are 0 at the end."""
        with interrupts.allowed():
            while self.read_more():
                pass
        found, self._next = self._next, None
        if isinstance(found, Exception):
            raise found
        return found


class Pace:
    """Chooses the number of steps in each round, so that a round lasts about `seconds`.

    A round also has a fixed cost, its `overhead`. If that is not given, and one step already takes
    much of the time, then a round of no steps measures it.
    """

    def __init__(self, seconds: float = 0.25, grain: int = 1, overhead: Any = None) -> None:
        self._size, self._seconds, self._grain = 1, seconds, grain
        self._overhead = overhead

    def stop(self, done: int, end: int) -> int:
        """Return where the next round should stop. A long one stops at a multiple of the grain."""
        stop = done + self._size
        return min(end, stop - stop % self._grain if self._size >= self._grain else stop)

    @contextlib.contextmanager
    def timing(self, steps: int, mesh: Any) -> Iterator[None]:
        """Time a round, and size the next. All of a mesh's processes go by the slowest one."""
        began = time.perf_counter()
        yield
        took = devices.from_each_process(time.perf_counter() - began, mesh).max()
        if not steps and not self._size:
            self._overhead, self._size = took, 1
        elif steps == 1 and took > self._seconds / 2 and self._overhead is None:
            self._size = 0
        elif steps:
            overhead = self._overhead or 0
            budget = max(self._seconds - overhead, 4 * overhead)
            size = int(min(steps * min(budget / max(took - overhead, 1e-9), 64), 2**30))
            # A round that was cut short is mostly overhead, and says little against a longer one.
            self._size = max(size, 1 if took > budget + overhead else self._size, 1)


class Bar:
    """A progress bar. By default it appears after a second, on a terminal or in a notebook."""

    def __init__(self, total: int | None, show: bool | None) -> None:
        self._total, self._done, self._bar = total, 0, None
        self._lock, self._began = threading.Lock(), time.perf_counter()
        self._delay = 0.0 if show else 1.0 if show is None and _is_watched() else float("inf")

    def add(self, steps: int) -> None:
        with self._lock:
            self._done += steps
            if self._bar is None and time.perf_counter() - self._began >= self._delay:
                from tqdm.auto import tqdm  # Most runs end before they need it.

                self._bar = tqdm(
                    total=self._total, unit="step", unit_scale=True, leave=not self._delay
                )
            if self._bar is not None:
                self._bar.update(self._done - self._bar.n)

    def finish(self) -> None:
        """Count the steps that runs which ended early did not need."""
        self.add(max((self._total or 0) - self._done, 0))

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
