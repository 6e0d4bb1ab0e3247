"""Which of the sweeps of a tuning measured the flow in equilibrium.

Before a first-order transition has been crossed, replicas make round trips through the
undercooled phase, and the flow looks ideal for the wrong distribution. No test of stationarity
shows this. So the flow is counted in blocks, and each block is judged again whenever the cold
end finds a lower level: it counts only if its run had by then been at least that low.

Low states also take time to fill the cold rungs, and until then undercooled replicas slip past
them. A tuning that can wait for this counts a block only if the cold end stayed at that level.
"""

from typing import NamedTuple

import numpy as np

from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import Statistics, ratio

BLOCKS = 8  # in an iteration of the usual length
# An energy this many standard deviations below the cold end's mean is met only by chance.
_TAIL = 3.0
# A cold end has stayed at a level if its mean is within the level's spread, plus this many T.
_STAYED = 2.0
_ROUND_TRIPS = 10
_ROUNDING = 1e-6


class _Blocks(NamedTuple):
    """Arrays (block, instance, run, ...). Energies are in the kernel's units."""

    iteration: np.ndarray
    sweeps: np.ndarray
    lowest_before: np.ndarray
    cold_energy: np.ndarray  # summed over the sweeps
    cold_squares: np.ndarray
    round_trips: np.ndarray
    up: np.ndarray  # (..., rung)
    down: np.ndarray  # (..., rung)


class FlowRecord:
    """The flow of every block so far. With one ladder, the instances are pooled."""

    def __init__(self, simulation: Simulation, ladders: int, can_wait: bool) -> None:
        self._simulation, self._ladders, self._can_wait = simulation, ladders, can_wait
        self._each: list[_Blocks] = []

    def begin_iteration(self, iteration: int) -> None:
        """Call this just after the simulation's statistics were restarted."""
        self._iteration = iteration
        self._totals = self._simulation.statistics()
        self._lowest = self._simulation.by_run(self._simulation.lowest_levels())

    def end_block(self) -> None:
        def counts(totals: Statistics) -> list[np.ndarray]:
            sweeps, mean, squares = totals.sweeps[:, 0], totals.mean[:, 0], totals.squares[:, 0]
            moments = sweeps, sweeps * mean, squares + sweeps * mean**2
            return [*moments, totals.arrived[:, 0], totals.up, totals.down]

        by_run, totals = self._simulation.by_run, self._simulation.statistics()
        sweeps, *rest = (
            by_run(now - before)
            for now, before in zip(counts(totals), counts(self._totals), strict=True)
        )
        iteration = np.full(sweeps.shape, self._iteration)
        self._each.append(_Blocks(iteration, sweeps, self._lowest, *rest))
        self._blocks = _Blocks(*map(np.stack, zip(*self._each, strict=True)))
        self._totals, self._lowest = totals, by_run(self._simulation.lowest_levels())

    def flow(self, iteration: int) -> np.ndarray:
        """Return the flow (ladder, rung) over the blocks that count, and NaN if none does."""
        counted = self._counted(iteration)[..., None]
        up, down = (self._pool((x * counted).sum(0)) for x in (self._blocks.up, self._blocks.down))
        return ratio(up, up + down)

    def is_trusted(self, iteration: int, least_sweeps: int) -> np.ndarray:
        """Return, for each ladder, whether measuring for longer is unlikely to change the flow.

        The runs must agree on the low states, and each must have been measured for as long as
        the slowest took to find them, which is the time that a crossing of the bottleneck takes.
        """
        blocks, counted = self._blocks, self._counted(iteration)
        searching = (blocks.sweeps * ~self._had_found()).sum(0).max(1, keepdims=True)
        is_long = (blocks.sweeps * counted).sum(0) >= np.maximum(searching, least_sweeps)
        doubts = self._pool(~(is_long & self._runs_agree()))
        return (doubts == 0) & (self._pool((blocks.round_trips * counted).sum(0)) >= _ROUND_TRIPS)

    def _counted(self, iteration: int) -> np.ndarray:
        counted = self._had_found() & (self._blocks.iteration == iteration)
        return counted & self._stayed() if self._can_wait else counted

    def _cold_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cold end's mean energy in each block, and each instance's lowest."""
        means = ratio(self._blocks.cold_energy, self._blocks.sweeps)
        return means, np.fmin.reduce(means, axis=(0, 2), keepdims=True)

    def _had_found(self) -> np.ndarray:
        floor = self._cold_means()[1]
        return self._blocks.lowest_before <= floor + _ROUNDING * abs(floor)

    def _stayed(self) -> np.ndarray:
        means, floor = self._cold_means()
        variance = ratio(self._blocks.cold_squares, self._blocks.sweeps) - means**2
        variance = variance.max((0, 2), keepdims=True, initial=0.0, where=means == floor)
        coldest = self._simulation.ladder[..., 0] / self._simulation.scaled.unit
        return means <= floor + np.sqrt(variance) + _STAYED * coldest[:, None]

    def _runs_agree(self) -> np.ndarray:
        """If the lowest energy carries weight at the cold end, each run must have found it."""
        totals, by_run = self._totals, self._simulation.by_run
        lowest = self._lowest.min(1, keepdims=True)
        spread = np.sqrt(ratio(totals.squares[:, 0], totals.sweeps[:, 0]))
        in_tail = (lowest < by_run(totals.mean[:, 0] - _TAIL * spread)).all(1, keepdims=True)
        return in_tail | (self._lowest <= lowest + _ROUNDING * abs(lowest))

    def _pool(self, by_run: np.ndarray) -> np.ndarray:
        return by_run.reshape(self._ladders, -1, *by_run.shape[2:]).sum(1)
