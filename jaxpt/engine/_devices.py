"""Where tiles run.

Tiles are stacked into waves, and one call advances one wave. With a single CPU device a wave
is one tile, and threads share out the waves. Otherwise one wave holds every tile, sharded over
all devices of all hosts.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpt._types import Tree
from jaxpt.kernels._backend import backend_for, round_up

BY_TILE, EVERYWHERE = PartitionSpec("tile"), PartitionSpec()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxpt")


class Devices:
    def __init__(self) -> None:
        chosen = jax.config.values["jax_default_device"]
        self.devices = tuple(jax.devices(chosen) if isinstance(chosen, str | None) else [chosen])
        self.backend = backend_for(self.devices[0].platform)
        self.threaded = self.backend.is_native and len(self.devices) == 1
        self.workers = cores() if self.threaded else len(self.devices)
        self.mesh = Mesh(np.array(self.devices), ("tile",))
        self._shardings = [NamedSharding(self.mesh, spec) for spec in (BY_TILE, EVERYWHERE)]

    def __str__(self) -> str:
        return f"{len(self.devices)} x {self.devices[0].device_kind}"

    def waves(self, tiles: np.ndarray) -> np.ndarray:
        """Return chain numbers (wave, tile, chain), with −1 for padding."""
        if self.threaded:
            return tiles[:, None]
        spare = round_up(len(tiles), self.workers) - len(tiles)
        return np.pad(tiles, ((0, spare), (0, 0)), constant_values=-1)[None]

    def put(self, tree: Tree, shared: bool = False) -> Tree:
        """Move host arrays, which every host has whole, to the devices."""
        sharding = self._shardings[shared]
        if jax.process_count() == 1:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    def offer(self, tree: Tree, shared: bool = False) -> Tree:
        """Like `put`, for small or short-lived arrays. One CPU takes those faster in the call."""
        return tree if self.threaded else self.put(tree, shared)

    def get(self, tree: Tree) -> Tree:
        if jax.process_count() == 1:
            return jax.tree.map(np.asarray, tree)
        return multihost_utils.process_allgather(tree, tiled=True)

    def map(self, function: Callable[[Tree], Tree], items: Iterable[Tree]) -> list[Tree]:
        items = list(items)
        run = _pool(self.workers).map if self.threaded and len(items) > 1 else map
        return list(run(function, items))
