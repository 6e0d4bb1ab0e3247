"""The feedback-optimised ladder (Algorithm 1 of Rozada et al., after Katzgraber et al.).

Round trips are quickest when rungs have the density η ∝ √(|df/dT| / ΔT) = √Δf / ΔT, where f is
the flow. An interval then deserves a share √Δf of the rungs, so a flow that falls in equal
steps is a fixed point. The paper's algorithm box prints η ∝ √(Δf / ΔT), which has no such
fixed point; `density="printed"` follows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from jaxpt._checks import one_of
from jaxpt.schedules._curves import cumulative, rising, start_ladder, steffen, with_ends_of

__all__ = ["State", "distance", "init", "update"]

INPUTS = ("flow",)
ITERATIONS, SWEEPS = 5, 20_000
DENSITIES = ("derived", "printed")
# A flat stretch of flow counts as this share of the ideal drop, so that it is not left bare.
_FLAT = 1e-3


class State(NamedTuple):
    """A tuning in progress.

    Attributes:
        temperature: The ladder to measure next.
        result: The measured ladder whose flow was nearest the ideal.
    """

    temperature: jax.Array
    result: jax.Array
    distance: jax.Array  # of the result's flow from the ideal


def init(temperatures: ArrayLike) -> State:
    """Return the first state.

    Args:
        temperatures: The ladder to start from, ascending. Its ends stay.

    Example:
        >>> from jaxpt.schedules import feedback
        >>> feedback.init([1.0, 2.0, 4.0]).temperature.tolist()
        [1.0, 2.0, 4.0]
    """
    ladder = start_ladder(temperatures)
    return State(ladder, ladder, jnp.full((), jnp.inf, ladder.dtype))


def distance(flow: jax.Array) -> jax.Array:
    """Return the L² distance of `flow` from the ideal line. A NaN counts as far as can be.

    Example:
        >>> import jaxpt, numpy
        >>> float(jaxpt.schedules.feedback.distance(numpy.array([1, 0.5, 0])))
        0.0
    """
    ideal = jnp.linspace(1, 0, flow.shape[-1])
    deviation = jnp.where(jnp.isnan(flow), jnp.maximum(ideal, 1 - ideal), flow - ideal)
    return jnp.linalg.norm(deviation, axis=-1)


def update(state: State, flow: ArrayLike, epsilon: float = 0.5, density: str = "derived") -> State:
    """Move the rungs, given the flow at `state.temperature`.

    Args:
        state: From `init`, or the last `update`.
        flow: Of each rung, with NaN where unmeasured.
        epsilon: Rungs further than this from the ideal line are ignored.
        density: "derived" or "printed". Under `jax.jit` it must be static.

    Returns:
        The state whose `temperature` is to be measured next.

    Example:
        >>> from jaxpt.schedules import feedback
        >>> state = feedback.init([1.0, 2.0, 4.0])
        >>> state = feedback.update(state, [1.0, 0.1, 0.0])
        >>> bool(state.temperature[1] < 2)
        True

    Reference:
        Rozada, Aramon, Machta and Katzgraber (2019), Effects of setting temperatures in the
        parallel tempering Monte Carlo algorithm, Algorithm 1.
    """
    ladder = state.temperature
    flow = jnp.asarray(flow, ladder.dtype)
    scaled = ladder / ladder[0]
    drop = jnp.maximum(-jnp.diff(_smooth(scaled, flow, epsilon)), _FLAT / (len(ladder) - 1))
    is_printed = one_of("density", density, DENSITIES) == "printed"
    mass = cumulative(jnp.sqrt(drop * jnp.diff(scaled) if is_printed else drop))
    equal_shares = jnp.linspace(0, mass[-1], len(ladder), dtype=ladder.dtype)
    proposal = ladder[0] * jnp.interp(equal_shares, mass, scaled)
    measured = distance(flow).astype(ladder.dtype)
    return State(
        with_ends_of(ladder, proposal),
        jnp.where(measured < state.distance, ladder, state.result),
        jnp.minimum(measured, state.distance),
    )


def _smooth(ladder: jax.Array, flow: jax.Array, epsilon: float) -> jax.Array:
    """Drop the outliers, project the rest onto a falling sequence, and fill in after Steffen."""
    pinned = flow.at[0].set(1).at[-1].set(0)
    keep = abs(pinned - jnp.linspace(1, 0, len(ladder), dtype=ladder.dtype)) <= epsilon
    return steffen(ladder, -rising(-pinned, keep), keep)(ladder)
