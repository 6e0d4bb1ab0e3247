"""The probability of flipping one spin."""

import jax
import jax.numpy as jnp

UPDATES = ("metropolis", "heatbath")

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
