"""Where tiles run.

Tiles are stacked into waves, and one call advances one wave. With a single CPU device, threads
share out the waves, each of which is one tile, or many small ones that take turns. Otherwise one
wave holds every tile, sharded over all devices of all hosts, unless `jax.default_device` keeps
it on this one.
"""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpt._limits import cores
from jaxpt._types import Tree
from jaxpt.engine._hosts import default_device, spans_hosts
from jaxpt.kernels._backend import backend_for, round_up
from jaxpt.kernels._base import Job, Kernel
from jaxpt.kernels._tiling import records_states

BY_TILE, EVERYWHERE = PartitionSpec("tile"), PartitionSpec()
# A call costs as much as dozens of sweeps of a small tile. Waves have one other size only, since
# each size is compiled, and a worker with few tiles would not repay that.
_TILES_PER_WAVE, _FEWEST_STACKED = 64, 32
# Copying so much in every call of a run takes less time than placing it once.
_OFFERED_BYTES = 2**14
# Parts meet after every sweep, which must repay that.
_FLIPS_OF_A_PART, _TERMS_TO_A_FLIP = 2**20, 32


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxpt")


def _chosen_devices() -> list[jax.Device]:
    chosen = default_device()
    if chosen is None:
        return jax.devices()
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    if chosen.process_index != jax.process_index():
        raise ValueError(
            f"the default device {chosen} belongs to host {chosen.process_index}, and this is "
            f"host {jax.process_index()}; choose from jax.local_devices()"
        )
    return [chosen]


def local_device() -> jax.Device:
    return next(one for one in _chosen_devices() if one.process_index == jax.process_index())


def only_on(device: jax.Device) -> NamedSharding:
    return NamedSharding(Mesh(np.array([device]), ("tile",)), EVERYWHERE)


class Devices:
    def __init__(self) -> None:
        self._spans_hosts = spans_hosts()
        self.devices = tuple(_chosen_devices())
        self.backend = backend_for(self.devices[0].platform)
        self.threaded = self.backend.is_native and len(self.devices) == 1
        self.workers = cores() if self.threaded else len(self.devices)
        self.mesh = Mesh(np.array(self.devices), ("tile",))
        self._shardings = [NamedSharding(self.mesh, spec) for spec in (BY_TILE, EVERYWHERE)]

    def __str__(self) -> str:
        return f"{len(self.devices)} x {self.devices[0].device_kind}"

    def waves(self, tiles: int, are_small: bool) -> np.ndarray:
        """Return tile numbers (wave, tile), with −1 for padding."""
        if not self.threaded:
            count, size = 1, round_up(tiles, self.workers)
        elif are_small and tiles >= _FEWEST_STACKED * self.workers:
            count, size = round_up(-(-tiles // _TILES_PER_WAVE), self.workers), _TILES_PER_WAVE
        else:
            count, size = tiles, 1
        # Dealt out in turn, so that the padding and an instance's tiles are spread evenly.
        numbers = np.arange(count * size).reshape(size, count).T
        return np.where(numbers < tiles, numbers, -1)

    def parts(self, job: Job, kind: type[Kernel], terms: int) -> int:
        """Return among how many workers to split a job's only ladder."""
        if job.instances * job.runs > 1 or kind.fewest_split_rungs is None:
            return 1
        work = job.rungs * (job.sites + terms // _TERMS_TO_A_FLIP)
        most = min(self.workers, job.rungs // kind.fewest_split_rungs, work // _FLIPS_OF_A_PART)
        if most < 2 or (self.threaded and records_states(job)):  # which it would at every sweep
            return 1
        return most if self.threaded else self.workers

    def put(self, tree: Tree, shared: bool = False) -> Tree:
        """Move host arrays, which every host has whole, to the devices."""
        sharding = self._shardings[shared]
        if self.threaded:
            return jax.tree.map(
                lambda x: x if x.nbytes <= _OFFERED_BYTES else jax.device_put(x, sharding), tree
            )
        if not self._spans_hosts:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    def offer(self, tree: Tree, shared: bool = False) -> Tree:
        """Like `put`, for small or short-lived arrays. One CPU takes those faster in the call."""
        return tree if self.threaded else self.put(tree, shared)

    def get(self, tree: Tree) -> Tree:
        if not self._spans_hosts:
            return jax.tree.map(np.asarray, tree)
        return multihost_utils.process_allgather(tree, tiled=True)

    def swept_tile(self, wave: Tree, is_live: np.ndarray) -> tuple[int, Tree]:
        """Return the number and the arrays of a tile on this host, without asking the others."""
        if self.threaded:
            first = int(is_live.argmax())
            return first, jax.tree.map(lambda leaf: np.asarray(leaf)[first], wave)
        shard = jax.tree.leaves(wave)[0].addressable_shards[0]
        tile = jax.tree.map(lambda leaf: np.asarray(leaf.addressable_data(0))[0], wave)
        return shard.index[0].start or 0, tile

    def map(self, function: Callable[[Tree], Tree], items: Iterable[Tree]) -> list[Tree]:
        items = list(items)
        run = _pool(self.workers).map if self.threaded and len(items) > 1 else map
        x64 = jax.enable_x64.value  # which the caller may have set for one thread

        def call(item: Tree) -> Tree:
            with jax.enable_x64(x64):
                return function(item)

        return list(run(call, items))
