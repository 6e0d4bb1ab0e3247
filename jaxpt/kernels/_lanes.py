"""The layout that the spin kernels share."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, Seeds, States, Storage
from jaxpt.kernels._base import Job, Kernel, Tiling
from jaxpt.kernels._native import entry, loop, rows, stage, staged
from jaxpt.kernels._tiling import lane_tiles, lanes_for

_CACHE_BYTES = 2**19
_FEWEST_LANES, MOST_LANES = 128, 256
# Terms are counted this many at a time, which a nibble can hold.
_TERMS_PER_STEP = 8

# An array (group, lane), left for its user to compute in the stage that suits.
Term = Callable[[], jax.Array]


class SpinKernel(Kernel):
    """Offers each spin one flip, and sums the energy afresh so that it cannot drift.

    Storage is a flat array in the order (block, row, lane). A row is a site, or a word of
    sites, and a lane is a replica, or a word of replicas. Lanes come last so that every
    operation is a vector operation, and they stay in rung order: an exchange moves the spins,
    not the temperatures. `tables` holds each site's `slot`, and each slot's `code` (block, row).
    """

    bytes_per_spin: ClassVar[float]
    # A tile runs until its last chain has hit, so a target calls for the narrowest that is fast.
    fewest_fast_lanes: ClassVar[int]

    @classmethod
    def memory(cls, job: Job) -> float:
        return job.replicas * job.sites * (1 + 2 * cls.bytes_per_spin)

    @classmethod
    def tiling(cls, job: Job) -> Tiling:
        return lane_tiles(job, cls.fewest_fast_lanes if job.stops_early else cls.cached_lanes(job))

    @classmethod
    def cached_lanes(cls, job: Job) -> int:
        fitting = _CACHE_BYTES / (job.sites * cls.bytes_per_spin)
        return int(np.clip(fitting, _FEWEST_LANES, MOST_LANES))

    def rates(self, beta: ByRung) -> jax.Array:
        return self.to_lanes(beta)

    def states_at(self, storage: Storage, rung: Array) -> States:
        lane = np.arange(self.spec.chains, dtype=np.int32)[:, None] * self.spec.rungs + rung
        return self.read(storage, lane).astype(np.int8)

    def take(self, mask: ByRung, source: Storage, distance: int, kept: Storage) -> Storage:
        width = self.block_rows * self.lanes
        edge = jnp.zeros(abs(distance), source.dtype)
        padded = stage(lambda: jnp.concatenate([edge, source, edge]))
        lanes = stage(lambda: self.mask_lanes(mask))
        wide = stage(lambda: jnp.broadcast_to(lanes, (self.block_rows, self.lanes))).ravel()

        @staged
        def merge() -> jax.Array:
            taken = padded[len(edge) + distance :][: len(source)]
            return self.choose(wide, taken.reshape(-1, width), kept.reshape(-1, width))

        return merge().ravel()

    def holding(self, is_held: Array) -> Self:
        # A slot whose code is zero is padding, and never flips.
        code, slot = jnp.ravel(self.tables.code), self.tables.slot
        code = code.at[slot].set(jnp.where(is_held, 0, code[slot])).reshape(self.tables.code.shape)
        return dataclasses.replace(self, tables=self.tables._replace(code=code))

    def count_negative(self, storage: Storage, terms: np.ndarray, paired: bool) -> jax.Array:
        signs = stage(lambda: self.signs(storage)).ravel()
        if paired:
            signs = self.pair_signs(signs)
        signs = stage(lambda: jnp.concatenate([signs, jnp.zeros(self.lanes, signs.dtype)]))
        groups, _, factors = terms.shape
        spare = -terms.shape[1] % _TERMS_PER_STEP
        table = np.pad(terms, ((0, 0), (0, spare), (0, 0)), constant_values=-1)
        table = table % (self.sites + 1)
        table = table.transpose(1, 2, 0).reshape(-1, _TERMS_PER_STEP, factors, groups)

        def count(step: jax.Array) -> jax.Array:
            def product(k: int) -> jax.Array:
                by_site, sites = signs.reshape(-1, self.lanes), jnp.asarray(table, jnp.uint32)
                each = (rows(by_site, entry(sites, step, k, i)) for i in range(factors))
                return functools.reduce(jnp.bitwise_xor, each)

            products = [functools.partial(product, k) for k in range(_TERMS_PER_STEP)]
            return self.count_signs(products, paired)

        def add(step: jax.Array, counts: jax.Array) -> jax.Array:
            found = count(step)
            return stage(lambda: counts + found)

        zeros = jnp.zeros(jax.eval_shape(count, np.int32(0)).shape, jnp.int32)
        counts = loop(0, len(table), add, zeros).reshape(-1, groups, self.lanes)
        return self.counts_by_replica(counts, paired)

    def signs(self, storage: Storage) -> jax.Array:
        """Return (site, lane), with a bit set for each negative spin."""
        return (rows(storage.reshape(-1, self.lanes), self.tables.slot) < 0).astype(jnp.int8)

    def pair_signs(self, flat: jax.Array) -> jax.Array:
        """Multiply each chain's spins by the next chain's."""
        padded = stage(lambda: jnp.concatenate([flat, jnp.zeros(self.spec.rungs, flat.dtype)]))
        return stage(lambda: flat ^ padded[self.spec.rungs :])

    def count_signs(self, terms: Sequence[Term], paired: bool) -> jax.Array:
        """Count the set bits of the terms, as (chain in a lane, group × lane)."""
        return stage(lambda: total(term() for term in terms)).reshape(1, -1)

    def counts_by_replica(self, counts: jax.Array, paired: bool) -> jax.Array:
        chains, rungs = self.spec.chains, self.spec.rungs
        return counts[0, :, : chains * rungs].reshape(-1, chains, rungs)[:, :: 1 + paired]

    def mask_lanes(self, mask: ByRung) -> jax.Array:
        return self.to_lanes(mask.astype(jnp.int8))

    def choose(self, mask: jax.Array, taken: jax.Array, kept: jax.Array) -> jax.Array:
        return jnp.where(mask != 0, taken, kept)

    @property
    def sites(self) -> int:
        return len(self.tables.slot)

    @property
    def lanes(self) -> int:
        return lanes_for(self.spec.chains * self.spec.rungs)

    @property
    def block_rows(self) -> int:
        return self.tables.code.shape[1]

    def read(self, storage: Storage, lane: Array) -> Array:
        """Return what each site holds in these lanes, with the site as the last axis."""
        return self.read_rows(storage, self.tables.slot, lane)

    def read_rows(self, storage: Storage, row: Array, lane: Array) -> Array:
        if namespace(storage, row, lane) is np:
            return storage.reshape(-1, self.lanes)[row, lane[..., None]]
        lane = stage(lambda: jnp.ravel(lane))
        found = stage(lambda: rows(jnp.asarray(storage), row * self.lanes + lane[:, None]))
        return found.reshape(self.spec.chains, -1, len(row))

    def to_lanes(self, per_replica: Array) -> jax.Array:
        xp = namespace(per_replica)
        flat = per_replica.reshape(-1, *per_replica.shape[2:])
        return xp.concatenate(
            [flat, xp.zeros((self.lanes - len(flat), *flat.shape[1:]), flat.dtype)]
        )

    def from_lanes(self, accumulator: jax.Array) -> ByRung:
        """Sum a flat (row × lane) accumulator into float32."""
        chains, rungs = self.spec.chains, self.spec.rungs
        total = _add_rows(accumulator, self.lanes)
        return total[: chains * rungs].reshape(chains, rungs).astype(jnp.float32)

    @staged
    def seed_lanes(self, seeds: Seeds) -> Seeds:
        return self.to_lanes(seeds[0]), self.to_lanes(seeds[1])


def take_lanes(mask: ByRung, source: Array, distance: int, kept: Array) -> jax.Array:
    """`Kernel.take` for a few flat rows, with no lane to spare."""
    taken = stage(lambda: jnp.roll(source, -distance)).reshape(-1, mask.size)
    return stage(lambda: jnp.where(mask.ravel(), taken, kept.reshape(taken.shape))).ravel()


@staged
def _add_rows(flat: jax.Array, lanes: int) -> jax.Array:
    """Sum in a fixed order, so that rounding never depends on the tile."""
    array = flat.reshape(-1, lanes)
    while len(array) > 1:
        half = len(array) // 2
        array = array[:half] + array[half:]
    return array[0]


def total(terms: Iterable[jax.Array]) -> jax.Array:
    """Add arrays from left to right, with no zero in front."""
    return functools.reduce(lambda left, right: left + right, terms)
