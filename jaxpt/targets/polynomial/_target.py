"""A polynomial or a formula as a target."""

import functools
from typing import Any, Self

import numpy as np

from jaxpt._options import Options
from jaxpt._types import Key, Ladder, PerInstance, PerRun, Shape, States, Variables
from jaxpt.kernels._rules import Rule
from jaxpt.problems._enumeration import MOST_SITES, lowest_of_products
from jaxpt.problems._polynomial import Polynomial, members_of, narrowed, polynomial_fingerprint
from jaxpt.problems._products import NOT, SPIN, Products
from jaxpt.targets._spins import Spins
from jaxpt.targets.constrained._potts import FORBIDDING
from jaxpt.targets.polynomial._descent import ProductLandscape
from jaxpt.targets.polynomial._levels import Levels, compressed, scaled
from jaxpt.targets.polynomial._packed import Packed
from jaxpt.targets.polynomial._reach import check_connected
from jaxpt.targets.polynomial._sparse import Sparse, WideSparse
from jaxpt.targets.polynomial._weighting import adapted_penalty, boosted, first_penalty

# A sample under hard terms starts its runs from up to so many feasible states.
_STARTS, _REPAIR_ROUNDS = 16, 1000
# A weight matters from this share of the temperature, and its square needs this level in float32.
_FELT, _FAINTEST = 1e-6, 2.0**-60
_WATCHED = 64  # replicas, whose broken terms gain weight
_MOST_NAMED = 3


class HigherOrder(Spins):
    """A search changes the weights to suit itself, and pays a penalty for broken hard terms.

    For sampling the weights are the user's, and every replica is feasible.
    """

    rules = Rule(Packed, lambda job: Packed.fill(job) >= 5 / 8), Rule(Sparse), Rule(WideSparse)
    descends, _is_sampled = True, False
    terms: Levels

    def __init__(self, problem: Polynomial) -> None:
        if problem.instances == 0:
            raise ValueError("the batch holds no instances")
        super().__init__(problem.labels, None, problem.instances)
        self.problem, self.kind, self._batch = problem, problem.kind, members_of(problem)
        self.size += max(len(one.site) for one in self._batch)
        self.has_constraints = any(one.hard for one in self._batch)
        self.adapts = self.has_constraints or self.kind == "maxsat"
        self.offset = np.array([one.weights[_is_constant(one)].sum() for one in self._batch], float)
        vars(self).update(self._weighed(is_sampled=False))
        self._first = self.terms

    def _weighed(self, is_sampled: bool) -> dict[str, Any]:
        weights = (np.where(_is_constant(one), 0, one.weights) for one in self._batch)
        forms = map(scaled, weights if is_sampled else map(compressed, weights))
        soft, unit, is_whole = zip(*forms, strict=True)
        penalty = tuple(
            np.full(one.hard, FORBIDDING) if is_sampled else first_penalty(one, own)
            for one, own in zip(self._batch, soft, strict=True)
        )
        terms = Levels(self._batch, soft, penalty)
        return {"terms": terms, "unit": np.array(unit), "is_whole": np.array(is_whole)}

    def fingerprint(self) -> str:
        return polynomial_fingerprint(self.problem)

    def check(self, options: Options) -> None:
        if options.cluster_every is not None:
            raise ValueError("cluster moves need a quadratic problem; leave them out")
        if "feasible" in options.measure:
            raise ValueError("measure cannot use the name 'feasible', which the dataset has")

    def for_sampling(self, ladder: Ladder) -> Self:
        if self._is_sampled:
            return self
        for one in self._batch:
            check_connected(one)
        sampled = self.replace(**self._weighed(is_sampled=True), _is_sampled=True)
        for one, unit in zip(self._batch, sampled.unit, strict=True):
            sizes = abs(one.weights[~_is_constant(one)].astype(float))
            if (is_lost := (sizes > _FELT * ladder.min()) & (sizes < _FAINTEST * unit)).any():
                raise ValueError(
                    f"float32 cannot sample a weight of {sizes[is_lost].max():.3g} beside one of "
                    f"{sizes.max():.3g}; shrink the largest, or state it as a hard clause"
                )
        return sampled

    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        spins = super().random_states(key, shape, position)
        for i in range(len(self)) if self._is_sampled and self.has_constraints else ():
            repair = functools.partial(self.landscape(i).repaired, rounds=_REPAIR_ROUNDS)
            starts = []
            for state in spins[i, :_STARTS, 0]:
                if (repaired := repair(state)) is None:
                    break
                starts.append(repaired)
            if not starts:
                raise ValueError(
                    "found no state that meets the hard clauses or constraints, to start from. "
                    "If jaxpt.solve finds one, pass its best_state as initial_state, and a ladder"
                )
            spins[i] = np.array(starts)[np.arange(shape[1]) % len(starts), None]
        return spins

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        spins = super().given_states(initial_state, shape)
        for i, *index in np.argwhere(~self.is_feasible(spins))[:1] if self._is_sampled else ():
            broken = self.describe_violated(i, spins[i % len(spins), *index])
            raise ValueError(f"initial_state is not feasible: {broken}")
        return spins

    def first_replicas(
        self, key: Key, shape: Shape, position: int, ladder: Ladder, given: States | None
    ) -> tuple[States, np.ndarray]:
        if given is None:
            return super().first_replicas(key, shape, position, ladder, None)
        flat = given.reshape(len(given), -1, self.sites)
        levels = [self._levels(i, flat[i % len(flat)])[0] for i in range(len(self))]
        by_replica = np.reshape(levels, (-1, *given.shape[1:3]))
        return given, np.where(self.is_feasible(given), by_replica, np.inf)

    def energy(self, instance: int, states: States) -> np.ndarray:
        return self._batch[instance].totals(states)[0].astype(float)

    def objectives(self, states: PerRun) -> PerRun:
        return self.problem.objective(states)

    def to_energy(self, objective: PerInstance) -> PerInstance:
        if not self.problem._negated:
            return objective
        return 0.0 - objective if objective.dtype == float else narrowed(-objective.astype(object))

    def to_objective(self, energy: PerInstance) -> PerInstance:
        return self.to_energy(energy)

    def tolerance(self, goal: PerInstance | None) -> PerInstance:
        def of(weights: np.ndarray) -> float:
            total = abs(weights).sum()
            is_exact = weights.dtype == object or (total < 2**53 and not (weights % 1).any())
            return 2.0**-12 if is_exact else 1e-12 * total

        return np.array([of(one.weights) for one in self._batch])

    def rounding(self, states: PerInstance, goal: PerInstance) -> PerInstance:
        size = [
            abs(one.weights.astype(float) * one.values(state[None])[0, : one.soft]).sum()
            for one, state in zip(self._batch, states, strict=True)
        ]
        return np.minimum(np.finfo(float).eps * (size + 32 * abs(goal)), self.tolerance(goal))

    def level_error(self, instance: int, states: np.ndarray, reported: np.ndarray) -> float:
        levels, sizes = self._levels(instance, states)
        errors, terms = np.abs(reported - levels), len(self._batch[instance].lengths)
        is_exact = not (self.terms.weights(instance) % 1).any()
        rounding = np.where(is_exact & (sizes < 2**24), 0, (terms / 16 + 64) * 2.0**-23 * sizes)
        return float(np.where(errors <= rounding + 2.0**-100, 0, errors).max())

    def _levels(self, instance: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernels' levels of states (state, site), and the size of their terms."""
        weights, one = self.terms.weights(instance), self._batch[instance]
        values = (one.values(state[None])[0] * weights for state in states)
        levels, sizes = np.array([(x.sum(), abs(x).sum()) for x in values]).T
        return levels, sizes

    def widest_ends(self) -> PerInstance:
        def sizes(instance: int) -> tuple[np.ndarray, np.ndarray, float]:
            one, weights = self._batch[instance], abs(self.terms.weights(instance))
            own = np.where(weights < FORBIDDING, weights, 0)[one.term] / (1 + (one.form != SPIN))
            return own, own[:0], np.bincount(one.site, own).max(initial=0)

        return self.ends_around(map(sizes, range(len(self))))

    def distance(self, states: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Unused sites do not count. With only even parities, a state is as its reverse."""
        shares = []
        for one, changed in zip(self._batch, states != start, strict=True):
            used = np.unique(one.site)
            share = changed[..., used].sum(-1) / max(len(used), 1)
            is_even = (one.form == SPIN).all() and not (one.lengths % 2).any()
            shares.append(np.minimum(share, 1 - share) if is_even else share)
        return np.array(shares)

    def attrs(self) -> dict[str, Any]:
        hard = max(one.hard for one in self._batch)
        count = hard if self.problem._constraints is None else len(self.problem._constraints)
        return super().attrs() | ({"constraints": count} if hard else {})

    def variables(self, best: PerRun, options: Options) -> Variables:
        is_asked = self.has_constraints or self.kind == "maxsat"
        return {"feasible": (("run",), self.is_feasible(best))} if is_asked else {}

    def is_feasible(self, states: PerRun) -> np.ndarray:
        return self.problem.is_feasible(states)

    def shortfall(self, states: PerInstance) -> PerInstance:
        counts = []
        for one, state in zip(self._batch, states, strict=True):
            least = np.zeros(len(one.lengths))
            least[one.term[one.form == SPIN]] = -1
            least[: one.soft][(one.weights < 0) | _is_constant(one)] = 1
            counts.append((one.values(state[None])[0] != least).sum())
        return np.array(counts)

    def lowest_states(self, count: int) -> PerInstance | None:
        if self.sites > MOST_SITES:
            return None
        lowest = [lowest_of_products(one, count) for one in self._batch]
        return np.array([states[: min(map(len, lowest))] for states in lowest])

    def landscape(self, instance: int) -> ProductLandscape:
        own = self.terms.soft[instance], self.unit[instance], self.offset[instance]
        return ProductLandscape(self._batch[instance], *own)

    def adapted(self, states: PerRun) -> Self:
        first, soft, penalty = self._first, list(self.terms.soft), list(self.terms.penalty)
        for i, cold in enumerate(states[:, :, : -(-states.shape[2] // 2)]):
            values = self._batch[i].values(np.concatenate(cold)[:_WATCHED])
            penalty[i] = adapted_penalty(soft[i], first.penalty[i], penalty[i], values)
            if self.kind == "maxsat":
                soft[i] = boosted(first.soft[i], soft[i], values)
        if all(map(np.array_equal, (*soft, *penalty), (*self.terms.soft, *self.terms.penalty))):
            return self
        return self.replace(terms=Levels(self._batch, tuple(soft), tuple(penalty)))

    def describe_violated(self, instance: int, state: np.ndarray) -> str:
        if self.problem._constraints is not None:
            return self.problem._constraints.describe_violated(state)
        one = self._batch[instance]
        broken = one.soft + np.flatnonzero(one.values(state[None])[0, one.soft :])
        literals = (one.site + 1) * np.where(one.form == NOT, 1, -1)
        named = ", ".join(str(literals[one.term == t].tolist()) for t in broken[:_MOST_NAMED])
        return f"{len(broken):,} hard clause(s) are broken, such as {named}"


def _is_constant(products: Products) -> np.ndarray:
    return products.lengths[: products.soft] == 0
