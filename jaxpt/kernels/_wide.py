"""What the accelerator's kernels share.

An accelerator spends microseconds on launching an operation, however small, and more on any
loop or branch that depends on data, since it has to ask the host. So these kernels use few,
wide operations, in loops whose trip counts are known when they are compiled.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Storage
from jaxpt.kernels._base import Swept
from jaxpt.kernels._lanes import SpinKernel, total
from jaxpt.kernels._native import rows

_MOST_TERMS = 48


def stored(array: jax.Array) -> jax.Array:
    """End an operation here, so that none of its users computes `array` again."""
    return lax.optimization_barrier(array)


def add_up(terms: jax.Array) -> jax.Array:
    """Sum over the first axis, with a rounding that does not depend on the other axes."""
    if jnp.issubdtype(terms.dtype, jnp.integer):
        terms = terms.astype(jnp.int32)
    while len(terms) > _MOST_TERMS:
        groups = -(-len(terms) // _MOST_TERMS)
        padding = [(0, -len(terms) % groups)] + [(0, 0)] * (terms.ndim - 1)
        terms = stored(total(jnp.pad(terms, padding).reshape(-1, groups, *terms.shape[1:])))
    return total(terms)


class Wide(SpinKernel):
    """Storage holds one spin for each slot and lane."""

    @property
    def lanes(self) -> int:
        """A part of a ladder has none to spare, since it is split to save memory."""
        return self.spec.rungs if self.spec.parts > 1 else super().lanes

    def swept(self, old: Storage, new: jax.Array, bonds: jax.Array) -> Swept:
        """Finish a sweep from the `new` spins (slot, lane), and terms that sum to −energy."""
        flips = (new.ravel() != old).reshape(new.shape).sum(0, dtype=jnp.int32)
        return Swept(new.ravel(), -self.from_lanes(add_up(bonds)), self.from_lanes(flips))

    def count_negative(self, storage: Storage, terms: np.ndarray, paired: bool) -> jax.Array:
        chains, rungs = self.spec.chains, self.spec.rungs
        signs = rows(storage.reshape(-1, self.lanes), self.tables.slot)[:, : chains * rungs] < 0
        signs = signs.reshape(-1, chains, rungs).astype(jnp.int8)
        if paired:
            signs = signs[:, ::2] ^ signs[:, 1::2]
        signs = stored(jnp.pad(signs, ((0, 1), (0, 0), (0, 0))))
        factors = (rows(signs, sites) for sites in (terms.T % len(signs)).astype(np.uint32))
        return add_up(functools.reduce(jnp.bitwise_xor, factors))
