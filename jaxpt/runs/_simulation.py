"""A batch of chains as the host sees it: how far it has got, and what it has measured."""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxpt._checks import spin_array
from jaxpt._keys import derive, generator, key_words
from jaxpt.problems._problem import Problem, as_batch
from jaxpt.problems._scale import energy_tolerance
from jaxpt.runs._engine import Engine
from jaxpt.runs._options import Options
from jaxpt.runs._totals import Found, Statistics, where
from jaxpt.runs._units import scale
from jaxpt.tempering import _tally
from jaxpt.tempering._chunk import Orders, TileState
from jaxpt.tempering._tally import SEGMENT
from jaxpt.tempering._walkers import Walkers, first_tags

# Keeps β × energy within float32 however cold the ladder is.
_LARGEST_BETA = 1e28


class Ledger(NamedTuple):
    """What the host knows at the start of the current segment."""

    statistics: Statistics
    found: Found
    live: np.ndarray  # (chain,): False once a chain has reached its target


class Simulation:
    ledger: Ledger

    def __init__(
        self,
        key: Any,
        problem: Problem,
        ladder: np.ndarray,
        options: Options,
        *,
        initial_state: Any = None,
        target: np.ndarray | None = None,
    ) -> None:
        """`ladder` has an instance axis if ladders may come to differ. `target` is an energy."""
        self.key = np.asarray(key_words(key))
        self.problem, self.options, self.target = problem, options, target
        self.batch = as_batch(problem)
        self.scaled = scale(self.batch)
        self.shape = len(self.scaled.unit), options.runs, ladder.shape[-1]
        self.engine = Engine(
            self.scaled, ladder.shape[-1], ladder.ndim == 1, options, target is not None
        )
        self.position = self.segment_start = 0
        self.seconds = 0.0
        self._start(initial_state)
        self.set_ladder(ladder)
        self.tolerance = np.array([energy_tolerance(one) for one in self.batch])
        if target is not None:
            self._reached = target + self.tolerance

    def set_ladder(self, ladder: np.ndarray) -> None:
        """Go on at these temperatures, forgetting all measurements but the best states."""
        self._end_segment()
        empty = Statistics.empty(self.engine.chains, self.shape[2])
        self.ladder, self.ledger = ladder, self.ledger._replace(statistics=empty)
        beta = np.minimum(self.scaled.unit[:, None] / ladder, _LARGEST_BETA)
        self.engine.set_beta(np.repeat(beta, self.options.runs, axis=0))

    def randomise(self) -> None:
        """Give every replica random spins and no label, and forget the lowest levels."""
        self._end_segment()
        spins = self._random_spins()
        self._place(spins, _tally.empty(self.engine.chains, *spins.shape[2:])[1])

    def pause(self, instances: np.ndarray) -> None:
        """Hold the instances where this mask is set, and let all others run."""
        self._end_segment()
        if self.target is None:
            held = np.repeat(np.broadcast_to(instances, self.shape[0]), self.options.runs)
            self.ledger = self.ledger._replace(live=~held)

    @property
    def live(self) -> np.ndarray:
        """Which chains are still running."""
        return self.ledger.live

    def statistics(self) -> Statistics:
        return self.snapshot().statistics

    def lowest_levels(self) -> np.ndarray:
        """Return the lowest energy that each chain has had, in the kernel's units."""
        return self.engine.get_tallies()[1].energy.astype(float)

    def room(self) -> int:
        """Return the most sweeps that the next chunk may have."""
        room = self._to_segment_end(self.position)
        if self.options.record:
            room = min(room, (self.engine.program.capacity - 1) * self.options.thin)
        return room

    def advance(self, count: int) -> dict[str, np.ndarray]:
        """Do `count` sweeps, at most `room()`. Return any records (chain, record, ...)."""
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
            options.swap_every,
            options.cluster_every or 1,
            first_record,
            options.thin,
        )
        live = self.ledger.live
        traces = self.engine.advance(orders, live, records)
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
        sums, best = self.engine.get_tallies()
        found = where(live, found.add(best, self.segment_start), found)
        if self.segment_start >= self.options.burn_in:
            statistics = where(live, statistics.add(sums, sweeps), statistics)
            if self.target is not None:
                live = live & ~self._has_reached(best.energy, found, live)
        return Ledger(statistics, found, live)

    def total_sweeps(self) -> int:
        """Return the sweeps of all chains together, each counted until it stopped."""
        statistics, _, live = self.ledger
        stopped_at = self.options.burn_in + statistics.sweeps[:, 0]
        return int(np.where(live, self.position, stopped_at).sum())

    def by_run(self, per_chain: np.ndarray) -> np.ndarray:
        return per_chain.reshape(*self.shape[:2], *per_chain.shape[1:])

    def to_energy(self, per_chain: np.ndarray) -> np.ndarray:
        """Convert from the kernel's units."""
        shape = (-1,) + (1,) * (per_chain.ndim - 1)
        unit, offset = (
            np.repeat(values, self.options.runs).reshape(shape)
            for values in (self.scaled.unit, self.scaled.offset)
        )
        return per_chain * unit + offset

    def _end_segment(self) -> None:
        self.ledger, self.segment_start = self.snapshot(), self.position

    def _to_segment_end(self, position: int) -> int:
        length, measured = SEGMENT, position - self.options.burn_in
        if self.target is not None and measured >= 0:
            # Targets are checked between segments; a run overshoots by 32 sweeps or an eighth.
            length = min(SEGMENT, max(32, 1 << measured.bit_length() >> 4))
        room = length - position % length
        return min(room, -measured) if measured < 0 else room

    def _has_reached(self, best_energy: np.ndarray, found: Found, live: np.ndarray) -> np.ndarray:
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

    def _start(self, initial_state: Any) -> None:
        chains, rungs, sites = self.engine.chains, self.shape[2], self.scaled.graph.sites
        best = _tally.empty(chains, rungs, sites)[1]
        if initial_state is None or self.batch.sites == 0:
            spins = self._random_spins()
        else:
            given = self._given_spins(initial_state)
            spins = np.broadcast_to(given, (*self.shape, sites))
            energy = np.broadcast_to(self.batch.energy(given), self.shape)
            lowest = (energy.min(-1) - self.scaled.offset[:, None]) / self.scaled.unit[:, None]
            state = np.take_along_axis(spins, energy.argmin(-1)[..., None, None], axis=2)
            best = best._replace(
                energy=lowest.ravel().astype(np.float32), state=state.reshape(chains, sites)
            )
        self._place(spins, best)
        found = Found(np.zeros(chains, np.int64), best.state)
        self.ledger = Ledger(Statistics.empty(chains, rungs), found, np.ones(chains, bool))

    def _place(self, spins: np.ndarray, best: _tally.Best) -> None:
        chains, (rungs, sites) = self.engine.chains, spins.shape[2:]
        sums = _tally.empty(chains, rungs, sites)[0]
        walkers = Walkers(
            spins.reshape(chains, rungs, sites), sums.energy, first_tags(chains, rungs)
        )
        self.engine.set_state(TileState(walkers, sums, best))

    def _random_spins(self) -> np.ndarray:
        spins = np.empty((*self.shape, self.scaled.graph.sites), np.int8)
        for i, instance in enumerate(spins):
            bits = generator(self.key, "spins", i, self.position).integers(
                0, 2, instance.shape, np.int8
            )
            instance[...] = 2 * bits - 1
        return spins

    def _given_spins(self, initial_state: Any) -> np.ndarray:
        """Return spins (instance, run, rung, site), in which an axis may have length 1."""
        dims = ("instance", "run", "rung", "site")
        if set(getattr(initial_state, "dims", ("?",))) <= set(dims):
            missing = [dim for dim in dims if dim not in initial_state.dims]
            initial_state = initial_state.expand_dims(missing).transpose(*dims)
        given = spins = spin_array("initial_state", initial_state, self.batch.labels)
        if self.problem.instances is None and spins.ndim < 4:
            spins = spins[None]
        # Leading axes come in the order of `dims`; those left out are repeated.
        leading = spins.shape[:-1] + (1,) * (4 - spins.ndim)
        if len(leading) > 3 or any(
            n not in (1, m) for n, m in zip(leading, self.shape, strict=True)
        ):
            wanted = self.shape[self.problem.instances is None :]
            raise ValueError(
                f"initial_state has shape {given.shape}; before the site it may have the first "
                f"few of the axes {dims[3 - len(wanted) : 3]}, whose sizes are {wanted}"
            )
        return spins.reshape(*leading, self.batch.sites)
