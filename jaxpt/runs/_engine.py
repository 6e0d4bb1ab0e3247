"""The device side of a simulation: kernels, tiles and their state, seen chain by chain."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jaxpt._checks import require_memory
from jaxpt.kernels._base import Kernel, Spec
from jaxpt.kernels._choice import KERNELS, choose
from jaxpt.runs._devices import Devices
from jaxpt.runs._options import Options
from jaxpt.runs._tiles import BYTES_PER_SPIN, lane_tiles, packed_tiles
from jaxpt.runs._units import Scaled
from jaxpt.tempering._chunk import Orders, Program, TileState
from jaxpt.tempering._tally import SEGMENT

# The trace buffers of all tiles together stay below this.
_BUFFER_BYTES = 2**25
# The host's totals, and the tiles' sums with their copies, for one replica.
_BYTES_PER_REPLICA = 400


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


class Engine:
    """Takes and returns arrays whose first axis is the chain, instance × runs + run."""

    def __init__(
        self, scaled: Scaled, rungs: int, one_ladder: bool, options: Options, stops_early: bool
    ) -> None:
        self.devices = devices = Devices()
        instances, sites = len(scaled.unit), scaled.graph.sites
        self.chains, self._runs = instances * options.runs, options.runs
        replicas = self.chains * rungs
        request = f"{replicas:,} replicas of {sites:,} spins"
        require_memory(replicas * (sites + _BYTES_PER_REPLICA), request, "ask for fewer runs")

        one_beta = one_ladder and np.ptp(scaled.unit) == 0
        may_share = options.share_bits and not options.pairs_runs
        tiles, shared = packed_tiles(instances, options.runs, one_beta, may_share)
        self.kernel_name = name = choose(
            "sparse" if options.cluster_every else options.kernel,
            scaled.graph,
            scaled.couplings,
            scaled.fields,
            word_fill=self.chains / tiles.size * (1 + shared),
            serial=devices.serial,
        )
        self.shares_bits = shared and name == "packed"
        matrices = 4 * sites**2 * (instances + 3) if name == "dense" else 0
        size = replicas * (sites * (1 + 2 * BYTES_PER_SPIN[name]) + _BYTES_PER_REPLICA) + matrices
        require_memory(size, f"{request} with the {name} kernel", "ask for fewer runs")
        if name != "packed":
            shape = instances, options.runs, rungs, sites
            tiles = lane_tiles(
                name, shape, devices.workers, devices.serial, 1 + options.pairs_runs, stops_early
            )
        waves = devices.waves(tiles)
        self._real = waves >= 0
        order = np.argsort(waves[self._real])
        self._place = tuple(index[order] for index in np.nonzero(self._real))
        # Padding repeats a real chain, under an id of its own.
        self._chain = np.where(self._real, waves, np.maximum(waves[..., :1], 0))
        number = np.where(
            self._real, waves, self.chains + np.cumsum(~self._real).reshape(waves.shape)
        )
        ids = (number[..., None] * rungs + np.arange(rungs)).astype(np.uint32)
        self._ids = [devices.offer(wave) for wave in ids]

        spec = Spec(
            tiles.shape[1], rungs, devices.serial, options.update, options.rng, self.shares_bits
        )
        self._kernel, self._weights = self._build(scaled, spec)
        self._tables = devices.put(self._kernel.tables, shared=True)
        record_bytes = (
            waves.size * rungs * sum(sites if n == "state" else 4 for n in options.record)
        )
        capacity = int(np.clip(_BUFFER_BYTES // max(record_bytes, 1), 2, SEGMENT))
        self.program = Program(options.swap, bool(options.cluster_every), options.record, capacity)
        self._compiled: Any = None
        self.compile_seconds = 0.0

    def set_beta(self, beta: np.ndarray) -> None:
        self._beta = self.devices.offer(list(beta.astype(np.float32)[self._chain]))

    def set_state(self, state: TileState) -> None:
        """Load a state whose `walkers.storage` holds plain spins (chain, rung, site)."""

        def tile(chains: np.ndarray) -> TileState:
            part = jax.tree.map(lambda array: array[chains], state)
            return _with_storage(part, self._kernel.pack(part.walkers.storage))

        self._states = [self.devices.offer(_stack(list(map(tile, wave)))) for wave in self._chain]
        self._moved = set(range(len(self._states)))

    def get_state(self) -> TileState:
        """Return what `set_state` takes."""
        waves = self.devices.get(self._states)
        return self._by_chain(
            [
                _with_storage(w, np.stack(list(map(self._kernel.unpack, w.walkers.storage))))
                for w in waves
            ]
        )

    def spins_on(self, rung: int) -> np.ndarray:
        """Return the spins (chain, site) on one rung."""
        rungs = np.full((self._kernel.spec.chains, 1), rung, np.int32)
        waves = self.devices.get([state.walkers.storage for state in self._states])
        return self._by_chain(
            [np.stack([self._kernel.spins_at(t, rungs)[:, 0] for t in w]) for w in waves]
        )

    def get_tallies(self) -> Any:
        """Return the sums and the best states. Tiles that have not moved are not fetched again."""
        moved = sorted(self._moved)
        fetched = self.devices.get([self._states[wave][1:] for wave in moved])
        if len(moved) == len(self._states):
            self._tallies = _stack(fetched)
        elif moved:
            for kept, new in zip(
                *map(jax.tree.leaves, (self._tallies, _stack(fetched))), strict=True
            ):
                kept[moved] = new
        self._moved.clear()
        return jax.tree.map(lambda leaf: leaf[self._place], self._tallies)

    def compile(self) -> None:
        if self._compiled is None:
            start = time.perf_counter()
            orders = np.zeros(len(Orders._fields), np.uint32)
            self._compiled = self.devices.compile(
                self.program, self._kernel, *self._arguments(0, orders)
            )
            self.compile_seconds = time.perf_counter() - start

    def advance(self, orders: Orders, live: np.ndarray, records: int) -> dict[str, np.ndarray]:
        """Advance every tile that holds a live chain. Return traces (chain, record, ...)."""
        vector = self.devices.offer(np.array(orders, np.uint32), shared=True)

        def run(wave: int) -> Any:
            outputs = self._compiled(*self._arguments(wave, vector))
            self._states[wave], traces = jax.block_until_ready(outputs)
            return traces

        busy = np.flatnonzero((live[self._chain] & self._real).any(axis=(1, 2))).tolist()
        self._moved.update(busy)
        traces = dict(zip(busy, self.devices.get(self.devices.map(run, busy)), strict=True))
        if records == 0:
            return {}
        # A tile that has stopped borrows another's buffers; its chains are masked later.
        waves = [traces.get(wave, traces[busy[0]]) for wave in range(len(self._chain))]
        return self._by_chain(jax.tree.map(lambda x: x[:, :records].swapaxes(1, 2), waves))

    def _arguments(self, wave: int, orders: Any) -> Any:
        tiles = self._weights[wave], self._beta[wave], self._ids[wave], self._states[wave]
        return self._tables, orders, tiles

    def _by_chain(self, waves: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.array(leaves)[self._place], *waves)

    def _build(self, scaled: Scaled, spec: Spec) -> tuple[Kernel, list[Any]]:
        """Return a kernel without weights, and each wave's weights on the devices."""
        owners = self._chain // self._runs
        if self.kernel_name != "packed":
            owners = owners[..., 0]
        placed: dict[bytes, Any] = {}
        for wave in owners:
            if wave.tobytes() not in placed:
                kernels = [
                    KERNELS[self.kernel_name].build(
                        scaled.graph,
                        scaled.couplings[owner],
                        None if scaled.fields is None else scaled.fields[owner],
                        spec,
                    )
                    for owner in wave
                ]
                placed[wave.tobytes()] = self.devices.put(_stack([k.weights for k in kernels]))
        return dataclasses.replace(kernels[0], weights=None), [placed[w.tobytes()] for w in owners]


def _with_storage(state: TileState, storage: Any) -> TileState:
    return state._replace(walkers=state.walkers._replace(storage=storage))
