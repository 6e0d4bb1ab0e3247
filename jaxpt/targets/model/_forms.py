"""A user's model as a simulation needs it: plain arrays, a fitting unit, a start in its support."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Key, Ladder, Replica, Scalar, States, Tree
from jaxpt.problems._model import (
    Model,
    energies_of,
    energy_of,
    first_states,
    is_key,
    keys_as_words,
    moved,
    words_as_keys,
)

# As powers of two: units this near to 1 are left alone; float32 holds β for units within the
# second, and sums the squares of energies that are the third above the unit.
_ORDINARY, _IN_FLOAT32, _HEADROOM = 20, 100, 44
_MOST_TRIES = 1000


def on_words(layout: Replica, function: Callable[[Replica], Tree]) -> Callable[[Replica], Tree]:
    return lambda state: function(words_as_keys(layout, state))


def without_keys(model: Model, layout: Replica) -> Model:
    """Return the model whose states hold the words of any keys."""
    if not any(map(is_key, jax.tree.leaves(layout))):
        return model
    return Model(
        lambda key: keys_as_words(model.init(key)),
        on_words(layout, model.energy),
        lambda key, state, beta: keys_as_words(model.move(key, words_as_keys(layout, state), beta)),
    )


def unit_exponent(model: Model, ladder: Ladder) -> int:
    """Return n for a unit of energy 2ⁿ, in which the squares of fluctuations fit in float32."""
    powers = np.log2(ladder[np.isfinite(ladder)])
    if not powers.size or abs(powers[0]) <= _ORDINARY:
        return 0
    # A rung that only quenches says nothing of the size of the energies.
    state = jax.tree.map(jnp.asarray, model.init(jax.random.key(0, impl="threefry2x32")))
    size = abs(float(energy_of(model, state)))
    largest = max(powers[-1], np.log2(size)) if 0 < size < np.inf else powers[-1]
    exponent = int(max(powers[0], min(largest - _HEADROOM, 0)))
    if jnp.result_type(float) == np.float32:
        return int(np.clip(exponent, -_IN_FLOAT32, _IN_FLOAT32))
    return exponent


def in_units(model: Model, exponent: int) -> Model:
    """Return the model with its energy in units of 2ⁿ, which rounds nothing."""
    factor, dtype = 2.0**-exponent, np.float32 if abs(exponent) <= _IN_FLOAT32 else np.float64

    def energy(state: Replica) -> Scalar:
        own = energy_of(model, state)
        return (own.astype(float) * factor).astype(own.dtype)

    def move(key: Key, state: Replica, beta: Scalar) -> Replica:
        return model.move(key, state, jnp.minimum(beta.astype(dtype) * factor, np.finfo(dtype).max))

    return Model(model.init, energy, move)


def into_support(
    model: Model, words: Key, states: States, beta: np.ndarray, source: str, redraws: bool
) -> States:
    """Give each replica (run, rung) of infinite energy a state of finite energy.

    It is moved, and drawn again if `redraws`. If that fails, it copies one that has got there.
    """
    states, inside = jax.tree.map(np.array, _tried(model, redraws, words, states, beta))
    if not inside.any():
        raise ValueError(
            f"{source} gave only states of infinite energy, and {_MOST_TRIES:,} moves found no "
            "other; start where the energy is finite"
        )
    for leaf in jax.tree.leaves(states):
        leaf[~inside] = leaf[inside][np.arange((~inside).sum()) % inside.sum()]
    return states


@jax.jit(static_argnums=1)
def _tried(model: Model, redraws: bool, words: jax.Array, states: States, beta: jax.Array) -> Tree:
    """Also return which replicas are inside the support."""

    def is_inside(states: States) -> jax.Array:
        return jnp.isfinite(energies_of(model, states))

    def choose(mask: jax.Array, taken: States, kept: States) -> States:
        def one(a: jax.Array, b: jax.Array) -> jax.Array:
            return jnp.where(jnp.expand_dims(mask, range(2, a.ndim)), a, b)

        return jax.tree.map(one, taken, kept)

    def attempt(carry: Tree) -> Tree:
        count, old, inside = carry
        key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), count)
        for_move, for_init = jax.random.split(key)
        move = jax.vmap(jax.vmap(lambda *one: moved(model, *one)), (0, 0, None))
        new = move(jax.random.split(for_move, inside.shape), old, beta.astype(np.float32))
        if redraws:
            drawn = first_states(model, jax.random.key_data(for_init), *inside.shape)
            new = choose(is_inside(drawn), drawn, new)
        new = choose(inside, old, new)
        return count + 1, new, is_inside(new)

    start = 0, states, is_inside(states)
    return jax.lax.while_loop(lambda x: (x[0] < _MOST_TRIES) & ~x[2].all(), attempt, start)[1:]
