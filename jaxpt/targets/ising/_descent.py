"""Improving one state on the host, in float64."""

import functools

import numpy as np
import scipy.sparse

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._problem import Problem, graph_of
from jaxpt.targets._searchable import Landscape, Minimum
from jaxpt.targets.ising._couplings import upper_matrix
from jaxpt.targets.ising._elimination import lowest_nearby
from jaxpt.targets.ising._presolve import Presolved

# A gain below this share of the terms behind it may be rounding, and could make descent cycle.
_ROUNDING = 1e-14
# In bonds per site. With more, two states differ on a single domain and merging finds nothing.
_SPARSE, _STRONG = 6, 2
_CARRIED = 0.9
_MOST_ELIMINATED = 4000  # domains; they take about a quarter of a second


class SpinLandscape(Landscape):
    """The energy of a single problem around a state."""

    def __init__(self, problem: Problem, unit: float = 1.0) -> None:
        """If the coefficients are whole multiples of `unit`, counting in it makes ties exact."""
        self._first, self._second = np.ascontiguousarray(problem.edges.T)
        terms = [part / unit for part in (problem.couplings, problem.fields)]
        if unit != 1 and all(np.allclose(x, np.rint(x), rtol=1e-14, atol=0) for x in terms):
            terms = list(map(np.rint, terms))
        self._couplings, self._fields = terms
        self.offset, self._upper = problem.offset, upper_matrix(graph_of(problem), self._couplings)
        self._lower = self._upper.T
        strength = graph_of(problem).sum_at_sites(abs(self._couplings)) + abs(self._fields)
        self._noise = _ROUNDING * strength

    def flip_costs(self, spins: np.ndarray) -> np.ndarray:
        """Return the change in energy from flipping each spin alone."""
        return 2 * spins * (self._upper @ spins + self._lower @ spins + self._fields)

    def levels(self, states: np.ndarray) -> np.ndarray:
        return -((self._upper @ states.T).T * states).sum(-1) - states @ self._fields

    def descend(self, spins: np.ndarray) -> Minimum:
        """Flip spins until no single flip lowers the energy."""
        spins, costs = spins.copy(), self.flip_costs(spins)
        while (wanted := costs < -self._noise).any():
            field = costs * spins / 2
            while wanted.any():
                sites = np.flatnonzero(wanted)
                rows = self._symmetric[sites]
                # Of two neighbours that both want to flip, the one that gains less waits.
                own, other = np.repeat(sites, np.diff(rows.indptr)), rows.indices
                gains_less = (costs[own] > costs[other]) | (costs[own] == costs[other]) & (
                    own > other
                )
                wanted[own[wanted[other] & gains_less]] = False
                field -= (2.0 * spins[sites] * wanted[sites]) @ rows
                spins[wanted] *= -1
                costs = 2 * spins * field
                wanted = costs < -self._noise
            costs = self.flip_costs(spins)  # afresh, without the rounding of those updates
        return Minimum(spins, -costs.sum() / 4 - spins @ self._fields / 2)

    def neighbours(self, minimum: Minimum, count: int) -> list[Minimum]:
        (state, level), costs = minimum, self.flip_costs(minimum.state)
        found = [] if self._fields.any() else [Minimum(-state, level)]
        for site in np.argsort(costs)[:count]:
            found.append(Minimum(state.copy(), level + costs[site]))
            found[-1].state[site] *= -1
        return found

    @property
    def merges(self) -> bool:
        return self._backbone is not None

    @functools.cached_property
    def _symmetric(self) -> scipy.sparse.csr_array:
        return self._upper + self._lower

    @functools.cached_property
    def _backbone(self) -> np.ndarray | None:
        """The bonds along which states fall apart into many domains, if there are such."""
        sizes, sites = abs(self._couplings), len(self._fields)
        if np.count_nonzero(sizes) <= _SPARSE * sites or self._has_components():
            return np.flatnonzero(sizes)
        strongest = np.argpartition(-sizes, _STRONG * sites)[: _STRONG * sites]
        squares = (sizes / sizes.max()) ** 2
        return strongest if squares[strongest].sum() > _CARRIED * squares.sum() else None

    def merge(self, spins: np.ndarray, others: np.ndarray) -> Minimum:
        """Take from the `others` (state, site), or their reverses, what lowers the energy.

        A domain is connected along the backbone, and each other state agrees with `spins`
        throughout it, or differs throughout. Each domain becomes one spin of a smaller problem
        (Houdayer and Martin's renormalisation), which is presolved and minimised.
        """
        pattern, sites = (1 << np.arange(len(others))) @ (others != spins), len(spins)
        first, second = self._first[self._backbone], self._second[self._backbone]
        inside = pattern[first] == pattern[second]
        links = np.ones(inside.sum(), np.int8), (first[inside], second[inside])
        count, domain = scipy.sparse.csgraph.connected_components(
            scipy.sparse.coo_array(links, (sites, sites)), False
        )
        wall = np.flatnonzero(domain[self._first] != domain[self._second])
        first, second = self._first[wall], self._second[wall]
        couplings = self._couplings[wall] * spins[first] * spins[second]
        terms = summed_terms(range(count), domain[first], domain[second], couplings)
        smaller = assemble("ising", terms, np.bincount(domain, self._fields * spins, count))
        if len(others) == 1:
            return self.descend(spins * _descend_from_ones(smaller)[domain])
        presolved = Presolved(smaller, enumerates=False)
        lower = lowest_nearby if presolved.problem.sites <= _MOST_ELIMINATED else _descend_from_ones
        return self.descend(spins * presolved.expand(lower(presolved.problem))[domain])

    def _has_components(self) -> bool:
        sites = len(self._fields)
        if np.count_nonzero(self._couplings) > sites**2 / 4:
            return False  # at most a few sites could be apart from the rest
        component = scipy.sparse.csgraph.connected_components(self._upper != 0, directed=False)[1]
        return bool((np.bincount(component) > 1).sum() > 1)


def _descend_from_ones(problem: Problem) -> np.ndarray:
    return SpinLandscape(problem).descend(np.ones(problem.sites, np.int8)).state
