"""An unconstrained `Problem` as a target."""

from collections.abc import Sequence

import numpy as np

from jaxpt._options import Options
from jaxpt._types import PerInstance, PerRun, Variables
from jaxpt.kernels._rules import Rule
from jaxpt.moves import Move, cluster_move
from jaxpt.problems._enumeration import MOST_SITES
from jaxpt.problems._problem import Problem, as_batch
from jaxpt.targets._quadratic import Quadratic
from jaxpt.targets._searchable import Landscape, Presolved, Searchable
from jaxpt.targets.constrained._guess import guess
from jaxpt.targets.ising import _presolve, _rules
from jaxpt.targets.ising._couplings import Couplings, scaled
from jaxpt.targets.ising._descent import SpinLandscape
from jaxpt.targets.ising._softening import Softened

# Presolving mixes the sizes of the couplings, which can rule out a faster kernel.
_WORTH_REMOVING = 0.05
# Cluster moves pay where the clusters do not percolate: up to about four neighbours a site.
# Searches of larger graphs have not been shown to gain.
_CLUSTERS_UP_TO, _CLUSTER_SITES = 4.5, range(32, 2001)


class Ising(Quadratic):
    rules, descends = _rules.RULES, True
    terms: Couplings

    def __init__(self, problem: Problem) -> None:
        batch = as_batch(problem)
        terms, unit, is_whole = scaled(batch)
        super().__init__(problem, batch, terms)
        self.unit, self.offset, self.is_whole = unit, batch.offset, is_whole

    def moves(self, options: Options) -> tuple[Move, ...]:
        if options.cluster is None:
            return ()
        terms = self.terms
        return (cluster_move(options.cluster, terms.graph, terms.couplings, terms.fields),)

    def level_error(self, instance: int, states: np.ndarray, reported: np.ndarray) -> float:
        levels, rounding = self.terms.levels(instance, states)
        error = np.abs(reported - levels).max()
        return 0.0 if error <= rounding else float(error)

    def widest_ends(self) -> PerInstance:
        def sizes(instance: int) -> tuple[np.ndarray, np.ndarray, float]:
            couplings, fields = self.terms.of(instance)
            pairs, own = np.abs(couplings), np.zeros(1) if fields is None else np.abs(fields)
            return pairs, own, (self.terms.graph.sum_at_sites(pairs) + own).max()

        return self.ends_around(map(sizes, range(len(self))))

    def distance(self, states: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Without fields, a state is the same as its reverse."""
        changed = super().distance(states, start)
        return np.minimum(changed, 1 - changed) if self.terms.fields is None else changed

    def variables(self, best: PerRun, options: Options) -> Variables:
        variables = super().variables(best, options)
        if "energy" in options.record:
            # Reweighting checks against these that its hottest rung reaches all states.
            norms = (np.linalg.norm(x, axis=-1) for x in (self.batch.couplings, self.batch.fields))
            variables["uniform_energy"] = (), self.offset
            variables["uniform_energy_spread"] = (), np.hypot(*norms)
        return variables

    def lowest_states(self, count: int) -> PerInstance | None:
        if self.sites > MOST_SITES and not self.batch.couplings.any():
            return np.where(self.batch.fields < 0, -1, 1).astype(np.int8)[:, None]
        return super().lowest_states(count)

    def presolved(self) -> Presolved | None:
        if len(self) > 1 or self.sites <= MOST_SITES:  # a batch must keep its one graph
            return None
        presolved: Presolved | None = _presolve.presolve(left := self.batch[0])
        if presolved and presolved.problem.sites <= (1 - _WORTH_REMOVING) * self.sites:
            left = presolved.problem
        else:
            presolved = None
        # A proof may not rest on penalties that were lowered in floating point.
        if left.sites > MOST_SITES and left.fields.any():
            softened = Softened(left, presolved)
            presolved = softened if softened.pays else presolved
        if presolved and self.instances:
            presolved.problem = as_batch(presolved.problem)
        return presolved

    def guessed(self) -> Searchable | None:
        return guess(self.problem, self.batch) if self.sites > MOST_SITES else None

    def suits_clusters(self) -> bool:
        degrees = self.terms.graph.degrees
        is_sparse = 0 < degrees.sum() <= _CLUSTERS_UP_TO * np.count_nonzero(degrees)
        return self.sites in _CLUSTER_SITES and bool(is_sparse)

    def search_rules(self, is_short: bool) -> Sequence[Rule]:
        return _rules.SMALL_SEARCH_RULES if is_short else _rules.SEARCH_RULES

    def landscape(self, instance: int) -> Landscape:
        return SpinLandscape(self.batch[instance], self.unit[instance])
