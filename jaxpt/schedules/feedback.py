"""The feedback-optimised ladder (Algorithm 1 of Rozada et al., after Katzgraber et al.).

Rungs are placed with the density η(T) ∝ √(−Δf / ΔT), where f is the smoothed flow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpt.schedules._curves import cumulative, rising, start_ladder, steffen, with_ends_of

__all__ = ["State", "distance", "init", "update"]

INPUTS = ("flow",)
ITERATIONS, SWEEPS = 5, 20_000
# A flat stretch of flow counts as this share of the ideal drop, so that it is not left bare.
_FLAT = 1e-3


class State(NamedTuple):
    temperature: jax.Array
    result: jax.Array  # the measured ladder whose flow was nearest the ideal
    distance: jax.Array  # of that flow


def init(temperatures: Any) -> State:
    ladder = start_ladder(temperatures)
    return State(ladder, ladder, jnp.full((), jnp.inf, ladder.dtype))


def distance(flow: Any) -> jax.Array:
    """Return the L² distance from the ideal line. A NaN counts as far from it as can be."""
    ideal = jnp.linspace(1, 0, flow.shape[-1])
    deviation = jnp.where(jnp.isnan(flow), jnp.maximum(ideal, 1 - ideal), flow - ideal)
    return jnp.linalg.norm(deviation, axis=-1)


def update(state: State, flow: Any, epsilon: float = 0.5) -> State:
    """Move the rungs, given the `flow` at `state.temperature`, with NaN where unmeasured.

    Smoothing drops the rungs further than `epsilon` from the ideal line, projects the rest
    onto a falling sequence, and interpolates by Steffen's method.
    """
    ladder = state.temperature
    flow = jnp.asarray(flow, ladder.dtype)
    ideal = jnp.linspace(1, 0, len(ladder), dtype=ladder.dtype)
    pinned = flow.at[0].set(1).at[-1].set(0)
    keep = abs(pinned - ideal) <= epsilon
    scaled = ladder / ladder[0]
    smooth = steffen(scaled, -rising(-pinned, keep), keep)(scaled)
    drop = jnp.maximum(-jnp.diff(smooth), _FLAT / (len(ladder) - 1))
    mass = cumulative(jnp.sqrt(drop * jnp.diff(scaled)))
    proposal = ladder[0] * jnp.interp((1 - ideal) * mass[-1], mass, scaled)
    measured = distance(flow).astype(ladder.dtype)
    return State(
        with_ends_of(ladder, proposal),
        jnp.where(measured < state.distance, ladder, state.result),
        jnp.minimum(measured, state.distance),
    )
