"""A `Model` as `solve` takes it: each state is one vector, and the temperatures are measured."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Key, PerInstance, Replica, Shape, States
from jaxpt.problems._model import Model, moved
from jaxpt.targets._searchable import Searchable
from jaxpt.targets.model._target import ModelTarget

_PROBES = 64
_WIDEST = 1e-4, 2.0  # temperatures, in spreads of the energy of random states


class SearchedModel(ModelTarget, Searchable):
    """The vector joins the state's arrays, as bytes if their types differ."""

    def __init__(self, model: Model) -> None:
        self._users = users = ModelTarget(model)
        own, types = users.terms, {leaf.dtype for leaf in jax.tree.leaves(users.layout)}
        self._dtype = types.pop() if len(types) == 1 else np.dtype(np.uint8)
        super().__init__(
            Model(
                lambda key: self._joined(own.init(key)),
                lambda vector: own.energy(self._split(vector)),
                lambda key, x, beta: self._joined(moved(own, key, self._split(x), beta)),
            )
        )
        self._spread = self._energy_spread()

    def fingerprint(self) -> str:
        return self._users.fingerprint()

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        if getattr(initial_state, "shape", ())[2:] == (1, self.sites):  # from a checkpoint
            return initial_state
        given = self._users.given_states(initial_state, shape)
        return np.asarray(_over(3, self._joined)(given))

    def widest_ends(self) -> PerInstance:
        return self._spread * np.array([_WIDEST])

    def attrs(self) -> dict[str, Any]:
        return self._users.attrs()

    def named_states(self, name: str, states: States) -> dict[str, np.ndarray]:
        own = _over(states.ndim - 1, self._split)(states)
        return self._users.named_states(name, jax.tree.map(np.asarray, own))

    def _joined(self, state: Replica) -> jax.Array:
        pairs = zip(*map(jax.tree.leaves, (state, self._users.layout)), strict=True)
        return jnp.concatenate(
            [jnp.asarray(x, like.dtype).ravel().view(self._dtype) for x, like in pairs]
        )

    def _split(self, vector: jax.Array) -> Replica:
        leaves, structure = jax.tree.flatten(self._users.layout)
        sizes = [leaf.size * leaf.dtype.itemsize // self._dtype.itemsize for leaf in leaves]
        parts = zip(lax.split(vector, sizes), leaves, strict=True)
        arrays = [x.view(like.dtype).reshape(like.shape) for x, like in parts]
        return jax.tree.unflatten(structure, arrays)

    def _energy_spread(self) -> float:
        """States are moved once at T = ∞, since `init` may always give the same."""
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), (2, _PROBES))

        def probe(first: Key, second: Key) -> jax.Array:
            start = self.terms.init(first)
            return jnp.stack([start, self.terms.move(second, start, jnp.float32(0))])

        energies = self.energy(0, jax.jit(jax.vmap(probe))(*keys))
        finite = energies[np.isfinite(energies)]
        # The quartiles ignore a few states of huge energy, unless most energies are equal.
        spreads = [np.ptp(np.quantile(finite, x)) for x in ([0.25, 0.75], [0, 1]) if finite.size]
        return next((float(spread) for spread in spreads if spread > 0), 1.0)


def _over(axes: int, function: Any) -> Any:
    return jax.jit(function) if axes == 0 else jax.vmap(_over(axes - 1, function))
