"""Dense or tiny problems on a CPU, with sites along the vector: only a flip costs a row.

Each site keeps its field, in whole numbers so that nothing drifts. Real couplings are rounded to
2⁻³⁰ of the strongest field, which is as fine as a sum in float32. The sites come in the dense
kernel's order and with its random numbers, so the runs differ only by rounding.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._checks import is_traced, namespace
from jaxpt._types import Array, ByRung, States, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._lanes import take_lanes, total
from jaxpt.kernels._metropolis import highest_half_cost
from jaxpt.kernels._native import Index, loop, part, row, rows, set_part, stage, staged, window
from jaxpt.kernels._tiling import ROOMS, narrow_tiles
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._dense import square
from jaxpt.targets.ising._words import WORD, WordKernel, bit_numbers, tables_for

# One step decides a group of sites. Another adds and subtracts some rows, along a run of sites.
_GROUP, _ROWS, _RUN = 4, 3, 128
_MOST_LANES, _MOST_SITES = 32, 2**15  # so that int32 can index the matrix
_STRONGEST = 2**30
_BITS = (np.arange(2**_GROUP) >> np.arange(_GROUP)[:, None] & 1).astype(np.float32)
# (site, pattern after × pattern before): by how much a spin of a group has changed.
_CHANGES = 2 * (_BITS[:, None] - _BITS[..., None]).reshape(_GROUP, -1)


class Tables(NamedTuple):
    slot: Array  # (site,)
    code: Array  # (word, site in word)
    sites: np.int32  # how many are in use
    zero: Array  # of the couplings' type


class Weights(NamedTuple):
    couplings: Array  # (site × site), as wide as the sites in use, and ending in a row of zeros
    fields: Array  # (site,)
    all_up: Array  # (site,): the field if every spin is +1
    unit: np.float32  # the level that a one stands for


class Replicas(NamedTuple):
    words: jax.Array  # (word × lane), and then each lane's row of `down`
    down: jax.Array  # (row × site): the summed couplings to negative spins. Rows never move.
    is_new: Array  # `down` has yet to be summed


def _is_down(words: jax.Array) -> jax.Array:
    return words[:, None] & (1 << bit_numbers()) != 0


@kernel_class
class Cached(WordKernel):
    name = "dense"
    bytes_per_spin, fewest_split_rungs = 4, 4

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        terms, fits = job.terms, job.sites <= _MOST_SITES
        is_known = job.backend.is_native and not is_traced(terms.couplings, terms.fields)
        return super().accepts(job) and is_known and fits and terms.suits_fixed_point

    @classmethod
    def memory(cls, job: Job[Couplings]) -> float:
        matrix = 4 * job.sites * round_up(job.sites, min(job.sites, _RUN))
        return super().memory(job) + matrix * (job.instances + 3)

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        return narrow_tiles(job, _MOST_LANES)

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        tables = tables_for(job.sites, spec.room)
        couplings, fields = job.terms.of(instances[0])
        fields = np.zeros(job.sites) if fields is None else fields
        strongest = (job.terms.graph.sum_at_sites(np.abs(couplings)) + np.abs(fields)).max()
        is_whole = strongest < _STRONGEST and not any((x % 1).any() for x in (couplings, fields))
        unit = 1.0 if is_whole else 2.0 ** np.frexp(1.01 * strongest)[1] / _STRONGEST
        couplings, fields = (np.rint(x / unit).astype(np.int32) for x in (couplings, fields))
        run = min(tables.code.size, _RUN)
        matrix = square(job.terms.graph, couplings, round_up(job.sites, run))
        room = round_up(tables.code.size, run)
        fields = np.pad(fields, (0, room - job.sites))
        all_up = fields + np.pad(matrix.sum(1, dtype=np.int32), (0, room - len(matrix)))
        flat = matrix[: job.sites].ravel()
        flat = np.pad(flat, (0, room * (tables.code.size + 1) - len(flat)))
        # Halving the traffic is worth a program of its own only where the rows are long.
        is_short = job.terms.couplings.dtype == np.int16 and job.sites > ROOMS[-1]
        zero = np.zeros((), np.int16 if is_short else np.int32)
        weights = Weights(flat.astype(zero.dtype, copy=False), fields, all_up, np.float32(unit))
        return cls(Tables(*tables, zero), weights, spec)

    @property
    def lanes(self) -> int:
        return self.spec.chains * self.spec.rungs

    @property
    def _run(self) -> int:
        return min(self.tables.code.size, _RUN)

    @property
    def _width(self) -> jax.Array:
        return lax.div(self.tables.sites + (self._run - 1), np.int32(self._run)) * self._run

    def pack(self, spins: States) -> Replicas:
        xp, size = namespace(spins), self.lanes * round_up(self.tables.code.size, self._run)
        words = xp.concatenate([super().pack(spins), np.arange(self.lanes, dtype=np.uint32)])
        return Replicas(words, xp.zeros(size, self.tables.zero.dtype), xp.ones((), np.int32))

    def read(self, storage: Replicas, lane: Array) -> Array:
        return super().read(storage.words, lane)

    def signs(self, storage: Replicas) -> jax.Array:
        return super().signs(storage.words)

    def take(self, mask: ByRung, source: Replicas, distance: int, kept: Replicas) -> Replicas:
        return kept._replace(words=take_lanes(mask, source.words, distance, kept.words))

    def rates(self, beta: ByRung) -> jax.Array:
        return 1 / (beta.ravel() * self.weights.unit)

    def sweep(self, storage: Replicas, heat: jax.Array, draw: Draw) -> Swept:
        lanes, weights = self.lanes, self.weights
        count, zeros = (self.tables.sites + WORD - 1) >> 5, jnp.zeros(lanes, jnp.uint32)
        seeds = stage(lambda: jax.tree.map(lambda seed: seed.reshape(-1, 1), draw.seeds))
        place = stage(lambda: storage.words[-lanes:].astype(jnp.int32))

        def first_sum(word: jax.Array, down: jax.Array) -> jax.Array:
            return self._add_rows(down, place, word, zeros, part(storage.words, word, lanes))

        def fields(down: jax.Array, word: jax.Array) -> jax.Array:
            index = place * (self._width >> 5) + word
            lost = rows(down.reshape(-1, WORD), index).astype(jnp.int32)
            return part(weights.all_up, word, WORD) - 2 * lost

        def update(word: jax.Array, carry: Tree) -> Tree:
            words, down, flips = carry
            old = stage(lambda: part(words, word, lanes))

            @staged
            def margins() -> jax.Array:
                """A spin ends up negative if its margin is, when its turn comes."""
                code = row(self.tables.code, word)
                limit = highest_half_cost(self.spec, seeds, code) * heat[:, None]
                # No whole field can tie with it, or round it away.
                limit = jnp.where(code != 0, jnp.ceil(limit) - 0.5, -np.inf)
                return fields(down, word) + jnp.where(_is_down(old), limit, -limit)

            new = self._decide(word, old, margins())
            flips = stage(lambda: flips + lax.population_count(new ^ old))
            return set_part(words, word, new), self._add_rows(down, place, word, old, new), flips

        down = loop(0, storage.is_new * count, first_sum, storage.down)
        words, down, flips = loop(0, count, update, (storage.words, down, zeros))

        @staged
        def add_bonds(word: jax.Array, bonds: jax.Array) -> jax.Array:
            felt = (fields(down, word) + part(weights.fields, word, WORD)).astype(jnp.float32)
            return bonds + jnp.where(_is_down(part(words, word, lanes)), -felt, felt)

        bonds = loop(0, count, add_bonds, jnp.zeros((lanes, WORD), jnp.float32))
        energy = self.from_lanes(stage(lambda: bonds.T)) * (-weights.unit / 2)
        return Swept(Replicas(words, down, jnp.int32(0)), energy, self.from_lanes(flips))

    def _decide(self, word: jax.Array, old: jax.Array, margins: jax.Array) -> jax.Array:
        """Return the word's new spins. Nothing branches, since flips cannot be predicted."""
        width, first = self._width, word * WORD

        def group(number: jax.Array, carry: Tree) -> Tree:
            before, margins = carry
            site = (number * _GROUP).astype(jnp.uint32)
            starts = [(first + number * _GROUP + k) * width + first for k in range(_GROUP)]

            @staged
            def choose() -> jax.Array:
                flat, were = self.weights.couplings, before >> site
                own = lax.dynamic_slice_in_dim(margins, site, _GROUP, 1)
                inside = [window(flat, start + number * _GROUP, _GROUP) for start in starts]
                changes: list[jax.Array] = []
                flips = jnp.uint32(0)
                for k in range(_GROUP):
                    margin = total([own[:, k], *(changes[j] * inside[j][k] for j in range(k))])
                    is_down, was_down = margin.view(jnp.uint32) >> 31, (were >> k) & 1
                    flips |= (is_down ^ was_down) << k
                    changes.append((2 * (was_down - is_down)).astype(jnp.int32).astype(jnp.float32))
                return before ^ (flips << site)

            after = choose()

            @staged
            def felt() -> jax.Array:
                pair = ((after >> site) & 15) * 16 + ((before >> site) & 15)
                changes = [rows(jnp.asarray(x), pair)[:, None] for x in _CHANGES]
                couplings = (window(self.weights.couplings, start, WORD) for start in starts)
                return total([margins, *map(jnp.multiply, changes, couplings)])

            return after, felt()

        sites = jnp.minimum(WORD, self.tables.sites - first)
        return loop(0, (sites + _GROUP - 1) >> 2, group, (old, margins))[0]

    def _add_rows(
        self, down: jax.Array, place: jax.Array, word: jax.Array, old: jax.Array, new: jax.Array
    ) -> jax.Array:
        """Bring `down` up to date with a word's `new` spins."""
        width, run = self._width, self._run
        zeros = self.tables.code.size * len(self.weights.fields)

        def pop(sites: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            """Take some sites out of a word. Return where their rows start, or else the zeros."""
            starts = []
            for _ in range(_ROWS):
                site = lax.population_count(~sites & (sites - 1)).astype(jnp.int32)
                starts.append(jnp.where(sites == 0, zeros, (word * WORD + site) * width))
                sites &= sites - 1
            return sites, starts

        def add_some(lane: jax.Array, carry: Tree) -> Tree:
            (fallen, added), (risen, taken) = pop(carry[0]), pop(carry[1])

            @staged
            def add(step: Index, down: jax.Array) -> jax.Array:
                def summed(starts: list[jax.Array]) -> jax.Array:
                    flat = self.weights.couplings
                    return total(window(flat, start + step * run, run) for start in starts)

                here = (row(place, lane) * width + step * run).astype(jnp.uint32)
                sums = window(down, here, run) + summed(added) - summed(taken)
                return lax.dynamic_update_slice(down, sums, [here])

            if self.tables.code.size == run:
                return fallen, risen, add(0, carry[2])
            return fallen, risen, loop(0, lax.div(width, np.int32(run)), add, carry[2])

        def add_all(lane: jax.Array, down: jax.Array) -> jax.Array:
            before, after = row(old, lane), row(new, lane)
            start = after & ~before, before & ~after, down
            return lax.while_loop(lambda x: x[0] | x[1] != 0, lambda x: add_some(lane, x), start)[2]

        return loop(0, self.lanes, add_all, down)
