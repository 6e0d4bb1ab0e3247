"""Any graph on a CPU: blocks of sites of one colour, with memory in proportion to the edges.

A block gathers its neighbours in steps of fixed width, first those that this sweep has
already updated and then the rest. The first part gives each bond's final energy for free.
"""

import abc
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, States, Storage, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._colouring import colour, cut_into_blocks
from jaxpt.kernels._lanes import SpinKernel, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._neighbours import links_of, starts_of, step_width, tabulate
from jaxpt.kernels._tiling import ROOMS, lanes_for
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings

_ROWS = 4
_STEP_WIDTHS = (4, 6, 8, 12)
# With room for sites goes room for their links, and for each colour's last, half-empty block.
_SITES_TO_A_COLOUR, _LINKS_TO_A_SITE = 16, 128


class Tables(NamedTuple):
    site: Array  # (block, row)
    slot: Array  # (site,)
    code: Array  # (block, row)
    neighbour: Array  # (step, width, row): slots
    steps: Array  # (2 × block + 1,): where each block's earlier and later neighbours start
    blocks: np.int32  # how many blocks are in use


@functools.lru_cache(maxsize=8)
def in_blocks(
    graph: Graph,
    with_fields: bool,
    size: int,
    widths: tuple[int, ...],
    may_narrow: bool = False,
    in_halves: bool = True,
) -> tuple[Tables, np.ndarray]:
    """Return the tables for blocks of `size` sites, and the term behind each neighbour, or −1.

    Unless `in_halves`, all of a block's neighbours count as earlier, in one step at least.
    """
    sites, colours = graph.sites, colour(graph)
    owner, other, term = links_of(graph, with_fields)
    is_later = (other >= 0) & (colours[other] > colours[owner]) & in_halves
    counts = np.bincount(2 * owner + is_later, minlength=2 * sites).reshape(sites, 2)
    width = step_width(counts, widths)
    if sites <= ROOMS[-1] and np.ptp(graph.degrees) > 3:
        # Each width is a program, so small graphs have only two, unless as regular as a lattice.
        width = step_width(counts, (4, 8))
    needed = np.maximum(-(-counts // width), [not in_halves, 0])

    while True:
        site, slot = cut_into_blocks(colours, size, needed[:, 0], needed[:, 1])
        steps = np.vstack([needed, [0, 0]])[site].max(axis=1).ravel()
        # A hub pads every site of its block, and a small colour the block, so wide may not suit.
        suits = steps.sum() * size <= 2 * needed.sum() and site.size <= 1.5 * sites
        if size == _ROWS or suits or not may_narrow:
            break
        size //= 2
    starts, (block, position) = starts_of(steps), np.divmod(slot[owner], size)
    shape, first = (starts[-1] + 1, width, size), starts[2 * block + is_later]
    neighbour, weight = tabulate(shape, first, position, (np.append(slot, 0)[other], 0), (term, -1))
    neighbour, starts = neighbour.view(np.uint32), starts.astype(np.int32)
    return Tables(site, slot, site_codes(site), neighbour, starts, np.int32(len(site))), weight


def with_room(tables: Tables, weight: np.ndarray, room: int | None) -> tuple[Tables, np.ndarray]:
    """Pad to one of a few lengths, so that similar graphs share their compiled code.

    With `room` for so many sites, nearly all graphs that fit get the same lengths.
    """

    def length(used: int, usual: int) -> int:
        return round_up(used, usual or max(8, 2 ** (used.bit_length() - 4)))

    def grown(array: Array, length: int, fill: int = 0) -> np.ndarray:
        spare = np.full((length - len(array), *array.shape[1:]), fill, array.dtype)
        return np.concatenate([array, spare])

    size, room = tables.site.shape[1], room or 0
    blocks = length(len(tables.site), room // size + room // _SITES_TO_A_COLOUR)
    steps = length(len(weight), room * _LINKS_TO_A_SITE // weight[0].size)
    site, starts = (
        grown(tables.site, blocks, -1),
        grown(tables.steps, 2 * blocks + 1, int(tables.steps[-1])),
    )
    slot, code = grown(tables.slot, room or len(tables.slot)), grown(tables.code, blocks)
    padded = Tables(site, slot, code, grown(tables.neighbour, steps), starts, tables.blocks)
    return padded, grown(weight, steps, -1)


class Coloured(SpinKernel):
    """What the sparse kernels of all devices share. `tables` also holds each slot's `site`."""

    name, takes_cluster_moves = "sparse", True
    bytes_per_spin, fewest_fast_lanes = 1, 128

    @staticmethod
    @abc.abstractmethod
    def lay_out(graph: Graph, with_fields: bool, spec: Spec) -> tuple[Tree, Tree]:
        """Return the tables, and which of (couplings, fields, 0) each weight is."""

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        graph, (couplings, fields) = job.terms.graph, job.terms.of(instances[0])
        xp = namespace(couplings, fields)
        tables, source = cls.lay_out(graph, fields is not None, spec)
        parts = [couplings, *([] if fields is None else [fields]), xp.zeros(1, couplings.dtype)]
        return cls(tables, jax.tree.map(xp.concatenate(parts).__getitem__, source), spec)

    def pack(self, spins: States) -> Storage:
        xp = namespace(spins, self.tables)
        by_site = xp.concatenate([self.to_lanes(spins).T, np.ones((1, self.lanes), np.int8)])
        return by_site[self.tables.site].ravel()


@kernel_class
class Sparse(Coloured):
    """Spins are int8. Fields are summed in the type of the couplings, int16 or float32."""

    fewest_split_rungs = 24

    @staticmethod
    def lay_out(graph: Graph, with_fields: bool, spec: Spec) -> tuple[Tables, np.ndarray]:
        wanted = spec.backend.block_spins // lanes_for(spec.chains * spec.rungs)
        size = max(_ROWS, 2 ** wanted.bit_length() // 2)
        layout = in_blocks(graph, with_fields, size, _STEP_WIDTHS, may_narrow=True)
        return with_room(*layout, spec.room) if size == _ROWS else layout

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return job.backend.is_native

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        tables = self.tables
        shape = tables.code.shape[1], self.lanes
        width = shape[0] * shape[1]
        seeds = self.seed_lanes(draw.seeds)
        wide = jnp.int32 if self.weights.dtype == jnp.int16 else jnp.float32

        def update(block: jax.Array, carry: Tree) -> Tree:
            storage, bonds, flips = carry
            earlier = self._add_fields(jnp.zeros(shape, self.weights.dtype), storage, 2 * block)
            field = self._add_fields(earlier, storage, 2 * block + 1)

            before = stage(lambda: part(storage, block, width))

            @staged
            def decide() -> jax.Array:
                old = before.reshape(shape)
                code = row(tables.code, block)[:, None]
                flip = is_flipped(self.spec, jnp.where(old > 0, field, -field), beta, seeds, code)
                return jnp.where(flip, -old, old)

            new = decide().ravel()
            felt = earlier.ravel()
            bonds = stage(lambda: bonds + (new * felt).astype(wide))
            flips = stage(lambda: flips + (new != before))
            return set_part(storage, block, new), bonds, flips

        start = storage, jnp.zeros(width, wide), jnp.zeros(width, jnp.int32)
        storage, bonds, flips = loop(1, tables.blocks, update, start)
        return Swept(storage, -self.from_lanes(bonds), self.from_lanes(flips))

    def swap(self, lower: ByRung, upper: ByRung, storage: Storage) -> Storage:
        """In place and block by block, so that spare blocks cost nothing."""
        side = stage(lambda: self.to_lanes(lower.astype(jnp.int8) - upper))
        side = stage(lambda: jnp.broadcast_to(side, (self.block_rows, self.lanes))).ravel()

        def one(block: jax.Array, storage: jax.Array) -> jax.Array:
            own, edge = stage(lambda: part(storage, block, len(side))), jnp.zeros(1, storage.dtype)
            padded = stage(lambda: jnp.concatenate([edge, own, edge]))
            new = stage(
                lambda: jnp.where(side > 0, padded[2:], jnp.where(side < 0, padded[:-2], own))
            )
            return set_part(storage, block, new)

        return loop(1, self.tables.blocks, one, storage)

    def _add_fields(self, field: jax.Array, storage: jax.Array, half: jax.Array) -> jax.Array:
        """Add the field on one block from its earlier neighbours, or from its later ones."""
        neighbour = self.tables.neighbour

        @staged
        def add(step: jax.Array, field: jax.Array) -> jax.Array:
            spins = storage.reshape(-1, self.lanes)
            terms = [
                entry(self.weights, step, k)[:, None] * rows(spins, entry(neighbour, step, k))
                for k in range(neighbour.shape[1])
            ]
            return field + total(terms)

        first, last = row(self.tables.steps, half), row(self.tables.steps, half + 1)
        return loop(first, last, add, field)
