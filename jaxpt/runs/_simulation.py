"""A batch of chains as the host sees it: how far it has got, and what it has measured."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxpt._keys import derive, key_words
from jaxpt._options import Options
from jaxpt._types import Key, Ladder, PerChain, PerInstance, Records, States, Tree
from jaxpt.engine import Devices, Engine, failing_together, require_same, spans_hosts
from jaxpt.kernels._rules import choose
from jaxpt.runs._bins import Bins, Mark
from jaxpt.runs._measuring import Functions, prepare
from jaxpt.runs._sizing import KernelType, make_job
from jaxpt.runs._totals import Found, Statistics, where
from jaxpt.targets import Target
from jaxpt.targets._user_code import Pinned, Trial
from jaxpt.tempering._chunk import Orders, TileState
from jaxpt.tempering._measures import LOST, Custom
from jaxpt.tempering._tally import SEGMENT, first_best, no_sums
from jaxpt.tempering._walkers import Walkers, first_tags

# Keeps β × energy within float32 however cold the ladder is.
_LARGEST_BETA = 1e28
_NEVER = 2**32 - 1


class Ledger(NamedTuple):
    """What the host knows at the start of the current segment."""

    statistics: Statistics
    found: Found
    live: PerChain  # False once a chain has reached its goal, and while it is paused
    totals: Tree = None  # {name: its sum over the measurements}
    marks: Mark | None = None  # those of the bins, in a saved ledger only
    target: dict[str, np.ndarray] | None = None  # likewise: what the target has `saved`


class Simulation:
    """Its states have leaves (instance, run, rung, ...), unless a method says otherwise."""

    def __init__(
        self,
        key: Key,
        target: Target,
        ladder: Ladder,
        options: Options,
        *,
        initial_state: States | None = None,
        goal: PerInstance | None = None,
        functions: Functions | None = None,
        kernel: KernelType | None = None,
    ) -> None:
        """`ladder` has an instance axis if ladders may come to differ. `goal` is an energy.

        `functions` are the user's own among `options.measure`. The target's rules choose the
        `kernel`, unless it is given.
        """
        self.key: Key = np.asarray(key_words(key))
        self.target, self.ladder, self.options, self.goal = target, ladder, options, goal
        target.check(options)
        if options.measure and (goal is not None or not target.sites):
            raise ValueError("measure needs a problem with sites, and no target to cut runs short")
        self.shape = len(target), options.runs, ladder.shape[-1]
        is_given = initial_state is not None and target.sites
        given = target.given_states(initial_state, self.shape) if is_given else None
        self.initial_state = None if given is None else _as_int8(given)  # to tell starts apart
        self._measuring = prepare(target, options.measure, functions or {}, self.shape)
        if spans_hosts():
            self._compare_with_other_hosts()
        with failing_together("start this run"):
            self._job = make_job(target, options, self.shape[2], ladder.ndim == 1, goal is not None)
            self.kernel = kernel or choose(target.rules, self._job)
            self._engine = self._make_engine()
        self.position = self.segment_start = 0
        self.seconds, self._earlier_compiling, self._swap_every = 0.0, 0.0, options.swap_every
        chains, (measures, sums, _) = self._engine.chains, self._measuring
        empty = Statistics.empty(chains, self.shape[2], bool(options.cluster))
        names = sorted(name for measure in measures for name in measure.names)
        totals = sums and {name: np.zeros(sums[name].shape) for name in names}
        self.ledger = Ledger(empty, self._start(given), np.ones(chains, bool), totals)
        self.bins = Bins(options.thin, self.mark()) if options.measure else None
        self.tolerance = target.tolerance(goal)
        self._send_ladder()

    def set_ladder(self, ladder: Ladder) -> None:
        """Go on at these temperatures, forgetting all measurements but the best states."""
        self._end_segment()
        empty = Statistics.empty(self._engine.chains, self.shape[2], bool(self.options.cluster))
        self.ladder, self.ledger = ladder, self.ledger._replace(statistics=empty)
        self._send_ladder()

    def set_target(self, target: Target) -> None:
        """Go on from the same replicas under other terms, whose shapes need no new compiling."""
        if target is not self.target:
            self._end_segment()
            state, self._earlier_compiling = self._engine.get_state(), self.compile_seconds
            self.target, self._job = target, dataclasses.replace(self._job, terms=target.terms)
            self._engine = self._make_engine()
            self._engine.set_state(state)
            self._send_ladder()

    @property
    def beta(self) -> PerInstance:
        """The inverse temperatures (instance, rung), for levels."""
        return self.target.unit[:, None] / self.ladder

    def _send_ladder(self) -> None:
        beta = np.clip(self.beta, self.target.smallest_beta, _LARGEST_BETA)
        self._engine.set_beta(np.repeat(beta, self.options.runs, axis=0))

    def randomise(self) -> None:
        """Give every replica a random state and no label, and forget the lowest levels."""
        self._end_segment()
        self._start(None)

    def place(self, states: States) -> None:
        """Replace the replicas by states that broadcast to them."""
        self._end_segment()
        state = self._engine.get_state()
        walkers = state.walkers._replace(storage=self._by_chain(states))
        self._engine.set_state(state._replace(walkers=walkers))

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
        if self.goal is None:
            held = np.repeat(np.broadcast_to(instances, self.shape[0]), self.options.runs)
            self.ledger = self.ledger._replace(live=~held)

    @property
    def live(self) -> PerChain:
        """Which chains are still running."""
        return self.ledger.live

    def statistics(self) -> Statistics:
        return self.snapshot().statistics

    def mark(self) -> Mark:
        """Return all that has been measured so far."""
        ledger = self.snapshot()
        return Mark(ledger.statistics.mean, ledger.statistics.squares, ledger.totals)

    @property
    def measured_sweeps(self) -> int:
        return max(self.position - self.options.burn_in, 0)

    def trials(self, states: States) -> dict[str, Trial]:
        """Return each of the user's functions, with arguments from replicas (chain, rung)."""
        flat = jax.tree.map(np.concatenate, states)
        own = [measure for measure in self._measuring.measures if isinstance(measure, Custom)]
        trials = {f"measure[{x.name!r}]": Trial(cast(Pinned, x.function), (flat,)) for x in own}
        return trials | self.target.trials(flat, self.ladder)

    def empty_traces(self) -> dict[str, np.ndarray]:
        """Return each trace as (record, chain, rung, ...), without a record."""
        shape = 0, self._engine.chains, self.shape[2]
        traces: dict[str, np.ndarray] = {}
        for name in self.options.record:
            if name == "state":
                layout = self.target.layout
                states = jax.tree.map(lambda x: np.zeros((*shape, *x.shape), x.dtype), layout)
                traces |= self.target.named_states(name, states)
            else:
                traces[name] = np.zeros(shape, np.int32 if name == "replica" else float)
        return traces

    def lowest_levels(self) -> PerChain:
        """Return the lowest energy that each chain has had, in the kernel's units."""
        return np.asarray(self._engine.get_tallies()[1].energy, float)

    def states(self) -> States:
        return self.by_run(self.target.completed(self._engine.get_state().walkers.storage))

    def states_on(self, rung: int) -> States:
        """Return leaves (instance, run, ...)."""
        return self.by_run(self.target.completed(self._engine.states_on(rung)))

    def best(self) -> Found:
        """Return each run's best state and the sweep that found it, by (instance, run)."""
        sweep, states = self.snapshot().found
        return self.by_run(Found(sweep, self.target.completed(states)))

    def save(self) -> tuple[TileState, Ledger]:
        """Return all that `restore` needs, beside the counters."""
        marks = self.bins.save() if self.bins else None
        return self._engine.get_state(), self.ledger._replace(
            marks=marks, target=self.target.saved()
        )

    def restore(self, state: TileState, ledger: Ledger, position: int, segment_start: int) -> None:
        states, levels = state.walkers.storage, np.asarray(state.walkers.energy)
        self.set_target(self.target.resumed(ledger.target or {}, states, levels, self.ladder))
        self._engine.set_state(state)
        self.ledger = ledger._replace(marks=None, target=None)
        self.position, self.segment_start = position, segment_start
        if self.bins and ledger.marks:
            self.bins.restore(self.measured_sweeps, ledger.marks)

    def attrs(self) -> dict[str, str | float]:
        """Return how the sweeps so far were done."""
        return self._engine.attrs() | {
            "sweeps": self.measured_sweeps,
            "total_sweeps": self._total_sweeps(),
            "seconds": self.seconds,
            "compile_seconds": self.compile_seconds,
        }

    @property
    def compile_seconds(self) -> float:
        return self._earlier_compiling + self._engine.compile_seconds

    def compile(self) -> None:
        self._engine.compile()

    def rounded_up(self, sweeps: int) -> int:
        """Return the most sweeps that take no longer than these."""
        return sweeps + -sweeps % (self._engine.stride or 1)

    def chunk_overhead(self) -> float:
        return self._engine.idle_seconds()

    def room(self) -> int:
        """Return the most sweeps that the next chunk may have."""
        room = self._to_segment_end(self.position)
        if self.options.record:
            room = min(room, (self._engine.capacity - 1) * self.options.thin)
        return room

    def advance(self, count: int) -> Records:
        """Do `count` sweeps, at most `room()`."""
        start, live = time.perf_counter(), self.ledger.live
        traces: Records = {}
        for name, trace in self._sweep(count).items():
            if name == "state":
                traces |= self._state_traces(trace, live)
            else:
                traces[name] = self._finish_trace(name, trace, live)
        ends_segment = count == self._to_segment_end(self.position)
        self.position += count
        if ends_segment:
            self._end_segment()
            if self.bins:
                self.bins.note(self.measured_sweeps, self.mark())
        self.seconds += time.perf_counter() - start
        return traces

    def _sweep(self, count: int) -> Records:
        options = self.options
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
            options.cluster_every or 1,
            first_record,
            options.thin,
        )
        traces = self._engine.advance(orders, self.ledger.live, records)
        if self.target.may_be_undefined:
            # A NaN stays in the sums, whichever sweep of the segment gave it.
            levels = np.asarray(self._engine.get_tallies()[0].energy)
            if not np.isfinite(levels).all():
                states = self._engine.get_state().walkers.storage
                self.target.require_defined(levels, states, self.ladder, self.position + count)
        return traces

    def snapshot(self) -> Ledger:
        """Return the ledger as it would be if the segment ended now."""
        statistics, found, live, totals, *_ = self.ledger
        sweeps = self.position - self.segment_start
        if sweeps == 0:
            return self.ledger
        sums, best, measured = self._engine.get_tallies()
        found = where(live, found.add(best, self.segment_start), found)
        if self.segment_start >= self.options.burn_in:
            statistics = where(live, statistics.add(sums, sweeps), statistics)
            totals = totals and {
                name: total + measured[name] + measured.get(name + LOST, 0)
                for name, total in totals.items()
            }
            if self.goal is not None:
                reached = self.goal + self.tolerance
                live = live & ~self._has_reached(reached, np.asarray(best.energy), found, live)
        return Ledger(statistics, found, live, totals)

    def _total_sweeps(self) -> int:
        """Return the sweeps of all chains together, each counted until it stopped."""
        statistics, _, live, *_ = self.ledger
        stopped_at = self.options.burn_in + statistics.sweeps[:, 0]
        return int(np.where(live, self.position, stopped_at).sum())

    def by_run(self, per_chain: Tree) -> Tree:
        return jax.tree.map(lambda x: x.reshape(*self.shape[:2], *x.shape[1:]), per_chain)

    def _by_chain(self, states: States) -> States:
        def spread(leaf: np.ndarray) -> np.ndarray:
            whole = np.broadcast_to(leaf, (*self.shape, *leaf.shape[3:]))
            return whole.reshape(self._engine.chains, *whole.shape[2:])

        return jax.tree.map(spread, states)

    def to_energy(self, per_chain: PerChain) -> PerChain:
        """Convert from the kernel's units."""
        shape = (-1,) + (1,) * (per_chain.ndim - 1)
        unit, offset = (
            np.repeat(values, self.options.runs).reshape(shape)
            for values in (self.target.unit, self.target.offset)
        )
        return per_chain * unit + offset

    def _compare_with_other_hosts(self) -> None:
        require_same(
            key=self.key,
            problem=self.target.fingerprint(),
            # Different processors may round the last bits of a ladder differently.
            temperatures=np.char.mod("%.9g", self.ladder),
            initial_state=self.initial_state,
            target=self.goal,
            **dataclasses.asdict(self.options),
        )

    def _make_engine(self) -> Engine:
        measures, _, bonds = self._measuring
        return Engine(self.target, self._job, self.kernel, Devices(), measures, bonds)

    def _end_segment(self) -> None:
        self.ledger, self.segment_start = self.snapshot(), self.position

    def _to_segment_end(self, position: int) -> int:
        length, measured = SEGMENT, position - self.options.burn_in
        if self.goal is not None and measured >= 0:
            # Goals are checked between segments; a run overshoots by 32 sweeps or an eighth.
            length = min(SEGMENT, max(32, 1 << measured.bit_length() >> 4))
        room = length - position % length
        if measured < 0:
            return min(room, -measured)
        return min(room, self.bins.sweeps_to_mark(measured)) if self.bins else room

    def _has_reached(
        self, goal: PerInstance, lowest: PerChain, found: Found, live: PerChain
    ) -> PerChain:
        """Test the chains that float32 puts near their goal again, in float64."""
        instance = np.arange(len(live)) // self.options.runs
        slack = 1e-4 * (np.abs(lowest) + 1.0) * self.target.unit[instance]
        near = live & (self.to_energy(lowest) <= goal[instance] + slack)
        if self.segment_start > self.options.burn_in:
            near &= found.sweep > self.segment_start
        for chain in np.flatnonzero(near):
            state = jax.tree.map(lambda leaf, chain=chain: leaf[None, None, chain], found.state)
            near[chain] = self.target.energy(instance[chain], state).item() <= goal[instance[chain]]
        return near

    def _finish_trace(self, name: str, trace: np.ndarray, live: PerChain) -> np.ndarray:
        if name == "energy":
            trace = self.to_energy(trace)
        elif name != "replica":
            trace = trace / (self.target.sites or np.nan)
        if name == "overlap":
            live = np.repeat(live[::2] & live[1::2], 2)
        trace[~live] = -1 if name == "replica" else np.nan
        return trace

    def _state_traces(self, states: States, live: PerChain) -> Records:
        traces = self.target.named_states("state", states)
        for trace in traces.values():
            trace[~live] = np.nan if np.issubdtype(trace.dtype, np.inexact) else 0
        return traces

    def _start(self, given: States | None) -> Found:
        """Place the given states, or random ones, and return the best among them."""
        first = self.target.first_replicas(self.key, self.shape, self.position, self.ladder, given)
        states, levels = self._by_chain(first)
        best = jax.tree.map(lambda leaf: leaf[np.arange(len(leaf)), levels.argmin(1)], states)
        (chains, rungs), dtype = levels.shape, self.target.level_type
        sums = no_sums(chains, rungs, dtype, bool(self.options.cluster))
        walkers = Walkers._make((states, sums.energy, first_tags(chains, rungs)))
        self._engine.set_state(
            TileState(walkers, sums, first_best(best, levels.min(1), dtype), self._measuring.empty)
        )
        return Found(np.zeros(chains, np.int64), best)


def _as_int8(states: States) -> np.ndarray:
    if isinstance(states, np.ndarray) and states.dtype == np.int8:
        return states
    return np.concatenate([leaf.flatten().view(np.int8) for leaf in jax.tree.leaves(states)])
