"""The weights that a search changes between its legs. `values` are (cold replica, term)."""

import numpy as np

from jaxpt.problems._products import SPIN, Products

# Shares of the cold replicas that are feasible.
_FEW, _MOST = 0.25, 0.6
_RISE, _FALL, _LIGHTEST = 1.4, 1.15, 1 / 8
# The broken soft clauses share so many of the lightest weight, and keep this part of earlier gains.
_BOOST, _KEPT = 8, 0.9


def first_penalty(products: Products, soft: np.ndarray) -> np.ndarray:
    """Return about what flipping one site of each hard term could gain."""
    sizes = np.pad(abs(soft), (0, products.hard))[products.term] * (1 + (products.form == SPIN))
    pull = np.sqrt(np.bincount(products.site, sizes**2, products.sites))
    penalty = np.full(len(products.lengths), np.median(pull[pull > 0]) if pull.any() else 1.0)
    np.maximum.at(penalty, products.term, pull[products.site])
    return penalty[products.soft :]


def adapted_penalty(
    soft: np.ndarray, first: np.ndarray, penalty: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Raise what the replicas break while few are feasible, and all while none is. Else lower."""
    is_broken = values[:, len(soft) :] > 0
    feasible, often = 1 - is_broken.any(1).mean(), is_broken.mean(0)
    if feasible > _MOST:
        return np.maximum(penalty / _FALL, _LIGHTEST * first)
    # Beyond the heaviest, no gain pays for a broken term, so more would only freeze.
    heaviest = np.maximum(first, 4 * abs(soft).sum())
    power = often / often.max() * (feasible < _FEW) + (feasible == 0)
    return np.minimum(penalty * _RISE**power, heaviest)


def boosted(first: np.ndarray, soft: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Once a replica breaks just one lightest clause, raise the soft clauses that they break.

    Only a state that breaks none could then do better, and it is the lowest under any weights.
    """
    broken, lightest = values[:, : len(first)] * (first > 0), first[first > 0].min(initial=np.inf)
    is_near = (broken @ first == lightest) & ~values[:, len(first) :].any(1)
    if not broken.any() or not (is_near.any() or (soft > first).any()):
        return soft
    return first + _KEPT * (soft - first) + _BOOST * lightest * broken.sum(0) / broken.sum()
