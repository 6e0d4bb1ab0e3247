"""A user's model: its own move, mapped over the replicas."""

import jax
import jax.numpy as jnp

from jaxpt._types import ByRung, Replica, Scalar, Storage
from jaxpt.kernels._base import Draw, Swept, kernel_class
from jaxpt.kernels._plain import PlainKernel
from jaxpt.problems._model import Model, energy_of, moved


@kernel_class
class UsersMove(PlainKernel):
    """`tables` is the model, a pytree without leaves."""

    name = "model"

    def sweep(self, storage: Storage, beta: ByRung, draw: Draw) -> Swept:
        model: Model = self.tables

        def one(words: jax.Array, old: Replica, beta: Scalar) -> Swept:
            new = moved(model, jax.random.wrap_key_data(words, impl="threefry2x32"), old, beta)
            changes = jax.tree.map(lambda a, b: (a != b).sum(dtype=jnp.float32), new, old)
            return Swept(new, energy_of(model, new), jax.tree.reduce(jnp.add, changes))

        return jax.vmap(jax.vmap(one))(jnp.stack(draw.seeds, axis=-1), storage, beta)
