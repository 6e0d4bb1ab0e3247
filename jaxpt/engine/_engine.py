"""The device side of a simulation: kernels, tiles and their state, seen chain by chain."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxpt._checks import require_memory
from jaxpt._types import ChainStates, PerChain, Records, States, Storage, Tree
from jaxpt._warnings import UnreliableWarning
from jaxpt.engine._audit import energy_error
from jaxpt.engine._compile import Tile, Wave, compile_wave
from jaxpt.engine._devices import Devices
from jaxpt.engine._hosts import agree
from jaxpt.engine._strides import in_strides, stride_for
from jaxpt.engine._threads import in_threads
from jaxpt.kernels._base import Job, Kernel, Spec
from jaxpt.kernels._split import Parts, Split
from jaxpt.kernels._tiling import room_for
from jaxpt.targets import Target
from jaxpt.tempering._chunk import Orders, Program, TileState
from jaxpt.tempering._measures import Measure
from jaxpt.tempering._tally import SEGMENT, Best, Sums

# The trace buffers of all tiles together stay below this.
_BUFFER_BYTES = 2**25
# The host's totals, and the tiles' sums with their copies, for one replica.
_BYTES_PER_REPLICA = 400
# Energies are checked after the first chunk, and each time the sweeps have grown this much.
_AUDIT_GROWTH = 16
# Tiles that share a call have their arrays copied in it, which only small ones repay.
_SMALL_TILE_BYTES = 2**19


def _stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _each_tile(function: Callable[[Tree], Tree], wave: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(wave)
    tiles = (jax.tree.unflatten(structure, tile) for tile in zip(*leaves, strict=True))
    return _stack(list(map(function, tiles)))


def _rows(tree: Tree, index: np.ndarray | int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _filled(chains: np.ndarray) -> np.ndarray:
    return np.where(chains >= 0, chains, np.maximum(chains[..., :1], 0))


class Engine:
    """Takes and returns arrays whose first axis is the chain, instance × runs + run."""

    def __init__(
        self,
        target: Target,
        job: Job,
        kind: type[Kernel],
        devices: Devices,
        measures: tuple[Measure, ...] = (),
        bonds: np.ndarray | None = None,
    ) -> None:
        """`bonds` is (instance, edge), if a measure needs it."""
        self._target, self._devices, self.chains = target, devices, job.instances * job.runs
        request = f"{job.replicas:,} replicas of {job.sites:,} spins with the {kind.name} kernel"
        size = kind.memory(job) + job.replicas * _BYTES_PER_REPLICA
        require_memory(size, request, "ask for fewer runs")

        tiling, options = kind.tiling(job), job.options
        chains, record = tiling.chains.shape[1], options.record
        spec = Spec(chains, job.rungs, job.backend, options.update, options.rng, tiling.shares_bits)
        moves = target.moves(options)
        if not moves:
            spec = spec._replace(room=room_for(job), parts=devices.parts(job, kind, target.size))
        self._name, self._is_threaded = kind.name, spec.parts > 1 and devices.threaded
        self._is_spread = spec.parts > 1 and not devices.threaded
        self._build(kind, job, spec, tiling.chains)
        self._spare_sites = (self._kernel.sites or job.sites) - target.sites
        self._tables = devices.put(self._kernel.tables, shared=True)
        owners = self._chain // job.runs
        self._bonds = [None if bonds is None else devices.put(bonds[wave]) for wave in owners]
        self._moves = [devices.offer(_rows(moves, wave[:, 0])) for wave in owners]
        state_bytes = job.sites * max(x.dtype.itemsize for x in jax.tree.leaves(target.layout))
        record_bytes = sum(state_bytes if name == "state" else 4 for name in record)
        capacity = _BUFFER_BYTES // max(self._chain.size * job.rungs * record_bytes, 1)
        self.capacity = int(np.clip(capacity, 2, SEGMENT))
        self.stride = stride_for(job, target.size, options.thin if record or measures else None)
        self.stride = 1 if self._is_threaded else self.stride
        self._program = Program(options.swap, record, self.capacity, measures, self.stride)
        self._compiled: Wave | None = None
        self._tallies: Tree = None
        self.compile_seconds = 0.0
        self._job, self._as_native = job, self._kernel.spec.backend.is_native
        self._sweeps = self._audited_sweeps = 0

    def attrs(self) -> dict[str, str | float]:
        return {
            "kernel_used": self._name,
            "shared_bits": int(self._kernel.spec.shares_bits),
            "device": str(self._devices),
        }

    def set_beta(self, beta: PerChain) -> None:
        self._beta = self._devices.offer(list(beta.astype(np.float32)[self._chain]))

    def set_state(self, state: TileState) -> None:
        """Load a state whose `walkers.storage` holds plain `States`."""

        def wave(chains: np.ndarray) -> TileState:
            if self._is_spread:  # every device has the tile, but only its own part of the replicas
                storages, place = self._kernel.pack(state.walkers.storage)
                own = _stack([Parts((storage,), place) for storage in storages])
                return _with_storage(_rows(_with_storage(state, None), chains), own)
            part = _rows(state, chains)
            return _with_storage(part, _each_tile(self._kernel.pack, part.walkers.storage))

        state = state._replace(best=state.best._replace(state=self._padded(state.best.state)))
        state = _with_storage(state, self._padded(state.walkers.storage))
        self._states = [self._devices.offer(wave(chains)) for chains in self._chain]
        self._moved = set(range(len(self._states)))

    def get_state(self) -> TileState:
        """Return what `set_state` takes."""
        rest = self._by_chain(self._devices.get([_with_storage(s, None) for s in self._states]))
        rest = rest._replace(best=rest.best._replace(state=self._own_sites(rest.best.state)))
        return _with_storage(rest, self._read(self._kernel.unpack))

    def states_on(self, rung: int) -> ChainStates:
        rungs = np.full((self._kernel.spec.chains, 1), rung, np.int32)
        states = self._read(lambda storage: self._kernel.states_at(storage, rungs))
        return jax.tree.map(lambda leaf: leaf[:, 0], states)

    def get_tallies(self) -> tuple[Sums, Best, Tree]:
        """Return the sums, best states and measured sums, fetching only the tiles that moved."""
        if not (moved := sorted(self._moved)):
            return self._tallies
        fetched = _stack(self._devices.get([self._states[wave][1:] for wave in moved]))
        if len(moved) == len(self._states):
            self._fetched = fetched
        else:
            for kept, new in zip(*map(jax.tree.leaves, (self._fetched, fetched)), strict=True):
                kept[moved] = new
        self._moved.clear()
        sums, best, measured = jax.tree.map(lambda leaf: leaf[self._place], self._fetched)
        self._tallies = sums, best._replace(state=self._own_sites(best.state)), measured
        return self._tallies

    def compile(self) -> Wave:
        if self._compiled is None:
            start = time.perf_counter()
            orders = np.zeros(len(Orders._fields), np.uint32)
            program, arguments = self._program, self._arguments(0, orders)
            if self._is_threaded:  # a call is given one sweep, and so one record at most
                program = program._replace(stride=None, capacity=1)
            compile_for = functools.partial(
                compile_wave, program, self._kernel, self._devices.mesh, self._as_native
            )
            if self._is_threaded:
                self._compiled = in_threads(compile_for, self._devices, *arguments)
            else:
                self._compiled = compile_for(*arguments)
            self.compile_seconds += time.perf_counter() - start
        return self._compiled

    def advance(self, orders: Orders[int], live: PerChain, records: int) -> Records:
        """Advance every tile that holds a live chain."""
        self._is_live = (live[self._chain] & self._real).any(axis=2)
        busy = np.flatnonzero(self._is_live.any(axis=1)).tolist()
        states, buffers = self._run(orders, busy)
        if self._sweeps + orders.sweeps >= _AUDIT_GROWTH * self._audited_sweeps:
            while error := self._energy_error(busy[0], states[0]):
                self._fall_back(error)
                states, buffers = self._run(orders, busy)
            self._audited_sweeps = self._sweeps + orders.sweeps
        self._sweeps += orders.sweeps
        for wave, state in zip(busy, states, strict=True):
            self._states[wave] = state
        self._moved.update(busy)
        if records == 0:
            return {}
        traces = dict(zip(busy, self._devices.get(buffers), strict=True))
        # A tile that has stopped borrows another's buffers; its chains are masked later.
        waves = [traces.get(wave, traces[busy[0]]) for wave in range(len(self._chain))]
        found = self._by_chain(jax.tree.map(lambda x: x[:, :records].swapaxes(1, 2), waves))
        return {name: self._own_sites(x) if name == "state" else x for name, x in found.items()}

    def idle_seconds(self) -> float:
        """Return the time of a chunk without sweeps, judged by a few waves. Nothing changes."""
        busy = np.flatnonzero(self._is_live.any(axis=1)).tolist()
        if len(busy) <= self._devices.workers:  # one call each, which is not worth the timing
            return 0.0
        few, start = busy[: 8 * self._devices.workers], time.perf_counter()
        self._run(Orders._make([1] * len(Orders._fields))._replace(sweeps=0), few)
        return (time.perf_counter() - start) * len(busy) / len(few)

    def _run(self, orders: Orders[int], waves: list[int]) -> tuple[list[TileState], list[Tree]]:
        """Return the new states and the trace buffers. The old states stay, for another try."""
        compiled = self.compile()
        if self.stride is not None:  # there is one wave
            offer = functools.partial(self._devices.offer, shared=True)
            tables, _, tiles = self._arguments(0, None)
            state, buffers = in_strides(compiled, self._program, offer, orders, tables, tiles)
            return [jax.block_until_ready(state)], [buffers]
        vector = self._devices.offer(np.array(orders, np.uint32), shared=True)
        outputs = self._devices.map(
            lambda wave: jax.block_until_ready(compiled(*self._arguments(wave, vector))), waves
        )
        return [state for state, _ in outputs], [buffers for _, buffers in outputs]

    def _energy_error(self, wave: int, state: TileState) -> float:
        """Each host checks a tile of its own, since each has its own compiler."""
        tile, walkers = self._devices.swept_tile(state.walkers, self._is_live[wave])
        storage = self._gathered(state) if self._is_spread else walkers.storage
        error = energy_error(
            self._target,
            self._chain[wave, tile] // self._job.runs,
            walkers.energy,
            lambda rungs: self._own_sites(self._kernel.states_at(storage, rungs)),
        )
        return agree(np.inf if np.isnan(error) else error)[0]

    def _fall_back(self, error: float) -> None:
        fault = (
            f"under JAX {jax.__version__}, the {self._name} kernel gave energies that "
            f"differ from those of its spins, by {error:.3g} in its own units"
        )
        if not self._as_native:
            raise RuntimeError(f"{fault}; unset XLA_FLAGS, or try another kernel or version of JAX")
        unchecked = self._sweeps - self._audited_sweeps
        doubt = f" The {unchecked:,} sweeps before those were not checked, and may be wrong."
        warnings.warn(
            f"{fault}. The last sweeps are done again, and the run goes on more slowly, without "
            f"compiler hints.{doubt if unchecked else ''}",
            UnreliableWarning,
            stacklevel=2,
        )
        self._as_native, self._compiled = False, None

    def _build(self, kind: type[Kernel], job: Job, spec: Spec, tiles: np.ndarray) -> None:
        """Make a kernel without weights, and place the chains and each wave's weights."""
        owners = _filled(tiles[0]) // job.runs
        whole, spec = spec, spec._replace(rungs=-(-spec.rungs // spec.parts))
        kernel = kind.build(job, owners, spec)
        self._kernel = dataclasses.replace(kernel, weights=None)
        if spec.parts > 1:
            self._kernel = Split(self._kernel, None, whole)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(kernel.weights))
        size += spec.chains * spec.rungs * job.sites
        are_small = kernel.spec.backend.is_native and size <= _SMALL_TILE_BYTES
        self._place_chains(tiles, self._devices.waves(len(tiles), are_small), job.rungs)

        # Neighbouring waves often hold the same instances, and then share their weights.
        built, waves = {owners.tobytes(): kernel}, self._chain // job.runs
        placed: dict[bytes, Tree] = {}
        for wave in waves:
            if wave.tobytes() not in placed:
                distinct = {owners.tobytes(): owners for owners in wave}
                built = {k: built.get(k) or kind.build(job, x, spec) for k, x in distinct.items()}
                weights = _stack([built[owners.tobytes()].weights for owners in wave])
                placed[wave.tobytes()] = self._devices.put(weights)
        self._weights = [placed[wave.tobytes()] for wave in waves]

    def _place_chains(self, tiles: np.ndarray, waves: np.ndarray, rungs: int) -> None:
        """`tiles` holds chain numbers and `waves` tile numbers, each with −1 for padding."""
        self._real = real = (tiles[waves] >= 0) & (waves[..., None] >= 0)
        self._is_live = real.any(axis=2)
        # Padding repeats the last tile, or else a real chain under an id of its own.
        self._chain: np.ndarray = _filled(tiles)[waves]
        order = np.argsort(self._chain[real])
        self._place: tuple[np.ndarray, ...] = tuple(index[order] for index in np.nonzero(real))
        number = np.where(tiles < 0, self.chains + np.cumsum(tiles < 0).reshape(tiles.shape), tiles)
        ids = (number[waves, :, None] * rungs + np.arange(rungs)).astype(np.uint32)
        self._ids = [self._devices.offer(wave) for wave in ids]

    def _arguments(self, wave: int, orders: Tree) -> tuple[Tree, Tree, Tile]:
        parts: Tree = self._weights, self._moves, self._beta, self._ids, self._states, self._bonds
        tiles = Tile(*(part[wave] for part in parts))
        if self._devices.threaded and len(tiles.beta) > 1:
            tiles = tiles._replace(is_live=self._is_live[wave])
        return self._tables, orders, tiles

    def _read(self, read: Callable[[Storage], States]) -> States:
        if self._is_spread:
            return self._own_sites(read(self._gathered(self._states[0])))
        waves = self._devices.get([state.walkers.storage for state in self._states])
        return self._own_sites(self._by_chain([_each_tile(read, wave) for wave in waves]))

    def _gathered(self, state: TileState) -> Parts:
        (stacked,), place = self._devices.get(state.walkers.storage)
        return Parts(tuple(_rows(stacked, k) for k in range(len(place))), place[0])

    def _padded(self, states: States) -> States:
        """Add the spins that only the kernel knows. No other layer sees them."""
        if not self._spare_sites:
            return states
        widths = [(0, 0)] * (states.ndim - 1) + [(0, self._spare_sites)]
        return np.pad(self._own_sites(states), widths, constant_values=1)

    def _own_sites(self, states: States) -> States:
        return states[..., : self._target.sites] if self._spare_sites else states

    def _by_chain(self, waves: list[Tree]) -> Tree:
        return jax.tree.map(lambda *leaves: np.array(leaves)[self._place], *waves)


def _with_storage(state: TileState, storage: Storage) -> TileState:
    return state._replace(walkers=state.walkers._replace(storage=storage))
