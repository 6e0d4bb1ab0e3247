"""The one chunk loop. Progress, time limits, Ctrl-C and checkpoints all happen here."""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

from jaxpt._checks import positive_number
from jaxpt._types import Records
from jaxpt.engine import agree, is_writer, require_same
from jaxpt.runs._pace import Pace
from jaxpt.runs._signals import INSIST_SECONDS, Signals
from jaxpt.runs._simulation import Simulation

_CHUNK_SECONDS = 0.25


def progress_bar(progress: bool | None, **style: Any) -> Any:
    """Return a tqdm bar. With `progress=None` it shows in terminals and Jupyter, after a while."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then draws a text bar, which is good enough.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = (watched if progress is None else progress) and is_writer()
    return tqdm(
        disable=not shown, delay=2.0 if progress is None else 0, leave=bool(progress), **style
    )


class Loop(contextlib.ExitStack):
    """The clock, signals and progress bar of one public call. The clock starts at creation."""

    def __init__(
        self,
        sweeps: int | None,
        time_limit: float | None = None,
        progress: bool | None = None,
        catch_sigterm: bool = False,
    ) -> None:
        super().__init__()
        self._started = time.perf_counter()
        self._limit = math.inf if time_limit is None else positive_number("time_limit", time_limit)
        require_same(sweeps=sweeps, time_limit=self._limit, checkpoint=catch_sigterm)
        self._signals = Signals(catch_sigterm)
        self._progress, self._sweeps = progress, sweeps
        self._pace: tuple[Simulation, Pace] | None = None
        self.elapsed = 0.0
        self.interrupted = False

    def __enter__(self) -> "Loop":
        super().__enter__()
        if not jax.sharding.get_abstract_mesh().empty:  # the engine has a mesh of its own
            self.enter_context(jax.set_mesh(None))
        self.enter_context(self._signals)
        self.bar = self.enter_context(
            progress_bar(self._progress, total=self._sweeps, unit=" sweeps", unit_scale=True)
        )
        return self

    def __exit__(self, *details: Any) -> Any:
        if self._signals.received and not self._signals.terminated and details[0] is None:
            print(
                "jaxpt: interrupted; returning what was done so far. To stop a loop of calls, "
                f"interrupt twice within {INSIST_SECONDS:g} s.",
                file=sys.stderr,
            )
        return super().__exit__(*details)

    @property
    def remaining(self) -> float:
        return self._limit - self.elapsed

    @property
    def stopped(self) -> bool:
        return self.interrupted or self.remaining <= 0

    def attrs(self) -> dict[str, Any]:
        limit = {} if self._limit == math.inf else {"time_limit": self._limit}
        return {"interrupted": int(self.interrupted), **limit}

    def run(
        self,
        simulation: Simulation,
        until: float,
        after_chunk: Callable[[Records], None] = lambda traces: None,
        finished: Callable[[], bool] = lambda: False,
    ) -> bool:
        """Advance to sweep `until`, and say whether it got there. One sweep is always done."""
        require_same(schedule=(float(simulation.position), float(until)))
        simulation.compile()
        if self._pace is None or self._pace[0] is not simulation:
            self._pace = simulation, Pace(simulation.chunk_overhead)
        pace = self._pace[1]
        while simulation.position < until and simulation.live.any() and not finished():
            if self.stopped and simulation.position > 0:
                break
            affordable = simulation.rounded_up(pace.next_sweeps(_CHUNK_SECONDS, self.remaining))
            count = int(min(affordable, simulation.room(), until - simulation.position))
            before = simulation.seconds
            traces = simulation.advance(count)
            # Callers plan by these clocks, so every host must read the same from them.
            seconds, self.elapsed, interrupted, terminated = agree(
                simulation.seconds - before,
                time.perf_counter() - self._started,
                self._signals.received,
                self._signals.terminated,
            )
            simulation.seconds = before + seconds
            pace.note(count, seconds)
            self.interrupted = bool(interrupted)
            if terminated:
                self._signals.terminated = True
            self.bar.update(count)
            after_chunk(traces)
        return simulation.position >= until
