"""One step of parallel tempering for a tile: a sweep, then a round of exchanges."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt.kernels._base import Kernel
from jaxpt.kernels._bits import sweep_seeds
from jaxpt.kernels._cluster import houdayer
from jaxpt.kernels._native import stage
from jaxpt.kernels._sparse import Sparse
from jaxpt.tempering import _exchange

# A replica's label says which end of the ladder it touched last. The order matters:
# touching the hot end raises NONE to FIRST_DOWN, and UP to DOWN.
NONE, UP, FIRST_DOWN, DOWN = range(4)
_LABEL_BITS = 2


class Walkers(NamedTuple):
    storage: Any  # the kernel's spins
    energy: Any  # (chain, rung), in the kernel's units
    tag: Any  # (chain, rung): the rung on which the replica began, and its label

    @property
    def label(self) -> Any:
        return self.tag & (2**_LABEL_BITS - 1)

    @property
    def replica(self) -> Any:
        return self.tag >> _LABEL_BITS


class Setting(NamedTuple):
    """What stays the same from step to step."""

    kernel: Kernel
    beta: Any  # (chain, rung)
    rates: Any
    ids: Any  # (chain, rung): a number for each place, unique under one key
    swap_every: Any = 1
    cluster_every: Any = None


class Outcome(NamedTuple):
    """What one step did, by (chain, rung)."""

    flips: jax.Array
    attempted: jax.Array
    accepted: jax.Array
    arrived: jax.Array  # at the cold end, after a whole round trip


def first_tags(chains: int, rungs: int) -> np.ndarray:
    return np.tile(np.arange(rungs, dtype=np.int32) << _LABEL_BITS, (chains, 1))


def advance(
    setting: Setting, swap: str, key: jax.Array, sweep: jax.Array, walkers: Walkers
) -> tuple[Walkers, Outcome]:
    """Do sweep number `sweep`. All randomness comes from it, the two key words and the ids."""
    kernel, spec = setting.kernel, setting.kernel.spec
    serial = spec.serial
    seeds = sweep_seeds(key, sweep, setting.ids)
    seeds = stage(serial, lambda: seeds)
    storage = walkers.storage
    if setting.cluster_every is not None:
        storage = lax.cond(
            sweep % setting.cluster_every == setting.cluster_every - 1,
            lambda spins: houdayer(cast(Sparse, kernel), spins, seeds),
            lambda spins: spins,
            storage,
        )
    storage, energy, flips = kernel.sweep(storage, setting.rates, seeds)

    round_number, phase = divmod(sweep, setting.swap_every)
    is_due = phase == setting.swap_every - 1
    attempted, accepted = _exchange.decide(
        swap, spec, energy, setting.beta, seeds, round_number, is_due
    )

    def take(mask: jax.Array, source: jax.Array, distance: int, kept: jax.Array) -> jax.Array:
        return jnp.where(mask, _exchange.shifted(serial, source, distance), kept)

    moved = Walkers(
        _exchange.apply(swap, serial, accepted, storage, kernel.take),
        _exchange.apply(swap, serial, accepted, energy, take),
        _exchange.apply(swap, serial, accepted, walkers.tag, take),
    )
    rung = lax.broadcasted_iota(jnp.int32, energy.shape, 1)
    label = jnp.where(rung == spec.rungs - 1, moved.label | FIRST_DOWN, moved.label)
    label = jnp.where(rung == 0, UP, label)
    arrived = (rung == 0) & (moved.label == DOWN)
    return moved._replace(tag=moved.tag - moved.label + label), Outcome(
        flips, attempted, accepted, arrived
    )
