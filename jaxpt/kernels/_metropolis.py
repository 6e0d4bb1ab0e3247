"""The Metropolis and heat-bath rules for flipping one spin."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Seeds
from jaxpt.kernels._base import Spec
from jaxpt.kernels._bits import random_bits, uniform

# A fixed-order sweep that always takes zero-cost flips can cycle for ever.
FREE_FLIP = 7 / 8


def flip_probability(update: str, half_cost: jax.Array) -> jax.Array:
    """Return the flip probability for `half_cost` = βΔE / 2. It may exceed one.

    Metropolis is min(1, exp(−βΔE), ⅞·exp(−βΔE / 2)). Each of the two rules in that minimum
    obeys detailed balance, and the last term matters only for |βΔE| < 0.27.
    """
    if update == "heatbath":
        return 1 / (1 + jnp.exp(2 * half_cost))
    root = jnp.exp(-half_cost)
    return root * _lesser(root, FREE_FLIP)


def is_flipped(
    spec: Spec, aligned: jax.Array, beta: jax.Array, seeds: Seeds, code: jax.Array
) -> jax.Array:
    """Decide the flips from `aligned` = spin × local field = ΔE / 2.

    `code` gives each site its own random numbers. Padding has code 0, and stays.
    """
    chance = flip_probability(spec.update, beta * aligned.astype(jnp.float32))
    return (uniform(random_bits(spec.rng, seeds, code)) < chance) & (code != 0)


def highest_half_cost(spec: Spec, seeds: Seeds, code: jax.Array) -> jax.Array:
    """Return the βΔE / 2 below which `is_flipped` holds, but for rounding. It needs no field."""
    draw = uniform(random_bits(spec.rng, seeds, code))
    if spec.update == "heatbath":
        return jnp.log((1 - draw) / draw) / 2
    room = -_log(draw)
    return _lesser(room / 2, room + math.log(FREE_FLIP))


def _lesser(first: jax.Array, second: jax.Array | float) -> jax.Array:
    """One instruction, where `minimum` takes three to pass on a NaN."""
    return jnp.where(first < second, first, second)


def _log(x: jax.Array) -> jax.Array:
    """For normal, positive float32 only, which takes a third of the work of XLA's own."""
    bits = x.view(jnp.int32)
    exponent = (bits - np.float32(0.5**0.5).view(np.int32)) >> 23
    near_one = (bits - (exponent << 23)).view(jnp.float32)
    t = (near_one - 1) / (near_one + 1)
    square = t * t
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7)))
    return exponent.astype(jnp.float32) * math.log(2) + t * series
