"""Sparse couplings, for instances with too few replicas to fill a CPU's vectors.

Here the vectors run along the sites of one colour, and a site's replicas are the bits of a word.
The order of the sites and the random numbers are the sparse kernel's. With whole numbers so are
the results.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, States, Tree
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._bitslice import BIT, to_words
from jaxpt.kernels._lanes import SpinKernel, Term, take_lanes, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._tiling import narrow_tiles
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._sparse import in_blocks, with_room

ROWS, _REPLICAS = 32, 32
_STEP_WIDTHS = (4, 6, 8)


class Weights(NamedTuple):
    """Real numbers are float32. Whole ones take the forms in the comments.

    Those fill the low half of an int32, and the high half too if they come from an earlier site,
    so that one pass sums both a field and its bonds.
    """

    couplings: Array  # (step, width, row): what a neighbour adds by being −1
    fields: Array  # (block, row): the field if every neighbour is +1


class Replicas(NamedTuple):
    words: jax.Array  # (slot,): a set bit is a negative spin
    bit: jax.Array  # (chain × rung): the bit of the replica there. An exchange moves only this.


def _signed(words: jax.Array, bit: jax.Array, values: jax.Array) -> jax.Array:
    """Return each replica's spin times the values."""
    return jnp.where(words & bit != 0, -values, values)


@kernel_class
class AlongSites(SpinKernel):
    name = "sparse"
    bytes_per_spin, fewest_split_rungs = 1 / 8, 8

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        fits = (1 + job.options.pairs_runs) * job.rungs <= _REPLICAS
        return super().accepts(job) and job.backend.is_native and fits

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        return narrow_tiles(job, _REPLICAS)

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        couplings, fields = job.terms.of(instances[0])
        is_whole = couplings.dtype == np.int16
        layout = in_blocks(job.terms.graph, False, ROWS, _STEP_WIDTHS, in_halves=not is_whole)
        tables, edge = with_room(*layout, spec.room)
        xp, fields = namespace(couplings, fields), np.zeros(job.sites) if fields is None else fields
        kind = np.int32 if is_whole else np.float32
        couplings, fields = (xp.pad(x.astype(kind), (0, 1)) for x in (couplings, fields))
        couplings, fields = couplings[edge], fields[tables.site]
        if is_whole:
            block = np.searchsorted(tables.steps[2:-1:2], np.arange(len(edge)), "right")
            couplings += (tables.neighbour < ROWS * block[:, None, None]) * (couplings << 16)
            fields += fields << 16
            np.add.at(fields, block, couplings.sum(1, np.int32))
            couplings *= -2
        tables = tables._replace(neighbour=tables.neighbour.reshape(len(edge), -1))
        return cls(tables, Weights(couplings, fields), spec)

    def pack(self, spins: States) -> Replicas:
        xp, flat = namespace(spins), spins.reshape(-1, self.sites)
        words = xp.pad(to_words(flat < 0), (0, 1))[self.tables.site].ravel()
        return Replicas(words, xp.asarray(1 << BIT[: len(flat)]))

    def read(self, storage: Replicas, lane: Array) -> Array:
        is_down = storage.words[self.tables.slot] & storage.bit[lane][..., None] != 0
        return 1 - 2 * is_down.astype(np.int8)

    def signs(self, storage: Replicas) -> jax.Array:
        bit = stage(lambda: self.to_lanes(storage.bit[None]))
        return (rows(storage.words, self.tables.slot)[:, None] & bit != 0).astype(jnp.int8)

    def take(self, mask: ByRung, source: Replicas, distance: int, kept: Replicas) -> Replicas:
        return kept._replace(bit=take_lanes(mask, source.bit, distance, kept.bit))

    def sweep(self, storage: Replicas, beta: jax.Array, draw: Draw) -> Swept:
        tables, bit, replicas = self.tables, storage.bit[:, None], len(storage.bit)
        beta, first, second = stage(lambda: [x.ravel()[:replicas] for x in (beta, *draw.seeds)])
        zeros = stage(lambda: jnp.zeros((replicas, ROWS), self.weights.fields.dtype))

        def update(block: jax.Array, carry: Tree) -> Tree:
            words, bonds, flips = carry
            earlier, field = self._fields(words, bit, block, zeros)
            old = stage(lambda: part(words, block, ROWS))

            @staged
            def decide() -> jax.Array:
                seeds, code = (first[:, None], second[:, None]), row(tables.code, block)
                flip = is_flipped(self.spec, _signed(old, bit, field()), beta[:, None], seeds, code)
                return jnp.where(flip, bit, 0)

            flipped = decide().ravel()
            by_replica = (flipped[k * ROWS : (k + 1) * ROWS] for k in range(replicas))
            new = stage(lambda: old ^ total(by_replica))
            bonds = stage(lambda: bonds + _signed(new, bit, earlier()))
            return set_part(words, block, new), bonds, stage(lambda: flips + (flipped != 0))

        start = storage.words, zeros, jnp.zeros(zeros.size, jnp.int32)
        words, bonds, flips = loop(1, tables.blocks, update, start)
        energy = -self._by_replica(bonds)
        return Swept(storage._replace(words=words), energy, self._by_replica(flips))

    def _fields(
        self, words: jax.Array, bit: jax.Array, block: jax.Array, zeros: jax.Array
    ) -> tuple[Term, Term]:
        """Return the field on a block from earlier sites, and from all, as (replica, row)."""
        couplings, fields = self.weights
        is_whole = fields.dtype == jnp.int32

        def add(step: jax.Array, field: Term) -> jax.Array:
            found = stage(lambda: rows(words, row(self.tables.neighbour, step)))

            def term(k: int) -> jax.Array:
                others, values = found[k * ROWS : (k + 1) * ROWS], entry(couplings, step, k)
                if is_whole:
                    return jnp.where(others & bit != 0, values, 0)
                return _signed(others, bit, values)

            return stage(lambda: total([field(), *map(term, range(couplings.shape[1]))]))

        def add_steps(first: jax.Array, last: jax.Array, field: jax.Array) -> jax.Array:
            return loop(first, last, lambda step, field: add(step, lambda: field), field)

        start, middle, stop = (row(self.tables.steps, 2 * block + k) for k in range(3))
        if is_whole:
            both = add_steps(start + 1, stop, add(start, lambda: row(fields, block)))
            return lambda: (both + 2**15) >> 16, lambda: (both << 16) >> 16
        earlier = add_steps(start, middle, zeros)
        field = add_steps(middle, stop, earlier)
        return lambda: earlier + row(fields, block), lambda: field + row(fields, block)

    @staged
    def _by_replica(self, sums: jax.Array) -> ByRung:
        by_row = sums.reshape(self.spec.chains, self.spec.rungs, ROWS)
        return total(by_row[..., k] for k in range(ROWS)).astype(jnp.float32)
