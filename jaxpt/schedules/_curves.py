"""Monotone curves through noisy points, at fixed array shapes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from numpy.typing import ArrayLike

from jaxpt._checks import ladder_array

# Rungs stay this far apart in log T, which float32 still tells apart.
_SMALLEST_GAP = 2e-5


def start_ladder(temperatures: ArrayLike) -> jax.Array:
    ladder = ladder_array(temperatures)
    if ladder.ndim != 1 or len(ladder) < 2:
        raise ValueError(
            f"a schedule starts from one ladder of two or more rungs, not shape {ladder.shape}"
        )
    return jnp.asarray(ladder, float)


def with_ends_of(ladder: jax.Array, proposal: jax.Array) -> jax.Array:
    """Return `proposal`, made finite and strictly ascending between the ends of `ladder`."""
    span = jnp.log(ladder[-1] / ladder[0])
    ramp = jnp.minimum(_SMALLEST_GAP, span / len(ladder)) * jnp.arange(len(ladder))
    height = jnp.log(
        jnp.where(jnp.isfinite(proposal) & (proposal > 0), proposal, ladder) / ladder[0]
    )
    height = lax.cummax(jnp.clip(height - ramp, 0, span - ramp[-1])) + ramp
    return (ladder[0] * jnp.exp(height)).at[0].set(ladder[0]).at[-1].set(ladder[-1])


def settle(ladder: jax.Array, proposal: jax.Array, iteration: jax.Array) -> jax.Array:
    """Take the first three proposals whole, then average the later ones, to damp their noise."""
    weight = 1 / jnp.maximum(iteration - 1, 1)
    return with_ends_of(ladder, ladder * (proposal / ladder) ** weight)


def rising(y: jax.Array, keep: jax.Array) -> jax.Array:
    """Return the non-decreasing sequence nearest, in least squares, to the kept points."""
    total, count = cumulative(jnp.where(keep, y, 0)), cumulative(keep)
    # mean[j, k] is over the points j to k; the fit at i is max over j ≤ i of min over k ≥ i.
    size = count[1:] - count[:-1, None]
    mean = jnp.where(size > 0, (total[1:] - total[:-1, None]) / jnp.maximum(size, 1), jnp.inf)
    lowest = lax.cummin(mean, axis=1, reverse=True)
    return jnp.diagonal(lax.cummax(lowest, axis=0))


def steffen(
    x: jax.Array, y: jax.Array, keep: jax.Array | None = None
) -> Callable[[jax.Array], jax.Array]:
    """Return Steffen's interpolant (A&A 239, 443, 1990) through the kept points.

    It is monotone wherever the points are. `x` ascends, and both ends must be kept.
    """
    last, index = len(x) - 1, jnp.arange(len(x))
    keep = jnp.ones(len(x), bool) if keep is None else keep
    kept_below = lax.cummax(jnp.where(keep, index, 0))
    kept_above = lax.cummin(jnp.where(keep, index, last), reverse=True)
    before, after = kept_below[jnp.maximum(index - 1, 0)], kept_above[jnp.minimum(index + 1, last)]
    y = jnp.where(keep, y, 0)
    left, right = x - x[before], x[after] - x
    from_left = (y - y[before]) / jnp.where(left > 0, left, 1)
    to_right = (y[after] - y) / jnp.where(right > 0, right, 1)
    parabola = (from_left * right + to_right * left) / (left + right)
    limit = jnp.minimum(jnp.minimum(abs(from_left), abs(to_right)), abs(parabola) / 2)
    slope = (jnp.sign(from_left) + jnp.sign(to_right)) * limit
    slope = slope.at[0].set(to_right[0]).at[-1].set(from_left[-1])

    def curve(at: jax.Array) -> jax.Array:
        interval = jnp.clip(jnp.searchsorted(x, at, method="compare_all") - 1, 0, last - 1)
        a, b = kept_below[interval], kept_above[interval + 1]
        width = x[b] - x[a]
        t, rise = (at - x[a]) / width, y[b] - y[a]
        start, end = slope[a] * width, slope[b] * width
        return y[a] + t * (start + t * (3 * rise - 2 * start - end + t * (start + end - 2 * rise)))

    return curve


def cumulative(per_pair: jax.Array) -> jax.Array:
    # JAX 0.12 lowers `cumsum` with a 64-bit loop counter.
    return lax.associative_scan(jnp.add, jnp.append(0.0, per_pair))
