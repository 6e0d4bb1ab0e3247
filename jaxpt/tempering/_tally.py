"""Running statistics over one segment of at most `SEGMENT` sweeps.

The host folds each segment into 64-bit totals. Segments end at fixed sweeps, so rounding
does not depend on how a run was cut into chunks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from jaxpt._types import ByChain, ByRung, ChainStates, Scalar
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import stage, staged
from jaxpt.moves import Sizes
from jaxpt.tempering._walkers import FIRST_DOWN, UP, Outcome, Walkers

SEGMENT = 1024


class Sums(NamedTuple):
    """In the type of the energy. Even in float32, counts up to `SEGMENT` are exact."""

    origin: ByRung  # the segment's first energy; measuring from it keeps the variance accurate
    energy: ByRung
    energy_squared: ByRung
    flips: ByRung
    attempted: ByRung
    accepted: ByRung
    up: ByRung
    down: ByRung
    arrived: ByRung
    clusters: Sizes | None = None


class Best(NamedTuple):
    energy: ByChain
    offset: ByChain  # the sweep of this segment that found it, from 1; else 0
    state: ChainStates


def no_sums(chains: int, rungs: int, dtype: DTypeLike = np.float32, moves: bool = False) -> Sums:
    names = Sums._make([*Sums._fields[:-1], Sizes._make(Sizes._fields) if moves else None])
    return jax.tree.map(lambda _: np.zeros((chains, rungs), dtype), names)


def first_best(state: ChainStates, energy: np.ndarray, dtype: DTypeLike = np.float32) -> Best:
    return Best._make((energy.astype(dtype), np.zeros(len(energy), np.int32), state))


def add(sums: Sums, offset: Scalar, walkers: Walkers, outcome: Outcome) -> Sums:
    """Count sweep `offset` of the segment. The first, number 0, clears the sums."""
    seen = stage(lambda: (walkers.energy, walkers.label, outcome))
    flat = _added(offset == 0, *jax.tree.map(jnp.ravel, (sums, *seen)))
    return jax.tree.map(lambda x: x.reshape(walkers.energy.shape), flat)


@staged
def _added(is_first: Scalar, sums: Sums, energy: ByRung, label: ByRung, outcome: Outcome) -> Sums:
    origin = jnp.where(is_first, jnp.where(energy == jnp.inf, 0, energy), sums.origin)
    old = jax.tree.map(lambda total: jnp.where(is_first, 0, total), sums)
    return Sums(
        origin=origin,
        energy=old.energy + (energy - origin),
        energy_squared=old.energy_squared + (energy - origin) ** 2,
        flips=old.flips + outcome.flips,
        attempted=old.attempted + outcome.attempted,
        accepted=old.accepted + outcome.accepted,
        up=old.up + (label == UP),
        down=old.down + (label >= FIRST_DOWN),
        arrived=old.arrived + outcome.arrived,
        clusters=jax.tree.map(jnp.add, old.clusters, outcome.clusters),
    )


def improve(kernel: Kernel, best: Best, offset: Scalar, walkers: Walkers) -> Best:
    walkers = walkers._replace(energy=kernel.ranking_energy(walkers.storage, walkers.energy))
    lowest = walkers.energy.min(axis=1)
    better = lowest < best.energy

    def keep_better(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(better, range(1, old.ndim)), new[:, 0], old)

    def copy(state: ChainStates) -> ChainStates:
        rung = lax.argmin(walkers.energy, 1, jnp.int32)[:, None]
        return jax.tree.map(keep_better, kernel.states_at(walkers.storage, rung), state)

    # Copying takes an accelerator less time than asking the host whether to.
    if kernel.spec.backend.asks_host:
        state = copy(best.state)
    else:
        state = lax.cond(better.any(), copy, lambda state: state, best.state)
    return Best(
        jnp.minimum(lowest, best.energy),
        jnp.where(better, offset + 1, jnp.where(offset == 0, 0, best.offset)),
        state,
    )
