"""Removing the sites whose best spin follows from the others. The minimum stays the same.

A field is taken as a bond to one more site, whose spin is +1. Then a site can go if

- it has at most three bonds: its least energy −|Σ J s| is a sum over pairs of its neighbours;
- one bond outweighs all its others: it follows that neighbour, which inherits the rest; or
- it lies in a small component, which is enumerated.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxpt.problems._constructors import assemble, summed_terms
from jaxpt.problems._problem import Problem
from jaxpt.solving._exact import MOST_SITES, lowest_states

# A round costs as much whatever it removes, so they end once one would remove under this share.
_WORTHWHILE = 0.004
_ENUMERATED_STATES = 2**23
_ROUNDING = 1e-14
# The spins of three neighbours, up to reversing them all.
_PATTERNS = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [1, -1, -1]])


class _Bonds(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    value: np.ndarray

    def only(self, chosen: np.ndarray) -> "_Bonds":
        return _Bonds(*(array[chosen] for array in self))

    def per_site(self, sites: int, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.first, values, sites) + np.bincount(self.second, values, sites)


def _joined(*parts: _Bonds) -> _Bonds:
    return _Bonds(*map(np.concatenate, zip(*parts, strict=True)))


class Presolved:
    """`problem` is what is left of a single problem, on the sites `kept`."""

    def __init__(self, problem: Problem, enumerates: bool = True) -> None:
        self._sites = ground = problem.sites
        fields = _Bonds(np.arange(ground), np.full(ground, ground), problem.fields)
        bonds = _joined(_Bonds._make([*problem.edges.T, problem.couplings]), fields)
        self._bonds = bonds if bonds.value.all() else bonds.only(bonds.value != 0)
        self._offset, self._is_left = float(problem.offset), np.arange(ground + 1) < ground
        self._rounds: list[tuple[np.ndarray, scipy.sparse.csr_array]] = []
        self._known = np.ones(ground + 1, np.int8)
        while self._remove_some():
            pass
        if enumerates:
            self._remove_small_components()
        self.kept = np.flatnonzero(self._is_left)
        self.problem = problem if len(self.kept) == ground else self._on(self.kept, self._offset)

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
        weight, heaviest = np.abs(bonds.value), np.zeros(size)
        for end in bonds[:2]:
            np.maximum.at(heaviest, end, weight)
        follows = 2 * heaviest >= bonds.per_site(size, weight) * (1 - _ROUNDING)
        chosen = self._is_left & (follows | (bonds.per_site(size) <= 3))
        if chosen.sum() <= _WORTHWHILE * self._is_left.sum():
            return False
        turn = np.random.default_rng(len(self._rounds)).permutation(size)
        first, second, _ = bonds.only(chosen[bonds.first] & chosen[bonds.second])
        chosen[np.where(turn[first] > turn[second], first, second)] = False

        backwards = _Bonds(bonds.second, bonds.first, bonds.value)
        own = _joined(bonds.only(chosen[bonds.first]), backwards.only(chosen[bonds.second]))
        own = own.only(np.lexsort((-np.abs(own.value), own.first)))
        sites = np.flatnonzero(chosen)
        self._rounds.append(
            (sites, scipy.sparse.csr_array((own.value, own[:2]), (size, size))[sites])
        )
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
        self._offset -= np.abs(own.value[is_leading]).sum()
        moved = _Bonds(own.second[leading], own.second, own.value * np.sign(own.value[leading]))
        return moved.only(~is_leading)

    def _triangles(self, own: _Bonds) -> list[_Bonds]:
        """With one or two bonds a site follows the heavier, so each of these has three."""
        others = own.second.reshape(-1, 3)
        gain = np.abs(own.value.reshape(-1, 3) @ _PATTERNS.T)
        self._offset -= gain.sum() / 4
        return [
            _Bonds(others[:, a], others[:, b], gain @ (_PATTERNS[:, a] * _PATTERNS[:, b]) / 4)
            for a, b in itertools.combinations(range(3), 2)
        ]

    def _remove_small_components(self) -> None:
        size = self._sites + 1
        if not (self._is_left & (self._bonds.per_site(size) <= MOST_SITES)).any():
            return
        first, second, value = self._bonds.only(self._bonds.second < self._sites)
        links = scipy.sparse.coo_array((value, (first, second)), (size, size))
        component = connected_components(links, directed=False)[1]
        sizes = np.bincount(component, self._is_left)
        small = np.flatnonzero((sizes > 0) & (sizes <= MOST_SITES))
        small = small[np.argsort(sizes[small], kind="stable")]
        # Each component also costs a fixed amount, like that of 2¹⁵ states.
        for one in small[np.cumsum(2 ** sizes[small] + 2**15) <= _ENUMERATED_STATES]:
            sites = np.flatnonzero(component == one)
            part = self._on(sites, 0.0)
            self._known[sites] = lowest_states(part)[0]
            self._offset += part.energy(self._known[sites])
            self._is_left[sites] = False

    def _on(self, sites: np.ndarray, offset: float) -> Problem:
        """Return the problem on these sites, which have no bond to the others."""
        number = np.full(self._sites + 1, -1)
        number[sites] = np.arange(len(sites))
        first, second, value = self._bonds.only(number[self._bonds.first] >= 0)
        # Fields go on the diagonal, which keeps them apart.
        second = np.where(second == self._sites, first, second)
        terms = summed_terms(range(len(sites)), number[first], number[second], value)
        return assemble(
            "ising", terms._replace(diagonal=0 * terms.diagonal), terms.diagonal, offset
        )


def _summed(size: int, *parts: _Bonds) -> _Bonds:
    """Add up the bonds of each pair, with the lower site first, and drop those that cancel."""
    first, second, value = _joined(*parts)
    pairs = np.minimum(first, second), np.maximum(first, second)
    matrix = scipy.sparse.csr_array((value, pairs), (size, size))
    matrix.eliminate_zeros()
    summed = matrix.tocoo()
    return _Bonds(summed.row, summed.col, summed.data)
