"""Dense couplings on a CPU, with one addition for every four sites.

Four spins have 16 patterns, so the field that they exert on a word's 32 sites is one of 16
vectors. These are tabulated once for all the tile's replicas, each of which then adds the one
that its pattern names: the "four Russians" form of a matrix product.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._checks import namespace
from jaxpt._types import Array, Seeds, Tree
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._lanes import MOST_LANES, Term, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import Index, entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._tiling import ROOMS
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._dense import padded_terms
from jaxpt.targets.ising._words import WORD, WordKernel, bit_numbers, tables_for

_GROUP = 4
_GROUPS = WORD // _GROUP


class Weights(NamedTuple):
    couplings: Array  # (word, other word, site in group, group × site in word)
    fields: Array  # (word, site in word) four times over, which LLVM copies as vectors


def _spin(words: jax.Array, bit: jax.Array | int) -> jax.Array:
    return jnp.where((words >> bit) & 1 != 0, np.float32(-1), np.float32(1))


@kernel_class
class Tabulated(WordKernel):
    """Couplings are float32. Fields are summed as (lane, site), and flips as (site, lane)."""

    name = "dense"
    fewest_fast_lanes, fewest_split_rungs = 64, 24

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return super().accepts(job) and job.backend.is_native

    @classmethod
    def memory(cls, job: Job[Couplings]) -> float:
        return super().memory(job) + 4 * job.sites**2 * (job.instances + 3)

    @classmethod
    def cached_lanes(cls, job: Job[Couplings]) -> int:
        return MOST_LANES

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        matrix, fields = padded_terms(job, instances[0], spec.room or WORD)
        fields = fields.reshape(-1, WORD)
        words = len(fields)
        matrix = matrix.reshape(words, WORD, words, _GROUPS, _GROUP).transpose(0, 2, 4, 3, 1)
        weights = Weights(
            matrix.reshape(words, words, _GROUP, -1), namespace(fields).tile(fields, 4)
        )
        return cls(tables_for(job.sites, spec.room), weights, spec)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        lanes, words = self.lanes, (self.tables.sites + WORD - 1) // WORD
        seeds = self.seed_lanes(draw.seeds)

        def update(word: jax.Array, carry: Tree) -> Tree:
            storage, bonds, flips = carry

            def add(other: jax.Array, field: jax.Array) -> jax.Array:
                return self._add_word(field, word, other, lambda: part(storage, other, lanes))

            fields = stage(lambda: jnp.tile(row(self.weights.fields, word), (lanes // 4, 1)))
            earlier = loop(0, word, add, fields.reshape(lanes, WORD))
            outside = loop(word + 1, words, add, earlier)
            old = stage(lambda: part(storage, word, lanes))
            new = self._flip_word(word, old, stage(lambda: outside.T), beta, seeds)
            felt = self._add_word(earlier, word, word, lambda: new, share=0.5)
            bonds = stage(lambda: bonds + _spin(new[:, None], bit_numbers()) * felt)
            flips = stage(lambda: flips + lax.population_count(new ^ old))
            return set_part(storage, word, new), bonds, flips

        start = storage, jnp.zeros((lanes, WORD), jnp.float32), jnp.zeros(lanes, jnp.uint32)
        storage, bonds, flips = loop(0, words, update, start)
        return Swept(storage, -self.from_lanes(stage(lambda: bonds.T)), self.from_lanes(flips))

    def _add_word(
        self, field: jax.Array, word: Index, other: Index, spins: Term, share: float = 1
    ) -> jax.Array:
        """Add a `share` of the field on `word` from the `spins` (lane,) of the `other`."""

        @staged
        def tabulate() -> jax.Array:
            pattern = lax.iota(jnp.uint32, 2**_GROUP)[:, None]
            return total(
                share * _spin(pattern, k) * entry(self.weights.couplings, word, other, k)
                for k in range(_GROUP)
            )

        table = tabulate().reshape(-1, WORD)

        @staged
        def look_up() -> jax.Array:
            patterns = [(spins() >> (_GROUP * g)) & (2**_GROUP - 1) for g in range(_GROUPS)]
            return field + total(rows(table, p * _GROUPS + g) for g, p in enumerate(patterns))

        return look_up()

    def _flip_word(
        self, word: jax.Array, old: jax.Array, outside: jax.Array, beta: jax.Array, seeds: Seeds
    ) -> jax.Array:
        """Offer each site of the word its flip, given the field from all other words."""
        lanes, couplings = self.lanes, self.weights.couplings

        def by_site(spins: jax.Array) -> list[jax.Array]:
            return [spins[k * lanes : (k + 1) * lanes] for k in range(WORD)]

        @staged
        def aligned(site: jax.Array, spins: jax.Array) -> jax.Array:
            terms = [
                entry(couplings, word, word, k % _GROUP, k // _GROUP * WORD + site) * spin
                for k, spin in enumerate(by_site(spins))
            ]
            # Four chains of additions, which the CPU can overlap.
            field = total([row(outside, site), *(total(terms[k::4]) for k in range(4))])
            return part(spins, site, lanes) * field

        # In one stage with the sum, the chain of operations is too long for a CPU to overlap.
        @staged
        def decide(site: jax.Array, spins: jax.Array, aligned: jax.Array) -> jax.Array:
            spin, code = part(spins, site, lanes), entry(self.tables.code, word, site)
            return jnp.where(is_flipped(self.spec, aligned, beta, seeds, code), -spin, spin)

        def visit(site: jax.Array, spins: jax.Array) -> jax.Array:
            return set_part(spins, site, decide(site, spins, aligned(site, spins)))

        spins = stage(lambda: _spin(old, bit_numbers()[:, None])).ravel()
        sites = jnp.minimum(WORD, self.tables.sites - WORD * word)
        spins = loop(0, sites, visit, spins)
        return stage(
            lambda: total((s < 0).astype(jnp.uint32) << k for k, s in enumerate(by_site(spins)))
        )


@kernel_class
class AnySize(Tabulated):
    """One program for all small problems, since a search of one may be over before it compiles."""

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return super().accepts(job) and job.instances == 1 and job.sites <= ROOMS[-1]

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        return super().build(job, instances, spec._replace(room=ROOMS[-1]))
