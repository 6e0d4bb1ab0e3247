"""The Metropolis and heat-bath rules for flipping one spin."""

import jax
import jax.numpy as jnp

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
    return root * jnp.minimum(root, FREE_FLIP)


def is_flipped(
    spec: Spec, aligned: jax.Array, beta: jax.Array, seeds: Seeds, code: jax.Array
) -> jax.Array:
    """Decide the flips from `aligned` = spin × local field = ΔE / 2.

    `code` gives each site its own random numbers. Padding has code 0, and stays.
    """
    chance = flip_probability(spec.update, beta * aligned.astype(jnp.float32))
    return (uniform(random_bits(spec.rng, seeds, code)) < chance) & (code != 0)
