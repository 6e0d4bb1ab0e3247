"""JAX keys on the kernels' mixer. On a CPU, Threefry would double the time to compile."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from jaxpt._types import Key, Tree
from jaxpt.kernels._bits import random_bits, site_codes

# Each use of a key takes its codes from a range of its own.
_SPLIT, _FOLD = 2**30, 2**29


def _words(key: jax.Array, first: int | jax.Array, shape: tuple[int, ...]) -> jax.Array:
    codes = site_codes(first + np.arange(math.prod(shape), dtype=np.uint32))
    return random_bits("mixer", (key[0], key[1]), codes).reshape(shape)


def _bits(key: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    if width < 64:
        return _words(key, 0, shape).astype(f"uint{width}")
    high, low = (_words(key, i * math.prod(shape), shape).astype(np.uint64) for i in (0, 1))
    return high << 32 | low


_MIXER = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jnp.full(2, seed, np.uint32),
    split=lambda key, shape: _words(key, _SPLIT, (*shape, 2)),
    random_bits=_bits,
    fold_in=lambda key, number: _words(key, _FOLD + 2 * number, (2,)),
    name="jaxpt_mixer",
)


def quick_key(words: jax.Array) -> Key:
    return jax.random.wrap_key_data(words, impl=_MIXER)


def on_words(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Return a user's `function` of a key, as one of the key's words."""

    def call(words: jax.Array, *arguments: Tree) -> Tree:
        try:
            return function(quick_key(words), *arguments)
        except NotImplementedError:  # jax.random.poisson knows only Threefry
            return function(jax.random.wrap_key_data(words, impl="threefry2x32"), *arguments)

    return call
