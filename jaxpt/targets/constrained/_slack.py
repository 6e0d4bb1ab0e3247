"""Finding the inequalities that a QUBO writes as P (a·x + c·s − b)², with slack bits s.

A slack bit is in no other term, so its couplings are the row itself, times 2 P c. Bits whose
sums c·s reach every whole number from 0 to U then stand for b − U ≤ a·x ≤ b.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, triu

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._problem import Problem, binary_terms
from jaxpt.problems._tolerance import row_of_entries
from jaxpt.targets.constrained._recognition import symmetric

# A difference below this share of the terms behind it is rounding.
_ROUNDING = 1e-14
# A lone bit of a longer row is as well searched as one more member of a count.
_MOST_BESIDE_ONE_BIT = 3


class Slack(NamedTuple):
    members: csr_array  # (row, site): a
    bits: csr_array  # (row, site): c
    bound: np.ndarray  # (row,): b
    weight: np.ndarray  # (row,): 2 P

    def completed(self, spins: np.ndarray) -> np.ndarray:
        """Set the bits of spins (..., site) to the values that pay the least penalty."""
        flat = spins.reshape(-1, spins.shape[-1]).copy()
        room = self.bound[:, None] - self.members @ (flat > 0).T
        row = row_of_entries(self.bits)
        order = np.lexsort((-self.bits.data, row))
        rank = np.arange(len(row)) - self.bits.indptr[row]
        for k in range(rank.max() + 1):  # the largest bit of each row first
            at = order[rank == k]
            size = self.bits.data[at, None]
            is_set = room[row[at]] >= size
            room[row[at]] -= size * is_set
            flat[:, self.bits.indices[at]] = 2 * is_set.T - 1
        return flat.reshape(spins.shape)

    def removed_from(self, problem: Problem) -> Problem:
        """Return the QUBO of the energy less the penalties, in which the bits have no terms."""
        quadratic, linear, constant = binary_terms(problem)
        rows, (first, second) = self.members + self.bits, problem.edges.T
        own = csr_array((quadratic, (first, second)), (problem.sites,) * 2) + diags_array(linear)
        square = rows.T @ diags_array(self.weight) @ rows
        alone = square.diagonal() / 2 - (self.weight * self.bound) @ rows
        rest = own - triu(square, 1) - diags_array(alone)
        rest = (rest * (abs(rest) > _ROUNDING * abs(own))).tocoo()
        kept = ~np.isin(rest.coords, self.bits.indices).any(0)
        terms = summed_terms(problem.labels, rest.row[kept], rest.col[kept], rest.data[kept])
        return assemble("qubo", terms, offset=constant - self.weight @ self.bound**2 / 2)


def find_slack(problem: Problem) -> Slack | None:
    """Try each site as a bit with c = 1. Its weakest coupling is then 2 P, or 4 P."""
    quadratic, linear, _ = binary_terms(problem)
    if not problem.fields.any() or not len(sites := _possible_bits(problem, quadratic != 0)):
        return None
    matrix = symmetric(problem, quadratic)
    own = matrix[sites]
    weakest = np.minimum.reduceat(abs(own.data), own.indptr[:-1])
    rows, is_taken = [], np.zeros(problem.sites, bool)
    for weight in (weakest, weakest / 2):
        terms, bound, is_fellow, fits = _as_rows(matrix, linear, sites, own, weight)
        for k in np.flatnonzero(fits):
            part, site = slice(*own.indptr[k : k + 2]), sites[k]
            row, sizes = np.append(site, own.indices[part]), np.append(1, terms[part])
            fellows = np.flatnonzero(np.append(True, is_fellow[part]))
            fellows = fellows[np.argsort(sizes[fellows], kind="stable")]
            leaves_no_gap = sizes[fellows] <= 1 + np.cumsum(sizes[fellows]) - sizes[fellows]
            is_bit = np.isin(range(len(row)), fellows[np.minimum.accumulate(leaves_no_gap)])
            if not (is_taken[row].any() or is_bit.all()):
                is_taken[row[is_bit]] = True
                rows.append((row, sizes, is_bit, bound[k], weight[k]))
    if not rows:
        return None
    row, sizes, is_bit, bound, weight = map(np.hstack, zip(*rows, strict=True))
    place = np.repeat(np.arange(len(rows)), [len(one[0]) for one in rows]), row
    members, bits = (
        csr_array((sizes[x], (place[0][x], place[1][x])), (len(rows), problem.sites))
        for x in (~is_bit, is_bit)
    )
    return Slack(members, bits, bound, weight)


def _possible_bits(problem: Problem, is_coupled: np.ndarray) -> np.ndarray:
    """A penalty couples all of a bit's neighbours, so none has fewer neighbours than the bit."""
    edges = problem.edges[is_coupled]
    degree = np.bincount(edges.ravel(), minlength=problem.sites)
    may_be_bit, excess = degree > 1, degree[edges[:, 0]] - degree[edges[:, 1]]
    may_be_bit[edges[excess > 0, 0]] = may_be_bit[edges[excess < 0, 1]] = False
    pairs = edges[may_be_bit[edges[:, 0]] & may_be_bit[edges[:, 1]]]
    return np.union1d(pairs, np.flatnonzero(may_be_bit & (degree <= _MOST_BESIDE_ONE_BIT)))


def _as_rows(
    matrix: csr_array, linear: np.ndarray, sites: np.ndarray, own: csr_array, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Read `own`, the couplings of some `sites`, as the rows of which they are bits.

    Return a for each entry, b for each site, which entries are further bits, and which sites fit.
    """
    row, other, starts = row_of_entries(own), own.indices, own.indptr[:-1]
    noise = _ROUNDING * (abs(matrix).sum(1) + abs(linear))
    terms, bound = np.rint(own.data / weight[row]), np.rint(0.5 - linear[sites] / weight)
    is_whole = np.minimum.reduceat(abs(own.data - weight[row] * terms) <= noise[other], starts)
    is_whole &= abs(linear[sites] - weight * (0.5 - bound)) <= noise[sites]
    # A further bit has the terms that the penalty gives it, as one random sum of them shows.
    probe = np.random.default_rng(0).random(len(linear))
    seen, scale = matrix @ probe, weight[row] * terms
    wanted = terms * (seen[sites] + weight * probe[sites])[row] - scale * terms * probe[other]
    misfit = abs(seen[other] - wanted) + abs(linear[other] - scale * (terms / 2 - bound[row]))
    is_fellow = (terms > 0) & (misfit <= noise[other])
    fits = is_whole & np.maximum.reduceat(is_fellow & (terms <= 2), starts)
    # A lone bit has no such witness, but its members must have most of the penalty's couplings.
    lone = np.flatnonzero(is_whole & ~fits & (np.diff(own.indptr) <= _MOST_BESIDE_ONE_BIT))
    a = csr_array((terms, other, own.indptr), own.shape)[lone]
    squares = (a**2).sum(1) ** 2 - (a**4).sum(1)
    fits[lone] = ((a @ matrix) * a).sum(1) >= 0.75 * weight[lone] * squares
    return terms, bound, is_fellow, fits
