"""Houdayer moves between two chains at the same rung (Eur. Phys. J. B 22, 479, 2001).

Flipping, in both replicas, a connected cluster of the sites on which they differ conserves
the sum of their energies. It also leaves the set of clusters as it was, so any choice among
them that ignores the spins obeys detailed balance. Here each site is a seed with a small
random probability, and every cluster that holds a seed is flipped.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Array, Tree
from jaxpt.kernels._base import Draw
from jaxpt.kernels._bits import cluster_seeds, random_bits, uniform
from jaxpt.kernels._native import stage


class Houdayer(NamedTuple):
    """Pairs the chains 2k and 2k + 1. The kernel keeps int8 spins, and can `spread` a cluster."""

    has_fields: Array

    def __call__(self, kernel: Any, storage: jax.Array, rates: Tree, draw: Draw) -> jax.Array:
        chains, rungs = kernel.spec.chains, kernel.spec.rungs
        is_first = jnp.broadcast_to((np.arange(chains) % 2 == 0)[:, None], (chains, rungs))
        partner = kernel.take(is_first, storage, rungs, storage)
        partner = kernel.take(~is_first, storage, -rungs, partner)
        overlap = stage(lambda: storage * partner).reshape(-1, kernel.lanes)
        code = kernel.tables.code.reshape(-1, 1)

        # Without fields, clusters of agreeing sites serve too. The rarer kind percolates less.
        total = stage(lambda: jnp.where(code != 0, overlap, 0).astype(jnp.int32)).sum(0)
        kind = jnp.where((total < 0) & ~self.has_fields, 1, -1).astype(jnp.int8)
        eligible = stage(lambda: ((overlap == kind) & (code != 0)).astype(jnp.int8))

        first, second = cluster_seeds(kernel.spec.rng, draw.seeds)
        shared = kernel.seed_lanes((jnp.repeat(first[::2], 2, 0), jnp.repeat(second[::2], 2, 0)))
        # Log-uniform between 1/2 and 1/(2 × sites), to reach clusters of every size.
        chance = 0.5 * kernel.sites ** -uniform(shared[0])
        shared, chance = stage(lambda: (shared, chance))
        member = stage(
            lambda: eligible * (uniform(random_bits(kernel.spec.rng, shared, code)) < chance)
        )
        member = kernel.spread(member.ravel(), eligible.ravel())
        return stage(lambda: jnp.where(member != 0, -storage, storage))
