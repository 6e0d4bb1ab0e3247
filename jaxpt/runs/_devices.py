"""Where tiles run.

Tiles are stacked into waves, and one call advances one wave. With a single CPU device a wave
is one tile, and threads share out the waves. Otherwise one wave holds every tile, sharded over
all devices of all hosts.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpt.kernels._base import Kernel, Spec, round_up
from jaxpt.kernels._native import COMPILER_OPTIONS, native
from jaxpt.tempering._chunk import Program, run_chunk

_BY_TILE, _EVERYWHERE = PartitionSpec("tile"), PartitionSpec()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "jaxpt")


def is_writer() -> bool:
    """Among several hosts, only the first writes files and shows progress."""
    return jax.process_index() == 0


def agree(*values: float) -> list[float]:
    """Return the largest of each value over the hosts, so that all of them decide alike."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(0).tolist()


class Devices:
    def __init__(self) -> None:
        chosen = jax.config.values["jax_default_device"]
        self.devices = tuple(jax.devices(chosen) if isinstance(chosen, str | None) else [chosen])
        self.serial = self.devices[0].platform == "cpu"
        self.threaded = self.serial and len(self.devices) == 1
        self.workers = cores() if self.threaded else len(self.devices)
        self._mesh = Mesh(np.array(self.devices), ("tile",))
        self._shardings = [NamedSharding(self._mesh, spec) for spec in (_BY_TILE, _EVERYWHERE)]

    def __str__(self) -> str:
        return f"{len(self.devices)} x {self.devices[0].device_kind}"

    def waves(self, tiles: np.ndarray) -> np.ndarray:
        """Return chain numbers (wave, tile, chain), with −1 for padding."""
        if self.threaded:
            return tiles[:, None]
        spare = round_up(len(tiles), self.workers) - len(tiles)
        return np.pad(tiles, ((0, spare), (0, 0)), constant_values=-1)[None]

    def put(self, tree: Any, shared: bool = False) -> Any:
        """Move host arrays, which every host has whole, to the devices."""
        sharding = self._shardings[shared]
        if jax.process_count() == 1:
            return jax.device_put(tree, sharding)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            jax.tree.map(np.asarray, tree),
        )

    def offer(self, tree: Any, shared: bool = False) -> Any:
        """Like `put`, for small or short-lived arrays. One CPU takes those faster in the call."""
        return tree if self.threaded else self.put(tree, shared)

    def get(self, tree: Any) -> Any:
        if jax.process_count() == 1:
            return jax.tree.map(np.asarray, tree)
        return multihost_utils.process_allgather(tree, tiled=True)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        items = list(items)
        run = _pool(self.workers).map if self.threaded and len(items) > 1 else map
        return list(run(function, items))

    def compile(self, program: Program, kernel: Kernel, *args: Any) -> Callable[..., Any]:
        """Compile `wave_program` for these arguments, unless that has been done before."""
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return _compile(program, type(kernel), kernel.spec, self._mesh, structure, shapes)


def wave_program(
    program: Program, kind: type[Kernel], spec: Spec, as_native: bool
) -> Callable[..., Any]:
    """Return a function of (tables, orders, tiles), where `tiles` is stacked along axis 0."""

    def chunk(tables: Any, orders: jax.Array, tile: Any) -> Any:
        weights, beta, ids, state = tile
        return run_chunk(program, kind(tables, weights, spec), beta, ids, state, orders)

    def wave(tables: Any, orders: jax.Array, tiles: Any) -> Any:
        def one(tile: Any) -> Any:
            return native(chunk, tables, orders, tile) if as_native else chunk(tables, orders, tile)

        if len(tiles[1]) == 1:
            return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], tiles)))
        return lax.map(one, tiles) if spec.serial else jax.vmap(one)(tiles)

    return wave


@functools.lru_cache(maxsize=64)
def _compile(
    program: Program, kind: type[Kernel], spec: Spec, mesh: Mesh, structure: Any, shapes: Any
) -> Callable[..., Any]:
    specs = _EVERYWHERE, _EVERYWHERE, _BY_TILE
    shardings = tuple(NamedSharding(mesh, one) for one in specs)
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])

    def attempt(as_native: bool) -> Callable[..., Any]:
        wave = wave_program(program, kind, spec, as_native)
        if mesh.size > 1:
            wave = jax.shard_map(
                wave, mesh=mesh, in_specs=specs, out_specs=_BY_TILE, check_vma=False
            )
        jitted = jax.jit(wave, in_shardings=shardings, out_shardings=shardings[-1])
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            lowered = jitted.lower(*arguments)
        return lowered.compile(COMPILER_OPTIONS if as_native else None)

    if not spec.serial:
        return attempt(as_native=False)
    try:
        return attempt(as_native=True)
    except jax.errors.JaxRuntimeError as error:
        warnings.warn(
            f"JAX {jax.__version__} could not compile the sweeps as one CPU function, so they "
            f"will run more slowly: {str(error)[:200]}",
            stacklevel=2,
        )
        return attempt(as_native=False)
