"""The best state that `solve` knows for one instance."""

from collections.abc import Iterable

import numpy as np

from jaxpt.problems._descent import Landscape
from jaxpt.problems._problem import Problem
from jaxpt.problems._scale import coefficients


class Incumbent:
    def __init__(self, problem: Problem, unit: float) -> None:
        """`unit` is the kernel's. Counting in whole multiples of it makes ties exact."""
        self.problem, self._unit, self._reduced = problem, 1.0, problem
        scaled = coefficients(problem) / unit
        if np.allclose(scaled, whole := np.rint(scaled), rtol=1e-14, atol=0):
            couplings, fields = np.split(whole, [len(problem.edges)])
            self._unit, self._reduced = (
                unit,
                Problem(couplings, fields, np.zeros(()), problem._graph, "ising"),
            )
        self._landscape = Landscape(self._reduced)
        self.state, self.sweep = np.ones(problem.sites, np.int8), 0
        self.energy = self._level = np.inf

    @property
    def merges(self) -> bool:
        return self._landscape.backbone is not None

    def flip_costs(self, states: np.ndarray) -> np.ndarray:
        return self._unit * np.array(list(map(self._landscape.flip_costs, states)))

    def offer(self, states: Iterable[np.ndarray], sweeps: Iterable[int]) -> np.ndarray:
        """Take what is better in these states, found at these sweeps. Return their local minima."""
        landscape, minima = self._landscape, []
        for state, sweep in zip(states, sweeps, strict=True):
            minima.append(candidate := landscape.descend(state))
            level = self._reduced.energy(candidate)
            if self.merges and self._level < np.inf:
                pair = (candidate, self.state) if level < self._level else (self.state, candidate)
                candidate = landscape.descend(landscape.merge(*pair))
                level = self._reduced.energy(candidate)
            if level < self._level:
                self.state, self._level, self.sweep = candidate, level, max(self.sweep, int(sweep))
                self.energy = self.problem.energy(candidate)
        return np.array(minima)
