"""The best state that `solve` knows for one instance."""

from collections.abc import Iterable

import numpy as np

from jaxpt.problems._descent import Landscape
from jaxpt.problems._problem import Problem


class Incumbent:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.landscape = problem, Landscape(problem)
        self.state = np.ones(problem.sites, np.int8)
        self.energy, self.sweep = np.inf, 0

    def offer(self, states: Iterable[np.ndarray], sweeps: Iterable[int]) -> np.ndarray:
        """Take what is better in these states, found at these sweeps. Return their local minima."""
        minima = []
        for state, sweep in zip(states, sweeps, strict=True):
            minima.append(candidate := self.landscape.descend(state))
            energy = self.problem.energy(candidate)
            if self.energy < np.inf and self.landscape.backbone is not None:
                better, worse = (
                    (candidate, self.state) if energy < self.energy else (self.state, candidate)
                )
                candidate = self.landscape.descend(self.landscape.merge(better, worse))
                energy = self.problem.energy(candidate)
            if energy < self.energy:
                self.state, self.energy, self.sweep = candidate, energy, max(self.sweep, int(sweep))
        return np.array(minima)
