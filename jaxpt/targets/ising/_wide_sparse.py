"""Any graph on an accelerator: all the sites of a colour are updated at once.

A block is a colour, or the part of one whose sites have similar degrees. Consecutive blocks that
can be padded to one shape form a band, which is one table and one loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Array
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._colouring import colour
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import loop, row, rows
from jaxpt.kernels._neighbours import links_of, tabulate
from jaxpt.kernels._wide import Wide, add_up, stored
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._sparse import Coloured

# Reading this many neighbours for a thousand replicas takes about as long as a launch.
_FREE_PADDING = 2**12

# Cuts one block's rows from an array by slot.
Cut = Callable[[jax.Array], jax.Array]


class Tables(NamedTuple):
    site: Array  # (slot, 1), or −1. Slot 0 stays +1, for padding and fields to point at.
    slot: Array  # (site,)
    code: Array  # (slot, 1)
    bands: tuple[Array, ...]  # each (block, neighbour, row): slots
    ends: Array  # (2, bond): slots


class Weights(NamedTuple):
    bands: tuple[Array, ...]
    bonds: Array


def _is_tight(padded: Any, used: Any, blocks: int = 1) -> Any:
    return padded <= 2 * used + blocks * _FREE_PADDING


def _bands(colours: np.ndarray, degree: np.ndarray) -> list[list[np.ndarray]]:
    """Return the sites of each block of each band, in the order of their colours."""
    order = np.lexsort((-degree, colours))
    bands: list[list[np.ndarray]] = []
    depth = width = used = 0
    for sites in np.split(order, np.cumsum(np.bincount(colours))[:-1]):
        while len(sites):
            padded = degree[sites[0]] * np.arange(1, len(sites) + 1)
            size = np.flatnonzero(_is_tight(padded, np.cumsum(degree[sites])))[-1] + 1
            block, sites = sites[:size], sites[size:]
            own = degree[block[0]], size, degree[block].sum()
            depth, width, used = max(depth, own[0]), max(width, own[1]), used + own[2]
            blocks = len(bands[-1]) + 1 if bands else 0
            if blocks and _is_tight(blocks * depth * width, used, blocks):
                bands[-1].append(block)
            else:
                bands.append([block])
                depth, width, used = own
    return bands


@functools.lru_cache(maxsize=8)
def _lay_out(graph: Graph, with_fields: bool) -> tuple[Tables, Weights]:
    owner, other, term = links_of(graph, with_fields)
    degree = np.maximum(graph.degrees + with_fields, 1)

    slot, shapes, slots = np.zeros(graph.sites + 1, np.int32), [], 1
    for band in _bands(colour(graph), degree):
        width = max(map(len, band))
        shapes.append((len(band), max(degree[block[0]] for block in band), width))
        for block in band:
            slot[block], slots = slots + np.arange(len(block)), slots + width
    site = np.full((slots, 1), -1, np.int32)
    site[slot[:-1], 0] = np.arange(graph.sites)

    neighbours, weights, place = [], [], slot[owner] - 1
    for shape in shapes:
        size = shape[0] * shape[2]
        inside = (place >= 0) & (place < size)
        columns = (slot[other[inside]], 0), (term[inside], -1)
        neighbour, weight = tabulate(shape, *np.divmod(place[inside], shape[2]), *columns)
        neighbours.append(neighbour.view(np.uint32))
        weights.append(weight)
        place = place - size
    # One bond of no weight keeps the list from being empty.
    once = np.unique(term, return_index=True)[1]
    ends = np.pad(slot[[owner[once], other[once]]], ((0, 0), (0, 1))).astype(np.uint32)
    tables = Tables(site, slot[:-1], site_codes(site), tuple(neighbours), ends)
    return tables, Weights(tuple(weights), np.arange(ends.shape[1]))


@kernel_class
class WideSparse(Wide, Coloured):
    """Spins are int8. Colours are visited in the same order as on a CPU."""

    fewest_split_rungs = 1

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return not job.backend.is_native

    @staticmethod
    def lay_out(graph: Graph, with_fields: bool, spec: Spec) -> tuple[Tables, Weights]:
        return _lay_out(graph, with_fields)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        seeds = jax.tree.map(stored, self.seed_lanes(draw.seeds))

        def decide(own: Cut, old: jax.Array, around: jax.Array, weight: jax.Array) -> jax.Array:
            aligned = old * add_up(weight * around)
            flip = is_flipped(self.spec, aligned, beta, seeds, own(self.tables.code))
            return jnp.where(flip, -old, old)

        spins = self.visit(storage.reshape(-1, self.lanes), decide)
        first, second = (rows(spins, end) for end in self.tables.ends)
        return self.swept(storage, spins, self.weights.bonds[:, None] * (first * second))

    def visit(self, values: jax.Array, rule: Callable[..., jax.Array]) -> jax.Array:
        """Replace `values` (slot, lane), block by block, with `rule(own, old, around, weight)`.

        `own` is the block's `Cut`, and `old` is `own(values)`. `around` holds the neighbours'
        values (neighbour, row, lane), and `weight` their couplings.
        """

        def update(
            first: int, band: jax.Array, weights: jax.Array, block: jax.Array, values: jax.Array
        ) -> jax.Array:
            start = first + block * band.shape[2]

            def own(array: jax.Array) -> jax.Array:
                return lax.dynamic_slice_in_dim(
                    array, start, band.shape[2], allow_negative_indices=False
                )

            around, weight = rows(values, row(band, block)), row(weights, block)[..., None]
            new = stored(rule(own, own(values), around, weight))
            return lax.dynamic_update_slice_in_dim(
                values, new, start, 0, allow_negative_indices=False
            )

        first = 1
        for band, weights in zip(self.tables.bands, self.weights.bands, strict=True):
            values = loop(0, len(band), functools.partial(update, first, band, weights), values)
            first += len(band) * band.shape[2]
        return values
