"""The constraints that a penalty QUBO seems to stand for, as a target to search in its place."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from jaxpt._types import PerRun, Shape, States
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._constructors import assemble, stack, summed_terms
from jaxpt.problems._problem import Problem, binary_terms, with_constraints
from jaxpt.targets.constrained._recognition import recognise
from jaxpt.targets.constrained._slack import Slack, find_slack
from jaxpt.targets.constrained._target import Constrained


class WithoutSlack(Constrained):
    """Its moves hold the slack bits at 0. They are filled in whenever states are read."""

    def __init__(self, rest: Problem, slack: Slack, groups: Constraints | None) -> None:
        """`rest` is the problem less the penalties of the `slack`'s rows."""
        parts = [(slack.members, slack.bound - slack.bits.sum(1), slack.bound)]
        parts += [] if groups is None else [(groups.matrix, groups.lower, groups.upper)]
        self._slack, self._is_bit = slack, slack.bits.sum(0) > 0
        held = _joined([*parts, (csr_array(1.0 * self._is_bit[None]), np.zeros(1), np.zeros(1))])
        super().__init__(with_constraints(rest, held), held)

    def completed(self, states: States) -> States:
        return self._slack.completed(states)

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        return self._emptied(super().given_states(initial_state, shape))

    def is_feasible(self, states: PerRun) -> np.ndarray:
        return super().is_feasible(self._emptied(states))

    def attrs(self) -> dict[str, Any]:
        return super().attrs() | {"constraints": len(self.constraints) - 1}

    def _emptied(self, spins: np.ndarray) -> np.ndarray:
        return np.where(self._is_bit, -1, spins)


def guess(problem: Problem, batch: Problem) -> Constrained | None:
    """Return the `problem` under its likely constraints. `batch` is it with an instance axis."""
    slacks = _slacks(batch)
    # Bits of size 1 may as well be members of a count, which moves can keep.
    is_plain = not slacks or slacks[0].bits.max() == 1
    if is_plain and (groups := recognise(batch)) is not None:
        return Constrained(with_constraints(problem, groups), groups)
    if not slacks:
        return None
    rest = stack(slack.removed_from(one) for slack, one in zip(slacks, batch, strict=True))
    groups = _groups(rest)
    if groups is None and slacks[0].bits.nnz == len(slacks[0].bound):
        return None  # presolving removes lone bits, and leaves a plain QUBO
    try:
        return WithoutSlack(rest if problem.instances else rest[0], slacks[0], groups)
    except ValueError:  # the guesses contradict each other
        return None


def _slacks(batch: Problem) -> list[Slack]:
    """Return each instance's, or none unless only their weights differ."""
    slacks: list[Slack] = []
    for one in batch:
        if (slack := find_slack(one)) is None:
            return []
        first = (slacks or [slack])[0]
        if not np.array_equal(slack.bound, first.bound):
            return []
        if (slack.members != first.members).nnz or (slack.bits != first.bits).nnz:
            return []
        slacks.append(slack)
    return slacks


def _groups(rest: Problem) -> Constraints | None:
    """Recognise groups among the sites that could be in one, however many others there are."""
    quadratic, linear, _ = binary_terms(rest)
    sites = np.unique(rest.edges[(quadratic > 0).any(0)])
    if not len(sites):
        return None
    inside = np.isin(rest.edges, sites).all(1)
    ends = np.hstack([np.searchsorted(sites, rest.edges[inside].T), [range(len(sites))] * 2])
    values = np.hstack([quadratic[:, inside], linear[:, sites]])
    terms = (summed_terms(range(len(sites)), ends[0], ends[1], own) for own in values)
    if (found := recognise(stack(assemble("qubo", one) for one in terms))) is None:
        return None
    layout = found.matrix.data, sites[found.matrix.indices], found.matrix.indptr
    return _joined([(csr_array(layout, (len(found), rest.sites)), found.lower, found.upper)])


def _joined(parts: list[tuple[csr_array, np.ndarray, np.ndarray]]) -> Constraints:
    matrices, lowers, uppers = zip(*parts, strict=True)
    lower, upper = np.concatenate(lowers), np.concatenate(uppers)
    return Constraints(vstack(matrices), lower, upper, [str(r) for r in range(len(lower))])
