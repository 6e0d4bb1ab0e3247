"""Parities with weights of ±1: 32 runs to a word, as for ±J bonds, whose decisions it shares."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, States, Storage
from jaxpt.kernels._backend import Backend, round_up
from jaxpt.kernels._base import Draw, Job, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._bitslice import COUNTED_ROWS, binary_sum, count_bits, to_words
from jaxpt.kernels._colouring import cut_into_blocks
from jaxpt.kernels._native import entry, loop, part, row, rows, stage, staged
from jaxpt.kernels._neighbours import tabulate
from jaxpt.kernels._tiling import cut
from jaxpt.problems._products import Products
from jaxpt.targets.ising import _packed as bonds
from jaxpt.targets.polynomial import _layout
from jaxpt.targets.polynomial._levels import Levels
from jaxpt.targets.polynomial._sparse import codes, set_rows, slots

_MOST_TERMS, _MOST_FACTORS, _NARROW = 12, 6, 8


class Tables(NamedTuple):
    slot: Array  # (site,): storage is in the order of the sites, and its last row stays zero
    neighbour: Array  # (1, term of a site): its shape says how many rates there are


class Weights(NamedTuple):
    site: Array  # (block, row)
    code: Array  # (block, row)
    degree: Array  # (block,)
    others: Array  # (block, term, factor, row). A missing term has the site itself
    sign: Array  # (block, term, row): set where the weight is positive. On the host, which term
    members: Array  # (step, 3, factor, row): the terms, in threes
    member_sign: Array  # (step, 3, row)
    counts: Array  # the blocks and the terms in use


@functools.lru_cache(maxsize=4)
def _lay_out(batch: tuple[Products, ...], backend: Backend) -> list[Weights]:
    degrees, stored = list(map(_layout.degrees, batch)), _layout.stored_rows(batch[0].sites)
    groups = [
        _layout.colour(x) * (_MOST_TERMS + 1) + d for x, d in zip(batch, degrees, strict=True)
    ]
    size = min(backend.block_rows(group, _NARROW) for group in groups)
    factors, most = max(2, *(x.lengths.max() for x in batch)), np.max(degrees)
    length = round_up(max(stored, *(-(-x.soft // 3) for x in batch)), COUNTED_ROWS)

    def one(products: Products, group: np.ndarray, degree: np.ndarray) -> Weights:
        site, slot = cut_into_blocks(group, size)
        site, table = site % stored, _layout.factor_table(products, products.site, factors, -1)
        numbered = np.arange(len(products.site)), -1
        (link,) = tabulate((len(site), most, size), *np.divmod(slot[products.site], size), numbered)
        others = _layout.without_own(products, table)[link].swapaxes(2, 3) % stored
        others[:, :, 0] = np.where(link < 0, site[:, None], others[:, :, 0])
        terms = np.flatnonzero(products.lengths)
        listed = np.pad(terms, (0, 3 * length - len(terms)), constant_values=-1)
        listed = listed.reshape(backend.steps(length // COUNTED_ROWS), 3, -1)
        return Weights(
            site.astype(np.int32),
            codes(site, products.sites),
            np.pad(degree, (0, stored - len(degree)))[site[:, 0]].astype(np.int32),
            others.astype(np.uint32),
            np.append(products.term, -1)[link],
            (table[listed].swapaxes(2, 3) % stored).astype(np.uint32),
            listed,
            np.array([len(site), len(terms)], np.int32),
        )

    least = [stored // 2] * 5 + [0] * 3 if backend.is_native else None
    return _layout.padded_alike(list(map(one, batch, groups, degrees)), least)


@kernel_class
class Packed(bonds.Packed):
    """A tile has one instance. A term is *broken* where its value is +1."""

    needs = (
        f"products of at most {_MOST_FACTORS} spins with coefficients of one size, at most "
        f"{_MOST_TERMS} of them to a site, and no constraints"
    )
    block_rows = _layout.ROWS

    @classmethod
    def accepts(cls, job: Job) -> bool:
        return job.terms.are_parities and all(
            0 < _layout.degrees(one).max() <= _MOST_TERMS and one.lengths.max() <= _MOST_FACTORS
            for one in job.terms.products
        )

    @classmethod
    def tiling(cls, job: Job) -> Tiling:
        return Tiling(cut(job.instances, job.runs, bonds.CHAINS))

    @classmethod
    def build(cls, job: Job, instances: np.ndarray, spec: Spec) -> Self:
        terms: Levels = job.terms
        plan = _lay_out(terms.products, spec.backend)[instances[0]]
        signs = -np.append(terms.soft[instances[0]] > 0, False).astype(np.uint32)
        weights = plan._replace(sign=signs[plan.sign], member_sign=signs[plan.member_sign])
        return cls(Tables(slots(job), np.zeros((1, plan.others.shape[1]), np.int32)), weights, spec)

    def pack(self, spins: States) -> Storage:
        spare = _layout.stored_rows(self.sites) - self.sites
        words = self.pad_rungs(to_words(spins < 0).T)
        return namespace(spins).pad(words, ((0, spare), (0, 0))).ravel()

    def sweep(self, old: jax.Array, rates: jax.Array, draw: Draw) -> Swept:
        plan, flat_rates, size = self.weights, rates.ravel(), rates.size // len(rates)
        first, second = stage(lambda: [self.pad_rungs(seed) for seed in draw.seeds])

        def update(block: jax.Array, storage: jax.Array) -> jax.Array:
            thresholds = stage(lambda: part(flat_rates, row(plan.degree, block), size))
            thresholds = thresholds.reshape(rates.shape[1:])

            @staged
            def decide() -> jax.Array:
                own = row(plan.site, block).astype(jnp.uint32)
                spins = rows(storage.reshape(-1, self.lanes), own)
                broken = [
                    spins ^ self._parity(storage, plan.others, plan.sign, block, k)
                    for k in range(plan.others.shape[1])
                ]
                code = row(plan.code, block)[:, None]
                draws = self._draws((first, second), code)
                flip = self._accepted(binary_sum(broken), thresholds, draws)
                return jnp.where(code != 0, spins ^ flip, spins)

            return set_rows(storage, row(plan.site, block), decide(), self.spec)

        blocks = plan.counts[0] if self.spec.backend.is_native else len(plan.site)
        new = loop(1, blocks, update, old)
        return Swept(new, *self._measure(old, new))

    def _parity(
        self, storage: jax.Array, sites: Array, signs: Array, step: jax.Array, k: int
    ) -> jax.Array:
        spins = storage.reshape(-1, self.lanes)
        each = (rows(spins, entry(sites, step, k, i)) for i in range(sites.shape[2]))
        return functools.reduce(jnp.bitwise_xor, each) ^ entry(signs, step, k)[:, None]

    def _measure(self, old: jax.Array, new: jax.Array) -> tuple[jax.Array, jax.Array]:
        plan = self.weights
        steps, width = len(plan.members), plan.members.shape[-1] * self.lanes
        changed = stage(lambda: old ^ new)
        spare = jnp.zeros(steps * width - len(old), jnp.uint32)
        changed = stage(lambda: jnp.concatenate([changed, spare]))

        def add_step(step: jax.Array, counts: jax.Array) -> jax.Array:
            broken = functools.partial(self._parity, new, plan.members, plan.member_sign, step)

            def digit(place: int) -> jax.Array:
                return stage(lambda: binary_sum([broken(k) for k in range(3)])[place]).ravel()

            lists = [digit(0), digit(1), stage(lambda: part(changed, step, width))]
            found = count_bits(lists, self.lanes)
            return stage(lambda: counts + found)

        counts = loop(0, steps, add_step, jnp.zeros(bonds.CHAINS * 3 * self.lanes, jnp.uint32))
        counts = counts.reshape(-1, 3, self.lanes)[..., : self.spec.rungs].astype(jnp.int32)
        energy = 2 * (counts[:, 0] + 2 * counts[:, 1]) - plan.counts[1]
        return energy.astype(jnp.float32), counts[:, 2].astype(jnp.float32)
