"""What every kernel provides, and the layout that most of them share."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt.kernels._acceptance import flip_probability
from jaxpt.kernels._bits import Seeds, random_bits, uniform
from jaxpt.kernels._native import stage
from jaxpt.problems._graph import Graph


class Spec(NamedTuple):
    """All that is fixed at compilation. A chain is one run of one instance: a whole ladder."""

    chains: int
    rungs: int
    serial: bool  # shape the loops for a CPU core, not for an accelerator
    update: str = "metropolis"
    rng: str = "mixer"
    shared: bool = False  # the chains are different instances, and share random numbers


def round_up(value: Any, multiple: Any) -> Any:
    return -(-value // multiple) * multiple


def lanes_for(replicas: Any) -> Any:
    """Pad to whole vectors, and to two at least: LLVM does not vectorise a loop over one."""
    return max(32, round_up(replicas, 16))


def add_rows(array: jax.Array) -> jax.Array:
    """Sum over the first axis in a fixed order, so that rounding never depends on the tile."""
    while len(array) > 1:
        half = len(array) // 2
        array = array[:half] + array[half:]
    return array[0]


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """Sweeps one tile: `spec.chains` ladders of `spec.rungs` replicas.

    Storage is a flat array in the order (block, row, lane). A row is a site, or a word of
    sites, and a lane is a replica, or a word of replicas. Lanes come last so that every
    operation is a vector operation, and they stay in rung order: an exchange moves the spins,
    not the temperatures. Packing and unpacking also work on the host, in NumPy.
    """

    tables: Any  # arrays that depend on the graph alone, among them `slot` and `code`
    weights: Any  # arrays that depend on the couplings
    spec: Spec = dataclasses.field(metadata={"static": True})

    @classmethod
    @abc.abstractmethod
    def build(cls, graph: Graph, couplings: Any, fields: Any, spec: Spec) -> Self:
        """Lay out a problem. `fields` is None if there are none."""

    @abc.abstractmethod
    def pack(self, spins: Any) -> Any:
        """Return the storage for int8 spins of shape (chain, rung, site)."""

    @abc.abstractmethod
    def sweep(
        self, storage: jax.Array, rates: jax.Array, seeds: Seeds, /
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Offer each spin one flip. Return the storage, energies and flip counts.

        Energies are summed afresh from the new spins, so they cannot drift.
        """

    def rates(self, beta: jax.Array) -> jax.Array:
        """Return what `sweep` needs to know of the inverse temperatures (chain, rung)."""
        return self.to_lanes(beta)

    def spins_at(self, storage: Any, rung: Any) -> Any:
        """Return int8 spins (chain, k, site) from the rungs (chain, k)."""
        lane = np.arange(self.spec.chains, dtype=np.int32)[:, None] * self.spec.rungs + rung
        return self.read(storage, lane).astype(np.int8)

    def unpack(self, storage: Any) -> Any:
        rung = np.arange(self.spec.rungs, dtype=np.int32)
        return self.spins_at(storage, np.tile(rung, (self.spec.chains, 1)))

    def take(self, mask: jax.Array, source: jax.Array, distance: int, kept: jax.Array) -> jax.Array:
        """Return `kept`, but where `mask` (chain, rung) holds, `source` `distance` lanes on."""
        serial, width = self.spec.serial, self.block_rows * self.lanes
        edge = jnp.zeros(abs(distance), source.dtype)
        padded = stage(serial, lambda: jnp.concatenate([edge, source, edge]))
        lanes = stage(serial, lambda: self.mask_lanes(mask))
        wide = stage(serial, lambda: jnp.broadcast_to(lanes, (self.block_rows, self.lanes))).ravel()

        def merge() -> jax.Array:
            taken = padded[len(edge) + distance :][: len(source)]
            return self.choose(wide, taken.reshape(-1, width), kept.reshape(-1, width))

        return stage(serial, merge).ravel()

    def mask_lanes(self, mask: jax.Array) -> jax.Array:
        return self.to_lanes(mask.astype(jnp.int8))

    def choose(self, mask: jax.Array, taken: jax.Array, kept: jax.Array) -> jax.Array:
        return jnp.where(mask != 0, taken, kept)

    @property
    def lanes(self) -> int:
        return lanes_for(self.spec.chains * self.spec.rungs)

    @property
    def block_rows(self) -> int:
        return self.tables.code.shape[1]

    def read(self, storage: Any, lane: Any) -> Any:
        """Return what each site holds in these lanes, with the site as the last axis."""
        return storage.reshape(-1, self.lanes)[self.tables.slot, lane[..., None]]

    def to_lanes(self, per_replica: Any) -> Any:
        xp = namespace(per_replica)
        flat = per_replica.reshape(-1, *per_replica.shape[2:])
        return xp.concatenate(
            [flat, xp.zeros((self.lanes - len(flat), *flat.shape[1:]), flat.dtype)]
        )

    def from_lanes(self, accumulator: jax.Array) -> jax.Array:
        """Sum a flat (row × lane) accumulator into float32 (chain, rung)."""
        chains, rungs = self.spec.chains, self.spec.rungs
        total = stage(self.spec.serial, lambda: add_rows(accumulator.reshape(-1, self.lanes)))
        return total[: chains * rungs].reshape(chains, rungs).astype(jnp.float32)

    def seed_lanes(self, seeds: Seeds) -> Seeds:
        return self.to_lanes(seeds[0]), self.to_lanes(seeds[1])

    def flips(self, aligned: jax.Array, beta: jax.Array, seeds: Seeds, code: Any) -> jax.Array:
        """Decide the flips from `aligned` = spin × local field. Padding has code 0 and stays."""
        chance = flip_probability(self.spec.update, beta * aligned.astype(jnp.float32))
        return (uniform(random_bits(self.spec.rng, seeds, code)) < chance) & (code != 0)


def kernel_class(cls: Any) -> Any:
    """Make a `Kernel` subclass a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def total(terms: Any) -> Any:
    """Add arrays from left to right, with no zero in front."""
    return functools.reduce(lambda left, right: left + right, terms)
