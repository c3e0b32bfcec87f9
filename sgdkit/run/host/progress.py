"""Running compiled work in short rounds, so that it shows progress and answers Ctrl-C."""

import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from sgdkit.core.xla import devices


class Pace:
    """Sizes rounds to last about `seconds`. The processes of a mesh agree on each size.

    The caller waits for a round before it asks for the next; or if `ahead`, for the round before,
    so that the device always has one in hand.
    """

    def __init__(
        self, first: int, mesh: Any = None, seconds: float = 0.25, ahead: bool = False
    ) -> None:
        self.size, self.ahead, self._mesh, self._seconds = max(first, 1), ahead, mesh, seconds

    def stops(self, done: int, end: int) -> Iterator[int]:
        """Where each round should stop."""
        before = 0
        while done < end:
            size, began = min(self.size, end - done), time.perf_counter()
            done += size
            yield done
            took = devices.from_each_process(time.perf_counter() - began, self._mesh).max()
            timed, before = before if self.ahead else size, size
            speedup = self._seconds / max(took, 1e-6)
            if timed and (size == self.size or speedup < 1):
                self.size = max(int(timed * min(max(speedup, 0.5), 64)), 1)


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

    def __enter__(self) -> "Bar":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
