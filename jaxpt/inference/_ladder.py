"""A ladder of β from 1 down to 0 with equal rejection rates (Syed et al., arXiv:1905.02939)."""

import numpy as np
import scipy

# Each number of rungs is a program to compile, so there are few.
_RUNGS = np.array([4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
_MOST_GUESSED = 32
_LEAST_REJECTION, _MOST_REJECTION = 1e-3, 0.995


def rungs_for(barrier: float) -> int:
    return int(_RUNGS[np.searchsorted(_RUNGS[:-1], 2 * barrier + 1)])


def first_ladder(log_likelihoods: np.ndarray, size: int, rungs: int | None = None) -> np.ndarray:
    """Take the posterior for a Gaussian, whose likelihood varies this much over the prior."""
    low, high = np.quantile(log_likelihoods[log_likelihoods > -np.inf], [0.4, 0.9]).astype(float)
    span = np.log1p(max(high - low, 1) / np.sqrt(size / 2))
    rungs = rungs or min(rungs_for(max(np.sqrt(size / (2 * np.pi)) * span, 2)), _MOST_GUESSED)
    return _representable(np.expm1(np.linspace(span, 0, rungs)) / np.expm1(span))


@np.errstate(invalid="ignore")
def lengths(beta: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
    """Return each pair's share of the barrier, from log likelihoods (..., rung).

    That is its rate of rejection, but for the way in which a rate levels off towards 1.
    """
    gain = np.diff(beta) * -np.diff(log_likelihoods.reshape(-1, len(beta)))
    # No ladder helps a draw from the prior whose likelihood is zero, so it does not count.
    counts = np.isfinite(gain)
    rate = np.where(counts, -np.expm1(np.minimum(gain, 0)), 0).sum(0) / counts.sum(0).clip(1)
    return 2 / np.sqrt(np.pi) * scipy.special.erfinv(rate.clip(_LEAST_REJECTION, _MOST_REJECTION))


def equalised(beta: np.ndarray, lengths: np.ndarray, rungs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the new ladder, and the fractional place of each of its rungs in the old."""
    barrier, old = np.append(0, np.cumsum(lengths)), np.arange(len(beta))
    place = np.interp(np.linspace(0, barrier[-1], rungs), barrier, old)
    geometric = np.exp(np.interp(place, old[:-1], np.log(beta[:-1])))
    return _representable(np.where(place > old[-2], beta[-2] * (old[-1] - place), geometric)), place


def _representable(beta: np.ndarray) -> np.ndarray:
    """The kernels have β in float32, and the evidence must use the very same numbers."""
    return np.concatenate([[1], beta[1:-1].clip(1e-35).astype(np.float32), [0]])
