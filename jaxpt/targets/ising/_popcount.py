"""Complete graphs with ±1 couplings: 32 sites to a word, fields by XOR and popcount.

A set bit is a negative spin or coupling, so the popcount of their XOR counts the negative
terms of a field.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._lanes import total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, set_part, stage, staged
from jaxpt.kernels._tiling import cut, lanes_for
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._words import WORD, WordKernel, tables_for

# One word holds two counts, each in 16 bits, and energies must be exact in int32.
_MAX_SITES = 2**15
_WORDS_PER_STEP = 8
# Each lane of a shared tile has its own couplings, and all must stay in the cache.
SHARING_SITES, _SHARED_LANES = 128, 128


def _count(words: jax.Array) -> jax.Array:
    return lax.population_count(words).astype(jnp.int32)


@kernel_class
class Popcount(WordKernel):
    """`weights` holds the signs of the couplings as (word, other word, site in word, 1 or lane)."""

    name = "popcount"
    needs = (
        f"all pairs coupled with one size, no fields, under {_MAX_SITES:,} sites "
        "and no cluster moves"
    )
    fewest_fast_lanes = 64

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        is_complete = job.terms.graph.density == 1 and job.sites < _MAX_SITES
        return super().accepts(job) and is_complete and job.terms.has_only_signs

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        """Small instances share a tile, unless it would have to wait for the last to hit."""
        replicas = job.runs * job.rungs
        is_small = job.sites <= SHARING_SITES and replicas <= _SHARED_LANES // 2
        most = min(_SHARED_LANES // replicas, job.instances // job.workers)
        if job.stops_early or not is_small or most < 2:
            return super().tiling(job)
        return Tiling(cut(1, job.instances * job.runs, most * job.runs))

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        size = round_up(spec.room or job.sites, WORD)
        size = round_up(size, min(size, WORD * _WORDS_PER_STEP))

        own, is_pair = instances[:: job.runs], np.zeros((size, size), bool)
        is_pair[: job.sites, : job.sites] = ~np.tri(job.sites, dtype=bool)
        upper = np.zeros((len(own), size, size), bool)
        upper[np.tile(is_pair, (len(own), 1, 1))] = job.terms.couplings[own].ravel() < 0
        words = np.packbits(upper | upper.swapaxes(1, 2), axis=2, bitorder="little").view("<u4")
        signs = words.reshape(len(own), size // WORD, WORD, -1).transpose(1, 3, 2, 0).copy()
        if spec.chains > job.runs:
            owner = np.arange(lanes_for(spec.chains * spec.rungs)) // (job.runs * job.rungs)
            signs = signs.take(owner, axis=-1, mode="clip")
        return cls(tables_for(job.sites, spec.room, size), signs, spec)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        sites = self.tables.sites
        seeds = self.seed_lanes(draw.seeds)

        def update(word: jax.Array, carry: Tree) -> Tree:
            words, energy, flips = carry
            outside = self._count_outside(words, word)

            def visit(site: jax.Array, spins: jax.Array) -> jax.Array:
                bit = jnp.uint32(1) << site.astype(jnp.uint32)
                counts = row(outside, site)
                inside = _count((spins ^ entry(self.weights, word, word, site)) & ~bit)
                field = sites - 1 - 2 * ((counts >> 16) + (counts & 0xFFFF) + inside)
                aligned = jnp.where(spins & bit != 0, -field, field)
                flip = is_flipped(
                    self.spec, aligned, beta, seeds, entry(self.tables.code, word, site)
                )
                return jnp.where(flip, spins ^ bit, spins)

            old = stage(lambda: part(words, word, self.lanes))
            new = loop(0, jnp.minimum(32, sites - 32 * word), visit, old)

            @staged
            def add_earlier_bonds() -> jax.Array:
                bit = lax.iota(jnp.uint32, 32)[:, None]
                site = 32 * word + bit.astype(jnp.int32)
                below = (jnp.uint32(1) << bit) - 1
                inside = _count((new ^ entry(self.weights, word, word)) & below)
                field = site - 2 * ((outside >> 16) + inside)
                aligned = jnp.where((new >> bit) & 1 != 0, -field, field)
                return energy - jnp.where(site < sites, aligned, 0)

            flips = stage(lambda: flips + _count(new ^ old))
            return set_part(words, word, new), add_earlier_bonds(), flips

        zeros = jnp.zeros((32, self.lanes), jnp.int32)
        start = storage, zeros, zeros[0]
        words, energy, flips = loop(0, (sites + 31) >> 5, update, start)
        return Swept(words, self.from_lanes(energy), self.from_lanes(flips))

    def _count_outside(self, words: jax.Array, word: jax.Array) -> jax.Array:
        """Count other words' negative terms: earlier ones in the high half, later in the low."""
        per_step = min(len(self.weights), _WORDS_PER_STEP // (2 if self.spec.room else 1))

        def add(step: jax.Array, counts: jax.Array) -> jax.Array:
            def term(other: jax.Array) -> jax.Array:
                place = jnp.where(other < word, jnp.int32(1 << 16), jnp.int32(other > word))
                return place * _count(
                    part(words, other, self.lanes) ^ entry(self.weights, word, other)
                )

            others = [step * per_step + k for k in range(per_step)]
            return stage(lambda: total([counts, *map(term, others)]))

        is_one = per_step == len(self.weights)
        steps = 1 if is_one else (self.tables.sites - 1) // (WORD * per_step) + 1
        return loop(0, steps, add, jnp.zeros((32, self.lanes), jnp.int32))
