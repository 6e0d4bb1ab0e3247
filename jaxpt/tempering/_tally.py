"""Running statistics over one segment of at most `SEGMENT` sweeps.

The host folds each segment into 64-bit totals. Segments end at fixed sweeps, so rounding
does not depend on how a run was cut into chunks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import stage
from jaxpt.tempering._walkers import FIRST_DOWN, UP, Outcome, Walkers

SEGMENT = 1024


class Sums(NamedTuple):
    """Float32 arrays (chain, rung). Counts up to `SEGMENT` are exact in them."""

    origin: Any  # the segment's first energy; measuring from it keeps the variance accurate
    energy: Any
    energy_squared: Any
    flips: Any
    attempted: Any
    accepted: Any
    up: Any
    down: Any
    arrived: Any


class Best(NamedTuple):
    energy: Any  # (chain,)
    offset: Any  # (chain,): the sweep of this segment that found it, from 1; else 0
    state: Any  # (chain, site)


def empty(chains: int, rungs: int, sites: int) -> tuple[Sums, Best]:
    return Sums(*[np.zeros((chains, rungs), np.float32)] * len(Sums._fields)), Best(
        np.full(chains, np.inf, np.float32),
        np.zeros(chains, np.int32),
        np.ones((chains, sites), np.int8),
    )


def add(serial: bool, sums: Sums, offset: jax.Array, walkers: Walkers, outcome: Outcome) -> Sums:
    """Count sweep `offset` of the segment. The first, number 0, clears the sums."""
    shape = walkers.energy.shape
    sums, energy, label, outcome = jax.tree.map(
        jnp.ravel, (sums, *stage(serial, lambda: (walkers.energy, walkers.label, outcome)))
    )

    def update() -> Sums:
        origin = jnp.where(offset == 0, energy, sums.origin)
        terms = (
            energy - origin,
            (energy - origin) ** 2,
            outcome.flips,
            outcome.attempted,
            outcome.accepted,
            label == UP,
            label >= FIRST_DOWN,
            outcome.arrived,
        )
        kept = (jnp.where(offset == 0, 0, old) for old in sums[1:])
        return Sums(origin, *(old + term for old, term in zip(kept, terms, strict=True)))

    return Sums(*(flat.reshape(shape) for flat in stage(serial, update)))


def improve(kernel: Kernel, best: Best, offset: jax.Array, walkers: Walkers) -> Best:
    lowest = walkers.energy.min(axis=1)
    better = lowest < best.energy

    def copy(state: jax.Array) -> jax.Array:
        rung = lax.argmin(walkers.energy, 1, jnp.int32)[:, None]
        return jnp.where(better[:, None], kernel.spins_at(walkers.storage, rung)[:, 0], state)

    return Best(
        jnp.minimum(lowest, best.energy),
        jnp.where(better, offset + 1, jnp.where(offset == 0, 0, best.offset)),
        lax.cond(better.any(), copy, lambda state: state, best.state),
    )
