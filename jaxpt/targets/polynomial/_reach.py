"""Hard terms: their penalties in a search, and whether a sample can reach all that they allow."""

import warnings

import numpy as np

from jaxpt._warnings import UnreliableWarning
from jaxpt.problems._enumeration import MOST_SITES, broken_by_state
from jaxpt.problems._products import BIT, NOT, SPIN, Products

# Shares of the colder half of the replicas that are feasible.
_FEW, _MOST = 0.25, 0.6
_RISE, _FALL, _LIGHTEST = 1.4, 1.15, 1 / 8
_ADVICE = "To sample, make them soft clauses or penalties of finite weight; jaxpt.solve takes them"


def first_penalty(products: Products, soft: np.ndarray) -> np.ndarray:
    """Return about what flipping one site of each hard term could gain."""
    sizes = np.pad(abs(soft), (0, products.hard))[products.term] * (1 + (products.form == SPIN))
    pull = np.sqrt(np.bincount(products.site, sizes**2, products.sites))
    penalty = np.full(len(products.lengths), np.median(pull[pull > 0]) if pull.any() else 1.0)
    np.maximum.at(penalty, products.term, pull[products.site])
    return penalty[products.soft :]


def adapted_penalty(
    products: Products, soft: np.ndarray, first: np.ndarray, penalty: np.ndarray, cold: np.ndarray
) -> np.ndarray:
    """While few `cold` states are feasible, raise what they break. While most are, lower all."""
    is_broken = products.only(products.soft, len(products.lengths)).values(cold) > 0
    feasible, often = 1 - is_broken.any(1).mean(), is_broken.mean(0)
    if feasible > _MOST:
        return np.maximum(penalty / _FALL, _LIGHTEST * first)
    # Beyond the heaviest, no gain pays for a broken term, so more would only freeze.
    heaviest = np.maximum(first, 4 * abs(soft).sum())
    return np.minimum(penalty * _RISE ** (often / often.max() * (feasible < _FEW)), heaviest)


def check_connected(products: Products) -> None:
    """Raise if single flips cannot join all feasible states, and warn if that is not known."""
    hard = products.only(products.soft, len(products.lengths))
    is_forced = np.zeros(hard.sites, bool)
    is_forced[hard.site[hard.lengths[hard.term] == 1]] = True
    free = ~is_forced[hard.site]
    if not len(np.intersect1d(*(hard.site[free & (hard.form == form)] for form in (BIT, NOT)))):
        return  # every state has a path to the one that eases all the terms at once
    used, site = np.unique(hard.site, return_inverse=True)
    if len(used) > MOST_SITES:
        warnings.warn(
            "single flips may not reach every state that the hard clauses or constraints allow, "
            f"so averages may be wrong. {_ADVICE}",
            UnreliableWarning,
            stacklevel=4,
        )
        return
    allowed = broken_by_state(Products(len(used), hard.lengths, site, hard.form, hard.weights)) == 0
    reached, count = allowed & (np.arange(len(allowed)) == allowed.argmax()), -1
    while count < (count := reached.sum()):
        for bit in range(len(used)):
            reached |= allowed & reached.reshape(-1, 2, 2**bit)[:, ::-1].ravel()
    if count < allowed.sum():
        raise ValueError(
            "cannot sample exactly: single flips do not reach every state that the hard clauses "
            f"or constraints allow. {_ADVICE}"
        )
