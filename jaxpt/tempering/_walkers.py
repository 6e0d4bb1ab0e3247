"""One step of parallel tempering for a tile: a sweep, then a round of exchanges."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import ByRung, Scalar, Storage, Tree
from jaxpt.kernels._base import Draw, Kernel
from jaxpt.kernels._bits import sweep_seeds
from jaxpt.kernels._native import stage
from jaxpt.moves import Move, Sizes, compose
from jaxpt.tempering import _exchange

# A replica's label says which end of the ladder it touched last. The order matters:
# touching the hot end raises NONE to FIRST_DOWN, and UP to DOWN.
NONE, UP, FIRST_DOWN, DOWN = range(4)
_LABEL_BITS = 2


class Walkers(NamedTuple):
    storage: Storage
    energy: ByRung  # in the kernel's units
    tag: ByRung  # the rung on which the replica began, and its label

    @property
    def label(self) -> ByRung:
        return self.tag & (2**_LABEL_BITS - 1)

    @property
    def replica(self) -> ByRung:
        return self.tag >> _LABEL_BITS


class Setting(NamedTuple):
    """What stays the same from step to step."""

    kernel: Kernel
    beta: ByRung
    rates: Tree
    ids: ByRung  # a number for each place, unique under one key
    swap_every: Scalar | int = 1
    move_every: Scalar | int = 1
    moves: tuple[Move, ...] = ()


class Outcome(NamedTuple):
    """What one step did."""

    flips: ByRung
    attempted: ByRung
    accepted: ByRung
    arrived: ByRung  # at the cold end, after a whole round trip
    clusters: Sizes | None = None


def first_tags(chains: int, rungs: int) -> np.ndarray:
    return np.tile(np.arange(rungs, dtype=np.int32) << _LABEL_BITS, (chains, 1))


def advance(
    setting: Setting, swap: str, key: jax.Array, sweep: Scalar, walkers: Walkers
) -> tuple[Walkers, Outcome]:
    """Do sweep number `sweep`. All randomness comes from it, the two key words and the ids."""
    kernel, seeds = setting.kernel, sweep_seeds(key, sweep, setting.ids)
    draw = Draw(sweep, stage(lambda: seeds))
    storage, sizes = walkers.storage, None
    if setting.moves:
        move, stay = (
            functools.partial(compose, moves, kernel, setting.beta, draw)
            for moves in (setting.moves, ())
        )
        is_due = sweep % setting.move_every == setting.move_every - 1
        storage, sizes = lax.cond(is_due, move, stay, storage)
    storage, energy, flips = kernel.sweep(storage, setting.rates, draw)

    round_number, phase = divmod(sweep, setting.swap_every)
    is_due = phase == setting.swap_every - 1
    attempted, accepted = _exchange.decide(
        swap, kernel.spec.rng, energy, setting.beta, draw.seeds, round_number, is_due
    )
    moved = Walkers(
        _exchange.apply(swap, accepted, storage, kernel),
        _exchange.apply(swap, accepted, energy),
        _exchange.apply(swap, accepted, walkers.tag),
    )
    relabelled, arrived = _label_the_ends(moved)
    return relabelled, Outcome(flips, attempted, accepted, arrived, sizes)


def _label_the_ends(walkers: Walkers) -> tuple[Walkers, ByRung]:
    """Also return where a replica has just ended a round trip."""
    rung = lax.broadcasted_iota(jnp.int32, walkers.tag.shape, 1)
    label = jnp.where(rung == rung.shape[1] - 1, walkers.label | FIRST_DOWN, walkers.label)
    label = jnp.where(rung == 0, UP, label)
    arrived = (rung == 0) & (walkers.label == DOWN)
    return walkers._replace(tag=walkers.tag - walkers.label + label), arrived
