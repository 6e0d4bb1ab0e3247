"""A `Problem` with constraints as a target."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxpt._keys import generator
from jaxpt._options import Options
from jaxpt._types import Key, Ladder, PerInstance, PerRun, Shape, States, Variables
from jaxpt.kernels._rules import Rule
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._enumeration import MOST_SITES
from jaxpt.problems._problem import Problem, as_batch
from jaxpt.problems._rows import FREE
from jaxpt.targets._quadratic import Quadratic
from jaxpt.targets._searchable import INFEASIBLE, Landscape
from jaxpt.targets.constrained._choices import NONE
from jaxpt.targets.constrained._kernel import PottsKernel
from jaxpt.targets.constrained._penalties import adapted_penalty, penalty_range
from jaxpt.targets.constrained._potts import FORBIDDING, Potts, potts_form
from jaxpt.targets.ising._descent import SpinLandscape


class Constrained(Quadratic):
    """A search pays a penalty for the loose rows. For sampling, every replica is feasible."""

    rules = (Rule(PottsKernel),)
    terms: Potts
    has_constraints = True
    _is_sampled = False

    def __init__(self, problem: Problem, constraints: Constraints) -> None:
        batch = as_batch(problem)
        potts, offset = potts_form(batch)
        super().__init__(problem, batch, potts)
        self.unit, self.offset, self.is_whole = potts.unit, offset, potts.is_whole
        self.constraints, self.adapts = constraints, potts.penalty.size > 0

    def check(self, options: Options) -> None:
        if options.kernel != "auto" or options.cluster is not None:
            moves = f"cluster={options.cluster!r} with cluster_every={options.cluster_every}"
            given = moves if options.cluster else f"kernel={options.kernel!r}"
            raise ValueError(f"{given} would break the problem's constraints; leave it out")
        if "feasible" in options.measure:
            raise ValueError("measure cannot use the name 'feasible', which the dataset has")

    def for_sampling(self, ladder: Ladder) -> Self:
        if (choices := self.terms.choices).rest_values is None:
            raise ValueError(
                f"cannot sample exactly under {choices.loose.names[0]}: no move keeps it, and "
                "the moves may not reach every feasible state. Sampling takes one-hot groups, "
                "fixed counts and permutations, and outside those counts and permutations, "
                "inequalities in small whole steps that one state eases all at once. "
                "jaxpt.solve takes any linear constraint"
            )
        for name in self.constraints.blurred()[:1]:
            raise ValueError(
                f"cannot sample exactly under {name}: its terms are not small whole multiples "
                "of one step. Round them; jaxpt.solve takes any linear constraint"
            )
        terms = dataclasses.replace(self.terms, penalty=0 * self.terms.penalty + FORBIDDING)
        return self.replace(terms=terms, _is_sampled=True)

    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        choices, rngs = (
            self.terms.choices,
            (generator(key, "spins", i, position) for i in range(len(self))),
        )
        values = np.stack([choices.random_values(rng, shape[1:]) for rng in rngs])
        if self._is_sampled and (rest := choices.rest_values) is not None:
            values = np.where(rest == NONE, values, rest)
        return choices.spins(values)

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        spins = super().given_states(initial_state, shape)
        if self._is_sampled and (is_broken := ~self.is_feasible(spins)).any():
            broken = self.constraints.describe_violated(spins[is_broken][0])
            raise ValueError(f"initial_state is not feasible: {broken}")
        return spins

    def first_replicas(
        self, key: Key, shape: Shape, position: int, ladder: Ladder, given: States | None
    ) -> tuple[States, np.ndarray]:
        """A given state that the moves cannot take gives way to a random one."""
        if given is None:
            return super().first_replicas(key, shape, position, ladder, None)
        drawn = self.random_states(key, shape, position)
        spins: States = np.where(self.terms.choices.holds(given)[..., None], given, drawn)
        levels = super().first_replicas(key, shape, position, ladder, spins)[1]
        return spins, np.where(self.is_feasible(spins), levels, np.inf)

    def level_error(self, instance: int, states: np.ndarray, reported: np.ndarray) -> float:
        levels, sizes = self.terms.energies(instance, states)
        errors = np.abs(reported - levels)
        return float(np.where(errors <= (self.sites + 64) * 2.0**-23 * sizes, 0, errors).max())

    def widest_ends(self) -> PerInstance:
        potts = self.terms
        penalty = np.where(potts.penalty < FORBIDDING, potts.penalty, 0)
        strongest = potts.strengths().max(1) + (penalty @ abs(potts.choices.loose.matrix)).max(1)
        own = np.hstack([potts.linear, penalty])
        return self.ends_around(zip(abs(potts.quadratic), own, strongest, strict=True))

    def distance(self, states: np.ndarray, start: np.ndarray) -> np.ndarray:
        return self.terms.choices.changed(states, start)

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"constraints": len(self.constraints)}

    def variables(self, best: PerRun, options: Options) -> Variables:
        return super().variables(best, options) | {"feasible": (("run",), self.is_feasible(best))}

    def lowest_states(self, count: int) -> PerInstance | None:
        if self.sites > MOST_SITES and ((forced := self.constraints.rows.forced) != FREE).all():
            return np.tile((2 * forced - 1).astype(np.int8), (len(self), 1, 1))
        return super().lowest_states(count)

    def landscape(self, instance: int) -> Landscape:
        return _Ranking(SpinLandscape(self.batch[instance], self.unit[instance]), self.constraints)

    def adapted(self, states: PerRun) -> Self:
        penalty = np.clip(adapted_penalty(self.terms, states), *self._penalty_range)
        if (penalty == self.terms.penalty).all():
            return self
        return self.replace(terms=dataclasses.replace(self.terms, penalty=penalty))

    def describe_violated(self, instance: int, state: np.ndarray) -> str:
        return self.constraints.describe_violated(state)

    @functools.cached_property
    def _penalty_range(self) -> tuple[np.ndarray, np.ndarray]:
        return penalty_range(self.terms)


class _Ranking(Landscape):
    """Flips and merges would break the constraints, so states are only ranked."""

    def __init__(self, free: Landscape, constraints: Constraints) -> None:
        self._free, self._constraints, self.offset = free, constraints, free.offset

    def levels(self, states: np.ndarray) -> np.ndarray:
        violation = self._constraints.violation(states)
        return np.where(violation > 0, INFEASIBLE * (1 + violation), self._free.levels(states))
