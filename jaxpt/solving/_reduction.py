"""What is known of a problem before any search, and what is left to search."""

import numpy as np
from numpy.typing import ArrayLike

from jaxpt._types import PerInstance
from jaxpt.problems._problem import Problem, as_batch, constraints_of, own_terms
from jaxpt.problems._rows import FREE
from jaxpt.runs import given_spins
from jaxpt.solving._exact import MOST_SITES, lowest_states
from jaxpt.solving._presolve import Presolved

# Presolving mixes the sizes of the couplings, which can rule out a faster kernel.
_WORTH_REMOVING = 0.05
# Enough of a small problem's lowest states to draw from all its optima.
_LISTED = 256
# Beyond this ratio between coefficients, float64 keeps few digits of the small ones in a sum.
_WIDE = 2.0**32


def _presolved(problem: Problem) -> Presolved:
    """Take the slower, exact arithmetic if small terms would be lost, or a proof is at stake."""
    sizes = abs(np.append(*own_terms(problem)[:2]))
    presolved = Presolved(problem)
    if (sizes == np.rint(sizes)).all() and sizes.sum() < _WIDE:
        return presolved  # rounding stays far below the step between energies
    is_wide = sizes.max() / _WIDE > sizes[sizes > 0].min()
    if len(presolved.kept) <= (problem.sites - 1 if is_wide else MOST_SITES):
        return Presolved(problem, is_exact=True)
    return presolved


class Reduction:
    """`problem` is to be searched in place of `whole`. `lowest` holds its best states, if known."""

    def __init__(self, problem: Problem, keep: int, presolves: bool) -> None:
        self.whole, self.problem = as_batch(problem), problem
        self._presolved: Presolved | None = None
        constraints = constraints_of(self.whole)
        presolves = presolves and constraints is None
        # A batch must keep its one graph.
        if presolves and self.whole.instances == 1 and problem.sites > MOST_SITES:
            presolved = _presolved(self.whole[0])
            if len(presolved.kept) <= (1 - _WORTH_REMOVING) * problem.sites:
                self._presolved = presolved
                left = presolved.problem
                self.problem = as_batch(left) if problem.instances else left
        batch = self.whole if self._presolved is None else as_batch(self.problem)
        self.lowest: PerInstance | None = None  # (instance, rank, site)
        if batch.sites <= MOST_SITES:
            self.lowest = np.array([lowest_states(one, max(keep, _LISTED)) for one in batch])
        elif constraints is not None:
            if (constraints.rows.forced != FREE).all():
                only = (2 * constraints.rows.forced - 1).astype(np.int8)
                self.lowest = np.tile(only, (len(batch.offset), 1, 1))
        elif not batch.couplings.any():
            self.lowest = np.where(batch.fields < 0, -1, 1).astype(np.int8)[:, None]

    def expand(self, states: np.ndarray) -> np.ndarray:
        return states if self._presolved is None else self._presolved.expand(states)

    def restrict(self, initial_state: ArrayLike | None, runs: int, rungs: int) -> ArrayLike | None:
        if initial_state is None or self._presolved is None:
            return initial_state
        whole = self.whole if self.problem.instances else self.whole[0]
        return given_spins(whole, (1, runs, rungs), initial_state)[..., self._presolved.kept]
