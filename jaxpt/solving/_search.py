"""Running a simulation in stages, and taking what it has found after each."""

import collections
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxpt._keys import derive, generator
from jaxpt._types import PerInstance, PerRun
from jaxpt.problems._problem import Problem, as_batch
from jaxpt.runs import Loop, Options, Simulation
from jaxpt.solving._incumbent import Incumbent

_SHORTEST_STAGE, _LONGEST_STAGE = 16, 2048
# Replicas merge in groups of this size and of one fewer, in turn. A larger group offers more
# domains, but leaves a problem that is harder for descent.
_GROUP = 3
_MERGE_EVERY = 32  # sweeps, at first


class Improvement(NamedTuple):
    sweep: int
    seconds: float
    level: PerInstance


class Search:
    """A simulation, which may be replaced on the way, and the best states of each instance."""

    def __init__(
        self,
        problem: Problem,
        simulation: Simulation,
        loop: Loop,
        sweeps: float,
        keep: int,
        is_done: Callable[["Search"], bool],
    ) -> None:
        self.simulation, self.loop, self.sweeps = simulation, loop, sweeps
        self.stop_test, self._keep, self.is_done = is_done, keep, False
        self.after_stage: Callable[[], None] = lambda: None
        # This simulation and those before it get a share of the limits, and may spare part of that.
        self.share, self.spared = 1.0, 0.0
        self.batch, self.unit = as_batch(problem), simulation.scaled.unit
        runs = simulation.options.runs
        pairs = zip(self.batch, self.unit, strict=True)
        self.incumbents = [Incumbent(one, unit, runs, keep) for one, unit in pairs]
        self.merges = any(incumbent.merges for incumbent in self.incumbents)
        self.improvements: list[Improvement] = []
        self.best_sweep = np.zeros(len(self.incumbents), np.int64)
        self.earlier = {"sweeps": 0, "total_sweeps": 0, "seconds": 0.0, "compile_seconds": 0.0}
        self._levels = np.full(len(self.incumbents), np.inf)
        self._taken = np.full(simulation.shape[:2], -1)
        self._waiting: collections.deque[PerInstance] = collections.deque()
        self._queued = 0

    @property
    def position(self) -> int:
        return int(self.earlier["sweeps"]) + self.simulation.position

    @property
    def is_over(self) -> bool:
        is_spent = self._seconds_left <= 0 or self.position >= self.last_sweep
        return self.is_done or self.loop.stopped or is_spent

    @property
    def last_sweep(self) -> float:
        return self.sweeps if math.isinf(self.sweeps) else math.ceil(self._in_use * self.sweeps)

    @property
    def _in_use(self) -> float:
        return self.share * (1 - self.spared)

    @property
    def _seconds_left(self) -> float:
        left = self.loop.remaining
        return left if math.isinf(left) else left - (1 - self._in_use) * (left + self.loop.elapsed)

    def own_levels(self) -> PerRun:
        """Return the lowest level that each run has had by its sweeps alone."""
        scaled, lowest = self.simulation.scaled, self.simulation.lowest_levels()
        shift = (scaled.offset - self.batch.offset) / self.unit
        return self.simulation.by_run(lowest) * np.c_[scaled.unit / self.unit] + np.c_[shift]

    def sweeps_left(self) -> float:
        """Return how many sweeps the limits allow, at the pace so far."""
        simulation = self.simulation
        in_time = self._seconds_left * simulation.position / max(simulation.seconds, 1e-9)
        return min(self.last_sweep - self.position, math.inf if math.isnan(in_time) else in_time)

    def advance(self, sweeps: float, merges_replicas: bool = True) -> None:
        """Do so many sweeps, unless the search ends first."""
        until = min(self.position + sweeps, self.last_sweep)
        while self.position < until and not self.is_over:
            stage = min(max(self.position // 4, _SHORTEST_STAGE), _LONGEST_STAGE)
            if self._keep > 1:  # only the states at the ends of stages are seen
                stage = -(-stage // 16)
            if self.merges and merges_replicas:
                stage = min(stage, max(_MERGE_EVERY, self.position // 64))
                if self._waiting:
                    stage = 1  # replicas that have been cooled are worth more than sweeps
                else:
                    self.queue_for_merging(1, -(-self.simulation.shape[2] // 2))
            if self._in_use < 1:  # the loop knows only the whole limit
                stage = int(min(stage, max(self.sweeps_left(), 1)))
            self._run_stage(int(min(stage, until - self.position)))
            self.after_stage()

    def queue_for_merging(self, groups: int, rungs: int) -> None:
        """Set aside groups of replicas from the coldest `rungs`, each from other places."""
        runs = self.simulation.shape[1]
        count = _GROUP * max(1, min(groups, runs * rungs // _GROUP))
        rung, run = np.divmod((self._queued + np.arange(count)) % (runs * rungs), runs)
        spins = {one: self.simulation.spins_on(one) for one in set(rung.tolist())}
        states = np.stack([spins[one][:, r] for one, r in zip(rung, run, strict=True)], axis=1)
        for number, group in enumerate(
            np.split(states, count // _GROUP, 1), self._queued // _GROUP
        ):
            self._waiting.append(group[:, number % 2 :])
        self._queued += count

    def collect(self, every_run: bool = False) -> None:
        """Descend the runs' new best states, and see whether the search is done."""
        simulation = self.simulation
        sweep, states = simulation.best()
        lowest = simulation.by_run(simulation.lowest_levels())
        # A run that is clearly behind another can wait; float32 cannot rank the close ones.
        leads = lowest <= lowest.min(1, keepdims=True) + 1e-5 * abs(lowest)
        for i, run in np.argwhere((sweep > self._taken) & (leads | every_run)):
            self.incumbents[i].offer(states[i, run], run)
            self._taken[i, run] = sweep[i, run]
            self._note(i, int(self.earlier["sweeps"]) + sweep[i, run])
        if self._keep > 1:
            held = np.concatenate([simulation.spins(), states[:, :, None]], axis=2)
            for incumbent, spins in zip(self.incumbents, held, strict=True):
                incumbent.notice(spins.reshape(-1, spins.shape[-1]))
        self.is_done = self.stop_test(self)

    def has_finished(self) -> bool:
        """Look at the latest states, for a caller that runs the simulation itself."""
        self.collect()
        return self.is_done

    def learn(self, lowest: PerInstance, for_runs: bool) -> None:
        """Take the lowest states (instance, rank, site). Each run may draw one of the optima."""
        for i, (incumbent, states) in enumerate(zip(self.incumbents, lowest, strict=True)):
            incumbent.learn(states)
            self._note(i, 0)
            if for_runs:
                energy = self.batch[i].energy(states)
                optima = states[energy == energy[0]]
                drawn = generator(self.simulation.key, "optima", i).choice(
                    optima, len(incumbent.by_run)
                )
                for run, state in enumerate(drawn):
                    incumbent.offer(state, run)

    def take(self, spins: PerRun) -> None:
        """Let each run have the lowest of these states, which broadcast to the replicas."""
        shape = *self.simulation.shape[:2], *spins.shape[2:]
        for i, by_run in enumerate(np.broadcast_to(spins, shape)):
            for run, states in enumerate(by_run):
                self.incumbents[i].offer(states[self.batch[i].energy(states).argmin()], run)
            self._note(i, 0)

    def finish(self) -> None:
        """Take every run's best state, or its coldest if that is as low.

        The first optimum that a run meets is biased by the order of the sweep.
        """
        self.collect(every_run=True)
        for incumbent, coldest in zip(self.incumbents, self.simulation.spins_on(0), strict=True):
            incumbent.prefer_if_as_low(coldest)

    def change_options(self, options: Options) -> None:
        """Go on from the same replicas in a new simulation, which may have another kernel."""
        old = self.simulation
        key = derive(old.key, "kernel", self.position)
        self.go_on_with(
            Simulation(key, old.problem, old.ladder, options, initial_state=old.spins())
        )

    def go_on_with(self, simulation: Simulation) -> None:
        self.collect(every_run=True)
        attrs = self.simulation.attrs()
        self.earlier = {name: x + float(attrs[name]) for name, x in self.earlier.items()}
        self.simulation, self._taken[...] = simulation, -1

    def _run_stage(self, sweeps: int) -> None:
        """Merge one waiting group on the host while the devices sweep."""
        with ThreadPoolExecutor(1) as host:
            merged = host.submit(self._merge, self._waiting.popleft()) if self._waiting else None
            self.loop.run(self.simulation, self.simulation.position + sweeps)
        if merged:
            merged.result()
            for i in range(len(self.incumbents)):
                self._note(i, self.position)
        self.collect()

    def _merge(self, group: PerInstance) -> None:
        for incumbent, states in zip(self.incumbents, group, strict=True):
            if incumbent.merges:
                incumbent.merge(states)

    def _note(self, instance: int, sweep: int) -> None:
        if self.incumbents[instance].best.level < self._levels[instance]:
            self._levels[instance] = self.incumbents[instance].best.level
            self.best_sweep[instance] = max(self.best_sweep[instance], sweep)
            if self.improvements and self.improvements[-1].sweep == self.position:
                self.improvements.pop()
            self.improvements.append(
                Improvement(self.position, self.loop.elapsed, self._levels.copy())
            )
