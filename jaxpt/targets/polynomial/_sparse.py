"""Any polynomial or formula: colour by colour, with replicas along the vector."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, Seeds, States, Storage, Tree
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._lanes import SpinKernel, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import entry, loop, row, rows, set_part, stage, staged
from jaxpt.kernels._wide import Wide, add_up, stored
from jaxpt.problems._products import FACTORS
from jaxpt.targets.polynomial._layout import (
    LONGEST_LISTED,
    ROWS,
    Plan,
    lay_out,
    slopes,
    stored_rows,
)
from jaxpt.targets.polynomial._levels import Levels

# Ranks a replica that breaks hard terms above all that do not.
_BROKEN = 2.0**100
# LLVM makes a shorter loop over bytes scalar.
_FEWEST_BYTES = 64


class Tables(NamedTuple):
    """Storage is in the order of the sites, so that instances may differ in their colours."""

    slot: Array  # (site,)
    forms: Array  # (form, 2): a factor's values where its spin is down and up


class Weights(NamedTuple):
    plan: Plan
    code: Array  # (block, row)
    usual_penalty: Array  # (1,)


def slots(job: Job[Levels]) -> np.ndarray:
    """Spare sites let similar sizes share a program, but would be measured with the others."""
    is_observed = job.options.measure or {*job.options.record} & {"magnetisation", "overlap"}
    return np.arange(job.sites if is_observed else stored_rows(job.sites) - ROWS, dtype=np.int32)


def codes(site: np.ndarray, sites: int) -> np.ndarray:
    return site_codes(np.where(site < sites, site, -1))


def set_rows(flat: jax.Array, index: jax.Array, values: jax.Array, spec: Spec) -> jax.Array:
    """Overwrite parts as long as the rows of `values`."""
    if not spec.backend.is_native:
        place = index[:, None] * values.shape[1]
        along = jax.lax.ScatterDimensionNumbers((1,), (), (0,))
        return jax.lax.scatter(flat, place, stored(values), along, mode="promise_in_bounds")
    for k in range(len(values)):
        flat = stage(functools.partial(_set_row, flat, index, values, k))
    return flat


def _set_row(flat: jax.Array, index: jax.Array, values: jax.Array, k: int) -> jax.Array:
    start = [index[k] * values.shape[1]]
    return jax.lax.dynamic_update_slice(flat, values[k], start, allow_negative_indices=False)


@kernel_class
class Sparse(SpinKernel):
    """Spins are int8. The last row says about how many hard terms a replica breaks."""

    name = "sparse"
    bytes_per_spin, fewest_fast_lanes = 2, 128
    block_rows = ROWS

    @classmethod
    def accepts(cls, job: Job[Levels]) -> bool:
        return job.backend.is_native

    @classmethod
    def busy_chains(cls, job: Job[Levels]) -> int:
        return max(super().busy_chains(job), _FEWEST_BYTES // job.rungs)

    @classmethod
    def memory(cls, job: Job[Levels]) -> float:
        literals = sum(len(one.site) for one in job.terms.products)
        long = max(one.lengths[one.lengths > LONGEST_LISTED].sum() for one in job.terms.products)
        at_once = min(job.replicas, job.workers * job.backend.widest_tile(cls.cached_lanes(job)))
        return super().memory(job) + 128 * literals + 4 * long * at_once

    @classmethod
    def build(cls, job: Job[Levels], instances: np.ndarray, spec: Spec) -> Self:
        batch, i = job.terms.products, instances[0]
        plan, weights = lay_out(batch, spec.backend.is_native)[i], job.terms.weights(i)
        by_factor = weights[batch[i].term] * slopes(batch[i])
        plan = plan._replace(
            link_weights=np.append(by_factor, 0).astype(np.float32)[plan.link_weights],
            term_weights=np.append(weights, 0).astype(np.float32)[plan.term_weights],
            ones=np.ones(len(plan.ones), np.int8),
        )
        usual = np.array([np.median(job.terms.penalty[i]) if batch[i].hard else 1], np.float32)
        tables = Tables(slots(job), FACTORS[job.terms.forms][:, ::2])
        return cls(tables, Weights(plan, codes(plan.site, job.sites), usual), spec)

    def pack(self, spins: States) -> Storage:
        spare = stored_rows(self.sites) - self.sites
        by_site = self.to_lanes(spins).T
        return namespace(spins).pad(by_site, ((0, spare), (0, 0)), constant_values=1).ravel()

    def ranking_energy(self, storage: Storage, energy: ByRung) -> ByRung:
        broken = self.from_lanes(storage[-self.lanes :])
        return jnp.where(broken > 0, _BROKEN * broken, energy)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        seeds, ones = self.seed_lanes(draw.seeds), self.weights.plan.ones
        factors = stage(lambda: self._in_forms(storage.reshape(-1, self.lanes))).ravel()
        others = stage(lambda: jnp.broadcast_to(ones[:, None], (len(ones), self.lanes))).ravel()
        work, flips = self._visit(stage(lambda: jnp.concatenate([factors, others])), beta, seeds)
        soft, hard = self._energies(work)

        @staged
        def spins() -> jax.Array:
            first = work[: len(factors)].reshape(-1, len(self.tables.forms), self.lanes)[:, 0]
            return jnp.where(first > 0, np.int8(1), np.int8(-1))

        @staged
        def broken() -> jax.Array:
            count = jnp.clip(jnp.rint(self.to_lanes(hard) / self.weights.usual_penalty), 1, 127)
            return jnp.where(self.to_lanes(hard) > 0, count, 0).astype(jnp.int8)

        new = set_part(spins().ravel(), len(storage) // self.lanes - 1, broken())
        return Swept(new, soft + hard, flips)

    def _visit(self, work: jax.Array, beta: jax.Array, seeds: Seeds) -> tuple[jax.Array, ByRung]:
        plan = self.weights.plan
        zeros = jnp.zeros((1, self.lanes), jnp.float32)

        def update(block: jax.Array, carry: Tree) -> Tree:
            work, flips = carry

            def span(table: int) -> tuple[jax.Array, jax.Array]:
                return entry(plan.spans, block, table, 0), entry(plan.spans, block, table, 1)

            work = loop(*span(0), self._set_partials, work)
            add = functools.partial(self._add, work, plan.links, plan.link_weights)
            return self._flip(work, flips, block, loop(*span(1), add, zeros), beta, seeds)

        start = work, jnp.zeros(zeros.size, jnp.int32)
        work, flips = loop(0, plan.counts[0], update, start)
        return work, self.from_lanes(flips)

    def _energies(self, work: jax.Array) -> tuple[ByRung, ByRung]:
        plan, zeros = self.weights.plan, jnp.zeros((1, self.lanes), jnp.float32)
        add = functools.partial(self._add, work, plan.terms, plan.term_weights)
        _, soft_end, hard_end = plan.counts
        soft, hard = loop(1, soft_end, add, zeros), loop(soft_end, hard_end, add, zeros)
        return self.from_lanes(soft.ravel()), self.from_lanes(hard.ravel())

    def _add(
        self, work: jax.Array, table: Array, weights: Array, step: jax.Array, sums: jax.Array
    ) -> jax.Array:
        """Add one step of weighted products to `sums` (row, lane)."""
        width, is_narrow = table.shape[1], self.lanes < _FEWEST_BYTES
        if not is_narrow:  # stored as bytes, they take a quarter of the instructions
            products = stage(lambda: self._products(work, row(table, step).swapaxes(0, 1)))

        def term(k: int) -> jax.Array:
            if is_narrow:
                each = (self._rows(work, entry(table, step, k, i)) for i in range(table.shape[2]))
                product = functools.reduce(jnp.multiply, (x.astype(jnp.int32) for x in each))
            else:
                product = products.reshape(width, *sums.shape)[k]
            return entry(weights, step, k)[:, None] * product.astype(jnp.float32)

        return stage(lambda: sums + total(map(term, range(width))))

    def _rows(self, work: jax.Array, index: jax.Array) -> jax.Array:
        return rows(work.reshape(-1, self.lanes), index.astype(jnp.uint32))

    def _products(self, work: jax.Array, table: jax.Array) -> jax.Array:
        """Return (product, lane) for a `table` (factor, ...) of rows."""
        factors = [self._rows(work, index.ravel()) for index in table]
        if len(self.tables.forms) == 1:  # only spins
            return functools.reduce(jnp.bitwise_xor, factors) | 1
        are_bits = len(self.tables.forms) == 2
        return functools.reduce(jnp.bitwise_and if are_bits else jnp.multiply, factors)

    def _set_partials(self, step: jax.Array, work: jax.Array) -> jax.Array:
        partials = self.weights.plan.partials
        products = stage(lambda: self._products(work, row(partials, step)[1:]))
        return set_rows(work, entry(partials, step, 0), products, self.spec)

    def _flip(
        self,
        work: jax.Array,
        flips: jax.Array,
        block: jax.Array,
        field: jax.Array,
        beta: jax.Array,
        seeds: Seeds,
    ) -> tuple[jax.Array, jax.Array]:
        """`field` is half of what the energy gains when a spin turns up."""
        site, forms = row(self.weights.plan.site, block), len(self.tables.forms)
        old = stage(lambda: self._rows(work, site * forms))

        @staged
        def decide() -> jax.Array:
            code = row(self.weights.code, block)[:, None]
            flip = is_flipped(self.spec, jnp.where(old > 0, -field, field), beta, seeds, code)
            return flip.astype(jnp.int8)

        flip = decide()
        new = stage(lambda: self._in_forms((old > 0) != (flip > 0))).reshape(len(site), -1)
        return set_rows(work, site, new, self.spec), stage(lambda: flips + flip.ravel())

    def _in_forms(self, spins: jax.Array) -> jax.Array:
        """Return (row, form, lane)."""
        return jnp.where(spins[:, None] > 0, self.tables.forms[:, 1:], self.tables.forms[:, :1])


@kernel_class
class WideSparse(Wide, Sparse):
    """On an accelerator: wide blocks in the same order of colours, and one loop of fixed length."""

    @classmethod
    def accepts(cls, job: Job[Levels]) -> bool:
        return not job.backend.is_native

    def _visit(self, work: jax.Array, beta: jax.Array, seeds: Seeds) -> tuple[jax.Array, ByRung]:
        plan, seeds = self.weights.plan, jax.tree.map(stored, seeds)

        def turn(number: jax.Array, carry: Tree) -> Tree:
            (work, flips, field), (partials, links, block) = carry, row(plan.turns, number)
            if len(plan.partials) > 1:
                work = self._set_partials(partials, work)
            field = stored(self._add(work, plan.links, plan.link_weights, links, field))
            return *self._flip(work, flips, block, field, beta, seeds), jnp.where(block, 0, field)

        field = jnp.zeros((plan.site.shape[1], self.lanes), jnp.float32)
        start = work, jnp.zeros(field.size, jnp.int32), field
        work, flips, _ = loop(0, len(plan.turns), turn, start)
        return work, self.from_lanes(flips.reshape(field.shape).sum(0, dtype=jnp.int32))

    def _energies(self, work: jax.Array) -> tuple[ByRung, ByRung]:
        plan = self.weights.plan
        products = self._products(work, jnp.moveaxis(plan.terms, 2, 0))
        terms = plan.term_weights.reshape(-1, 1) * products
        step = jax.lax.iota(jnp.int32, len(terms))[:, None] // plan.term_weights[0].size

        def between(first: Tree, last: Tree) -> ByRung:
            own = jnp.where((step >= first) & (step < last), terms, 0)
            return self.from_lanes(add_up(own))

        return between(1, plan.counts[1]), between(*plan.counts[1:])
