"""Dense couplings on an accelerator: a matrix product and one decision for each block of sites.

A block's sites flip in turn, but all in one operation, whose only result is a word of flips for
each replica. A result for each site would make XLA launch an operation for each.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Array, Seeds
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import loop, row
from jaxpt.kernels._wide import Wide, stored
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._dense import InOrder, padded_terms, sites_in_order

_ROWS = 16


class Weights(NamedTuple):
    couplings: Array  # (block, row, slot)
    own: Array  # (block, row, row): the couplings within each block
    fields: Array  # (block, row)


def _product(couplings: Array, spins: jax.Array) -> jax.Array:
    return jnp.dot(couplings, spins, precision=lax.Precision.HIGHEST)


@kernel_class
class WideDense(Wide, InOrder):
    """Sites are visited in the same order as on a CPU."""

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        return super().accepts(job) and not job.backend.is_native

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        matrix, fields = padded_terms(job, instances[0], _ROWS)
        block = np.arange(len(fields))
        own = matrix.reshape(-1, _ROWS, len(block), _ROWS)[block, :, block]
        weights = Weights(matrix.reshape(-1, _ROWS, fields.size), own, fields)
        return cls(sites_in_order(job.sites, fields.size, _ROWS), weights, spec)

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        couplings, _, fields = self.weights
        seeds = jax.tree.map(stored, self.seed_lanes(draw.seeds))

        def update(block: jax.Array, spins: jax.Array) -> jax.Array:
            field = _product(row(couplings, block), spins.reshape(-1, self.lanes))
            old = row(spins, block)
            flips = stored(self._flips(block, old, field, beta, seeds))
            flipped = (flips >> np.arange(_ROWS, dtype=np.uint32)[:, None]) & 1 != 0
            new = jnp.where(flipped, -old, old)
            return lax.dynamic_update_index_in_dim(
                spins, new, block, 0, allow_negative_indices=False
            )

        spins = loop(0, len(fields), update, storage.reshape(-1, _ROWS, self.lanes))
        spins = spins.reshape(-1, self.lanes)
        felt = _product(couplings.reshape(len(spins), -1), spins) / 2 + fields.reshape(-1, 1)
        return self.swept(storage, spins, spins * felt)

    def _flips(
        self, block: jax.Array, old: jax.Array, field: jax.Array, beta: jax.Array, seeds: Seeds
    ) -> jax.Array:
        """Return a word for each lane, with bit k set if the block's site k flips."""
        own, fields, code = (row(x, block) for x in (*self.weights[1:], self.tables.code))
        felt = list(field + fields[:, None])
        flips = jnp.zeros(self.lanes, jnp.uint32)
        for k, (spin, couplings) in enumerate(zip(old, own, strict=True)):
            flip = is_flipped(self.spec, spin * felt[k], beta, seeds, code[k])
            flips |= flip.astype(jnp.uint32) << k
            change = jnp.where(flip, -2 * spin, 0)
            for later in range(k + 1, _ROWS):
                felt[later] += couplings[later] * change
        return flips
