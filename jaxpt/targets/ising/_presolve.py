"""Removing the sites whose best spin follows from the others. The minimum stays the same.

A field is taken as a bond to one more site, whose spin is +1. Then a site can go if

- it has at most three bonds: its least energy −|Σ J s| is a sum over pairs of its neighbours;
- one bond outweighs all its others: it follows that neighbour, which inherits the rest; or
- it lies in a small component, which is enumerated.

The bonds are floats, or Python's integers where rounding must decide nothing.
"""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._enumeration import MOST_SITES, lowest_of_terms
from jaxpt.problems._problem import Problem, own_terms
from jaxpt.problems._sums import as_integers

# A round costs as much whatever it removes, so they end once one would remove under this share.
_WORTHWHILE = 0.004
_ENUMERATED_STATES = 2**23
_ROUNDING = 1e-14
# Integers get so many more bits, so that halving them loses nothing that could decide.
_SPARE_BITS = 64
# Beyond this ratio between coefficients, float64 keeps few digits of the small ones in a sum.
_WIDE = 2.0**32
# The spins of three neighbours, up to reversing them all.
_PATTERNS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])


class _Bonds(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Bonds":
        return _Bonds(*(array[chosen] for array in self))

    def per_site(self, sites: int, values: np.ndarray | None = None) -> np.ndarray:
        return _totals(self.first, values, sites) + _totals(self.second, values, sites)


def _totals(index: np.ndarray, values: np.ndarray | None, size: int) -> np.ndarray:
    if values is None or values.dtype != object:
        return np.bincount(index, values, size)
    totals = np.zeros(size, object)
    np.add.at(totals, index, values)
    return totals


def _bonds_of(problem: Problem, is_exact: bool) -> tuple[_Bonds, int]:
    """Return the couplings and the fields, and the factor by which they are too large."""
    ground, (first, second) = problem.sites, problem.edges.T
    if is_exact:
        whole, scale = as_integers(np.append(*own_terms(problem)[:2]), _SPARE_BITS)
        couplings, fields = np.split(whole, [len(first)])
        if problem.kind == "qubo":
            fields = -(2 * fields + _Bonds(first, second, couplings).per_site(ground, couplings))
            scale *= 4
        couplings = couplings if problem.kind == "ising" else -couplings
    else:
        couplings, fields, scale = problem.couplings, problem.fields, 1
    to_ground = _Bonds(np.arange(ground), np.full(ground, ground), fields)
    return _joined(_Bonds(first, second, couplings), to_ground), scale


def _joined(*parts: _Bonds) -> _Bonds:
    return _Bonds(*map(np.concatenate, zip(*parts, strict=True)))


def presolve(problem: Problem) -> "Presolved":
    """Take the slower, exact arithmetic if small terms would be lost, or a proof is at stake."""
    sizes = abs(np.append(*own_terms(problem)[:2]))
    presolved = Presolved(problem)
    if (sizes == np.rint(sizes)).all() and sizes.sum() < _WIDE:
        return presolved  # rounding stays far below the step between energies
    is_wide = sizes.max() / _WIDE > sizes[sizes > 0].min()
    if len(presolved.kept) <= (problem.sites - 1 if is_wide else MOST_SITES):
        return Presolved(problem, is_exact=True)
    return presolved


class Presolved:
    """`problem` is what is left of a single problem, on the sites `kept`."""

    def __init__(self, problem: Problem, enumerates: bool = True, is_exact: bool = False) -> None:
        self._sites = ground = problem.sites
        self._is_exact = is_exact
        bonds, self._scale = _bonds_of(problem, is_exact)
        self._bonds = bonds if bonds.value.all() else bonds.only(bonds.value != 0)
        self._offset, self._is_left = float(problem.offset), np.arange(ground + 1) < ground
        self._rounds: list[tuple[np.ndarray, scipy.sparse.csr_array]] = []
        self._known = np.ones(ground + 1, np.int8)
        while self._remove_some():
            pass
        if enumerates:
            self._remove_small_components()
        self.kept = np.flatnonzero(self._is_left)
        self.problem = problem if len(self.kept) == ground else self._on(self.kept)

    def expand(self, states: np.ndarray) -> np.ndarray:
        """Return the best whole states (..., site) that hold these on the kept sites."""
        whole = np.tile(self._known, (int(np.prod(states.shape[:-1])), 1))
        whole[:, self.kept] = states.reshape(len(whole), len(self.kept))
        for sites, bonds in reversed(self._rounds):
            whole[:, sites] = np.where(bonds @ whole.T < 0, -1, 1).T
        return whole[:, :-1].reshape(*states.shape[:-1], self._sites)

    def _remove_some(self) -> bool:
        """Remove sites of which no two are neighbours. Return whether there were enough."""
        bonds, size = self._bonds, self._sites + 1
        weight, heaviest = np.abs(bonds.value), np.zeros(size, bonds.value.dtype)
        for end in bonds[:2]:
            np.maximum.at(heaviest, end, weight)
        margin = 1 if self._is_exact else 1 - _ROUNDING
        follows = 2 * heaviest >= bonds.per_site(size, weight) * margin
        chosen = self._is_left & (follows | (bonds.per_site(size) <= 3))
        if chosen.sum() <= _WORTHWHILE * self._is_left.sum():
            return False
        turn = np.random.default_rng(len(self._rounds)).permutation(size)
        first, second, _ = bonds.only(chosen[bonds.first] & chosen[bonds.second])
        chosen[np.where(turn[first] > turn[second], first, second)] = False

        backwards = _Bonds(bonds.second, bonds.first, bonds.value)
        own = _joined(bonds.only(chosen[bonds.first]), backwards.only(chosen[bonds.second]))
        own = own.only(np.lexsort((np.abs(own.value) != heaviest[own.first], own.first)))
        sites = np.flatnonzero(chosen)
        # A site goes by its heaviest bond, or else by the majority of its three.
        has_vote = ~follows[own.first] | (np.diff(own.first, prepend=-1) > 0)
        votes = np.where(own.value > 0, 1.0, -1.0) * has_vote
        self._rounds.append((sites, scipy.sparse.csr_array((votes, own[:2]), (size, size))[sites]))
        self._is_left[sites] = False
        self._bonds = _summed(
            size,
            bonds.only(~(chosen[bonds.first] | chosen[bonds.second])),
            self._inherited(own.only(follows[own.first])),
            *self._triangles(own.only(~follows[own.first])),
        )
        return True

    def _inherited(self, own: _Bonds) -> _Bonds:
        """`own` is sorted by site, with the heaviest bond first."""
        leading = np.searchsorted(own.first, own.first)
        is_leading = leading == np.arange(len(leading))
        self._offset -= np.abs(own.value[is_leading]).sum() / self._scale
        moved = _Bonds(own.second[leading], own.second, own.value * np.sign(own.value[leading]))
        return moved.only(~is_leading)

    def _triangles(self, own: _Bonds) -> list[_Bonds]:
        """With one or two bonds a site follows the heavier, so each of these has three."""
        others = own.second.reshape(-1, 3)
        gain = np.abs(own.value.reshape(-1, 3) @ _PATTERNS.T)
        quarter = gain // 4 if self._is_exact else gain / 4
        self._offset -= quarter.sum() / self._scale
        return [
            _Bonds(others[:, a], others[:, b], quarter @ (_PATTERNS[:, a] * _PATTERNS[:, b]))
            for a, b in itertools.combinations(range(3), 2)
        ]

    def _remove_small_components(self) -> None:
        size = self._sites + 1
        if not (self._is_left & (self._bonds.per_site(size) <= MOST_SITES)).any():
            return
        first, second, _ = self._bonds.only(self._bonds.second < self._sites)
        links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (size, size))
        component = scipy.sparse.csgraph.connected_components(links, directed=False)[1]
        sizes = np.bincount(component, self._is_left)
        small = np.flatnonzero((sizes > 0) & (sizes <= MOST_SITES))
        small = small[np.argsort(sizes[small], kind="stable")]
        # Each component also costs a fixed amount, like that of 2¹⁵ states.
        is_affordable = np.cumsum(2 ** sizes[small] + 2**15) <= _ENUMERATED_STATES
        if sizes.sum() - sizes[small[is_affordable]].sum() > MOST_SITES:
            small = small[is_affordable]
        for one in small:
            self._enumerate(np.flatnonzero(component == one))

    def _enumerate(self, sites: np.ndarray) -> None:
        first, second, value = self._within(sites)
        parts = [(value / self._scale).astype(float)]
        while self._is_exact and parts[-1].any():  # an integer may take several floats
            value = value - np.array([int(Fraction(x) * self._scale) for x in parts[-1]], object)
            parts.append((value / self._scale).astype(float))
        ends = np.tile(np.c_[first, second], (len(parts), 1))
        state = np.append(lowest_of_terms(len(sites), ends, -np.concatenate(parts))[0], 1)
        self._offset -= parts[0] @ (state[first] * state[second])
        self._known[sites], self._is_left[sites] = state[:-1], False

    def _within(self, sites: np.ndarray) -> _Bonds:
        """Number these sites, which have no bond to the others, from 0. The ground comes last."""
        number = np.full(self._sites + 1, -1)
        number[sites], number[-1] = np.arange(len(sites)), len(sites)
        first, second, value = self._bonds.only(number[self._bonds.first] >= 0)
        return _Bonds(number[first], number[second], value)

    def _on(self, sites: np.ndarray) -> Problem:
        first, second, value = self._within(sites)
        # Fields go on the diagonal, which keeps them apart.
        second = np.where(second == len(sites), first, second)
        terms = summed_terms(range(len(sites)), first, second, (value / self._scale).astype(float))
        return assemble(
            "ising", terms._replace(diagonal=0 * terms.diagonal), terms.diagonal, self._offset
        )


def _summed(size: int, *parts: _Bonds) -> _Bonds:
    """Add up the bonds of each pair, with the lower site first, and drop those that cancel."""
    first, second, value = _joined(*parts)
    pairs = np.minimum(first, second), np.maximum(first, second)
    if value.dtype == object:
        codes, pair = np.unique(pairs[0].astype(np.int64) * size + pairs[1], return_inverse=True)
        value = _totals(pair, value, len(codes))
        return _Bonds(codes // size, codes % size, value).only(value != 0)
    matrix = scipy.sparse.csr_array((value, pairs), (size, size))
    matrix.eliminate_zeros()
    summed = matrix.tocoo()
    return _Bonds(summed.row, summed.col, summed.data)
