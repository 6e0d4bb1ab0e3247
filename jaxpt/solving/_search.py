"""Running one phase in legs, and taking what it has found after each."""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxpt._types import PerInstance
from jaxpt.runs import Loop, Simulation
from jaxpt.solving._findings import Findings
from jaxpt.solving._plan import Phase

_SHORTEST_LEG, _LONGEST_LEG = 16, 2048
# Replicas merge in groups of these sizes, in turn. The large ones offer more domains, but take
# time from the sweeps, so they are for when merging leads.
_GROUPS, _LARGE_GROUPS = (3, 2), (3, 4, 5, 6)
_MERGE_EVERY = 32  # sweeps, at first
# A guess gets this share of the limits while descent leads from its states to a lower one that
# it rules out, and nothing more if that is still so after some sweeps.
_SHARE_IF_WEAK, _SWEEPS_IF_WEAK = 0.4, 256


class Search:
    def __init__(
        self,
        phase: Phase,
        findings: Findings,
        loop: Loop,
        sweeps: float,
        stop_test: Callable[[Findings], bool],
        watch: Callable[[Findings], None],
    ) -> None:
        self.phase, self.findings, self.loop, self.is_done = phase, findings, loop, False
        self._sweeps, self._stop_test, self._target = sweeps, stop_test, phase.target
        self._share, self._reserved, self._watch = phase.share, 0.0, watch
        self._start_up: float | None = None
        self._waiting: collections.deque[PerInstance] = collections.deque()
        self._queued = self._groups = 0

    @property
    def simulation(self) -> Simulation:
        return self.findings.simulation

    @property
    def position(self) -> int:
        return self.findings.position

    @property
    def is_over(self) -> bool:
        is_spent = self._seconds_left <= 0 or self.position >= self.last_sweep
        return self.is_done or self.loop.stopped or is_spent

    @property
    def last_sweep(self) -> float:
        return math.inf if math.isinf(self._sweeps) else math.ceil(self._in_use * self._sweeps)

    @contextlib.contextmanager
    def reserving(self, share: float) -> Iterator[None]:
        """Keep this share of the phase's limits for afterwards."""
        self._reserved = share
        yield
        self._reserved = 0.0

    def sweeps_left(self) -> float:
        """Return how many sweeps the limits allow, at the pace so far."""
        simulation = self.simulation
        in_time = self._seconds_left * simulation.position / max(simulation.seconds, 1e-9)
        return min(self.last_sweep - self.position, math.inf if math.isnan(in_time) else in_time)

    def advance(self, sweeps: float, merges_replicas: bool = True) -> None:
        """Do so many sweeps, unless the search ends first."""
        until = min(self.position + sweeps, self.last_sweep)
        while self.position < until and not self.is_over:
            leg = min(max(self.position // 4, _SHORTEST_LEG), _LONGEST_LEG)
            if self.findings.keep > 1:  # only the states at the ends of legs are seen
                leg = -(-leg // 16)
            if self.findings.merges and merges_replicas:
                leg = min(leg, max(_MERGE_EVERY, self.position // 64))
                if self._waiting:
                    leg = 1  # replicas that have been cooled are worth more than sweeps
                else:
                    self.queue_for_merging(1, -(-self.simulation.shape[2] // 2))
            if self._in_use < 1:  # the loop knows only the whole limit
                leg = int(min(leg, max(self.sweeps_left(), 1)))
            self._run_leg(int(min(leg, until - self.position)))
            if self._target.adapts:
                self._target = self._target.adapted(self.simulation.states())
                self.simulation.set_target(self._target)
            if self.phase.share < 1:
                self._share = self._share_of_guess()

    def queue_for_merging(self, groups: int, rungs: int) -> None:
        """Set aside groups of replicas from the coldest `rungs`, each from other places."""
        runs = self.simulation.shape[1]
        turn = _LARGE_GROUPS if self.findings.merging_leads() else _GROUPS
        sizes = np.resize(np.roll(turn, -self._groups), groups)
        ends = np.cumsum(sizes)[: max(1, int((np.cumsum(sizes) <= runs * rungs).sum()))]
        rung, run = np.divmod((self._queued + np.arange(ends[-1])) % (runs * rungs), runs)
        held = {one: self.simulation.states_on(one) for one in set(rung.tolist())}
        states = np.stack([held[one][:, r] for one, r in zip(rung, run, strict=True)], axis=1)
        self._waiting.extend(np.split(states, ends[:-1], 1))
        self._queued, self._groups = self._queued + ends[-1], self._groups + len(ends)

    def look(self, every_run: bool = False) -> bool:
        """Take the latest states, and return whether the search is done."""
        self.findings.collect(every_run)
        self._watch(self.findings)
        self.is_done = self._stop_test(self.findings)
        return self.is_done

    def finish(self) -> None:
        """Take every run's best state, or its coldest if that is as low.

        The first optimum that a run meets is biased by the order of the sweep.
        """
        self.look(every_run=True)
        coldest = self.simulation.states_on(0)
        for incumbent, states in zip(self.findings.incumbents, coldest, strict=True):
            incumbent.prefer_if_as_low(states)

    @property
    def _in_use(self) -> float:
        return self._share * (1 - self._reserved)

    @property
    def _seconds_left(self) -> float:
        left = self.loop.remaining
        return left if math.isinf(left) else left - (1 - self._in_use) * (left + self.loop.elapsed)

    def _share_of_guess(self) -> float:
        self._start_up = self._start_up or self.loop.elapsed - self.simulation.seconds
        if not self._target.is_feasible(self.findings.states[:, None]).all():
            return _SHARE_IF_WEAK if self.position < _SWEEPS_IF_WEAK else 0
        # The next phase needs its own compiling, which a short limit would not repay.
        spared = (1 - self.phase.share) * (self.loop.remaining + self.loop.elapsed)
        return self.phase.share if spared > self._start_up else 1

    def _run_leg(self, sweeps: int) -> None:
        """Merge one waiting group on the host while the devices sweep."""
        with ThreadPoolExecutor(1) as host:
            merged = host.submit(self._merge, self._waiting.popleft()) if self._waiting else None
            self.loop.run(self.simulation, self.simulation.position + sweeps)
        if merged:
            merged.result()
            for i in range(len(self._target)):
                self.findings.note(i, self.position)
        self.look()

    def _merge(self, group: PerInstance) -> None:
        for incumbent, states in zip(self.findings.incumbents, group, strict=True):
            if incumbent.landscape.merges:
                incumbent.merge(states)
