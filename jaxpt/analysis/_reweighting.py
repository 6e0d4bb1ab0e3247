"""MBAR (Shirts and Chodera, J. Chem. Phys. 129, 124105, 2008) for a ladder of temperatures.

Host code in float64. All samples of an instance become one estimate of its density of states.
"""

from typing import NamedTuple

import numpy as np

# More distinct energies than this are merged, in bins far narrower than any rung's spread.
_MOST_LEVELS = 2**13
_NEWTON_STEPS = 200


class Levels(NamedTuple):
    """Energies, and how many samples of each group of runs fell on them."""

    energy: np.ndarray  # (level,), ascending
    counts: np.ndarray  # (group, level)
    samples: np.ndarray  # (group, rung)
    observed: np.ndarray  # (group, level): the sum of an observable over those samples
    by_rung: np.ndarray  # (group, rung): its sum on that rung


def count_levels(energy: np.ndarray, groups: int, observable: np.ndarray) -> Levels:
    """Both arrays are (record, rung). Consecutive records form a group."""
    group = np.broadcast_to((np.arange(len(energy)) * groups // len(energy))[:, None], energy.shape)
    samples = np.repeat(np.bincount(group[:, 0])[:, None], energy.shape[1], axis=1)
    levels, index, counts = np.unique(energy, return_inverse=True, return_counts=True)
    if len(levels) > _MOST_LEVELS:
        # Edges by rank resolve the crowded energies, and edges by value the tails.
        by_rank = levels[:: 2 * len(levels) // _MOST_LEVELS + 1]
        edges = np.union1d(by_rank, np.linspace(levels[0], levels[-1], _MOST_LEVELS // 2))
        merged = np.unique(np.searchsorted(edges, levels, "right"), return_inverse=True)[1]
        levels = np.bincount(merged, counts * levels) / np.bincount(merged, counts)
        index = merged[index]
    cell = group.ravel() * len(levels) + index.ravel()
    counts, observed = (
        np.bincount(cell, weights, groups * len(levels)).reshape(groups, -1)
        for weights in (None, observable.ravel())
    )
    by_rung = np.add.reduceat(observable, np.searchsorted(group[:, 0], np.arange(groups)))
    return Levels(levels, counts, samples, observed, by_rung)


def first_guess(beta: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """Return log Z at each rung, less that of the first, from `energy` (record, rung).

    Two rungs are about equally likely at the median of their records. Their mean will not do: it
    may lie far from both, where Newton's method finds no curvature.
    """
    middle = np.median(np.concatenate([energy[:, 1:], energy[:, :-1]]), axis=0)
    return np.append(0, np.cumsum(-np.diff(beta) * middle))


def log_density(
    energy: np.ndarray, counts: np.ndarray, samples: np.ndarray, beta: np.ndarray, log_z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density of states at each level, up to a constant, and log Z by rung.

    Newton's method, damped, minimises MBAR's convex objective from the guess `log_z`. If it fails,
    the density is NaN.
    """
    exponent = np.log(samples)[:, None] - beta[:, None] * energy

    def evaluate(log_z: np.ndarray) -> tuple[float, np.ndarray]:
        terms = exponent - log_z[:, None]
        largest = terms.max(0)
        mixture = largest + np.log(np.exp(terms - largest).sum(0))
        return counts @ mixture + samples @ log_z, mixture

    value, mixture = evaluate(log_z)
    for _ in range(_NEWTON_STEPS):
        share = np.exp(exponent - log_z[:, None] - mixture)
        assigned = share @ counts
        if (imbalance := np.abs(assigned / samples - 1).max()) < 1e-9:
            break
        hessian = np.diag(assigned) - (share * counts) @ share.T
        step = np.linalg.lstsq(hessian, assigned - samples, rcond=1e-12)[0]
        while (trial := evaluate(log_z + step))[0] > value and np.abs(step).max() > 1e-12:
            step /= 2
        if not trial[0] < value:
            break
        log_z, (value, mixture) = log_z + step, trial
    with np.errstate(divide="ignore"):
        return np.log(counts) - mixture + (0 if imbalance < 1e-4 else np.nan), log_z
