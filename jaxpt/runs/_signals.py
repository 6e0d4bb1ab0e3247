"""Turning Ctrl-C and SIGTERM into a request to stop after the current chunk."""

import math
import signal
import threading
import time
from types import FrameType
from typing import Any

# A second Ctrl-C this soon is meant for the caller's loop, not for one call in it.
INSIST_SECONDS = 2.0


class Signals:
    """A context in which signals set `received`. Outside the main thread it does nothing."""

    _last_interrupt = -math.inf

    def __init__(self, catch_sigterm: bool) -> None:
        self.received = False
        self._terminated = False
        self._numbers = [signal.SIGINT, *([signal.SIGTERM] if catch_sigterm else [])]
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in self._numbers:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, error_type: Any, *details: Any) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._terminated and error_type is None:
            signal.raise_signal(signal.SIGTERM)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGTERM:
            self._terminated = True
        else:
            previous, Signals._last_interrupt = Signals._last_interrupt, time.monotonic()
            if Signals._last_interrupt - previous < INSIST_SECONDS:
                raise KeyboardInterrupt
        self.received = True
