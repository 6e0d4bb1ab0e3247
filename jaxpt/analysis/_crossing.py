"""Where a noisy curve, known only on the rungs, falls through zero."""

import numpy as np


def crossing(ladder: np.ndarray, gap: np.ndarray, error: np.ndarray) -> tuple[float, float]:
    """Return the temperature by linear interpolation, and its error."""
    falls = np.flatnonzero((gap[:-1] > 0) & (gap[1:] <= 0))
    if len(falls) == 0:
        return np.nan, np.nan
    i = falls[np.argmax(np.nancumsum(gap / np.where(error > 0, error, np.nan))[falls])]
    temperature = _root(ladder, gap, i)
    noise, bend = _from_noise(ladder, gap, error, i), _from_interpolation(ladder, gap, error, i)
    return temperature, np.hypot(noise, bend)


def _root(ladder: np.ndarray, values: np.ndarray, i: int) -> float:
    return ladder[i] + (ladder[i + 1] - ladder[i]) * values[i] / (values[i] - values[i + 1])


def _from_noise(ladder: np.ndarray, gap: np.ndarray, error: np.ndarray, i: int) -> float:
    """Noise can steepen one step, so also see how far off the gap is two errors from zero."""
    temperature, slope = _root(ladder, gap, i), (gap[i] - gap[i + 1]) / (ladder[i + 1] - ladder[i])
    # Neighbouring rungs hold the same instances, so their errors move together.
    local = np.interp(temperature, ladder, error) / slope
    lower, upper = gap - 2 * error, gap + 2 * error
    above, below = np.flatnonzero(lower[: i + 1] > 0), i + np.flatnonzero(upper[i + 1 :] < 0)
    coldest = _root(ladder, lower, above[-1]) if len(above) else ladder[0]
    hottest = _root(ladder, upper, below[0]) if len(below) else ladder[-1]
    return np.maximum(local, max(hottest - temperature, temperature - coldest) / 2)


def _from_interpolation(ladder: np.ndarray, gap: np.ndarray, error: np.ndarray, i: int) -> float:
    """Judge by how much the slope changes in the steps on either side, beyond its noise."""
    steps = np.diff(ladder)
    slopes, noise = np.diff(gap) / steps, np.hypot(error[1:], error[:-1]) / steps
    sides = [j for j in (i - 1, i + 1) if 0 <= j < len(steps)]
    changes = abs(slopes[sides] - slopes[i]) - 2 * np.hypot(noise[sides], noise[i])
    bend = changes.max(initial=0) / -slopes[i] if sides else np.inf
    # A slight kink moves the root by up to bend / 4 steps. After a sharp one it may be anywhere.
    anywhere = np.hypot(steps[i] / np.sqrt(12), _root(ladder, gap, i) - ladder[i] - steps[i] / 2)
    return np.minimum(steps[i] * bend * (1 + bend) / 4, anywhere)
