"""The best state that `solve` knows for one instance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxpt.problems._problem import Problem, graph_of
from jaxpt.problems._scale import coefficients
from jaxpt.solving._descent import Landscape

# A larger problem still gains from every merge, so a challenger would only double the cost.
_PATIENCE, _RESTARTS_UP_TO_SITES = 4, 2000


class _Minimum(NamedTuple):
    state: np.ndarray
    level: float  # the energy in whole units, where there are such


class Incumbent:
    def __init__(self, problem: Problem, unit: float) -> None:
        """`unit` is the kernel's. Counting in whole multiples of it makes ties exact."""
        self.problem, self._unit, self._reduced = problem, 1.0, problem
        scaled = coefficients(problem) / unit
        if np.allclose(scaled, whole := np.rint(scaled), rtol=1e-14, atol=0):
            couplings, fields = np.split(whole, [len(problem.edges)])
            self._unit, self._reduced = (
                unit,
                Problem(couplings, fields, np.zeros(()), graph_of(problem), "ising"),
            )
        self._landscape = Landscape(self._reduced)
        self._best = self._challenger = _Minimum(np.ones(problem.sites, np.int8), np.inf)
        self.energy, self.sweep, self._failures = np.inf, 0, 0

    @property
    def state(self) -> np.ndarray:
        return self._best.state

    @property
    def merges(self) -> bool:
        return self._landscape.backbone is not None

    def flip_costs(self, states: np.ndarray) -> np.ndarray:
        return self._unit * np.array(list(map(self._landscape.flip_costs, states)))

    def offer(self, states: Iterable[np.ndarray], sweeps: Iterable[int]) -> np.ndarray:
        """Take what is better in these states, found at these sweeps. Return their local minima."""
        minima = []
        for state, sweep in zip(states, sweeps, strict=True):
            candidate = self._descend(state)
            minima.append(candidate.state)
            if self.merges:
                candidate = self._challenge(candidate)
            if candidate.level < self._best.level:
                self._best, self.sweep = candidate, max(self.sweep, int(sweep))
                self.energy = self.problem.energy(candidate.state)
        return np.array(minima)

    def _challenge(self, minimum: _Minimum) -> _Minimum:
        """Merge into the challenger, and any gain on into the best state.

        Merging gets stuck where no single domain helps, so a stale challenger starts afresh.
        """
        merged = self._merge(self._challenger, minimum)
        if merged.level >= self._challenger.level:
            self._failures += 1
            if self._failures >= _PATIENCE and self.problem.sites <= _RESTARTS_UP_TO_SITES:
                self._challenger = self._challenger._replace(level=np.inf)
            return merged
        was_best = self._challenger is self._best
        self._challenger, self._failures = merged, 0
        return merged if was_best else self._merge(self._best, merged)

    def _merge(self, *pair: _Minimum) -> _Minimum:
        lower, higher = sorted(pair, key=lambda minimum: minimum.level)
        if higher.level == np.inf:
            return lower
        return self._descend(self._landscape.merge(lower.state, higher.state))

    def _descend(self, state: np.ndarray) -> _Minimum:
        state = self._landscape.descend(state)
        return _Minimum(state, self._reduced.energy(state))
