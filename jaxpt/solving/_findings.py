"""The best states of each instance, as one simulation after another finds them."""

from typing import NamedTuple

import numpy as np

from jaxpt._keys import generator
from jaxpt._types import PerInstance, PerRun
from jaxpt.runs import Loop, Simulation
from jaxpt.solving._incumbent import Incumbent, is_as_low
from jaxpt.targets import Searchable


class Improvement(NamedTuple):
    sweep: int
    seconds: float
    level: PerInstance


class Findings:
    """Its levels are those of `target`, whatever the simulation's own."""

    def __init__(self, target: Searchable, simulation: Simulation, loop: Loop, keep: int) -> None:
        self.target, self.simulation, self._loop, self.keep = target, simulation, loop, keep
        blank = np.ones(target.sites, target.layout.dtype)
        self.incumbents = [
            Incumbent(target.landscape(i), blank, simulation.shape[1], keep)
            for i in range(len(target))
        ]
        self.merges = any(incumbent.landscape.merges for incumbent in self.incumbents)
        self.improvements: list[Improvement] = []
        self.best_sweep = np.zeros(len(target), np.int64)
        self._earlier = {"sweeps": 0, "total_sweeps": 0, "seconds": 0.0, "compile_seconds": 0.0}
        self._noted = np.full(len(target), np.inf)
        self._earlier_clock = 0.0
        self._taken = np.full(simulation.shape[:2], -1)

    @property
    def position(self) -> int:
        return int(self._earlier["sweeps"]) + self.simulation.position

    @property
    def clock(self) -> float:
        return self._earlier_clock + self._loop.elapsed

    @property
    def levels(self) -> PerInstance:
        return np.array([incumbent.best.level for incumbent in self.incumbents])

    @property
    def states(self) -> PerInstance:
        return np.array([incumbent.best.state for incumbent in self.incumbents])

    def counts(self) -> dict[str, float]:
        """Return the sweeps and the times of all simulations together."""
        last = self.simulation.attrs()
        return {name: x + type(x)(last[name]) for name, x in self._earlier.items()}

    def go_on(
        self, counts: dict[str, float], clock: float, trace: list[Improvement], sweep: PerInstance
    ) -> None:
        """Count an earlier call, which found the present best states at `sweep`."""
        self._earlier = {name: type(x)(counts[name]) for name, x in self._earlier.items()}
        self._earlier_clock, self.improvements = clock, trace
        self.best_sweep[...], self._noted = sweep, self.levels.astype(float)

    def follow(self, simulation: Simulation) -> None:
        self.collect(every_run=True)
        self._earlier, self.simulation, self._taken[...] = self.counts(), simulation, -1

    def own_levels(self) -> PerRun:
        """Return the lowest level that each run has had by its sweeps alone."""
        simulation, unit = self.simulation, self.target.unit
        shift = simulation.target.offset - [one.landscape.offset for one in self.incumbents]
        lowest = simulation.by_run(simulation.lowest_levels())
        return lowest * np.c_[simulation.target.unit / unit] + np.c_[shift / unit]

    def merging_leads(self) -> bool:
        """Whether the best state is further below every run's own than those are apart."""
        if not self.merges or not np.isfinite(own := self.own_levels()).all():
            return False
        return np.mean(own.min(1) - self.levels > 2 * own.std(1)) >= 0.5

    def collect(self, every_run: bool = False) -> None:
        """Descend the runs' new best states."""
        simulation = self.simulation
        sweep, states = simulation.best()
        lowest = simulation.by_run(simulation.lowest_levels())
        # A run that is clearly behind another can wait; float32 cannot rank the close ones.
        leads = lowest <= lowest.min(1, keepdims=True) + 1e-5 * abs(lowest)
        for i, run in np.argwhere((sweep > self._taken) & (leads | every_run)):
            self.incumbents[i].offer(states[i, run], run)
            self._taken[i, run] = sweep[i, run]
            self.note(i, int(self._earlier["sweeps"]) + sweep[i, run])
        if self.keep > 1:
            held = np.concatenate([simulation.states(), states[:, :, None]], axis=2)
            for incumbent, own in zip(self.incumbents, held, strict=True):
                incumbent.notice(np.concatenate(own))

    def learn(self, lowest: PerInstance, for_runs: bool) -> None:
        """Take the lowest states (instance, rank, site). Each run may draw one of the optima."""
        for i, (incumbent, states) in enumerate(zip(self.incumbents, lowest, strict=True)):
            incumbent.learn(states)
            self.note(i, 0)
            if for_runs:
                energy = self.target.energy(i, states[None])[0]
                rng = generator(self.simulation.key, "optima", i)
                drawn = rng.choice(states[energy == energy[0]], len(incumbent.by_run))
                for run, state in enumerate(drawn):
                    incumbent.offer(state, run)

    def take(self, given: PerRun) -> None:
        """Let each run have the lowest of these states, which broadcast to the replicas."""
        shape = *self.simulation.shape[:2], *given.shape[2:]
        for i, by_run in enumerate(np.broadcast_to(given, shape)):
            incumbent = self.incumbents[i]
            for run, states in enumerate(by_run):
                incumbent.offer(states[incumbent.landscape.levels(states).argmin()], run)
            self.note(i, 0)

    def note(self, instance: int, sweep: int) -> None:
        """Record any gain of one instance, as made by this sweep."""
        level = self.incumbents[instance].best.level
        if level < np.inf and not is_as_low(self._noted[instance], level):
            self._noted[instance] = level
            self.best_sweep[instance] = max(self.best_sweep[instance], sweep)
            if self.improvements and self.improvements[-1].sweep == self.position:
                self.improvements.pop()
            improvement = Improvement(self.position, self.clock, self._noted.copy())
            self.improvements.append(improvement)
