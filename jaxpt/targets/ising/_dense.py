"""Dense couplings on a CPU: a matrix product gives a block its fields, then its sites flip in turn.

The product is split into the blocks before and after this one. The part before gives each
bond's final energy for free.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, States, Storage, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._lanes import MOST_LANES, SpinKernel, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, set_part, stage, staged
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings

_ROWS = 16
# Couplings per pass of the product: as many as stay in the 16 registers of AVX2.
_DEPTH = 8


class Tables(NamedTuple):
    slot: Array  # (site,)
    code: Array  # (block, row)


class Weights(NamedTuple):
    couplings: Array  # (block, other block, other row, row)
    fields: Array  # (block, row)


def sites_in_order(sites: int, slots: int, rows: int) -> Tables:
    site = np.arange(slots, dtype=np.int32)
    return Tables(site[:sites], site_codes(np.where(site < sites, site, -1)).reshape(-1, rows))


def square(graph: Graph, couplings: Any, size: int) -> Any:
    """Return the symmetric matrix of `couplings`, padded to `size`."""
    index = tuple(graph.edges.T)
    upper = namespace(couplings).zeros((size, size), couplings.dtype)
    if isinstance(upper, np.ndarray):
        upper[index] = couplings
    else:
        upper = upper.at[index].set(couplings)
    return upper + upper.T


def padded_terms(job: Job[Couplings], instance: int, rows: int) -> tuple[Array, Array]:
    """Return the couplings (slot, slot) and the fields (block, row), in float32."""
    sites, (couplings, fields) = job.sites, job.terms.of(instance)
    xp, size = namespace(couplings, fields), round_up(max(sites, 1), rows)
    fields = xp.zeros(sites) if fields is None else fields
    fields = xp.pad(fields.astype(np.float32), (0, size - sites)).reshape(-1, rows)
    return square(job.terms.graph, couplings.astype(np.float32), size), fields


def _add_block(field: jax.Array, column: Callable[[int], jax.Array], spins: jax.Array) -> jax.Array:
    """Add the field from one block's flat `spins`, in two chains that the CPU can overlap."""
    terms = [column(k) * spin for k, spin in enumerate(_by_row(spins))]
    return total([field, *terms[::2]]) + total(terms[1::2])


def _by_row(spins: jax.Array) -> list[jax.Array]:
    lanes = len(spins) // _ROWS
    return [spins[k * lanes : (k + 1) * lanes] for k in range(_ROWS)]


class InOrder(SpinKernel):
    """What the dense kernels of all devices share. Spins and couplings are float32."""

    name = "dense"
    bytes_per_spin, fewest_fast_lanes = 4, 32

    @classmethod
    def memory(cls, job: Job[Couplings]) -> float:
        return super().memory(job) + 4 * job.sites**2 * (job.instances + 3)

    def pack(self, spins: States) -> Storage:
        by_site = self.to_lanes(spins).T.astype(np.float32)
        spare = self.tables.code.size - len(by_site)
        return namespace(spins).pad(by_site, ((0, spare), (0, 0))).ravel()


@kernel_class
class Dense(InOrder):
    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return super().accepts(job) and job.backend.is_native

    @classmethod
    def cached_lanes(cls, job: Job[Couplings]) -> int:
        # The spins stream by in order, so width gains more than the cache would.
        return MOST_LANES

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        matrix, fields = padded_terms(job, instances[0], _ROWS)
        blocks = len(fields)
        matrix = matrix.reshape(blocks, _ROWS, blocks, _ROWS).transpose(0, 2, 3, 1).copy()
        tables = sites_in_order(job.sites, fields.size, _ROWS)
        if spec.room:  # the last block is room enough, since spare ones would be swept
            tables = tables._replace(slot=np.arange(fields.size, dtype=np.int32))
        return cls(tables, Weights(matrix, fields), spec)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        lanes = self.lanes
        blocks, width = len(self.tables.code), _ROWS * lanes
        seeds = self.seed_lanes(draw.seeds)

        def update(block: jax.Array, carry: Tree) -> Tree:
            storage, bonds, flips = carry
            fields = jnp.broadcast_to(row(self.weights.fields, block)[:, None], (_ROWS, lanes))
            earlier = self._add_fields(fields, storage, block, 0, block)
            outside = self._add_fields(earlier, storage, block, block + 1, blocks)

            def visit(site: jax.Array, spins: jax.Array) -> jax.Array:
                @staged
                def add() -> jax.Array:
                    return _add_block(
                        row(outside, site),
                        lambda k: entry(self.weights.couplings, block, block, k, site),
                        spins,
                    )

                field = add()

                @staged
                def decide() -> jax.Array:
                    old = part(spins, site, lanes)
                    flip = is_flipped(
                        self.spec, old * field, beta, seeds, entry(self.tables.code, block, site)
                    )
                    return jnp.where(flip, -old, old)

                return set_part(spins, site, decide())

            old = stage(lambda: part(storage, block, width))
            new = loop(0, _ROWS, visit, old)
            own = entry(self.weights.couplings, block, block) / 2
            felt = stage(lambda: _add_block(earlier, lambda k: own[k][:, None], new)).ravel()
            bonds = stage(lambda: bonds + new * felt)
            flips = stage(lambda: flips + (new != old))
            return set_part(storage, block, new), bonds, flips

        start = storage, jnp.zeros(width, jnp.float32), jnp.zeros(width, jnp.int32)
        storage, bonds, flips = loop(0, blocks, update, start)
        return Swept(storage, -self.from_lanes(bonds), self.from_lanes(flips))

    def _add_fields(
        self, field: jax.Array, storage: jax.Array, block: jax.Array, first: Any, last: Any
    ) -> jax.Array:
        """Add the field on `block` from the blocks in [first, last)."""
        couplings = self.weights.couplings

        # A native loop cannot call a library, so the product is spelled out.
        @staged
        def add(step: jax.Array, field: jax.Array) -> jax.Array:
            spins = storage.reshape(-1, _DEPTH, self.lanes)
            columns = couplings.reshape(len(couplings), -1, _DEPTH, _ROWS)
            terms = [
                entry(columns, block, step, k)[:, None] * entry(spins, step, k)
                for k in range(_DEPTH)
            ]
            return total([field, *terms])

        return loop(first * (_ROWS // _DEPTH), last * (_ROWS // _DEPTH), add, field)
