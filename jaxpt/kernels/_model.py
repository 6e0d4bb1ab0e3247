"""A user's model: its own move, mapped over the replicas."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array, ByRung, Replica, Scalar, States, Storage
from jaxpt.kernels._base import Draw, Job, Kernel, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._tiling import cut
from jaxpt.problems._model import Model, energy_of, is_key, moved

# A tile holds about this many numbers, which repays the cost of dispatching its operations.
_TILE_SIZE = 2**13


@kernel_class
class Mapped(Kernel):
    """Storage is the states themselves. `tables` is the model, a pytree without leaves."""

    name, needs = "model", "a Model"

    @classmethod
    def accepts(cls, job: Job) -> bool:
        return job.model is not None

    @classmethod
    def cost(cls, job: Job) -> float:
        return 1.0

    @classmethod
    def memory(cls, job: Job) -> float:
        return 32 * job.replicas * job.graph.sites

    @classmethod
    def tiling(cls, job: Job) -> Tiling:
        """The rounding of a user's code may depend on the tile, so the workers have no say."""
        most = job.backend.widest_tile(_TILE_SIZE) / (job.rungs * job.graph.sites)
        tiles = -(-job.runs // int(np.clip(most, 1, job.runs)))
        return Tiling(cut(1, job.runs, -(-job.runs // tiles)))

    @classmethod
    def build(cls, job: Job, instances: np.ndarray, spec: Spec) -> Self:
        # A move may sort, scatter or call a library, which native code cannot.
        backend = dataclasses.replace(spec.backend, is_native=False)
        return cls(job.model, (), spec._replace(backend=backend))

    def sweep(self, storage: Storage, beta: ByRung, draw: Draw) -> Swept:
        model: Model = self.tables

        def one(words: jax.Array, old: Replica, beta: Scalar) -> Swept:
            new = moved(model, jax.random.wrap_key_data(words, impl="threefry2x32"), old, beta)
            changes = jax.tree.map(lambda a, b: (a != b).sum(dtype=jnp.float32), new, old)
            return Swept(new, energy_of(model, new), jax.tree.reduce(jnp.add, changes))

        return jax.vmap(jax.vmap(one))(jnp.stack(draw.seeds, axis=-1), storage, beta)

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
