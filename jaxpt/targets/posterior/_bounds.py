"""Finding the walls of a prior's support, and moving them to infinity.

A trajectory that crosses a wall is lost, and in many dimensions most would cross one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxpt._checks import namespace
from jaxpt._types import Array

_ANCHORS, _HALVINGS = 8, 60


class Bounds(NamedTuple):
    """By coordinate: x = wall + width × f(y), where f is the logistic function, exp, or y."""

    wall: Array
    width: Array  # negative for a lone wall above
    walls: Array  # 2, 1 or 0


def bounded(bounds: Bounds | None, free: Array) -> tuple[Array, Array | float]:
    """Return the parameters, and the log of the map's Jacobian up to a constant."""
    if bounds is None:
        return free, 0.0
    xp, has_wall, has_two = namespace(bounds, free), bounds.walls > 0, bounds.walls == 2
    grown = xp.exp(xp.where(has_wall, free, 0))
    share = 1 + xp.where(has_two, grown, 0)
    values = xp.where(has_wall, bounds.wall + bounds.width * (grown / share), free)
    return values, (xp.where(has_wall, free, 0) - 2 * xp.log(share.astype(np.float32))).sum()


@np.errstate(all="ignore")
def freed(bounds: Bounds | None, values: Array) -> Array:
    if bounds is None:
        return values
    xp, part = namespace(bounds, values), (values - bounds.wall) / bounds.width
    rest = xp.where(bounds.walls == 2, xp.maximum(1 - part, np.finfo(part.dtype).epsneg), 1)
    return xp.where(bounds.walls > 0, xp.log(part / rest), values)


def find_bounds(
    log_prior: Callable[[np.ndarray], np.ndarray], draws: np.ndarray, continuous: int
) -> Bounds | None:
    """A wall counts if it is near the draws, and does not move with the other coordinates."""
    low, high = draws.min(0), draws.max(0)
    lower = _walls(log_prior, draws, low[:continuous], (2 * low - high)[:continuous])
    upper = _walls(log_prior, draws, high[:continuous], (2 * high - low)[:continuous])
    walls = np.isfinite([lower, upper]).sum(0, np.int32)
    width = np.select([walls == 2, np.isfinite(upper)], [upper - lower, -1], 1)
    return Bounds(np.nan_to_num(np.fmin(lower, upper)), width, walls) if walls.any() else None


def _walls(
    log_prior: Callable[[np.ndarray], np.ndarray],
    draws: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
) -> np.ndarray:
    """Return for each coordinate the first value beyond the support, or NaN."""

    def allowed(which: np.ndarray, values: np.ndarray, anchors: int) -> np.ndarray:
        points = np.repeat(draws[:anchors, None], len(which), 1)
        points[:, np.arange(len(which)), which] = values
        return log_prior(np.concatenate(points)).reshape(anchors, -1) > -np.inf

    walls, which = np.full(draws.shape[1], np.nan, draws.dtype), np.arange(len(inside))
    if which.size:
        which = which[~allowed(which, outside, 1)[0]]
    if which.size:
        inside, outside = inside[which], outside[which]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            is_inside = allowed(which, middle, 1)[0]
            inside, outside = np.where(is_inside, [middle, outside], [inside, middle])
        is_wall = allowed(which, inside, _ANCHORS) & ~allowed(which, outside, _ANCHORS)
        walls[which] = np.where(is_wall.all(0), outside, np.nan)
    return walls
