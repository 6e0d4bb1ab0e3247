"""What `solve` may ask of a target, beside sweeps. A state is one array (site,) here."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jaxpt._types import PerInstance, PerRun
from jaxpt.kernels._rules import Rule
from jaxpt.targets._base import Target

# The level of a state that breaks a constraint is at least this, and grows with its violation.
INFEASIBLE = 1e100


class Minimum(NamedTuple):
    state: np.ndarray
    level: float


class Landscape:
    """One instance's energy around a state, on the host. This one can only rank states."""

    def __init__(self, target: Target, instance: int) -> None:
        self._target, self._instance = target, instance
        self.offset = target.offset[instance]  # energy = the target's unit × level + this

    @property
    def merges(self) -> bool:
        return False

    def levels(self, states: np.ndarray) -> np.ndarray:
        """Return those of states (state, site), in float64."""
        energy = self._target.energy(self._instance, states[None])[0]
        return (energy - self.offset) / self._target.unit[self._instance]

    def descend(self, state: np.ndarray) -> Minimum:
        return Minimum(state.copy(), self.levels(state[None])[0])

    def neighbours(self, minimum: Minimum, count: int) -> list[Minimum]:
        """Return about so many low states that are one step away."""
        return []

    def merge(self, state: np.ndarray, others: np.ndarray) -> Minimum:
        """Take from the `others` (state, site) what lowers the energy. Asked only if `merges`."""
        raise NotImplementedError


class Presolved(Protocol):
    """A smaller `problem` with the same minimum, and the way back."""

    problem: Any
    kept: np.ndarray  # the sites that it has of the whole

    def expand(self, states: np.ndarray) -> Any: ...


class Searchable(Target):
    has_constraints = False
    descends = False  # whether its landscapes do; else cold sweeps have to settle the states
    adapts = False  # whether `adapted` has anything to do

    def lowest_states(self, count: int) -> PerInstance | None:
        """Return up to `count` states (instance, rank, site) that are proved to be the lowest."""
        return None

    def shortfall(self, states: PerInstance) -> PerInstance:
        """Count the terms of each instance's state that are above their own lowest value."""
        return np.full(len(self), np.inf)

    def presolved(self) -> Presolved | None:
        return None

    def guessed(self) -> Any | None:
        """Return the problem under constraints that its best states are likely to meet."""
        return None

    def suits_clusters(self) -> bool:
        return False

    def search_rules(self, is_short: bool) -> Sequence[Rule]:
        """Return the rules for a search. A short one may end before its own kernel compiles."""
        return self.rules

    def landscape(self, instance: int) -> Landscape:
        return Landscape(self, instance)

    def adapted(self, states: PerRun) -> Self:
        """Return the target under which a search with these replicas should go on."""
        return self

    def to_objective(self, energy: np.ndarray) -> np.ndarray:
        """Convert energies whose last axis is the instance."""
        return energy

    def rounding(self, states: PerInstance, goal: PerInstance) -> PerInstance:
        """Return by how much one state of each instance may miss its goal through rounding."""
        return self.tolerance(goal)

    def is_feasible(self, states: PerRun) -> np.ndarray:
        """Judge states (instance, k, site) by the user's own constraints."""
        return np.ones(self.objectives(states).shape, bool)

    def describe_violated(self, instance: int, state: np.ndarray) -> str:
        return ""
