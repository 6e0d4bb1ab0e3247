"""What every list of coefficients comes to, and how that becomes a problem."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpt.problems._constructors import assemble, sorted_labels, summed_terms, with_offset
from jaxpt.problems._graph import merge_pairs
from jaxpt.problems._problem import Problem, maximized

BOTH_WAYS = ("add", "once")


class Entries(NamedTuple):
    """Coefficients of the objective. For spins they are those of H = −Σ J s s − Σ h s."""

    kind: str
    labels: Sequence[Hashable]
    ends: np.ndarray  # (entry, 2) positions in `labels`; equal for a linear term
    values: np.ndarray
    offset: float = 0.0
    maximize: bool = False

    def scaled(self, factor: float) -> "Entries":
        return self._replace(values=factor * self.values, offset=factor * self.offset)


def from_entries(
    kind: str, labels: Sequence[Hashable], ends: np.ndarray, values: np.ndarray
) -> Problem:
    """Entries for one pair add up. A diagonal entry is a field, or a QUBO's linear term."""
    terms = summed_terms(labels, ends[:, 0], ends[:, 1], values)
    if kind != "ising":
        return assemble(kind, terms)
    return assemble(kind, terms._replace(diagonal=0 * terms.diagonal), terms.diagonal)


def numbered_sites(ends: np.ndarray) -> tuple[Sequence[Hashable], np.ndarray]:
    """Return the whole numbers that occur in `ends`, and `ends` as positions among them."""
    positions, names = pd.factorize(ends.ravel(), sort=True)
    in_a_row = len(names) and int(names[-1]) - int(names[0]) == len(names) - 1
    labels = range(int(names[0]), int(names[-1]) + 1) if in_a_row else names.tolist()
    return labels, positions.reshape(-1, 2)


def named_entries(
    kind: str, sites: Iterable[Hashable], terms: Iterable[tuple[Hashable, Hashable, object]]
) -> Entries:
    """Return the entries of terms (u, v, value) on the given sites, in the order of the labels."""
    labels = sorted_labels(sites)
    position = {label: i for i, label in enumerate(labels)}
    ends, values = [], []
    for u, v, value in terms:
        if u not in position or v not in position:
            raise ValueError(f"the term ({u!r}, {v!r}) names a variable that is not declared")
        ends.append((position[u], position[v]))
        values.append(finite_number(f"the value of ({u!r}, {v!r})", value))
    return Entries(kind, labels, np.array(ends, np.int64).reshape(-1, 2), np.array(values, float))


def finite_number(name: str, value: object) -> float:
    is_real = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_real and abs(value) < 2**1023):  # type: ignore[arg-type]
        raise ValueError(f"{name} is {repr(value)[:40]}, which is not a finite number")
    return float(value)  # type: ignore[arg-type]


def to_problem(entries: Entries, both_ways: str | None, doubts: list[str]) -> Problem:
    kind, labels, ends, values = entries[:4]
    problem, loops = from_entries(kind, labels, ends, values), ends[:, 0] == ends[:, 1]
    if kind == "maxcut" and (lost := np.flatnonzero(loops & (values != 0))).size:
        doubts.append(lost_diagonal(len(lost), labels[ends[lost[0], 0]]))
    if both_ways != "add" and len(problem.edges) < len(ends) - loops.sum():
        mirrored = _mirrored(entries, ~loops, must_agree=both_ways == "once")
        if both_ways == "once":
            problem = from_entries(kind, labels, ends[~mirrored], values[~mirrored])
        elif mirrored.any():
            u, v = (labels[i] for i in ends[mirrored.argmax()])
            doubts.append(
                f"{mirrored.sum():,} pair(s), such as ({v!r}, {u!r}), are listed both ways, and "
                "the two entries add up; give --both-ways once (both_ways='once' in Python) to "
                "count each pair once, or add to confirm"
            )
    if entries.offset:
        problem = with_offset(problem, entries.offset)
    return maximized(problem) if entries.maximize else problem


def lost_diagonal(count: int, site: Hashable) -> str:
    return (
        f"a cut leaves out its {count:,} diagonal entries, the first at the site {site!r}; if "
        "they are fields or linear terms, give the format of an Ising model or a QUBO"
    )


def _mirrored(entries: Entries, is_pair: np.ndarray, must_agree: bool) -> np.ndarray:
    """Mark each entry (j, i), with j > i, for which there is also an entry (i, j)."""
    first, second = entries.ends[is_pair].T
    graph, edge = merge_pairs(entries.labels, first, second)
    slot, size = 2 * edge + (first > second), 2 * len(graph.edges)
    is_twice = np.bincount(slot, minlength=size).reshape(-1, 2).min(1) > 0
    upper, lower = np.bincount(slot, entries.values[is_pair], size).reshape(-1, 2).T
    if must_agree and (differs := is_twice & ~np.isclose(upper, lower, 1e-9, 0)).any():
        k = differs.argmax()
        u, v = (entries.labels[i] for i in graph.edges[k])
        raise ValueError(
            f"the pair ({u!r}, {v!r}) cannot count once: it is {abs(upper[k]):.15g} in size one "
            f"way, and differs by {abs(upper[k] - lower[k]):.15g} the other way"
        )
    mirrored = np.zeros(len(is_pair), bool)
    mirrored[is_pair] = is_twice[edge] & (first > second)
    return mirrored
