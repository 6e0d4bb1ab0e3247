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
from jaxpt._types import Array, States, Storage, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._colouring import colour, cut_into_blocks
from jaxpt.kernels._lanes import SpinKernel, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._neighbours import links_of, starts_of, step_width, tabulate
from jaxpt.kernels._tiling import lanes_for
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings

_ROWS = 4
_STEP_WIDTHS = (4, 6, 8, 12)


class Tables(NamedTuple):
    site: Array  # (block, row)
    slot: Array  # (site,)
    code: Array  # (block, row)
    neighbour: Array  # (step, width, row): slots
    steps: Array  # (2 × block + 1,): where each block's earlier and later neighbours start
    blocks: np.int32  # how many blocks are in use


def _grow(array: np.ndarray, fill: int) -> np.ndarray:
    """Pad to one of a few lengths, so that similar graphs share their compiled code."""
    length = round_up(len(array), max(8, 2 ** (len(array).bit_length() - 4)))
    padding = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, padding, constant_values=fill)


@functools.lru_cache(maxsize=8)
def _lay_out(graph: Graph, with_fields: bool, size: int) -> tuple[Tables, np.ndarray]:
    sites, colours = graph.sites, colour(graph)
    owner, other, term = links_of(graph, with_fields)
    is_later = (other >= 0) & (colours[other] > colours[owner])
    counts = np.bincount(2 * owner + is_later, minlength=2 * sites).reshape(sites, 2)
    width = step_width(counts, _STEP_WIDTHS)
    needed = -(-counts // width)

    while True:
        site, slot = cut_into_blocks(colours, size, needed[:, 0], needed[:, 1])
        steps = np.vstack([needed, [0, 0]])[site].max(axis=1).ravel()
        # A hub pads every site of its block, and a small colour the block, so wide may not suit.
        if size == _ROWS or (steps.sum() * size <= 2 * needed.sum() and site.size <= 1.5 * sites):
            break
        size //= 2
    starts, (block, position) = starts_of(steps), np.divmod(slot[owner], size)
    shape, first = (starts[-1] + 1, width, size), starts[2 * block + is_later]
    neighbour, weight = tabulate(shape, first, position, (np.append(slot, 0)[other], 0), (term, -1))
    grown = _grow(site, -1) if size == _ROWS else site
    starts = np.pad(starts, (0, 2 * (len(grown) - len(site))), "edge").astype(np.int32)
    neighbour = _grow(neighbour, 0).view(np.uint32)
    tables = Tables(grown, slot, site_codes(grown), neighbour, starts, np.int32(len(site)))
    return tables, _grow(weight, -1)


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

    @staticmethod
    def lay_out(graph: Graph, with_fields: bool, spec: Spec) -> tuple[Tables, np.ndarray]:
        wanted = spec.backend.block_spins // lanes_for(spec.chains * spec.rungs)
        return _lay_out(graph, with_fields, max(_ROWS, 2 ** wanted.bit_length() // 2))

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
