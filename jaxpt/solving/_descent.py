"""Improving one state on the host, in float64."""

import functools

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._problem import Problem, graph_of

# A gain below this share of the terms behind it may be rounding, and could make descent cycle.
_ROUNDING = 1e-14
# In bonds per site. With more, two states differ on a single domain and merging finds nothing.
_SPARSE, _STRONG = 6, 2
_CARRIED = 0.9


class Landscape:
    """The energy of a single problem around a state."""

    def __init__(self, problem: Problem) -> None:
        self._first, self._second = problem.edges.T.astype(np.intp, order="C")
        self._couplings, self._fields = problem.couplings, problem.fields
        self._is_bond = self._couplings != 0
        starts = np.searchsorted(self._first, np.arange(problem.sites + 1))
        shape = (problem.sites,) * 2
        self._upper = scipy.sparse.csr_array((self._couplings, self._second, starts), shape)
        self._lower = self._upper.T
        self._noise = _ROUNDING * (
            graph_of(problem).sum_at_sites(abs(self._couplings)) + abs(self._fields)
        )

    def flip_costs(self, spins: np.ndarray) -> np.ndarray:
        """Return the change in energy from flipping each spin alone."""
        costs = 2 * spins * (self._upper @ spins + self._lower @ spins + self._fields)
        return np.where(abs(costs) > self._noise, costs, 0.0)

    def descend(self, spins: np.ndarray) -> np.ndarray:
        """Flip spins until no single flip lowers the energy."""
        spins = spins.copy()
        while (wanted := (costs := self.flip_costs(spins)) < 0).any():
            # Of two neighbours that both want to flip, the one that gains less waits.
            clash = np.flatnonzero(wanted[self._first] & wanted[self._second] & self._is_bond)
            first, second = self._first[clash], self._second[clash]
            wanted[np.where(costs[first] > costs[second], first, second)] = False
            spins[wanted] *= -1
        return spins

    @functools.cached_property
    def backbone(self) -> np.ndarray | None:
        """The few bonds that carry nearly all of the coupling, if there are such."""
        sizes, sites = abs(self._couplings), len(self._fields)
        if np.count_nonzero(sizes) <= _SPARSE * sites:
            return np.flatnonzero(sizes)
        strongest = np.argpartition(-sizes, _STRONG * sites)[: _STRONG * sites]
        squares = (sizes / sizes.max()) ** 2
        return strongest if squares[strongest].sum() > _CARRIED * squares.sum() else None

    def merge(self, spins: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Take from `other`, or its reverse, the domains that lower the energy.

        A domain is connected along the backbone, and on it the two states agree, or differ,
        throughout. Each domain becomes one spin of a smaller problem, which is descended.
        """
        overlap, sites = spins * other, len(spins)
        first, second = self._first[self.backbone], self._second[self.backbone]
        inside = overlap[first] == overlap[second]
        links = np.ones(inside.sum(), np.int8), (first[inside], second[inside])
        count, domain = connected_components(scipy.sparse.coo_array(links, (sites, sites)), False)
        wall = np.flatnonzero(domain[self._first] != domain[self._second])
        first, second = self._first[wall], self._second[wall]
        couplings = self._couplings[wall] * spins[first] * spins[second]
        terms = summed_terms(range(count), domain[first], domain[second], couplings)
        smaller = assemble("ising", terms, np.bincount(domain, self._fields * spins, count))
        return spins * Landscape(smaller).descend(np.ones(count, np.int8))[domain]
