"""Sparse whole-number couplings, for instances with too few replicas to fill a CPU's vectors.

Here the vectors run along the sites of one colour, and a site's replicas are the bits of a word.
The order of the sites and the random numbers are the sparse kernel's, and so are the results.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, States, Storage, Tree
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._bitslice import BIT, select, to_spins, to_words
from jaxpt.kernels._colouring import colour, cut_into_blocks
from jaxpt.kernels._lanes import SpinKernel, Term, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._neighbours import links_of, starts_of, step_width, tabulate
from jaxpt.kernels._tiling import cut
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings

ROWS, _REPLICAS = 32, 32
_STEP_WIDTHS = (4, 6, 8)


class Tables(NamedTuple):
    site: Array  # (block, row)
    slot: Array  # (site,)
    code: Array  # (block, row)
    neighbour: Array  # (step, width × row): slots
    steps: Array  # (block + 1,): where each block's neighbours start


class Weights(NamedTuple):
    """An int32 holds a field in its low half, and the part from earlier sites in its high half."""

    all_up: Array  # (block, row): the field if every neighbour is +1
    change: Array  # (step, width, row): what a neighbour adds by being −1


class _Layout(NamedTuple):
    tables: Tables
    edge: np.ndarray  # (step, width, row): the edge to each neighbour, or −1
    halves: np.ndarray  # like it: 1 in each half that the neighbour counts in


@functools.lru_cache(maxsize=8)
def _lay_out(graph: Graph) -> _Layout:
    site, slot = cut_into_blocks(colour(graph), ROWS, graph.degrees)
    most = np.append(graph.degrees, 0)[site].max(axis=1, initial=1)
    width, (owner, other, term) = step_width(most, _STEP_WIDTHS), links_of(graph)
    starts, (block, position) = starts_of(-(-most // width)), np.divmod(slot[owner], ROWS)
    columns = (slot[other], 0), (term, -1), (1 + ((slot[other] < slot[owner]) << 16), 0)
    neighbour, edge, halves = tabulate((starts[-1], width, ROWS), starts[block], position, *columns)
    neighbour, starts = neighbour.view(np.uint32), starts.astype(np.int32)
    tables = Tables(site, slot, site_codes(site), neighbour.reshape(len(neighbour), -1), starts)
    return _Layout(tables, edge, halves)


@kernel_class
class AlongSites(SpinKernel):
    """Storage is a word for each slot. A set bit is a negative spin."""

    name = "sparse"
    bytes_per_spin = 1 / 8

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        fits = job.terms.couplings.dtype == np.int16 and job.runs * job.rungs <= _REPLICAS
        return super().accepts(job) and job.backend.is_native and fits

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        return Tiling(cut(job.instances, job.runs, job.runs))

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        tables, edge, halves = _lay_out(job.terms.graph)
        couplings, fields = job.terms.of(instances[0])
        terms = np.append(couplings, np.int16(0))[edge] * halves
        running = np.pad(terms.sum(1).cumsum(0), ((1, 0), (0, 0)))
        all_up = np.diff(running[tables.steps], axis=0)
        if fields is not None:
            all_up += np.append(fields, 0).astype(np.int64)[tables.site] * (1 + 2**16)
        return cls(tables, Weights(all_up.astype(np.int32), -2 * terms), spec)

    def pack(self, spins: States) -> Storage:
        words = to_words(self.to_lanes(spins) < 0)
        return namespace(spins).pad(words, (0, 1))[self.tables.site].ravel()

    def read(self, storage: Storage, lane: Array) -> Array:
        return to_spins(storage[self.tables.slot], lane.astype(np.uint32)[..., None])

    def signs(self, storage: Storage) -> jax.Array:
        return ((rows(storage, self.tables.slot)[:, None] >> BIT) & 1).astype(jnp.int8)

    def take(self, mask: ByRung, source: Storage, distance: int, kept: Storage) -> Storage:
        taken = stage(lambda: to_words(self.to_lanes(mask)))
        shift = lax.shift_right_logical if distance > 0 else lax.shift_left
        return stage(lambda: select(taken, shift(source, np.uint32(abs(distance))), kept))

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        tables, replicas = self.tables, self.spec.chains * self.spec.rungs
        beta, first, second = stage(lambda: [x.ravel()[:replicas] for x in (beta, *draw.seeds)])

        def update(block: jax.Array, carry: Tree) -> Tree:
            storage, bonds, flips = carry
            both, old = self._fields(storage, block), stage(lambda: part(storage, block, ROWS))

            @staged
            def decide() -> jax.Array:
                """Return twice the new spin, plus one if it has flipped."""
                field, is_down = (both << 16) >> 16, self._is_down(old)
                aligned, spin = jnp.where(is_down, -field, field), 1 - 2 * is_down.astype(jnp.int32)
                seeds, code = (first[:, None], second[:, None]), row(tables.code, block)
                flip = is_flipped(self.spec, aligned, beta[:, None], seeds, code)
                return jnp.where(flip, 1 - 2 * spin, 2 * spin)

            outcome, flat = decide().ravel(), both.ravel()

            @staged
            def as_words() -> jax.Array:
                by_replica = (outcome[k * ROWS : (k + 1) * ROWS] for k in range(replicas))
                return total((x < 0).astype(jnp.uint32) << k for k, x in enumerate(by_replica))

            bonds = stage(lambda: bonds + (outcome >> 1) * ((flat + 2**15) >> 16))
            flips = stage(lambda: flips + (outcome & 1))
            return set_part(storage, block, as_words()), bonds, flips

        zeros = jnp.zeros(replicas * ROWS, jnp.int32)
        storage, bonds, flips = loop(1, len(tables.site), update, (storage, zeros, zeros))
        return Swept(storage, -self._by_replica(bonds), self._by_replica(flips))

    def _fields(self, storage: jax.Array, block: jax.Array) -> jax.Array:
        """Return both halves of the fields on a block, as (replica, row)."""
        change = self.weights.change

        def add(step: jax.Array, field: Term) -> jax.Array:
            words = stage(lambda: rows(storage, row(self.tables.neighbour, step)))

            def term(k: int) -> jax.Array:
                is_down = self._is_down(words[k * ROWS : (k + 1) * ROWS])
                return jnp.where(is_down, entry(change, step, k), 0)

            return stage(lambda: total([field(), *map(term, range(change.shape[1]))]))

        start, stop = row(self.tables.steps, block), row(self.tables.steps, block + 1)
        field = add(start, lambda: row(self.weights.all_up, block))
        return loop(start + 1, stop, lambda step, field: add(step, lambda: field), field)

    def _is_down(self, words: jax.Array) -> jax.Array:
        replica = lax.iota(jnp.uint32, self.spec.chains * self.spec.rungs)[:, None]
        return words & (np.uint32(1) << replica) != 0

    @staged
    def _by_replica(self, sums: jax.Array) -> ByRung:
        by_row = sums.reshape(self.spec.chains, self.spec.rungs, ROWS)
        return total(by_row[..., k] for k in range(ROWS)).astype(jnp.float32)
