"""Finding a ladder's range by measuring where low states melt.

Every rung gets a copy of one low state, sweeps it without exchanges, and quenches it. Where the
problem is frozen the quench leads back to that state, and where it has melted, to an unrelated
one. The share of spins that end up changed rises between the two, whatever the scale or the
structure of the coefficients. Only in that band do low states turn into other low states.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import xarray as xr

from jaxpt._keys import derive
from jaxpt._options import Options
from jaxpt._types import Key, Ladder, PerInstance, PerRun, Temperatures
from jaxpt.runs._dataset import measurements
from jaxpt.runs._inputs import ladder_for
from jaxpt.runs._loop import Loop
from jaxpt.runs._simulation import Simulation
from jaxpt.schedules import geometric
from jaxpt.targets import Target, target_of

_FIRST_SWEEPS, _QUENCH_SWEEPS = 12, 4
_FEWEST_POINTS, _ZOOMS, _FEWEST_RUNGS = 12, 3, 8
# The band's ends, as shares of the way from frozen to melted.
_FROZEN, _MELTED = 0.04, 0.9
# A state has also melted once its energy has come this far towards that of random spins.
_HEATED = 0.3
# A probe looks this factor beyond the band that it expects.
_MARGIN = 1.6
_SURELY_MELTED = 1.25


class Band:
    """The range (instance, 2) in which a batch melts, as last measured."""

    def __init__(self, target: Target) -> None:
        self.widest = self.ends = target.widest_ends()

    def explore(
        self,
        simulation: Simulation,
        loop: Loop,
        until: float = np.inf,
        finished: Callable[[], bool] = lambda: False,
    ) -> None:
        """Find a first low state for each run, and `measure` from it."""
        set_ladders(simulation, _between(self.widest, simulation.shape[2]))
        loop.run(simulation, min(_FIRST_SWEEPS, until))
        self.measure(simulation, loop, until, _FIRST_SWEEPS, finished)

    def measure(
        self,
        simulation: Simulation,
        loop: Loop,
        until: float,
        sweeps: int,
        finished: Callable[[], bool] = lambda: False,
    ) -> None:
        """Melt each run's best state, closing in on the band as needed, before sweep `until`.

        This replaces the simulation's replicas and its ladder.
        """
        passes = -(-_FEWEST_POINTS // simulation.shape[2])
        interior = passes * simulation.shape[2] - 2
        for _ in range(_ZOOMS):
            if simulation.position + passes * (sweeps + _QUENCH_SWEEPS) > until or loop.stopped:
                return
            if finished():
                return
            spans = np.clip(self.ends * [1 / _MARGIN, _MARGIN], *self.widest.T[..., None])
            inner = _between(spans, interior + 2)[:, 1:-1]
            ladder = np.column_stack([self.widest[:, 0], inner, self.widest[:, 1]])
            parts = np.split(ladder, passes, axis=1)
            curves = np.concatenate(
                [self._melt(simulation, loop, part, sweeps) for part in parts], 2
            )
            if loop.stopped:
                return
            self.ends = np.array(list(map(_band, ladder, *curves, self.ends)))
            inside = (self.ends[:, :1] <= ladder) & (ladder <= self.ends[:, 1:])
            if (3 * inside.sum(1) >= interior).all():
                return

    def _melt(self, simulation: Simulation, loop: Loop, ladder: Ladder, sweeps: int) -> np.ndarray:
        """Return the share of spins changed for good, and the energy, each (instance, rung)."""
        start: PerRun = simulation.best().state[:, :, None]
        if simulation.options.pairs_runs:  # so that cluster moves find nothing to exchange
            start = np.repeat(start[:, ::2], 2, axis=1)
        simulation.place(start)
        with simulation.without_exchanges():
            set_ladders(simulation, ladder)
            loop.run(simulation, simulation.position + sweeps)
            energy = simulation.by_run(simulation.statistics().mean)
            set_ladders(simulation, np.broadcast_to(self.widest[:, :1], ladder.shape))
            loop.run(simulation, simulation.position + _QUENCH_SWEEPS)
        changed = simulation.target.distance(simulation.states(), start)
        return np.mean([changed, energy], axis=2)


def given_or_measured(
    key: Key,
    target: Target,
    temperatures: Temperatures | xr.Dataset,
    may_end_at_infinity: bool = False,
) -> Ladder:
    if isinstance(temperatures, str) and temperatures == "auto":
        return measured_ladder(key, target)
    return ladder_for(target, temperatures, may_end_at_infinity)


def measured_ladder(key: Key, problem: Any) -> Ladder:
    """Return one geometric ladder over the bands of all instances, with rungs enough to swap."""
    target = target_of(problem)
    ladders = np.tile(geometric(1, 2, 16), (len(target), 1))
    band = Band(target := target.for_sampling(ladders))
    simulation = Simulation(derive(key, "ladder"), target, ladders, Options(runs=4))
    with Loop(None, progress=False) as loop:
        band.explore(simulation, loop)
        for sweeps in (32, 128):
            band.measure(simulation, loop, np.inf, sweeps)
            set_ladders(simulation, _between(band.ends, 16))
            loop.run(simulation, simulation.position + sweeps)
        set_ladders(simulation, simulation.ladder)  # leaves the settling out of the statistics
        loop.run(simulation, simulation.position + 128)
    if loop.interrupted:
        raise KeyboardInterrupt
    # A search may stop where states begin to be lost; a sample must be sure to lose them.
    cold, hot = band.ends[:, 0].min(), band.ends[:, 1].max() * _SURELY_MELTED
    # A step of 1 / √C in log T swaps about half of the time.
    spread = np.sqrt(measurements(simulation)["heat_capacity"][1].mean(1).max())
    return geometric(cold, hot, max(int(np.log(hot / cold) * spread) + 2, _FEWEST_RUNGS))


def set_ladders(simulation: Simulation, ladders: PerInstance) -> None:
    simulation.set_ladder(ladders if simulation.ladder.ndim == 2 else ladders[0])


def _between(ends: PerInstance, rungs: int) -> Ladder:
    return np.geomspace(ends[:, 0], ends[:, 1], rungs, axis=1)


def _band(
    ladder: np.ndarray, changed: np.ndarray, energy: np.ndarray, before: np.ndarray
) -> np.ndarray:
    changed, energy = (scipy.optimize.isotonic_regression(x).x for x in (changed, energy))
    if changed[-1] <= 1.5 * changed[0] or energy[-1] <= energy[0]:
        return before  # nothing freezes, or nothing melts

    def reaching(curve: np.ndarray, share: float) -> float:
        level = curve[0] + share * (curve[-1] - curve[0])
        rung = int(np.argmax(curve >= level))
        around = slice(rung - 1, rung + 1)
        found = np.exp(np.interp(level, curve[around], np.log(ladder[around])))
        # A probe cannot tell how far beyond its margin an end lies.
        return np.clip(found, before[0] / _MARGIN**2, before[1] * _MARGIN**2)

    hot = min(reaching(changed, _MELTED), reaching(energy, _HEATED))
    return np.array([min(reaching(changed, _FROZEN), hot / _MARGIN), hot])
