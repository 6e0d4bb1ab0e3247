"""Lowering penalties on pairs as far as the minimum stays the same.

Call a site *set* if its spin opposes its field, as a chosen vertex of an independent set does.
Clearing it never costs more than its *worth*, 2 (Σ|J| − |h|). So a penalty on two set sites need
not exceed the lesser worth: that site can always be cleared. At that penalty nothing stands in the
way of exchanging one site for another, which would otherwise take two flips over a barrier.
"""

import numpy as np

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._problem import Problem, graph_of
from jaxpt.targets._searchable import Presolved

# A worth is a difference, and below this share of its terms it has too few digits.
_LEAST_WORTH = 1e-6
_WORTHWHILE = 0.25  # of the pairs


class Softened:
    """`problem` has the sites of the given one, which may be what `earlier` has left."""

    def __init__(self, problem: Problem, earlier: Presolved | None) -> None:
        self._earlier, self._clear = earlier, np.where(problem.fields < 0, -1, 1).astype(np.int8)
        self.kept = np.arange(problem.sites) if earlier is None else earlier.kept
        graph, (first, second) = graph_of(problem), problem.edges.T
        strength = graph.sum_at_sites(abs(problem.couplings))
        worth = 2 * np.maximum(strength - abs(problem.fields), 0)
        worth[worth <= _LEAST_WORTH * strength] = np.inf
        signs, least = self._clear[first] * self._clear[second], np.minimum(*worth[problem.edges.T])
        excess = np.maximum(-signs * problem.couplings - least / 4, 0)
        pairs = problem.edges[excess > 0]
        self._pairs = np.where(np.c_[np.less_equal(*worth[pairs.T])], pairs, pairs[:, ::-1])
        self.pays = len(pairs) > _WORTHWHILE * len(excess)
        # Built anew from the worths, exchanges tie without the rounding of the old penalties.
        couplings = np.where(excess > 0, -signs * least / 4, problem.couplings)
        sizes = np.where(
            worth < np.inf,
            graph.sum_at_sites(abs(couplings)) - worth / 2,
            abs(problem.fields) - graph.sum_at_sites(excess),
        )
        terms = summed_terms(range(problem.sites), first, second, couplings)
        self.problem = assemble("ising", terms, self._clear * sizes, problem.offset - excess.sum())

    def expand(self, states: np.ndarray) -> np.ndarray:
        """Clear the lesser site of each pair that is set. The energy does not rise."""
        states, (lesser, greater) = states.copy(), self._pairs.T
        for state in states.reshape(-1, states.shape[-1]):
            is_set = state != self._clear
            state[lesser[is_set[lesser] & is_set[greater]]] *= -1
        return states if self._earlier is None else self._earlier.expand(states)
