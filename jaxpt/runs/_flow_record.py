"""Which of the sweeps of a tuning measured the flow in equilibrium.

Before a first-order transition has been crossed, replicas make round trips through the
undercooled phase, and the flow looks ideal for the wrong distribution. No test of stationarity
shows this. So the flow is counted in blocks, and each block is judged again whenever the cold
end finds a lower level: it counts only if its run had by then been at least that low.

Low states then fill the cold rungs one replica at a time, and the flow drifts until they have.
A tuning that can wait for this counts only the later half of an iteration, and goes on until
every run, in both halves, has been on both sides of that half's mean. Such a test needs no
error bars, which a few slow crossings could not give.
"""

from typing import NamedTuple

import numpy as np

from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import ratio

BLOCKS = 8  # in an iteration of the usual length
# An energy this many standard deviations below the cold end's mean is met only by chance.
_TAIL = 3.0
_ROUND_TRIPS = 10
_ROUNDING = 1e-6
# Differences too small to matter: in E / T summed over the rungs, and in the mean flow.
_SAME_ENERGY, _SAME_FLOW = 1.0, 0.01


class Counts(NamedTuple):
    """Arrays (instance, run, ...), summed over sweeps. Energies are in the kernel's units."""

    iteration: np.ndarray
    lowest_before: np.ndarray
    sweeps: np.ndarray
    cold_energy: np.ndarray
    cold_squares: np.ndarray
    reduced_energy: np.ndarray  # E / T, summed over the rungs too
    round_trips: np.ndarray
    up: np.ndarray  # (..., rung)
    down: np.ndarray  # (..., rung)


class FlowState(NamedTuple):
    """All that a `FlowRecord` knows."""

    blocks: Counts  # of each finished block, along a first axis
    totals: Counts  # of the iteration, when the present block began


class FlowRecord:
    """The flow of every block so far. With one ladder, the instances are pooled."""

    def __init__(self, simulation: Simulation, ladders: int, can_wait: bool) -> None:
        self._simulation, self._ladders, self._can_wait = simulation, ladders, can_wait
        totals = self._totals(0)
        self.state = FlowState(Counts._make(x[None][:0] for x in totals), totals)

    def begin_iteration(self, iteration: int) -> None:
        """Call this just after the simulation's statistics were restarted."""
        self.state = self.state._replace(totals=self._totals(iteration))

    def end_block(self) -> None:
        blocks, before = self.state
        now = self._totals(before.iteration)
        block = *before[:2], *map(np.subtract, now[2:], before[2:])
        joined = (np.concatenate([old, new[None]]) for old, new in zip(blocks, block, strict=True))
        self.state = FlowState(Counts._make(joined), now)

    def blocks_in(self, iteration: int) -> int:
        return int((self.state.blocks.iteration[:, 0, 0] == iteration).sum())

    def flow(self, iteration: int) -> np.ndarray:
        """Return the flow (ladder, rung) over the blocks that count, and NaN if none does."""
        blocks, counted = self.state.blocks, self._counted(iteration)[..., None]
        up, down = (self._pool((x * counted).sum(0)) for x in (blocks.up, blocks.down))
        return ratio(up, up + down)

    def is_stationary(self, iteration: int, least_sweeps: int) -> np.ndarray:
        """Return, for each ladder, whether measuring for longer is unlikely to change the flow.

        Each run must have been measured for as long as the slowest took to find the low states.
        That is the time that a crossing of the bottleneck takes, and no drift shows in less.
        """
        blocks = self.state.blocks
        searching = (blocks.sweeps * ~self._had_found()).sum(0).max(1, keepdims=True)
        measured = (blocks.sweeps * self._counted(iteration)).sum(0)
        is_long = measured >= np.maximum(searching, least_sweeps // 2)
        up, down = blocks.up.sum(-1), blocks.down.sum(-1)
        is_level = self._is_level(iteration, blocks.reduced_energy, blocks.sweeps, _SAME_ENERGY)
        is_level &= self._is_level(iteration, up, up + down, _SAME_FLOW)
        return self._pool(~(is_long & is_level & self._found_the_same(iteration))) == 0

    def is_trusted(self, iteration: int, least_sweeps: int) -> np.ndarray:
        """Return, for each ladder, whether its flow is stationary and rests on enough trips."""
        trips = (self.state.blocks.round_trips * self._counted(iteration)).sum(0)
        return self.is_stationary(iteration, least_sweeps) & (self._pool(trips) >= _ROUND_TRIPS)

    def _totals(self, iteration: int | np.ndarray) -> Counts:
        simulation, totals = self._simulation, self._simulation.statistics()
        sweeps, mean, squares = totals.sweeps[:, 0], totals.mean[:, 0], totals.squares[:, 0]
        moments = sweeps, sweeps * mean, squares + sweeps * mean**2
        # The hottest rung may have no finite mean.
        beta = simulation.beta[:, :-1]
        reduced = (simulation.by_run(totals.sweeps * totals.mean[:, :-1]) * beta[:, None]).sum(-1)
        energies = simulation.by_run((simulation.lowest_levels(), *moments))
        labels = simulation.by_run((totals.arrived[:, 0], totals.up, totals.down))
        return Counts._make((np.full(reduced.shape, iteration), *energies, reduced, *labels))

    def _halves(self, iteration: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which blocks are in the earlier half of an iteration, and which in the later."""
        sweeps = self.state.blocks.sweeps * (self.state.blocks.iteration == iteration)
        is_late = 2 * (sweeps.cumsum(0) - sweeps) >= sweeps.sum(0)
        return (sweeps > 0) & ~is_late, (sweeps > 0) & is_late

    def _counted(self, iteration: int) -> np.ndarray:
        if self._can_wait:
            return self._had_found() & self._halves(iteration)[1]
        return self._had_found() & (self.state.blocks.iteration == iteration)

    def _had_found(self) -> np.ndarray:
        blocks = self.state.blocks
        floor = np.fmin.reduce(ratio(blocks.cold_energy, blocks.sweeps), (0, 2), keepdims=True)
        return blocks.lowest_before <= floor + _ROUNDING * abs(floor)

    def _is_level(
        self, iteration: int, sums: np.ndarray, weights: np.ndarray, slack: float
    ) -> np.ndarray:
        """Each half of each run must straddle the mean of all runs' later halves."""
        early, late = self._halves(iteration)
        level = ratio(*(x.sum((0, 2), keepdims=True, where=late) for x in (sums, weights)))
        excess, margin = ratio(sums, weights) - level, slack + _ROUNDING * abs(level)
        sides = excess <= margin, excess >= -margin
        return np.all([(half & side).any(0) for half in (early, late) for side in sides], axis=0)

    def _found_the_same(self, iteration: int) -> np.ndarray:
        """If the lowest energy carries weight at the cold end, each run must have found it."""
        (blocks, totals), late = self.state, self._halves(iteration)[1]
        mean, square = (
            ratio(x.sum(0, where=late), blocks.sweeps.sum(0, where=late))
            for x in (blocks.cold_energy, blocks.cold_squares)
        )
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        lowest = totals.lowest_before.min(1, keepdims=True)
        in_tail = (lowest < mean - _TAIL * spread).all(1, keepdims=True)
        return in_tail | (totals.lowest_before <= lowest + _ROUNDING * abs(lowest))

    def _pool(self, by_run: np.ndarray) -> np.ndarray:
        return by_run.reshape(self._ladders, -1, *by_run.shape[2:]).sum(1)
