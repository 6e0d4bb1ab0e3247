"""How a search sets its temperatures as it goes.

It tempers in epochs, each four times as long as the last, and between them measures again the
band in which its best states melt. If no replica crosses that band by itself, as in a large
glass, or if merging finds more than the runs do, it goes over to cooling them all through it,
again and again.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxpt._keys import derive
from jaxpt.runs import Band, Simulation, Tuner, kernel_for, make_tuning, set_ladders
from jaxpt.schedules import geometric
from jaxpt.solving._search import Search

Spacing = Callable[[float, float, int], np.ndarray]

_FIRST_EPOCH, _FIRST_COOLING, _GROWTH = 128, 512, 4
_LONGEST_PROBE = 256
_FLIPS_OF_A_SHORT_SEARCH = 1.5e8
_TUNING_SHARE = 0.3
# Tempering gets up to this many sweeps to show a round trip, but fewer if it seldom swaps.
_LONGEST_TRIAL, _SELDOM = 8192, 0.2
_COOLING_STEPS, _COOLING_WIDTH = 40, 1.1
# The last cooling leaves the rest of the budget for merging what it has found.
_COOLING_SHARE = 0.9
# Where the host cannot descend, as under constraints, sweeps have to settle the states: at these
# parts of the band's cold end, after each cooling and in the last share of the budget.
_SETTLING, _SETTLING_SHARE = 2.0 ** -np.arange(0.5, 5, 0.5), 0.08


def find_band(search: Search, spacing: Spacing) -> Band:
    band, until = Band(search.simulation.target), search.last_sweep - search.position
    band.explore(search.simulation, search.loop, until, search.look)
    spread(search.simulation, band, spacing)
    search.look()
    return band


def spread(simulation: Simulation, band: Band, spacing: Spacing = geometric) -> None:
    rungs = simulation.shape[2]
    set_ladders(simulation, np.array([spacing(cold, hot, rungs) for cold, hot in band.ends]))


def tune(search: Search, method: str) -> None:
    """Adapt the ladder, with the method's defaults shrunk to its share of the budget."""
    full, left = make_tuning(method), search.sweeps_left()
    if search.is_over or left < 2:
        return
    share = min(1.0, _TUNING_SHARE * left / (full.iterations * full.sweeps))
    sweeps = max(min(20, int(left)), int(share * full.sweeps), 2)
    iterations = max(1, min(full.iterations, int(_TUNING_SHARE * left) // sweeps))
    tuner = Tuner(search.simulation, search.loop, make_tuning(method, iterations, sweeps))
    tuner.run(finished=search.look)
    tuner.finish()


def steer(search: Search, band: Band) -> None:
    """Search until it is over."""
    with search.reserving(0 if search.phase.target.descends else _SETTLING_SHARE):
        _temper(search, band)
    if not search.is_over:
        search.simulation.place(search.simulation.best().state[:, :, None])
        _follow(search, np.outer(_SETTLING, band.ends[:, 0]), math.inf)


def _temper(search: Search, band: Band) -> None:
    length = _FIRST_EPOCH
    search.advance(length)
    while not search.is_over:
        cools = _is_stuck(search, length) or search.findings.merging_leads()
        length *= _GROWTH
        if search.phase.is_short:
            _leave_the_shared_kernel(search)
        _measure_again(search, band, min(length // 16, _LONGEST_PROBE))
        spread(search.simulation, band)
        if cools:
            _cool_repeatedly(search, band)
            if not search.is_over:
                spread(search.simulation, band)
        search.advance(math.inf if cools else length)


def _is_stuck(search: Search, length: int) -> bool:
    """Whether an epoch of this length shows that replicas will not cross the ladder in time."""
    statistics = search.simulation.statistics()
    if statistics.arrived[:, 0].mean() >= 1:
        return False
    seldom_swap = statistics.accepted.sum() < _SELDOM * statistics.attempted.sum()
    return length >= min(search.sweeps_left() * (0.01 if seldom_swap else 0.25), _LONGEST_TRIAL)


def _cool_repeatedly(search: Search, band: Band) -> None:
    """Each cooling is slower than the last, but only a little while merging many of them gains."""
    length: float = _FIRST_COOLING
    while not search.is_over and search.sweeps_left() > 2 * length:
        before = search.findings.best_sweep.copy()
        _cool(search, band, length)
        has_gained = (search.findings.best_sweep > before).any()
        length *= (1.25 if has_gained else 2) if search.findings.merging_leads() else _GROWTH
    if not search.is_over:
        _cool(search, band, math.inf)


def _measure_again(search: Search, band: Band, sweeps: int) -> None:
    simulation = search.simulation
    states, band.widest = simulation.states(), simulation.target.widest_ends()  # penalties change
    # A measurement that took most of what is left could not repay itself.
    band.measure(simulation, search.loop, simulation.position + search.sweeps_left() / 4, sweeps)
    simulation.place(states)


def _leave_the_shared_kernel(search: Search) -> None:
    """Once a search has proved not to be short, it repays compiling a kernel of its own."""
    old = search.simulation
    if search.position * math.prod(old.shape) * old.target.sites < _FLIPS_OF_A_SHORT_SEARCH:
        return
    rules = search.phase.target.search_rules(is_short=False)
    if (kernel := kernel_for(old.target, rules, old.options, old.ladder)).name != old.kernel.name:
        key, start = derive(old.key, "kernel", search.position), old.states()
        search.findings.follow(
            Simulation(key, old.target, old.ladder, old.options, initial_state=start, kernel=kernel)
        )


def _cool(search: Search, band: Band, sweeps: float) -> None:
    """Move a narrow ladder from the band's hot end to below its cold one."""
    cold, hot = band.ends.T
    below = np.array([0.5]) if search.phase.target.descends else _SETTLING
    _follow(
        search,
        np.vstack([np.geomspace(hot, cold, _COOLING_STEPS - 1), np.outer(below, cold)]),
        sweeps,
    )
    if search.findings.merges and not search.is_over:
        search.queue_for_merging(_COOLING_STEPS, search.simulation.shape[2])


def _follow(search: Search, steps: np.ndarray, sweeps: float) -> None:
    """Share the sweeps among narrow ladders at these temperatures (step, instance)."""
    simulation, end = search.simulation, search.position + sweeps
    narrow = geometric(1, _COOLING_WIDTH, simulation.shape[2])
    spare = (1 - _COOLING_SHARE) * search.sweeps_left() * search.findings.merges
    for step, temperature in enumerate(steps):
        set_ladders(simulation, temperature[:, None] * narrow)
        left = min(end - search.position, search.sweeps_left() - spare)
        search.advance(max(left // (len(steps) - step), 1), merges_replicas=False)
        if search.is_over:
            return
