"""Linear constraints as hard clauses: one for each least set of bits that breaks a row."""

import itertools

import numpy as np

from jaxpt.problems._constraints import Constraints
from jaxpt.problems._products import Products, clause_products

# For one side of a row, with those of the unfinished clauses. It allows a choice of one in 500.
_MOST_LITERALS = 2**18


def forbidden_products(constraints: Constraints) -> Products:
    """Return hard terms that are all zero exactly where the constraints hold, or raise."""
    for name in constraints.blurred()[:1]:
        raise ValueError(
            f"above degree two, the terms of {name} must be small whole multiples of one step; "
            "round them"
        )
    rows, clauses = constraints.rows, []
    for r, (start, stop) in enumerate(itertools.pairwise(rows.matrix.indptr)):
        order = start + np.argsort(-abs(rows.matrix.data[start:stop]), kind="stable")
        variables, terms = rows.matrix.indices[order] + 1, rows.matrix.data[order]
        for signed, bound in ((terms, rows.upper[r]), (-terms, -rows.lower[r])):
            room = int(bound - np.minimum(signed, 0).sum())
            easing = (-np.sign(signed) * variables).tolist()
            clauses += _covers(rows.names[r], easing, abs(signed).tolist(), room)
    lengths = np.fromiter(map(len, clauses), np.int64)
    literals = np.fromiter(itertools.chain(*clauses), np.int64)
    return clause_products(rows.matrix.shape[1], literals, lengths, np.zeros(0))


def _covers(name: str, literals: list[int], sizes: list[int], room: int) -> list[tuple[int, ...]]:
    """Return the least sets of literals whose `sizes`, which descend, come to more than `room`."""
    rest, count = np.cumsum(sizes[::-1])[::-1].tolist(), 0
    if room >= sum(sizes[:-1]):  # no clause, or a single one of any length
        return [tuple(literals)] * (room < sum(sizes))
    found: list[tuple[int, ...]] = []
    waiting: list[tuple[int, int, tuple[int, ...]]] = [(0, room, ())]
    while waiting:
        start, room, chosen = waiting.pop()
        for i in range(start, len(sizes)):
            if rest[i] <= room:
                break
            if sizes[i] > room:
                found.append((*chosen, literals[i]))
            else:
                waiting.append((i + 1, room - sizes[i], (*chosen, literals[i])))
            if (count := count + len(chosen) + 1) > _MOST_LITERALS:
                raise ValueError(
                    f"above degree two a constraint becomes clauses, and {name} needs too many. "
                    "Short rows, implications, covers and choices of one are taken; add any other "
                    "to the terms as a penalty"
                )
    return found
