"""One sweep of a ladder that is split among the threads of a single CPU device."""

from collections.abc import Callable

import jax
import numpy as np

from jaxpt._types import Tree
from jaxpt.engine._compile import Tile, Wave
from jaxpt.engine._devices import Devices
from jaxpt.kernels._split import Parts
from jaxpt.tempering._chunk import TileState
from jaxpt.tempering._walkers import Walkers


def in_threads(compile_for: Callable[..., Wave], devices: Devices, *example: Tree) -> Wave:
    """Return a call that sweeps the parts side by side, and then does the rest of the step."""

    def only(tile: Tile, part: int) -> Tile:
        storages, place = tile.state.walkers.storage
        walkers = Walkers._make((Parts((storages[part],), place), None, None))
        state = TileState._make((walkers, None, None, None))
        return tile._replace(state=state, part=np.full(1, part, np.int32))

    def after(tile: Tile, swept: Tree) -> Tile:
        walkers = tile.state.walkers
        storage = walkers.storage._replace(storages=tuple(part[0] for part in swept))
        state = tile.state._replace(walkers=walkers._replace(storage=storage))
        return tile._replace(weights=[part[1:] for part in swept], state=state)

    *shared, tile = example
    parts, sweep = range(len(tile.state.walkers.storage[0])), compile_for(*shared, only(tile, 0))
    finish = compile_for(*shared, after(tile, [sweep.out_info] * len(parts)))  # type: ignore[attr-defined]

    def step(tables: Tree, orders: jax.Array, tile: Tile) -> Tree:
        def one(part: int) -> Tree:
            return jax.block_until_ready(sweep(tables, orders, only(tile, part)))

        return finish(tables, orders, after(tile, devices.map(one, parts)))

    return step
