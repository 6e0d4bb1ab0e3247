"""Turning Ctrl-C and SIGTERM into a request to stop after the current chunk."""

import contextlib
import ctypes
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import jax

# A second Ctrl-C this soon is meant for the caller's loop, not for one call in it.
INSIST_SECONDS = 2.0
_SIGACTION_BYTES = 512  # more than any system's `struct sigaction`

Handler = Callable[[int, FrameType | None], None] | signal.Handlers


class Signals(contextlib.ExitStack):
    """A context in which signals set `received`. Outside the main thread it does nothing."""

    _last_interrupt = -math.inf

    def __init__(self, catch_sigterm: bool) -> None:
        super().__init__()
        self.received = False
        self.terminated = False  # SIGTERM is to take its course on leaving
        self._catch_sigterm = catch_sigterm

    def __enter__(self) -> "Signals":
        self.enter_context(ending_on_sigterm())
        self.push(self._pass_on_sigterm)
        self.enter_context(_handling(signal.SIGINT, self._handle))
        if self._catch_sigterm:
            self.enter_context(_handling(signal.SIGTERM, self._handle))
        return self

    def _pass_on_sigterm(self, error_type: type[BaseException] | None, *details: Any) -> None:
        if self.terminated and error_type is None:
            signal.raise_signal(signal.SIGTERM)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGTERM:
            self.terminated = True
        else:
            previous, Signals._last_interrupt = Signals._last_interrupt, time.monotonic()
            if Signals._last_interrupt - previous < INSIST_SECONDS:
                raise KeyboardInterrupt
        self.received = True


@contextlib.contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """Let SIGTERM end the process as usual, unless the program has a handler of its own.

    Process 1 of a container ignores it, and `jax.distributed` only takes a note of it.
    """
    is_init = os.getpid() == 1
    is_lost = is_init or jax.distributed.is_initialized()
    if is_lost and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        with _handling(signal.SIGTERM, _exit if is_init else signal.SIG_DFL):
            yield
    else:
        yield


def _exit(number: int, frame: FrameType | None) -> None:
    # Like the signal, this skips the exit hooks, in which JAX would wait for the other hosts.
    os._exit(128 + number)


@contextlib.contextmanager
def _handling(number: int, handler: Handler) -> Iterator[None]:
    previous = signal.getsignal(number)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or previous in (signal.SIG_IGN, None):
        yield
        return
    with _keeping_native_handler(number):
        signal.signal(number, handler)
        try:
            yield
        finally:
            signal.signal(number, previous)


@contextlib.contextmanager
def _keeping_native_handler(number: int) -> Iterator[None]:
    """Put back a handler that compiled code installed, as JAX does. Python cannot see those."""
    if os.name != "posix":
        yield
        return
    sigaction, saved = ctypes.pythonapi.sigaction, ctypes.create_string_buffer(_SIGACTION_BYTES)
    is_saved = sigaction(int(number), None, saved) == 0
    try:
        yield
    finally:
        if is_saved:
            sigaction(int(number), saved, None)
