"""A batch of chains as the host sees it: how far it has got, and what it has measured."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpt._keys import derive, key_words
from jaxpt._types import Key, Ladder, PerChain, PerInstance, PerRun, Records
from jaxpt.engine import Devices, Engine, failing_together, require_same, spans_hosts
from jaxpt.kernels._choice import choose
from jaxpt.problems._problem import Problem, as_batch, fingerprint
from jaxpt.problems._scale import energy_tolerance
from jaxpt.runs._options import Options
from jaxpt.runs._sizing import make_job
from jaxpt.runs._start import given_spins, random_spins
from jaxpt.runs._totals import Found, Statistics, where
from jaxpt.runs._units import scale
from jaxpt.tempering._chunk import Orders, TileState
from jaxpt.tempering._tally import SEGMENT, first_best, no_sums
from jaxpt.tempering._walkers import Walkers, first_tags

# Keeps β × energy within float32 however cold the ladder is.
_LARGEST_BETA = 1e28
_NEVER = 2**32 - 1


class Ledger(NamedTuple):
    """What the host knows at the start of the current segment."""

    statistics: Statistics
    found: Found
    live: PerChain  # False once a chain has reached its target, and while it is paused


class Simulation:
    ledger: Ledger

    def __init__(
        self,
        key: Key,
        problem: Problem,
        ladder: Ladder,
        options: Options,
        *,
        initial_state: ArrayLike | None = None,
        target: PerInstance | None = None,
    ) -> None:
        """`ladder` has an instance axis if ladders may come to differ. `target` is an energy."""
        self.key: Key = np.asarray(key_words(key))
        self.problem, self.options, self.target = problem, options, target
        self.batch = as_batch(problem)
        self.scaled = scale(self.batch)
        self.shape = len(self.scaled.unit), options.runs, ladder.shape[-1]
        self.initial_state: PerRun | None = None  # in the order of the problem's sites
        if initial_state is not None and self.batch.sites:
            self.initial_state = given_spins(problem, self.shape, initial_state)
        if spans_hosts():
            self._compare_with_other_hosts(ladder)
        with failing_together("start this run"):
            self._engine = self._make_engine(ladder)
        self.position = self.segment_start = 0
        self.seconds, self._swap_every = 0.0, options.swap_every
        chains = self._engine.chains
        empty = Statistics.empty(chains, self.shape[2])
        self.ledger = Ledger(empty, self._start(self.initial_state), np.ones(chains, bool))
        self.set_ladder(ladder)
        self.tolerance = np.array([energy_tolerance(one) for one in self.batch])
        if target is not None:
            self._reached = target + self.tolerance

    def set_ladder(self, ladder: Ladder) -> None:
        """Go on at these temperatures, forgetting all measurements but the best states."""
        self._end_segment()
        empty = Statistics.empty(self._engine.chains, self.shape[2])
        self.ladder, self.ledger = ladder, self.ledger._replace(statistics=empty)
        beta = np.minimum(self.scaled.unit[:, None] / ladder, _LARGEST_BETA)
        self._engine.set_beta(np.repeat(beta, self.options.runs, axis=0))

    def randomise(self) -> None:
        """Give every replica random spins and no label, and forget the lowest levels."""
        self._end_segment()
        self._start(None)

    def place(self, spins: PerRun) -> None:
        """Replace the replicas by spins that broadcast to (instance, run, rung, site)."""
        self._end_segment()
        state = self._engine.get_state()
        storage = state.walkers.storage.copy()
        self.by_run(storage)[..., : self.batch.sites] = spins
        self._engine.set_state(state._replace(walkers=state.walkers._replace(storage=storage)))

    @contextlib.contextmanager
    def without_exchanges(self) -> Iterator[None]:
        self._swap_every = _NEVER
        try:
            yield
        finally:
            self._swap_every = self.options.swap_every

    def pause(self, instances: PerInstance) -> None:
        """Hold the instances where this mask is set, and let all others run."""
        self._end_segment()
        if self.target is None:
            held = np.repeat(np.broadcast_to(instances, self.shape[0]), self.options.runs)
            self.ledger = self.ledger._replace(live=~held)

    @property
    def live(self) -> PerChain:
        """Which chains are still running."""
        return self.ledger.live

    def statistics(self) -> Statistics:
        return self.snapshot().statistics

    def lowest_levels(self) -> PerChain:
        """Return the lowest energy that each chain has had, in the kernel's units."""
        return np.asarray(self._engine.get_tallies()[1].energy, float)

    def spins(self) -> PerRun:
        """Return every replica, as (instance, run, rung, site)."""
        return self.by_run(self._engine.get_state().walkers.storage[..., : self.batch.sites])

    def spins_on(self, rung: int) -> PerRun:
        return self.by_run(self._engine.states_on(rung)[:, : self.batch.sites])

    def best(self) -> Found:
        """Return each run's best spins and the sweep that found them, by (instance, run)."""
        found = self.snapshot().found
        return Found(self.by_run(found.sweep), self.by_run(found.state[:, : self.batch.sites]))

    def reached_target(self) -> PerInstance:
        """Return whether some run of each instance has stopped at its target."""
        return ~np.all(self.by_run(self.live), axis=1)

    def save(self) -> tuple[TileState, Ledger]:
        """Return all that `restore` needs, beside the counters."""
        return self._engine.get_state(), self.ledger

    def restore(self, state: TileState, ledger: Ledger, position: int, segment_start: int) -> None:
        self._engine.set_state(state)
        self.ledger, self.position, self.segment_start = ledger, position, segment_start

    def attrs(self) -> dict[str, str | float]:
        """Return how the sweeps so far were done."""
        return self._engine.attrs() | {
            "sweeps": max(self.position - self.options.burn_in, 0),
            "total_sweeps": self._total_sweeps(),
            "seconds": self.seconds,
        }

    def prefers_another_kernel(self, options: Options) -> bool:
        job = make_job(self.scaled, options, self.shape[2], Devices())
        return choose(job).name != self._engine.attrs()["kernel_used"]

    def compile(self) -> None:
        self._engine.compile()

    def room(self) -> int:
        """Return the most sweeps that the next chunk may have."""
        room = self._to_segment_end(self.position)
        if self.options.record:
            room = min(room, (self._engine.capacity - 1) * self.options.thin)
        return room

    def advance(self, count: int) -> Records:
        """Do `count` sweeps, at most `room()`."""
        start, options = time.perf_counter(), self.options
        measured = self.position - options.burn_in
        first_record = options.thin - measured % options.thin if measured >= 0 else count + 1
        records = len(range(first_record, count + 1, options.thin)) if options.record else 0
        era, sweep = divmod(self.position, 2**32)
        key_high, key_low = derive(self.key, "sweeps", era)
        orders = Orders(
            key_high,
            key_low,
            sweep,
            self.position - self.segment_start,
            count,
            self._swap_every,
            first_record,
            options.thin,
        )
        live = self.ledger.live
        traces = self._engine.advance(orders, live, records)
        traces = {name: self._finish_trace(name, trace, live) for name, trace in traces.items()}
        ends_segment = count == self._to_segment_end(self.position)
        self.position += count
        if ends_segment:
            self._end_segment()
        self.seconds += time.perf_counter() - start
        return traces

    def snapshot(self) -> Ledger:
        """Return the ledger as it would be if the segment ended now."""
        statistics, found, live = self.ledger
        sweeps = self.position - self.segment_start
        if sweeps == 0:
            return self.ledger
        sums, best = self._engine.get_tallies()
        found = where(live, found.add(best, self.segment_start), found)
        if self.segment_start >= self.options.burn_in:
            statistics = where(live, statistics.add(sums, sweeps), statistics)
            if self.target is not None:
                live = live & ~self._has_reached(np.asarray(best.energy), found, live)
        return Ledger(statistics, found, live)

    def _total_sweeps(self) -> int:
        """Return the sweeps of all chains together, each counted until it stopped."""
        statistics, _, live = self.ledger
        stopped_at = self.options.burn_in + statistics.sweeps[:, 0]
        return int(np.where(live, self.position, stopped_at).sum())

    def by_run(self, per_chain: PerChain) -> PerRun:
        return per_chain.reshape(*self.shape[:2], *per_chain.shape[1:])

    def to_energy(self, per_chain: PerChain) -> PerChain:
        """Convert from the kernel's units."""
        shape = (-1,) + (1,) * (per_chain.ndim - 1)
        unit, offset = (
            np.repeat(values, self.options.runs).reshape(shape)
            for values in (self.scaled.unit, self.scaled.offset)
        )
        return per_chain * unit + offset

    def _compare_with_other_hosts(self, ladder: Ladder) -> None:
        require_same(
            key=self.key,
            problem=fingerprint(self.problem),
            # Different processors may round the last bits of a ladder differently.
            temperatures=np.char.mod("%.9g", ladder),
            initial_state=self.initial_state,
            target=self.target,
            **dataclasses.asdict(self.options),
        )

    def _make_engine(self, ladder: Ladder) -> Engine:
        options, devices = self.options, Devices()
        job = make_job(
            self.scaled,
            options,
            ladder.shape[-1],
            devices,
            one_ladder=ladder.ndim == 1,
            stops_early=self.target is not None,
        )
        return Engine(
            job,
            devices,
            kernel=options.kernel,
            update=options.update,
            rng=options.rng,
            swap=options.swap,
            record=options.record,
        )

    def _end_segment(self) -> None:
        self.ledger, self.segment_start = self.snapshot(), self.position

    def _to_segment_end(self, position: int) -> int:
        length, measured = SEGMENT, position - self.options.burn_in
        if self.target is not None and measured >= 0:
            # Targets are checked between segments; a run overshoots by 32 sweeps or an eighth.
            length = min(SEGMENT, max(32, 1 << measured.bit_length() >> 4))
        room = length - position % length
        return min(room, -measured) if measured < 0 else room

    def _has_reached(self, best_energy: PerChain, found: Found, live: PerChain) -> PerChain:
        """Test the chains that float32 puts near their target again, in float64."""
        instance = np.arange(len(live)) // self.options.runs
        slack = 1e-4 * (np.abs(best_energy) + 1.0) * self.scaled.unit[instance]
        near = live & (self.to_energy(best_energy) <= self._reached[instance] + slack)
        if self.segment_start > self.options.burn_in:
            near &= found.sweep > self.segment_start
        for chain in np.flatnonzero(near):
            energy = self.batch[instance[chain]].energy(found.state[chain, : self.batch.sites])
            near[chain] = energy <= self._reached[instance[chain]]
        return near

    def _finish_trace(self, name: str, trace: np.ndarray, live: np.ndarray) -> np.ndarray:
        sites = self.batch.sites
        if name == "state":
            trace = trace[..., :sites]
        elif name != "replica":
            trace = self.to_energy(trace) if name == "energy" else trace / (sites or np.nan)
        if name == "overlap":
            live = np.repeat(live[::2] & live[1::2], 2)
        trace[~live] = {"state": 0, "replica": -1}.get(name, np.nan)
        return trace

    def _start(self, given: PerRun | None) -> Found:
        """Place the given spins, or random ones, and return the best among them."""
        scaled, chains = self.scaled, self._engine.chains
        shape = *self.shape, scaled.graph.sites
        if given is None:
            spins = random_spins(self.key, shape, self.position)
            best = first_best(np.ones((chains, shape[-1]), np.int8), np.full(chains, np.inf))
        else:
            spins = np.broadcast_to(given, shape)
            energy = np.broadcast_to(self.batch.energy(given), self.shape)
            lowest = (energy.min(-1) - scaled.offset[:, None]) / scaled.unit[:, None]
            state = np.take_along_axis(spins, energy.argmin(-1)[..., None, None], axis=2)
            best = first_best(state.reshape(chains, -1), lowest.ravel())
        sums, tags = no_sums(chains, self.shape[2]), first_tags(chains, self.shape[2])
        walkers = Walkers._make((spins.reshape(chains, *shape[2:]), sums.energy, tags))
        self._engine.set_state(TileState(walkers, sums, best))
        return Found(np.zeros(chains, np.int64), best.state)
