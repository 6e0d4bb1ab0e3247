"""The lowest states of a small problem, by trying them all."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from jaxpt.problems._constraints import Constraints
from jaxpt.problems._problem import Problem, constraints_of, own_terms
from jaxpt.problems._products import Products
from jaxpt.problems._sums import slices

MOST_SITES = 20
_TERMS_AT_ONCE = 2**11


def lowest_states(problem: Problem, count: int = 1) -> np.ndarray:
    """Return up to `count` feasible states (rank, site), lowest first; or else the nearest one."""
    sites, is_binary = problem.sites, problem.kind == "qubo"
    ends = np.vstack([problem.edges, np.c_[np.arange(sites), np.full(sites, sites)]])
    # In spins, a QUBO's large terms would round away its small ones.
    terms = np.append(*own_terms(problem)[:2]) * (-1 if problem.kind == "ising" else 1)
    return lowest_of_terms(sites, ends, terms, count, is_binary, constraints_of(problem))


def lowest_of_terms(
    sites: int,
    ends: np.ndarray,
    terms: np.ndarray,
    count: int = 1,
    is_binary: bool = False,
    constraints: Constraints | None = None,
) -> np.ndarray:
    """Do so for the sum of `terms` times the variables at their `ends` (term, 2), unrounded.

    Ends ascend, and may repeat. The variable with the number `sites` is always 1.
    """
    if not np.isfinite(abs(terms).sum()):
        raise ValueError("the coefficients are so large that the energy overflows float64")
    half = sites // 2
    left, right = _halves(sites)
    near = np.arange(2**sites)
    if constraints is not None:
        violation = constraints.violation_of_pairs(left, right).ravel()
        near = (
            np.flatnonzero(violation == 0) if violation.min() == 0 else near[[violation.argmin()]]
        )
    one, other = (
        (x + 1) / 2 if is_binary else x for x in (left, np.c_[right, np.ones(len(right))])
    )

    def energies(part: np.ndarray) -> np.ndarray:
        matrix = np.zeros((sites + 1, sites + 1))
        np.add.at(matrix, tuple(ends.T), part)
        table = one @ matrix[:half, half:] @ other.T
        table += (one @ matrix[:half, :half] * one).sum(1)[:, None]
        table += (other @ matrix[half:, half:] * other).sum(1)
        return table.ravel()

    return _joined(left, right, _lowest(near, list(slices(terms)), energies, count))


def lowest_of_products(products: Products, count: int) -> np.ndarray:
    """Do so for a polynomial. The nearest state breaks the fewest hard terms."""
    broken = broken_by_state(products)
    near, count = np.flatnonzero(broken == broken.min()), 1 if broken.min() else count
    lowest = _lowest(near, products.parts, lambda part: _by_state(products, part, 0), count)
    return _joined(*_halves(products.sites), lowest)


def broken_by_state(products: Products) -> np.ndarray:
    """Count the broken hard terms. Each bit of a state's number is one of its sites."""
    return _by_state(products, np.ones(products.hard), products.soft)


def _by_state(products: Products, weights: np.ndarray, first: int) -> np.ndarray:
    """A product is that of its factors in the one half, times that in the other."""
    left, right = _halves(products.sites)
    one = np.pad(left, ((0, 0), (0, right.shape[1]))).astype(np.int8)
    other = np.pad(right, ((0, 0), (left.shape[1], 0))).astype(np.int8)
    table = np.zeros((len(left), len(right)))
    for start in range(0, len(weights), _TERMS_AT_ONCE):
        own = weights[start : start + _TERMS_AT_ONCE]
        some = products.only(first + start, first + start + len(own))
        table += (some.values(one) * own) @ some.values(other).T.astype(float)
    return table.ravel()


def _lowest(
    near: np.ndarray,
    parts: list[np.ndarray],
    energies: Callable[[np.ndarray], np.ndarray],
    count: int,
) -> np.ndarray:
    """Each part of the terms rules out the states that the finer ones could not bring back."""
    last, gap = min(count, len(near)) - 1, np.zeros(len(near))
    levels: list[np.ndarray] = []
    for done, part in enumerate(parts, 1):
        levels.append(energies(part)[near])
        gap += levels[-1]
        gap -= np.partition(gap, last)[last]
        kept = np.flatnonzero(gap <= 3 * np.abs(parts[done:]).sum())
        near, gap, levels = near[kept], gap[kept], [level[kept] for level in levels]
    chosen = np.argsort(gap, kind="stable")[:count].tolist()
    if len(levels) > 1:
        chosen.sort(key=lambda k: sum(Fraction(level[k]) for level in levels))
    return near[chosen]


def _halves(sites: int) -> tuple[np.ndarray, np.ndarray]:
    return _all_states(sites // 2), _all_states(sites - sites // 2)


def _joined(left: np.ndarray, right: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.hstack([left[index // len(right)], right[index % len(right)]]).astype(np.int8)


def _all_states(sites: int) -> np.ndarray:
    return 1.0 - 2 * (np.arange(2**sites)[:, None] >> np.arange(sites) & 1)
