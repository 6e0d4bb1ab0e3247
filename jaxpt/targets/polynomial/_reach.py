"""Whether a sample can reach every state that the hard terms allow."""

import warnings

import numpy as np

from jaxpt._warnings import UnreliableWarning
from jaxpt.problems._enumeration import MOST_SITES, broken_by_state
from jaxpt.problems._products import BIT, NOT, Products

_ADVICE = "To sample, make them soft clauses or penalties of finite weight; jaxpt.solve takes them"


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
