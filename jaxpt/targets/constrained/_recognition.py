"""Finding the constraints behind a penalty QUBO.

A penalty P (Σx − k)² joins its variables in a clique of strong positive couplings, and local minima
have k of them set. So cliques are looked for among the strongest couplings, and a few descents say
which of them always hold the same count. A mistake costs time, but never a wrong answer.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from jaxpt.problems._constraints import Constraints
from jaxpt.problems._problem import Problem, binary_terms
from jaxpt.targets.constrained._choices import find_choices

# Moves that keep groups are worth a search of their own if this share of the variables is in one.
_COVERED = 0.5
# Every antiferromagnetic bond would pass for a group of two.
_SMALLEST = 3
_GAPS, _NARROWEST_GAP = 3, 1.2
_PROBED_SITES, _TRIES_A_SITE = 16, 16
_DESCENTS, _STEADY = 8, 0.8


def recognise(batch: Problem) -> Constraints | None:
    """Return equalities that moves can keep, and that every instance's penalties suggest."""
    first = _recognise(batch[0])
    others = (_recognise(batch[i]) for i in range(1, len(batch.offset)))
    return first if first is not None and all(other == first for other in others) else None


def _recognise(problem: Problem) -> Constraints | None:
    quadratic, linear, _ = binary_terms(problem)
    # A penalty rewards each variable for being set alone. Half are rewarded by chance.
    if problem.kind == "maxcut" or (linear < 0).mean() < 0.6 or not (quadratic > 0).any():
        return None
    minima = functools.cache(lambda: _local_minima(symmetric(problem, quadratic), linear))
    best, most = None, 0
    for is_strong in _strong_couplings(quadratic):
        groups = _cliques(symmetric(problem, quadratic * is_strong))
        found = _steady_groups(groups, minima()) if groups else None
        if found is not None and (kept := _kept(found, problem.sites)) is not None:
            # An accidental clique is smaller than the group that it cuts across.
            pairs = (np.diff(kept.matrix.indptr) ** 2).sum()
            best, most = (kept, pairs) if pairs > most else (best, most)
            if all(block.counts is not None for block in find_choices(kept.rows).blocks):
                break  # no other guess could keep more
    return best


def symmetric(problem: Problem, values: np.ndarray) -> csr_array:
    upper = csr_array((values[values != 0], problem.edges[values != 0].T), (problem.sites,) * 2)
    return upper + upper.T


def _strong_couplings(quadratic: np.ndarray) -> Iterator[np.ndarray]:
    """Yield guesses: those above each of the widest gaps, and those of the commonest value."""
    values, counts = np.unique(quadratic[quadratic > 0], return_counts=True)
    gaps = np.append(np.inf, values[1:] / values[:-1])
    starts = [k for k in np.argsort(-gaps)[: _GAPS + 1] if gaps[k] >= _NARROWEST_GAP]
    for k in sorted(starts, reverse=True):
        yield quadratic >= values[k]
    commonest = counts.argmax()
    if counts[commonest] >= _SMALLEST and not (commonest == len(values) - 1 in starts):
        yield quadratic == values[commonest]


def _cliques(graph: csr_array) -> list[np.ndarray]:
    """Return the cliques that are all that some pair has in common, largest first."""
    sites = graph.shape[0]

    @functools.cache
    def around(site: int) -> frozenset[int]:
        return frozenset([site, *graph.indices[slice(*graph.indptr[site : site + 2])].tolist()])

    found: dict[int, list[frozenset[int]]] = {}

    def look_at(site: int) -> bool:
        unseen = set(around(site)).difference([site], *found.get(site, []))
        for _ in range(_TRIES_A_SITE):
            if not unseen:
                break
            members = around(site) & around(unseen.pop())
            if len(members) >= _SMALLEST and all(members <= around(m) for m in members):
                unseen -= members
                for member in members:
                    found.setdefault(member, []).append(members)
        return site in found

    probed = np.linspace(0, sites - 1, _PROBED_SITES).astype(int).tolist()
    if np.mean([look_at(site) for site in probed]) < _COVERED / 2:
        return []
    most = max(len(found.get(site, [])) for site in probed)
    for site in range(sites):
        if len(found.get(site, [])) < most:
            look_at(site)
    cliques = sorted({tuple(sorted(one)) for own in found.values() for one in own})
    groups = [np.array(clique) for clique in sorted(cliques, key=len, reverse=True)]
    return [group for group in groups if _is_even(graph, group)]


def _is_even(graph: csr_array, group: np.ndarray) -> bool:
    """Whether one penalty may be most of each coupling, as judged from one member."""
    part = slice(*graph.indptr[group[0] : group[0] + 2])
    inside = graph.data[part][np.searchsorted(graph.indices[part], group[1:])]
    return bool(inside.min() >= inside.mean() / 4)


def _local_minima(matrix: csr_array, linear: np.ndarray) -> np.ndarray:
    """Descend from zero in random orders, and return x (descent, site)."""
    rng, minima = np.random.default_rng(0), np.zeros((_DESCENTS, len(linear)), bool)
    noise = 1e-12 * (abs(matrix).sum(1) + abs(linear))
    for x in minima:
        field = linear.copy()
        while len(wanted := np.flatnonzero(np.where(x, field, -field) > noise)):
            for site in rng.permutation(wanted).tolist():
                if (field[site] if x[site] else -field[site]) > noise[site]:
                    x[site] = not x[site]
                    part = slice(matrix.indptr[site], matrix.indptr[site + 1])
                    field[matrix.indices[part]] += matrix.data[part] * (1 if x[site] else -1)
    return minima


def _steady_groups(
    groups: list[np.ndarray], minima: np.ndarray
) -> tuple[csr_array, np.ndarray] | None:
    """Return those that nearly always hold the same count, and the counts.

    Small groups of one size are judged together, since some are broken in any local minimum.
    """
    sizes = np.array([len(group) for group in groups])
    layout = np.ones(sizes.sum()), np.concatenate(groups), np.append(0, sizes.cumsum())
    matrix = csr_array(layout, (len(groups), minima.shape[1]))
    counts, wanted = (matrix @ minima.T).astype(int), np.zeros(len(groups), int)
    for g, own in enumerate(counts):
        times = np.bincount(own)
        wanted[g] = times.argmax() * (times.max() >= _STEADY * len(own))
    for size in np.unique(sizes):
        if (counts[sizes == size] == 1).mean() >= _STEADY:
            wanted[(sizes == size) & (wanted == 0)] = 1
        elif (wanted[sizes == size] > 0).mean() < _STEADY:
            wanted[sizes == size] = 0  # steady by chance
    kept = np.flatnonzero((wanted > 0) & (wanted < sizes))
    return (matrix[kept], wanted[kept]) if len(kept) else None


def _kept(found: tuple[csr_array, np.ndarray], sites: int) -> Constraints | None:
    """Leave out the groups that no move keeps, for which the QUBO's own penalties do."""
    matrix, counts = found
    try:
        constraints = Constraints(matrix, counts, counts, [str(r) for r in range(len(counts))])
        loose = [int(name) for name in find_choices(constraints.rows).loose.names]
        kept = np.setdiff1d(range(len(counts)), loose)
        constraints = Constraints(matrix[kept], counts[kept], counts[kept], list(map(str, kept)))
        is_whole = not len(find_choices(constraints.rows).loose.names)
    except ValueError:  # the guesses contradict each other
        return None
    covered = len(np.unique(constraints.matrix.indices)) >= _COVERED * sites
    return constraints if is_whole and covered else None
