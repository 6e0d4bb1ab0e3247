"""Compiling the chunk program for a wave of tiles."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding

from jaxpt._types import Array, ByRung, Scalar, Tree
from jaxpt._warnings import SpeedWarning
from jaxpt.engine._cache import load_or_compile
from jaxpt.engine._devices import BY_TILE, EVERYWHERE
from jaxpt.kernels._base import Draw, Kernel, Spec
from jaxpt.kernels._bits import sweep_seeds
from jaxpt.kernels._native import COMPILER_OPTIONS, SAFE_OPTIONS, in_stages, native
from jaxpt.kernels._split import Split
from jaxpt.moves import Move
from jaxpt.tempering._chunk import Orders, Program, TileState, run_chunk
from jaxpt.tempering._measures import Bonds

_IS_SWEEPS = np.array(Orders._fields) == "sweeps"


class Tile(NamedTuple):
    """What differs between tiles. In a wave, every leaf has the tile as a leading axis."""

    weights: Tree
    moves: tuple[Move, ...]
    beta: ByRung
    ids: ByRung
    state: TileState
    bonds: Bonds = None
    is_live: Scalar | None = None  # given where tiles take turns, so that some can be skipped
    part: Array | None = None  # if given, only this part of a split ladder is swept, once


# (tables, orders, tiles) to the tiles' new states and their traces.
Wave = Callable[[Tree, jax.Array, Tile], tuple[TileState, dict[str, Tree]]]


def wave_program(program: Program, kind: type[Kernel], spec: Spec, as_native: bool) -> Wave:
    chunk = functools.partial(run_chunk, call=native) if as_native else run_chunk

    def wave(tables: Tree, orders: jax.Array, tiles: Tile) -> Tree:
        def one(tile: Tile) -> Tree:
            kernel, run = kind(tables, tile.weights, spec), chunk
            if isinstance(kernel, Split):
                storage = tile.state.walkers.storage
                kernel = kernel.calling(as_native and not kernel.has_all(storage))
                if tile.part is not None:
                    number = Orders(*orders).sweep
                    draw = Draw(number, sweep_seeds(orders[:2], number, tile.ids))
                    return kernel.sweep_part(tile.part, storage, tile.beta, draw)
                if kernel.spec.backend.is_native:
                    # Devices cannot meet within a native call. Its stages keep its rounding.
                    run = in_stages()(run_chunk)
            own = orders
            if tile.is_live is not None:
                own = jnp.where(_IS_SWEEPS & ~tile.is_live, 0, orders)
            return run(
                program, kernel, tile.moves, tile.beta, tile.ids, tile.state, own, tile.bonds
            )

        if len(tiles.beta) == 1:
            return jax.tree.map(lambda x: x[None], one(jax.tree.map(lambda x: x[0], tiles)))
        return lax.map(one, tiles) if spec.backend.is_native else jax.vmap(one)(tiles)

    return wave


def compile_wave(
    program: Program, kernel: Kernel, mesh: Mesh, as_native: bool, *arguments: Tree
) -> Wave:
    """Compile `wave_program` for these arguments, unless that has been done before."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _compile(program, type(kernel), kernel.spec, mesh, as_native, structure, shapes)


@functools.lru_cache(maxsize=64)
def _compile(
    program: Program,
    kind: type[Kernel],
    spec: Spec,
    mesh: Mesh,
    as_native: bool,
    structure: Tree,
    shapes: Tree,
) -> Wave:
    specs = EVERYWHERE, EVERYWHERE, BY_TILE
    shardings = tuple(NamedSharding(mesh, one) for one in specs)
    arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*shape) for shape in shapes])

    def attempt(as_native: bool) -> Wave:
        recipe = program, kind, spec, as_native
        wave = wave_program(*recipe)
        if mesh.size > 1:
            wave = jax.shard_map(
                wave, mesh=mesh, in_specs=specs, out_specs=BY_TILE, check_vma=False
            )
        compile_with = functools.partial(
            load_or_compile, wave, (wave_program, recipe), arguments, (shardings, shardings[-1])
        )
        if as_native:
            return compile_with(COMPILER_OPTIONS)
        if spec.backend.is_native:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # a later XLA may lack them
                return compile_with(SAFE_OPTIONS)
        if kind.cpu_options and mesh.devices.flat[0].platform == "cpu":
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return compile_with(kind.cpu_options)
        return compile_with()

    if not as_native:
        return attempt(as_native=False)
    try:
        return attempt(as_native=True)
    except jax.errors.JaxRuntimeError as error:
        warnings.warn(
            f"JAX {jax.__version__} could not compile the sweeps as one CPU function, so they "
            f"will run more slowly: {str(error)[:200]}",
            SpeedWarning,
            stacklevel=2,
        )
        return attempt(as_native=False)
