"""A base for kernels that keep the states as they are, in any pytree."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, States, Storage
from jaxpt.kernels._base import Job, Kernel, Spec, Tiling
from jaxpt.kernels._tiling import cut
from jaxpt.problems._model import is_key

# A tile holds about this many numbers, which repays the cost of dispatching its operations.
_TILE_SIZE, _MOST_BUSY_CHAINS = 2**13, 16


class PlainKernel(Kernel):
    """Storage has leaves (chain, rung, ...), and `tables` is the target's `terms`.

    A subclass adds only `sweep`, which may use all of JAX.
    """

    @classmethod
    def memory(cls, job: Job) -> float:
        return 32 * job.replicas * job.sites

    @classmethod
    def tiling(cls, job: Job) -> Tiling:
        """The rounding of such code may depend on the tile, so the workers have no say."""
        most = job.backend.widest_tile(_TILE_SIZE) / (job.rungs * job.sites)
        tiles = -(-job.runs // int(np.clip(most, 1, job.runs)))
        return Tiling(cut(job.instances, job.runs, -(-job.runs // tiles)))

    @classmethod
    def busy_chains(cls, job: Job) -> int:
        filling = min(_TILE_SIZE // (job.rungs * job.sites), _MOST_BUSY_CHAINS)
        return max(super().busy_chains(job), filling)

    @classmethod
    def build(cls, job: Job, instances: np.ndarray, spec: Spec) -> Self:
        # A sweep may sort, scatter or call a library, which native code cannot.
        backend = dataclasses.replace(spec.backend, is_native=False)
        return cls(job.terms, (), spec._replace(backend=backend))

    def take(self, mask: ByRung, source: Storage, distance: int, kept: Storage) -> Storage:
        def choose(taken: jax.Array, kept: jax.Array) -> jax.Array:
            wide = jnp.expand_dims(mask, range(2, kept.ndim))
            return jnp.where(wide, jnp.roll(taken, -distance, axis=1), kept)

        return jax.tree.map(choose, source, kept)

    def pack(self, states: States) -> Storage:
        return states

    def states_at(self, storage: Storage, rung: Array) -> States:
        chain, xp = np.arange(self.spec.chains)[:, None], namespace(storage, rung)
        return jax.tree.map(lambda x: (x if is_key(x) else xp.asarray(x))[chain, rung], storage)
