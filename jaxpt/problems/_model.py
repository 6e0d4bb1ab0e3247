"""`jaxpt.Model`: a system that the user defines."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Key, Replica, Scalar, States, Tree

_KINDS = jax.dtypes.prng_key, jnp.bool_, jnp.integer, jnp.floating, jnp.complexfloating


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """Any system with an energy and a Monte Carlo move, to use in place of a `Problem`.

    The three functions are written in JAX, for one replica. Make a model once and reuse it, since
    new functions are compiled anew.

    Args:
        init: `init(key)` returns a state: an array, or any pytree of arrays.
        energy: `energy(state)` returns one number, or `inf` outside the support. It is used in
            float32, or with x64 on, in float64 unless it is a narrower float.
        move: `move(key, state, beta)` returns the state after one sweep. It must leave the
            distribution exp(−beta × energy) unchanged. At T = ∞, `beta` is 0.

    Example:
        >>> import jax, jaxpt
        >>> well = jaxpt.Model(
        ...     init=lambda key: 0.0,
        ...     energy=lambda x: x**2 / 2,
        ...     move=lambda key, x, beta: jax.random.normal(key) / beta**0.5,
        ... )
        >>> run = jaxpt.sample(jax.random.key(0), well, [1, 2], 4000, runs=4)
        >>> run.mean_energy.mean("run").round(1).values.tolist()  # T / 2
        [0.5, 1.0]
    """

    init: Callable[[Key], Replica]
    energy: Callable[[Replica], Scalar]
    move: Callable[[Key, Replica, Scalar], Replica]

    def __post_init__(self) -> None:
        for name in ("init", "energy", "move"):
            if not callable(function := getattr(self, name)):
                raise TypeError(f"a model's {name} must be a function, not {function!r}")


def state_layout(model: Model) -> Replica:
    """Return the shapes and types of one state, having checked those of all three functions."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    state = jax.eval_shape(lambda key: _first_state(model, key), key)
    leaves = jax.tree.leaves(state)
    if not leaves or not all(leaf.size for leaf in leaves):
        raise ValueError(f"the model's init returned {state}; a state needs arrays, none empty")
    jax.eval_shape(lambda state: energy_of(model, state), state)
    beta = jax.ShapeDtypeStruct((), np.float32)
    jax.eval_shape(lambda *arguments: moved(model, *arguments), key, state, beta)
    return state


def is_key(leaf: Replica) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def keys_as_words(state: Replica) -> Replica:
    """NumPy and NetCDF have no type for a JAX key."""
    return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, state)


def words_as_keys(layout: Replica, state: Replica) -> Replica:
    def restored(like: jax.ShapeDtypeStruct, leaf: Tree) -> Tree:
        if not is_key(like):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(jnp.zeros((), like.dtype)))

    return jax.tree.map(restored, layout, state)


def state_size(layout: Replica) -> int:
    """Return how many numbers a state holds. They stand in for the sites of a problem."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(layout))


def first_states(model: Model, words: jax.Array, chains: int, rungs: int) -> States:
    keys = jax.random.split(jax.random.wrap_key_data(words, impl="threefry2x32"), (chains, rungs))
    return jax.vmap(jax.vmap(lambda key: _first_state(model, key)))(keys)


def given_states(layout: Replica, given: States, chains: int, rungs: int) -> States:
    """Repeat `given`, whose leaves may have the axes (run,) or (run, rung) in front."""
    if isinstance(layout, jax.ShapeDtypeStruct):
        given = given if hasattr(given, "dims") else jnp.asarray(given)
    _check_structure("initial_state is", given, layout)

    def repeat(path: tuple[object, ...], wanted: jax.ShapeDtypeStruct, leaf: Replica) -> jax.Array:
        array = jnp.asarray(getattr(leaf, "values", leaf), wanted.dtype)
        leading = array.shape[: max(array.ndim - wanted.ndim, 0)]
        fits = all(n in (1, m) for n, m in zip(leading, (chains, rungs), strict=False))
        if array.shape[len(leading) :] != wanted.shape or len(leading) > 2 or not fits:
            raise ValueError(
                f"initial_state{jax.tree_util.keystr(path)} has shape {array.shape}; it must be "
                f"{wanted.shape}, which may follow the axes run and rung of sizes {chains, rungs}"
            )
        array = jnp.expand_dims(array, range(len(leading), 2))
        return jnp.broadcast_to(array, (chains, rungs, *wanted.shape))

    return jax.tree.map_with_path(repeat, layout, given)


def energy_of(model: Model, state: Replica) -> Scalar:
    """Return the energy as a float. It is NaN if the state holds one, so that none is missed."""
    energy = model.energy(state)
    if not jnp.isscalar(energy) or jnp.iscomplexobj(energy):
        found = jax.tree.map(lambda x: f"{jnp.result_type(x)} of shape {jnp.shape(x)}", energy)
        raise ValueError(f"the model's energy must return one real number, not {found}")
    is_narrow = jnp.result_type(energy).itemsize < 8 and jnp.issubdtype(
        jnp.result_type(energy), jnp.floating
    )
    energy = jnp.asarray(energy, jnp.float32 if is_narrow else float)
    for leaf in jax.tree.leaves(state):
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            energy = jnp.where(jnp.isnan(leaf).any(), jnp.nan, energy)
    return energy


def energies_of(model: Model, states: States) -> jax.Array:
    return jax.vmap(jax.vmap(lambda state: energy_of(model, state)))(states)


def moved(model: Model, key: Key, state: Replica, beta: Scalar) -> Replica:
    """Return the state after the model's move, in the types that it had before."""
    result = model.move(key, state, beta)
    _check_structure("the model's move returned", result, state)

    def like(path: tuple[object, ...], old: jax.Array, leaf: Replica) -> jax.Array:
        new = jnp.asarray(leaf)
        is_alike = all(jnp.issubdtype(new.dtype, x) == jnp.issubdtype(old.dtype, x) for x in _KINDS)
        if new.shape != old.shape or not is_alike:
            raise ValueError(
                f"the model's move returned state{jax.tree_util.keystr(path)} as {new.dtype} of "
                f"shape {new.shape}, but init made it {old.dtype} of shape {old.shape}"
            )
        return new if is_key(new) else new.astype(old.dtype)

    return jax.tree.map_with_path(like, state, result)


def require_defined(energy: np.ndarray, states: States, source: str, when: str = "") -> None:
    """Blame `source` for a NaN in a state (run, rung), or else `energy` for one of its own."""
    if (energy > -np.inf).all():
        return
    run, rung = np.argwhere(~(energy > -np.inf))[0]
    cause = "the model's energy returned NaN or -inf"
    for path, leaf in jax.tree.leaves_with_path(keys_as_words(states)):
        if np.isnan(np.asarray(leaf)[run]).any():
            cause = f"{source} gave NaN in state{jax.tree_util.keystr(path)}"
    raise ValueError(f"{cause}, in run {run} at rung {rung}{when}")


def _first_state(model: Model, key: Key) -> Replica:
    # A weak type would change in the first move, and a loop's carry must not.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), model.init(key))


def _check_structure(what: str, found: Replica, wanted: Replica) -> None:
    structures = jax.tree.structure(found), jax.tree.structure(wanted)
    if len(set(structures)) > 1:
        raise ValueError(f"{what} a {structures[0]}, but the model's init makes a {structures[1]}")
