"""Equal rejection rates (Syed, Bouchard-Côté, Deligiannidis and Doucet, arXiv:1905.02939).

The rejection rates, summed from the cold end, estimate the communication barrier Λ(β).
Rungs are placed at equal steps of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpt.schedules._curves import cumulative, settle, start_ladder, steffen

__all__ = ["State", "init", "update"]

INPUTS = ("swap_acceptance",)
ITERATIONS, SWEEPS = 10, 1000
# Pairs that always swap still take up a little room, which keeps Λ(β) invertible.
_LEAST_REJECTION = 1e-3


class State(NamedTuple):
    """A tuning in progress.

    Attributes:
        temperature: The ladder to measure next.
        barrier: Λ over the whole ladder. It is too low while any pair never swaps.
    """

    temperature: jax.Array
    barrier: jax.Array
    iteration: jax.Array

    @property
    def result(self) -> jax.Array:
        """The ladder to keep, which is the latest."""
        return self.temperature

    @property
    def recommended_rungs(self) -> jax.Array:
        """2Λ + 1, which gives the most round trips for the work done."""
        return jnp.maximum(jnp.ceil(2 * self.barrier).astype(jnp.int32) + 1, 2)


def init(temperatures: ArrayLike) -> State:
    """Return the first state.

    Args:
        temperatures: The ladder to start from, ascending. Its ends stay.

    Example:
        >>> from jaxpt.schedules import rejection
        >>> rejection.init([1.0, 2.0, 4.0]).temperature.tolist()
        [1.0, 2.0, 4.0]
    """
    ladder = start_ladder(temperatures)
    return State(ladder, jnp.zeros((), ladder.dtype), jnp.int32(0))


def update(state: State, swap_acceptance: ArrayLike) -> State:
    """Move the rungs, given the acceptance of each pair at `state.temperature`.

    Args:
        state: From `init`, or the last `update`.
        swap_acceptance: Of each pair. NaN, for a pair that was never tried, counts as ½.

    Returns:
        The state whose `temperature` is to be measured next.

    Example:
        >>> from jaxpt.schedules import rejection
        >>> state = rejection.init([1.0, 2.0, 4.0])
        >>> state = rejection.update(state, [0.2, 0.8])
        >>> bool(state.temperature[1] < 2)
        True

    Reference:
        Syed, Bouchard-Côté, Deligiannidis and Doucet, arXiv:1905.02939.
    """
    ladder = state.temperature
    rejection = 1 - jnp.nan_to_num(jnp.asarray(swap_acceptance, ladder.dtype), nan=0.5)
    barrier = cumulative(jnp.maximum(rejection, _LEAST_REJECTION))
    log_ladder = steffen(barrier, jnp.log(ladder / ladder[0]))
    proposal = ladder[0] * jnp.exp(log_ladder(jnp.linspace(0, barrier[-1], len(ladder))))
    return State(settle(ladder, proposal, state.iteration), rejection.sum(), state.iteration + 1)
