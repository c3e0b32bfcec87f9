"""Ctrl-C, put off until no run is between two states. A second press acts at once."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _Keyboard(threading.local):
    """Python handles signals in its main thread, so only that one's copy ever changes."""

    is_pressed = False
    is_allowed = False
    presses = 0

    def is_set(self) -> bool:
        """Return whether work should stop, as a `threading.Event` would."""
        return self.is_pressed

    def handle(self, *_: Any) -> None:
        self.is_pressed, self.presses = True, self.presses + 1
        if self.is_allowed or self.presses > 1:
            self.check()

    def check(self) -> None:
        if self.is_pressed:
            self.is_pressed = False
            raise KeyboardInterrupt


keyboard = _Keyboard()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Hold back Ctrl-C, apart from where it is `allowed`. A user's own handler stays as it is."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    keyboard.presses = 0
    signal.signal(signal.SIGINT, keyboard.handle)
    try:
        yield
        keyboard.check()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        keyboard.is_pressed = False


@contextlib.contextmanager
def allowed() -> Iterator[None]:
    """Let Ctrl-C act at once, as while waiting or in the user's own code."""
    before, keyboard.is_allowed = keyboard.is_allowed, True
    try:
        keyboard.check()
        presses = keyboard.presses
        yield
        if keyboard.presses > presses:  # Python drops what a garbage collector's callback raises.
            raise KeyboardInterrupt
    finally:
        keyboard.is_allowed = before
