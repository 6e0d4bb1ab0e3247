"""Step 3: working through the phases."""

import math
from collections.abc import Callable

from jaxpt._keys import derive
from jaxpt._types import Key, States
from jaxpt.runs import METHODS, Band, Loop, Simulation
from jaxpt.schedules._static import STATIC, geometric
from jaxpt.solving import _steering
from jaxpt.solving._findings import Findings
from jaxpt.solving._plan import Phase
from jaxpt.solving._reduce import Reduction
from jaxpt.solving._request import Request
from jaxpt.solving._resuming import Earlier
from jaxpt.solving._search import Search
from jaxpt.solving._stopping import has_proof, stop_test


def run(
    key: Key,
    phases: list[Phase],
    reduction: Reduction,
    request: Request,
    start: States | Earlier | None,
    loop: Loop,
    watch: Callable[[Findings], None],
) -> tuple[Findings, str]:
    """Return what was found, and why the search stopped. `watch` is called after each leg."""
    first, *later = phases
    shape = len(first.target), first.options.runs, first.ladder.shape[-1]
    if earlier := start if isinstance(start, Earlier) else None:
        key = derive(key, "resumed", int(earlier.result.attrs["sweeps"]))
        start = earlier.initial_state(first.options.runs)
    if start is not None and reduction.presolved is not None:
        start = reduction.restrict(reduction.whole.given_states(start, shape))
    findings = Findings(reduction.left, _simulation(key, first, start), loop, request.keep or 1)
    if earlier:
        earlier.give(findings, reduction)
    if reduction.lowest is not None:
        findings.learn(reduction.lowest, for_runs=first.share == 0)
    if first.share == 0:
        _steering.spread(findings.simulation, Band(first.target))
        return findings, "proof"
    if later and start is not None:  # the guess has replaced the states that it does not favour
        findings.take(reduction.left.given_states(start, shape))

    for phase in phases:
        if phase is not first:
            findings.follow(_simulation(derive(key, "flips"), phase, start))
        is_done = stop_test(reduction, request)
        search = Search(phase, findings, loop, request.last_sweep, is_done, watch)
        _work(search, phase)
        is_spent = findings.position >= request.last_sweep
        if loop.stopped or is_spent or (search.is_done and request.goal is not None):
            break
    if loop.interrupted:
        return findings, "interrupt"
    if has_proof(findings, request):
        return findings, "proof"
    if search.is_done:
        return findings, "agreement" if request.goal is None else "target"
    return findings, "sweeps" if is_spent else "time"


def _simulation(key: Key, phase: Phase, start: States | None) -> Simulation:
    return Simulation(
        key, phase.target, phase.ladder, phase.options, initial_state=start, kernel=phase.kernel
    )


def _work(search: Search, phase: Phase) -> None:
    if phase.is_measured:
        band = _steering.find_band(search, STATIC.get(phase.schedule, geometric))
        if phase.schedule == "auto":
            _steering.steer(search, band)
    if phase.schedule in METHODS:
        search.advance(0 if phase.is_measured else 1)  # tuning is planned from the pace
        _steering.tune(search, phase.schedule)
    search.advance(math.inf)
    search.finish()
