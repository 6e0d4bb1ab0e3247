"""A ladder for finding ground states, not for sampling: most rungs in one cold band.

Low states are found fastest where spins still move but only just. The band is where the flip
acceptance exceeds that of the coldest rung by 1.5% to 7%; subtracting the coldest rung
discounts flips that cost nothing. A few rungs above the band lead on to the hot end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpt.schedules._curves import rising, start_ladder, with_ends_of

__all__ = ["State", "init", "update"]

INPUTS = ("flip_acceptance",)
ITERATIONS, SWEEPS = 4, 250
_BAND = 0.015, 0.07
_SHARE_IN_BAND = 0.85


class State(NamedTuple):
    """A tuning in progress.

    Attributes:
        temperature: The ladder to measure next.
    """

    temperature: jax.Array

    @property
    def result(self) -> jax.Array:
        """The ladder to keep, which is the latest."""
        return self.temperature


def init(temperatures: ArrayLike) -> State:
    """Return the first state.

    Args:
        temperatures: The ladder to start from, ascending. Its ends stay.

    Example:
        >>> from jaxpt.schedules import band
        >>> band.init([1.0, 2.0, 4.0]).temperature.tolist()
        [1.0, 2.0, 4.0]
    """
    return State(start_ladder(temperatures))


def update(state: State, flip_acceptance: ArrayLike) -> State:
    """Move the rungs, given the flip acceptance at `state.temperature`.

    Args:
        state: From `init`, or the last `update`.
        flip_acceptance: Of each rung.

    Returns:
        The state whose `temperature` is to be measured next.

    Example:
        >>> from jaxpt.schedules import band
        >>> state = band.init([1.0, 2.0, 4.0])
        >>> state = band.update(state, [0.0, 0.2, 0.8])
        >>> bool(state.temperature[1] < 2)
        True
    """
    ladder = state.temperature
    rate = rising(jnp.asarray(flip_acceptance, ladder.dtype), jnp.ones(len(ladder), bool))
    height = jnp.log(ladder / ladder[0])
    # A ladder that ends inside the band, or below it, gets a band of the same shape that fits.
    edges = jnp.array(_BAND) * jnp.minimum(1, _SHARE_IN_BAND * (rate[-1] - rate[0]) / _BAND[1])
    low, high = jnp.interp(edges, rate - rate[0], height)
    step = 1 / (len(ladder) - 1)
    places = jnp.array([0, min(step, _SHARE_IN_BAND / 2), _SHARE_IN_BAND, 1])
    heights = jnp.interp(
        jnp.linspace(0, 1, len(ladder)), places, jnp.array([0, low, high, height[-1]])
    )
    proposal = jnp.where(high > low, ladder[0] * jnp.exp(heights), ladder)
    return State(with_ends_of(ladder, proposal.astype(ladder.dtype)))
