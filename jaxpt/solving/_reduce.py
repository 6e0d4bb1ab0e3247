"""Step 1: what is known of a problem before any search, and what is left to search."""

from typing import NamedTuple

import numpy as np

from jaxpt._types import PerInstance
from jaxpt.solving._request import Request
from jaxpt.targets import Presolved, Searchable, searchable

# Enough of a small problem's lowest states to draw from all its optima.
_LISTED = 256


class Reduction(NamedTuple):
    whole: Searchable
    left: Searchable  # to be searched in its place
    presolved: Presolved | None  # the way back
    guess: Searchable | None  # `left` under the constraints that its penalties seem to stand for
    lowest: PerInstance | None  # (instance, rank, site): the best states of `left`, if proved

    def expand(self, states: np.ndarray) -> np.ndarray:
        return states if self.presolved is None else self.presolved.expand(states)

    def restrict(self, states: np.ndarray) -> np.ndarray:
        return states if self.presolved is None else states[..., self.presolved.kept]


def reduce(whole: Searchable, request: Request) -> Reduction:
    keep = request.keep or 1
    guesses = request.is_steered and request.cluster_every in ("auto", None)
    if guesses and (guessed := whole.guessed()) is not None:
        return Reduction(whole, whole, None, searchable(guessed), None)
    # Presolving would hide all but the best of some states, and blur the given moves.
    presolves = request.is_steered and keep == 1 and request.runs is None
    presolved = whole.presolved() if presolves else None
    left = whole if presolved is None else searchable(presolved.problem)
    return Reduction(whole, left, presolved, None, left.lowest_states(max(keep, _LISTED)))
