"""A batch of chains as the host sees it: how far it has got, and what it has measured."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpt._keys import derive, key_words
from jaxpt._types import (
    ChainStates,
    Key,
    Ladder,
    PerChain,
    PerInstance,
    PerRun,
    Records,
    Replica,
    States,
    Tree,
)
from jaxpt.engine import Devices, Engine, failing_together, require_same, spans_hosts
from jaxpt.kernels._base import Job
from jaxpt.kernels._choice import choose
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import Problem, as_batch, check_problem, fingerprint, to_energy
from jaxpt.problems._scale import energy_tolerance
from jaxpt.runs._bins import Bins, Mark
from jaxpt.runs._measuring import Functions, empty_sums, make_measures
from jaxpt.runs._options import Options
from jaxpt.runs._sizing import make_job
from jaxpt.runs._start import as_int8, first_replicas, given_spins
from jaxpt.runs._totals import Found, Statistics, where
from jaxpt.runs._units import scale
from jaxpt.runs._user_code import Pinned, Trial
from jaxpt.tempering._chunk import Orders, TileState
from jaxpt.tempering._measures import LOST, Custom, Measure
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
    totals: Tree = None  # {name: its sum over the measurements}
    marks: Mark | None = None  # those of the bins, in a saved ledger only
    unit_exponent: np.ndarray | None = None  # likewise: of a model's unit, 2ⁿ, unless that is 1


class Simulation:
    ledger: Ledger
    has_spins, keeps_constraints = True, False
    energy_type: np.dtype = np.dtype(np.float32)
    # No energy feels so small a β, but a move that breaks a constraint is still forbidden.
    _smallest_beta = 2.0**-64

    def __init__(
        self,
        key: Key,
        problem: Problem,
        ladder: Ladder,
        options: Options,
        *,
        initial_state: ArrayLike | None = None,
        target: PerInstance | None = None,
        functions: Functions | None = None,
    ) -> None:
        """`ladder` has an instance axis if ladders may come to differ. `target` is an energy.

        `functions` are the user's own among `options.measure`.
        """
        self.key: Key = np.asarray(key_words(key))
        self.problem, self.options, self.target = problem, options, target
        check_problem(problem, self.keeps_constraints)
        self.batch = as_batch(problem)
        self.scaled = scale(self.batch)
        self.shape = len(self.scaled.unit), options.runs, ladder.shape[-1]
        given = (
            None if initial_state is None or not self.batch.sites else self._given(initial_state)
        )
        # Spins in the order of the problem's sites, or the bytes of a model's states.
        self.initial_state = None if given is None else as_int8(given)
        self._measures, self._nothing_measured = self._make_measures(functions or {})
        if spans_hosts():
            self._compare_with_other_hosts(ladder)
        with failing_together("start this run"):
            self._engine = self._make_engine(ladder)
        self.position = self.segment_start = 0
        self.seconds, self._swap_every = 0.0, options.swap_every
        chains = self._engine.chains
        empty = Statistics.empty(chains, self.shape[2])
        totals = self._nothing_measured and {
            name: np.zeros(self._nothing_measured[name].shape)
            for name in sorted(x for measure in self._measures for x in measure.names)
        }
        self.ledger = Ledger(empty, self._start(given), np.ones(chains, bool), totals)
        self.bins = Bins(options.thin, self.mark()) if options.measure else None
        self.set_ladder(ladder)
        self.tolerance = np.array([energy_tolerance(one) for one in self.batch])
        if target is not None:
            self._reached = target + self.tolerance

    def set_ladder(self, ladder: Ladder) -> None:
        """Go on at these temperatures, forgetting all measurements but the best states."""
        self._end_segment()
        empty = Statistics.empty(self._engine.chains, self.shape[2])
        self.ladder, self.ledger = ladder, self.ledger._replace(statistics=empty)
        self._send_ladder()

    def _send_ladder(self) -> None:
        beta = np.clip(self.scaled.unit[:, None] / self.ladder, self._smallest_beta, _LARGEST_BETA)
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

    def mark(self) -> Mark:
        """Return all that has been measured so far."""
        ledger = self.snapshot()
        return Mark(ledger.statistics.mean, ledger.statistics.squares, ledger.totals)

    @property
    def measured_sweeps(self) -> int:
        return max(self.position - self.options.burn_in, 0)

    def subject(self) -> dict[str, str]:
        """Return the attributes that say what is simulated."""
        return {"problem_fingerprint": fingerprint(self.problem), "problem_kind": self.problem.kind}

    def replica_layout(self) -> Replica:
        """Return the shapes and types of one state, as a user's function gets it."""
        return jax.ShapeDtypeStruct((self.batch.sites,), np.float32)

    def trials(self, states: States) -> dict[str, Trial]:
        """Return each of the user's functions, with arguments made from these replicas."""
        own = [measure for measure in self._measures if isinstance(measure, Custom)]
        if not own:
            return {}
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), states)
        return {f"measure[{x.name!r}]": Trial(cast(Pinned, x.function), (flat,)) for x in own}

    def named_states(self, name: str, states: States) -> dict[str, np.ndarray]:
        """Return the arrays of some states, each with its name in a dataset."""
        return {name: states.astype(np.int8, copy=False)}

    def best_values(self, states: PerRun) -> tuple[PerRun, PerRun]:
        """Return the energy and the objective of one state for each run."""
        objective = self.batch.objective(states)
        return to_energy(self.batch, objective), objective

    def empty_traces(self) -> dict[str, np.ndarray]:
        """Return each trace as (record, chain, rung, ...), without a record."""
        shape = 0, self._engine.chains, self.shape[2]
        traces: dict[str, np.ndarray] = {}
        for name in self.options.record:
            if name == "state":
                layout = self.replica_layout()
                states = jax.tree.map(lambda x: np.zeros((*shape, *x.shape), x.dtype), layout)
                traces |= self.named_states(name, states)
            else:
                traces[name] = np.zeros(shape, np.int32 if name == "replica" else float)
        return traces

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

    def save(self) -> tuple[TileState, Ledger]:
        """Return all that `restore` needs, beside the counters."""
        marks = self.bins.save() if self.bins else None
        return self._engine.get_state(), self.ledger._replace(marks=marks)

    def restore(self, state: TileState, ledger: Ledger, position: int, segment_start: int) -> None:
        self._engine.set_state(state)
        self.ledger = ledger._replace(marks=None, unit_exponent=None)
        self.position, self.segment_start = position, segment_start
        if self.bins and ledger.marks:
            self.bins.restore(self.measured_sweeps, ledger.marks)

    def attrs(self) -> dict[str, str | float]:
        """Return how the sweeps so far were done."""
        return self._engine.attrs() | {
            "sweeps": self.measured_sweeps,
            "total_sweeps": self._total_sweeps(),
            "seconds": self.seconds,
        }

    def prefers_another_kernel(self, options: Options) -> bool:
        job = make_job(self.scaled, options, self.shape[2], Devices())
        return choose(job).name != self._engine.attrs()["kernel_used"]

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
            first_record,
            options.thin,
        )
        return self._engine.advance(orders, self.ledger.live, records)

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
            if self.target is not None:
                live = live & ~self._has_reached(np.asarray(best.energy), found, live)
        return Ledger(statistics, found, live, totals)

    def _total_sweeps(self) -> int:
        """Return the sweeps of all chains together, each counted until it stopped."""
        statistics, _, live, *_ = self.ledger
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
            problem=self.subject(),
            # Different processors may round the last bits of a ladder differently.
            temperatures=np.char.mod("%.9g", ladder),
            initial_state=self.initial_state,
            target=self.target,
            **dataclasses.asdict(self.options),
        )

    def _make_measures(self, functions: Functions) -> tuple[tuple[Measure, ...], Tree]:
        """Also return their sums before any measurement."""
        if not self.options.measure:
            return (), None
        if self.target is not None or not self.batch.sites:
            raise ValueError("measure needs a problem with sites, and no target to cut runs short")
        graph = Graph(range(self.batch.sites), self.scaled.graph.edges, self.batch.lattice_shape)
        measures, shapes = make_measures(
            self.options.measure,
            functions,
            graph,
            self.replica_layout(),
            self.has_spins,
            self._bonds() is not None,
        )
        replicas = self.shape[0] * self.shape[1], self.shape[2]
        return measures, empty_sums(functions, shapes, replicas)

    def _bonds(self) -> np.ndarray | None:
        """Return each instance's own edges, if the link overlap cannot count all of the batch's."""
        if "spin_glass" not in self.options.measure or self.scaled.couplings.all():
            return None
        return self.scaled.couplings != 0

    def _job(self, ladder: Ladder) -> Job:
        return make_job(
            self.scaled,
            self.options,
            ladder.shape[-1],
            Devices(),
            one_ladder=ladder.ndim == 1,
            stops_early=self.target is not None,
        )

    def _make_engine(self, ladder: Ladder) -> Engine:
        options = self.options
        return Engine(
            self._job(ladder),
            Devices(),
            kernel=options.kernel,
            update=options.update,
            rng=options.rng,
            swap=options.swap,
            record=options.record,
            measures=self._measures,
            bonds=self._bonds(),
            thin=options.thin,
        )

    def _end_segment(self) -> None:
        self.ledger, self.segment_start = self.snapshot(), self.position

    def _to_segment_end(self, position: int) -> int:
        length, measured = SEGMENT, position - self.options.burn_in
        if self.target is not None and measured >= 0:
            # Targets are checked between segments; a run overshoots by 32 sweeps or an eighth.
            length = min(SEGMENT, max(32, 1 << measured.bit_length() >> 4))
        room = length - position % length
        if measured < 0:
            return min(room, -measured)
        return min(room, self.bins.sweeps_to_mark(measured)) if self.bins else room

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

    def _finish_trace(self, name: str, trace: np.ndarray, live: PerChain) -> np.ndarray:
        if name == "energy":
            trace = self.to_energy(trace)
        elif name != "replica":
            trace = trace / (self.batch.sites or np.nan)
        if name == "overlap":
            live = np.repeat(live[::2] & live[1::2], 2)
        trace[~live] = -1 if name == "replica" else np.nan
        return trace

    def _state_traces(self, states: States, live: PerChain) -> Records:
        states[~live] = 0
        return {"state": states[..., : self.batch.sites]}

    def _given(self, initial_state: ArrayLike) -> States:
        return given_spins(self.problem, self.shape, initial_state)

    def _start(self, given: States) -> Found:
        """Place the given states, or random ones, and return the best among them."""
        states, best, lowest = self._first_replicas(given)
        shape, dtype = (len(lowest), self.shape[2]), self.energy_type
        sums, tags = no_sums(*shape, dtype), first_tags(*shape)
        walkers = Walkers._make((states, sums.energy, tags))
        state = TileState(walkers, sums, first_best(best, lowest, dtype), self._nothing_measured)
        self._engine.set_state(state)
        return Found(np.zeros(len(lowest), np.int64), best)

    def _first_replicas(self, given: States) -> tuple[States, ChainStates, PerChain]:
        """Return the replicas, and each chain's best with its energy in the kernel's units."""
        return first_replicas(self.key, self.batch, self.scaled, self.shape, self.position, given)
