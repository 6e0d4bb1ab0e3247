"""The energy method (Algorithm 2 of Rozada et al., after Hukushima).

With E(β) a monotone curve through the mean energies, each rung moves halfway to the β at
which (β₋ − β)(E(β₋) − E(β)) = (β − β₊)(E(β) − E(β₊)) between its neighbours β₋ and β₊.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpt._types import Tree
from jaxpt.schedules._curves import rising, start_ladder, steffen, with_ends_of

__all__ = ["State", "init", "update"]

INPUTS = ("mean_energy",)
ITERATIONS, SWEEPS = 500, 200
_BISECTIONS = 20


class State(NamedTuple):
    """A tuning in progress.

    Attributes:
        temperature: The ladder to measure next.
        result: The mean of the last tenth of the ladders; until then, the latest.
    """

    temperature: jax.Array
    result: jax.Array
    averaged: jax.Array  # how many ladders are in that mean, or minus how many are to go


def init(temperatures: ArrayLike, iterations: int = ITERATIONS) -> State:
    """Return the first state.

    Args:
        temperatures: The ladder to start from, ascending. Its ends stay.
        iterations: How many updates will follow, so that the last tenth can be averaged.

    Example:
        >>> from jaxpt.schedules import energy
        >>> energy.init([1.0, 2.0, 4.0]).temperature.tolist()
        [1.0, 2.0, 4.0]
    """
    ladder = start_ladder(temperatures)
    return State(ladder, ladder, jnp.int32(-(-iterations // 10) - iterations))


def update(state: State, mean_energy: ArrayLike) -> State:
    """Move the even rungs and then the odd ones, given the energies at `state.temperature`.

    Args:
        state: From `init`, or the last `update`.
        mean_energy: Of each rung.

    Returns:
        The state whose `temperature` is to be measured next.

    Example:
        >>> from jaxpt.schedules import energy
        >>> state = energy.init([1.0, 2.0, 4.0])
        >>> state = energy.update(state, [-9.0, -3.0, -1.0])
        >>> bool(state.temperature[1] < 2)
        True

    Reference:
        Rozada, Aramon, Machta and Katzgraber (2019), Effects of setting temperatures in the
        parallel tempering Monte Carlo algorithm, Algorithm 2.
    """
    ladder = state.temperature
    energy = jnp.asarray(mean_energy, ladder.dtype)
    energy = (energy - energy.min()) / jnp.where(jnp.ptp(energy) > 0, jnp.ptp(energy), 1)
    # −β ascends with the temperature, and so does the energy.
    x = -ladder[0] / ladder
    curve = steffen(x, rising(energy, jnp.ones(len(x), bool)))

    def move(x: jax.Array, parity: int) -> jax.Array:
        cold, hot = x[:-2], x[2:]
        cold_energy, hot_energy = curve(cold), curve(hot)

        def halve(_: int, bracket: Tree) -> Tree:
            low, high = bracket
            middle = (low + high) / 2
            here = curve(middle)
            too_hot = (middle - cold) * (here - cold_energy) > (hot - middle) * (hot_energy - here)
            return jnp.where(too_hot, low, middle), jnp.where(too_hot, middle, high)

        low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (cold, hot))
        # Between frozen neighbours every β solves the equation, so the rung stays.
        moves = (jnp.arange(len(cold)) % 2 == parity) & (hot_energy > cold_energy)
        return x.at[1:-1].set(jnp.where(moves, (x[1:-1] + (low + high) / 2) / 2, x[1:-1]))

    moved = with_ends_of(ladder, -ladder[0] / move(move(x, 0), 1))
    averaged = state.averaged + 1
    mean = jnp.where(
        averaged > 1, state.result + (moved - state.result) / jnp.maximum(averaged, 1), moved
    )
    return State(moved, mean, averaged)
