"""What a `Problem` is to the rest of the code, with constraints or without."""

from typing import Any

import jax
import numpy as np

from jaxpt._options import Options
from jaxpt._types import PerInstance, PerRun, States, Tree, Variables
from jaxpt.problems._enumeration import MOST_SITES, lowest_states
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import (
    Problem,
    fingerprint,
    graph_of,
    own_terms,
    to_energy,
    to_objective,
)
from jaxpt.problems._scale import energy_tolerance, squared_gaussian_couplings
from jaxpt.problems._sums import slabs
from jaxpt.targets._spins import Spins


class Quadratic(Spins):
    format_version = 1

    def __init__(self, problem: Problem, batch: Problem, terms: Tree) -> None:
        """`batch` is the `problem` with an instance axis."""
        super().__init__(problem.labels, terms, problem.instances)
        self.problem, self.batch, self.kind = problem, batch, problem.kind
        self.size += len(batch.edges)

    def fingerprint(self) -> str:
        return fingerprint(self.problem)

    def energy(self, instance: int, states: States) -> np.ndarray:
        return self.batch[instance].energy(states)

    def objectives(self, states: PerRun) -> PerRun:
        return self.batch.objective(states)

    def to_energy(self, objective: PerInstance) -> PerInstance:
        return to_energy(self.batch, objective)

    def to_objective(self, energy: np.ndarray) -> np.ndarray:
        return to_objective(self.batch, energy)

    def tolerance(self, goal: PerInstance | None) -> PerInstance:
        return np.concatenate(
            [energy_tolerance(self.batch[x]) for x in slabs(len(self), self.size)]
        )

    def rounding(self, states: PerInstance, goal: PerInstance) -> PerInstance:
        size = sum(abs(part).reshape(len(self), -1).sum(1) for part in own_terms(self.batch)) / 4
        if self.kind == "qubo":  # a penalty that is not paid rounds nothing
            size = np.minimum(size, jax.tree.map(np.abs, self.batch).energy(states))
        return np.minimum(np.finfo(float).eps * (size + 32 * abs(goal)), self.tolerance(goal))

    def is_feasible(self, states: PerRun) -> np.ndarray:
        return self.problem.is_feasible(states)

    def lowest_states(self, count: int) -> PerInstance | None:
        if self.sites > MOST_SITES:
            return None
        return np.array([lowest_states(one, count) for one in self.batch])

    def bonds(self) -> tuple[Graph, PerInstance]:
        is_bond = self.batch.couplings != 0
        used, graph = is_bond.any(0), graph_of(self.batch)
        return Graph(range(self.sites), graph.edges[used], graph.shape), is_bond[:, used]

    def attrs(self) -> dict[str, Any]:
        shape = self.problem.lattice_shape
        return super().attrs() | ({} if shape is None else {"lattice_shape": list(shape)})

    def variables(self, best: PerRun, options: Options) -> Variables:
        is_glass = "spin_glass" in options.measure
        squares = squared_gaussian_couplings(self.batch) if is_glass else None
        return {} if squares is None else {"squared_couplings": ((), squares)}
