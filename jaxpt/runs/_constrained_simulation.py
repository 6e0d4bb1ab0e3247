"""A simulation of a problem with constraints."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpt._keys import generator
from jaxpt._types import ChainStates, Key, Ladder, PerChain, PerInstance, States
from jaxpt.kernels._base import Job
from jaxpt.problems._potts import FORBIDDING, Potts
from jaxpt.problems._problem import Problem, constraints_of
from jaxpt.problems._slots import NONE
from jaxpt.runs._options import Options
from jaxpt.runs._simulation import Simulation


class ConstrainedSimulation(Simulation):
    """Its replicas are always feasible, unless it is a search, which penalises the loose rows."""

    keeps_constraints = True

    def __init__(
        self,
        key: Key,
        problem: Problem,
        ladder: Ladder,
        options: Options,
        *,
        is_search: bool = False,
        **start: Any,
    ) -> None:
        if options.kernel != "auto" or options.cluster_every is not None:
            name = "kernel" if options.kernel != "auto" else "cluster_every"
            raise ValueError(
                f"{name}={getattr(options, name)!r} would break the problem's constraints; "
                "leave it out"
            )
        if "feasible" in options.measure:
            raise ValueError("measure cannot use the name 'feasible', which the dataset has")
        self._is_search, self._earlier_compiling = is_search, 0.0
        super().__init__(key, problem, ladder, options, **start)

    @property
    def potts(self) -> Potts:
        assert self.scaled.potts is not None
        return self.scaled.potts

    def set_penalty(self, penalty: PerInstance) -> None:
        """Go on with these weights (instance, loose row). Nothing is compiled again."""
        self._end_segment()
        state, self._earlier_compiling = self._engine.get_state(), self.attrs()["compile_seconds"]
        self.scaled = self.scaled._replace(potts=dataclasses.replace(self.potts, penalty=penalty))
        self._engine = self._make_engine(self.ladder)
        self._engine.set_state(state)
        self._send_ladder()

    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = super().attrs()
        return attrs | {"compile_seconds": attrs["compile_seconds"] + self._earlier_compiling}

    def _job(self, ladder: Ladder) -> Job:
        slots = self.potts.slots
        if not self._is_search:
            constraints = constraints_of(self.problem)
            assert constraints is not None
            if slots.rest_values is None:
                raise ValueError(
                    f"cannot sample exactly under {slots.loose.names[0]}: no move keeps it, and "
                    "the moves may not reach every feasible state. Sampling takes one-hot groups, "
                    "fixed counts and permutations, and outside those counts and permutations, "
                    "inequalities in small whole steps that one state eases all at once. "
                    "jaxpt.solve takes any linear constraint"
                )
            for name in constraints.blurred()[:1]:
                raise ValueError(
                    f"cannot sample exactly under {name}: its terms are not small whole multiples "
                    "of one step. Round them; jaxpt.solve takes any linear constraint"
                )
            penalty = np.full_like(self.potts.penalty, FORBIDDING)
            self.scaled = self.scaled._replace(
                potts=dataclasses.replace(self.potts, penalty=penalty)
            )
        return super()._job(ladder)

    def _given(self, initial_state: ArrayLike) -> States:
        spins, constraints = super()._given(initial_state), constraints_of(self.problem)
        assert constraints is not None
        if not self._is_search and (is_broken := constraints.violation(spins) > 0).any():
            broken = constraints.describe_violated(spins[is_broken][0])
            raise ValueError(f"initial_state is not feasible: {broken}")
        return spins

    def _first_replicas(self, given: States) -> tuple[States, ChainStates, PerChain]:
        """A given state that the moves cannot take gives way to a random one."""
        slots, chains = self.potts.slots, self._engine.chains
        rngs = (generator(self.key, "spins", i, self.position) for i in range(self.shape[0]))
        values = np.stack([slots.random_values(rng, self.shape[1:]) for rng in rngs])
        if not self._is_search and (rest := slots.rest_values) is not None:
            values = np.where(rest == NONE, values, rest)
        spins = slots.spins(values)
        if given is None:
            spins = spins.reshape(chains, *spins.shape[2:])
            return spins, spins[:, 0], np.full(chains, np.inf)
        spins = np.where(slots.holds(given)[..., None], given, spins)
        spins, best, lowest = super()._first_replicas(spins)
        return spins, best, np.where(self.problem.is_feasible(best), lowest, np.inf)
