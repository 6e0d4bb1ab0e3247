"""Sparse ±1 couplings: 32 chains to a word, one word for each site and rung.

A set bit is a negative spin or coupling. Bit-sliced adders count each site's broken bonds,
which picks one of a few flip probabilities. Every chain compares it with random digits of
its own, most significant first. After `_DIGITS` digits one chain in 1,024 is still tied;
ties take a fresh 31-bit number each, up to `_TIE_ROUNDS` to a word. Further ties (3 words
in 10⁸) reuse the last number, so every single flip has its exact probability.

Chains that are all different instances may instead share one 31-bit number for each word.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, Seeds, States, Storage
from jaxpt.kernels._backend import Backend, round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._bits import random_bits, site_codes
from jaxpt.kernels._bitslice import (
    BIT,
    COUNTED_ROWS,
    binary_sum,
    count_bits,
    look_up,
    select,
    to_spins,
    to_words,
)
from jaxpt.kernels._colouring import colour, cut_into_blocks
from jaxpt.kernels._lanes import SpinKernel, Term, total
from jaxpt.kernels._metropolis import flip_probability
from jaxpt.kernels._native import entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.kernels._neighbours import links_of, tabulate
from jaxpt.kernels._tiling import cut
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._couplings import Couplings

CHAINS = 32
MAX_DEGREE = 8
_DIGITS, _TIE_ROUNDS = 10, 3
_NARROW = 8
# Shared bits make a word this many times as fast.
_SHARING_GAIN = 2
_ONES = np.uint32(0xFFFFFFFF)


class Tables(NamedTuple):
    site: Array  # (block, row)
    slot: Array  # (site,)
    code: Array  # (block, row)
    degree: Array  # (block,)
    neighbour: Array  # (block, degree, row): slots; a missing neighbour is the site itself
    ends: Array  # (step, 3, 2, row): the slots of each bond, in threes
    bonds: np.int32


class Weights(NamedTuple):
    neighbour: Array  # signs, like `Tables.neighbour`
    bond: Array  # signs (step, 3, row)


def _in_steps(bonds: np.ndarray, slots: int, backend: Backend) -> np.ndarray:
    """Shape a list of bonds for counting: many small steps on a CPU, else a single one."""
    length = round_up(max(-(-len(bonds) // 3), slots), COUNTED_ROWS)
    padded = np.pad(bonds, (0, 3 * length - len(bonds)))
    return padded.reshape(backend.steps(length // COUNTED_ROWS), 3, -1)


@functools.lru_cache(maxsize=8)
def _lay_out(graph: Graph, backend: Backend) -> tuple[Tables, np.ndarray]:
    """Return the tables, and the edge behind each neighbour (−1 for none)."""
    group = colour(graph) * (MAX_DEGREE + 1) + graph.degrees
    size = backend.block_rows(group, _NARROW)
    site, slot = cut_into_blocks(group, size)
    owner, other, term = links_of(graph)
    shape = len(site), graph.degrees.max(initial=1), size
    neighbour, edge = tabulate(shape, *np.divmod(slot[owner], size), (slot[other], 0), (term, -1))
    neighbour = np.where(edge < 0, np.arange(site.size).reshape(-1, 1, size), neighbour)
    degree = np.append(graph.degrees, 0)[site[:, 0]].astype(np.int32)
    ends = np.stack([_in_steps(slot[end], site.size, backend) for end in graph.edges.T], axis=2)
    bonds = np.int32(len(graph.edges))
    return Tables(
        site,
        slot,
        site_codes(site),
        degree,
        neighbour.astype(np.uint32),
        ends.astype(np.uint32),
        bonds,
    ), edge


@kernel_class
class Packed(SpinKernel):
    """The chains may be different instances, but they share one ladder."""

    name = "packed"
    needs = (
        f"couplings of one size, no fields, at most {MAX_DEGREE} neighbours to a site "
        "and no cluster moves"
    )
    bytes_per_spin = 1 / 8

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        is_sparse = job.terms.graph.degrees.max() <= MAX_DEGREE
        return super().accepts(job) and is_sparse and job.terms.has_only_signs

    @classmethod
    def fill(cls, job: Job[Couplings]) -> float:
        """Return the share of the words' bits in use, which counts for more if they share."""
        chains, shares_bits = cls.tiling(job)
        return job.instances * job.runs / chains.size * (_SHARING_GAIN if shares_bits else 1)

    @classmethod
    def busy_chains(cls, job: Job[Couplings]) -> int:
        return max(super().busy_chains(job), CHAINS)

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        """Chains share words, so the cut depends on the batch alone, and not on the workers."""
        instances, runs = job.instances, job.runs
        if not job.one_ladder:
            return Tiling(cut(instances, runs, CHAINS))
        tiles, across = cut(1, instances * runs, CHAINS), cut(runs, instances, CHAINS)
        may_share = job.options.share_bits and not job.options.pairs_runs
        if may_share and instances > 1 and len(across) < _SHARING_GAIN * len(tiles):
            run, instance = np.divmod(across, instances)
            return Tiling(np.where(across < 0, -1, instance * runs + run), shares_bits=True)
        return Tiling(tiles)

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        tables, edge = _lay_out(job.terms.graph, spec.backend)
        signs = to_words(job.terms.couplings[instances] < 0)
        weights = Weights(
            np.append(signs, np.uint32(0))[edge], _in_steps(signs, tables.site.size, spec.backend)
        )
        return cls(tables, weights, spec)

    @property
    def lanes(self) -> int:
        return round_up(self.spec.rungs, 8)

    def pad_rungs(self, array: Any) -> Any:
        spare = self.lanes - self.spec.rungs
        return namespace(array).pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)])

    def pack(self, spins: States) -> Storage:
        words = namespace(spins).pad(self.pad_rungs(to_words(spins < 0).T), ((0, 1), (0, 0)))
        return words[self.tables.site].ravel()

    def states_at(self, storage: Storage, rung: Array) -> States:
        return to_spins(self.read(storage, rung), BIT[: self.spec.chains, None, None])

    def signs(self, storage: Storage) -> jax.Array:
        return rows(storage.reshape(-1, self.lanes), self.tables.slot)

    def pair_signs(self, flat: jax.Array) -> jax.Array:
        return stage(lambda: flat ^ (flat >> 1))

    def count_signs(self, terms: Sequence[Term], paired: bool) -> jax.Array:
        """Add in nibbles, eight chains to a word, and then give each chain a word."""
        words = [stage(term).ravel() for term in terms]
        first = BIT[: 4 : 1 + paired, None]
        nibbles = stage(lambda: total((word >> first) & np.uint32(0x11111111) for word in words))
        counts = stage(lambda: ((nibbles >> BIT[::4, None, None]) & 15).astype(jnp.int32))
        return counts.reshape(-1, nibbles.shape[1])

    def counts_by_replica(self, counts: jax.Array, paired: bool) -> jax.Array:
        return counts[..., : self.spec.rungs].swapaxes(0, 1)

    def mask_lanes(self, mask: jax.Array) -> jax.Array:
        return self.pad_rungs(to_words(mask))

    def choose(self, mask: jax.Array, taken: jax.Array, kept: jax.Array) -> jax.Array:
        return select(mask, taken, kept)

    def rates(self, beta: jax.Array) -> jax.Array:
        """Return (degree, digit, broken bonds, lane): each digit as a mask, then the rest."""
        count = np.arange(self.tables.neighbour.shape[1] + 1, dtype=np.float32)
        aligned = count[:, None, None] - 2 * count[:, None]
        chance = flip_probability(self.spec.update, aligned * self.pad_rungs(beta[0]))
        if self.spec.shares_bits:
            return (jnp.minimum(chance, 1) * 2.0**31).astype(jnp.uint32)[:, None]
        scaled = jnp.minimum(chance, 1) * 2**_DIGITS
        head = jnp.minimum(jnp.floor(scaled), 2**_DIGITS - 1)
        shift = np.arange(_DIGITS, dtype=np.uint32)[::-1, None, None]
        digits = -((head.astype(jnp.uint32)[:, None] >> shift) & 1)
        rest = ((scaled - head) * 2.0**31).astype(jnp.uint32)
        return jnp.concatenate([digits, rest[:, None]], axis=1)

    def sweep(self, old: jax.Array, rates: jax.Array, draw: Draw) -> Swept:
        tables = self.tables
        # Each draw for a word takes the seed of another of its 32 replicas.
        first, second = stage(
            lambda: [self.pad_rungs(s[: _DIGITS + _TIE_ROUNDS]) for s in draw.seeds]
        )

        flat_rates, size = rates.ravel(), rates.size // len(rates)

        def update(block: jax.Array, storage: jax.Array) -> jax.Array:
            thresholds = stage(lambda: part(flat_rates, row(tables.degree, block), size))
            thresholds = thresholds.reshape(rates.shape[1:])

            @staged
            def decide() -> jax.Array:
                spins = row(storage.reshape(len(tables.site), -1, self.lanes), block)
                broken = [
                    spins
                    ^ rows(storage.reshape(-1, self.lanes), entry(tables.neighbour, block, k))
                    ^ entry(self.weights.neighbour, block, k)[:, None]
                    for k in range(tables.neighbour.shape[1])
                ]
                code = row(tables.code, block)[:, None]
                draws = self._draws((first, second), code)
                flip = self._accepted(binary_sum(broken), thresholds, draws)
                return jnp.where(code != 0, spins ^ flip, spins)

            return set_part(storage, block, decide())

        new = loop(1, len(tables.site), update, old)
        return Swept(new, *self._measure(old, new))

    def _draws(self, seeds: Seeds, code: Array) -> Callable[[int], jax.Array]:
        first, second = seeds
        if self.spec.rng == "threefry" and not self.spec.shares_bits:
            # All at once, since each call of Threefry is a loop that is slow to compile.
            return random_bits("threefry", (first[:, None], second[:, None]), code).__getitem__
        return lambda n: random_bits(self.spec.rng, (first[n], second[n]), code)

    @staticmethod
    def _accepted(
        count: list[jax.Array],
        thresholds: jax.Array,
        draw: Callable[[int], jax.Array],
    ) -> jax.Array:
        levels = range(thresholds.shape[1])
        rests = [thresholds[-1, n] for n in levels]

        def below_rest(bits: jax.Array) -> jax.Array:
            return look_up(count, [jnp.where(bits >> 1 < r, _ONES, np.uint32(0)) for r in rests])

        if len(thresholds) == 1:
            return below_rest(draw(0))
        accepted, tied = jnp.uint32(0), jnp.uint32(_ONES)
        for digit in range(_DIGITS):
            # A random word says where the chain's digit differs from the threshold's.
            differs = draw(digit)
            accepted |= tied & differs & look_up(count, [thresholds[digit, n] for n in levels])
            tied &= ~differs
        for turn in range(_TIE_ROUNDS):
            chosen = tied & -tied if turn < _TIE_ROUNDS - 1 else tied
            accepted |= chosen & below_rest(draw(_DIGITS + turn))
            tied ^= chosen
        return accepted

    def _measure(self, old: jax.Array, new: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the energies and flip counts, without unpacking any word."""
        ends = self.tables.ends
        width = ends.shape[-1] * self.lanes
        changed = stage(lambda: old ^ new)
        spare = jnp.zeros(len(ends) * width - len(old), jnp.uint32)
        changed = stage(lambda: jnp.concatenate([changed, spare]))

        def add_step(step: jax.Array, counts: jax.Array) -> jax.Array:
            def broken(k: int) -> jax.Array:
                spins = new.reshape(-1, self.lanes)
                first, second = (rows(spins, entry(ends, step, k, end)) for end in (0, 1))
                return first ^ second ^ entry(self.weights.bond, step, k)[:, None]

            # Each digit reads the spins again: one bond alone is too cheap a loop to be vectorised.
            def digit(place: int) -> jax.Array:
                return stage(lambda: binary_sum([broken(k) for k in range(3)])[place]).ravel()

            lists = [digit(0), digit(1), stage(lambda: part(changed, step, width))]
            found = count_bits(lists, self.lanes)
            return stage(lambda: counts + found)

        counts = loop(0, len(ends), add_step, jnp.zeros(CHAINS * 3 * self.lanes, jnp.uint32))
        counts = counts.reshape(CHAINS, 3, self.lanes)[: self.spec.chains, :, : self.spec.rungs]
        counts = counts.astype(jnp.int32)
        energy = 2 * (counts[:, 0] + 2 * counts[:, 1]) - self.tables.bonds
        return energy.astype(jnp.float32), counts[:, 2].astype(jnp.float32)
