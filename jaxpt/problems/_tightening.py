"""Shrinking the "big M" of a row, so that its small terms show. The same x meet it as before.

A row is taken as lower ≤ Σ sizes · z ≤ upper, where z is x, or 1 − x for a negative term. A term
shrinks to a sum of the small ones, so that it lies on any grid that they do. A new bound stays
part of the smallest term away from every sum, so that no rounding decides.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from jaxpt.problems._sums import as_integers
from jaxpt.problems._tolerance import extremes

# A row is left alone unless one term is this many times another.
_WIDE = 16

_Row = tuple[list[int], int, int]  # the sizes, ascending, and the two bounds


def tightened(
    matrix: csr_array, bounds: np.ndarray, tolerance: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Return the matrix, and bounds (side, row) that include the `tolerance`."""
    matrix, widened = matrix.copy(), bounds + tolerance * [[-1], [1]]
    smallest, largest = extremes(matrix)
    for r in np.flatnonzero(largest / _WIDE > smallest):
        terms = matrix.data[slice(*matrix.indptr[r : r + 2])]
        order = np.argsort(abs(terms), kind="stable")
        numbers, scale = as_integers(np.concatenate([terms[order], bounds[:, r], tolerance[:, r]]))
        *signed, lower, upper, below, above = numbers.tolist()
        least = sum(min(term, 0) for term in signed)
        row = list(map(abs, signed)), lower - below - least, upper + above - least
        if row[2] < 0 or row[1] > min(row[2], sum(row[0])):
            widened[:, r] = np.inf, -np.inf  # it cannot be met
            continue
        sizes, lower, upper = _both_ways(_both_ways(row, _shrink_barred), _shrink_deciding)
        sizes, lower, upper = _close_gaps((sizes, lower, upper))
        least = -sum(size for size, term in zip(sizes, signed, strict=True) if term < 0)
        terms[order] = np.copysign([size / scale for size in sizes], terms[order])
        widened[:, r] = (lower + least) / scale, (upper + least) / scale
    return matrix, widened


def _both_ways(row: _Row, rule: Callable[[_Row], _Row]) -> _Row:
    """Apply a rule for the upper bound to the lower one too, by exchanging z and 1 − z."""
    for _ in range(2):
        sizes, lower, upper = rule(row)
        row = sizes, sum(sizes) - upper, sum(sizes) - lower
    return row


def _shrink_barred(row: _Row) -> _Row:
    """A term that breaks the row by itself need only just do so."""
    sizes, lower, upper = row
    small = [size for size in sizes if size <= upper]
    if len(small) == len(sizes) or upper < 0:
        return row
    upper = min(upper, sum(small) + sizes[0] // 4)
    enough = ((upper + sizes[0] // 2) // sizes[0] + 1) * sizes[0]
    return small + [enough] * (len(sizes) - len(small)), lower, upper


def _shrink_deciding(row: _Row) -> _Row:
    """A term without which the row always holds need only just ensure that."""
    sizes, lower, upper = row
    if lower > 0:
        return row
    excess = max(sum(sizes) - upper, 1)
    enough = -(-excess // sizes[0]) * sizes[0]
    shrunk = [size if size < excess else enough for size in sizes]
    return shrunk, lower, sum(shrunk) - (sum(sizes) - upper)


def _close_gaps(row: _Row) -> _Row:
    """Large terms that count in a unit beyond the sum of the others can count in a smaller one."""
    sizes, lower, upper = row
    units, small = list(itertools.accumulate(reversed(sizes), math.gcd))[::-1], sizes[0]
    for k in range(1, len(sizes)):
        if units[k] > (new := small + sizes[0]):
            (low, low_rest), (high, high_rest) = divmod(lower, units[k]), divmod(upper, units[k])
            lower = low * new + (low_rest if low_rest <= small else new - sizes[0] // 4)
            upper = high * new + min(high_rest, small + sizes[0] // 4)
            sizes = sizes[:k] + [size // units[k] * new for size in sizes[k:]]
            units = [unit // units[k] * new for unit in units]
        small += sizes[k]
    return sizes, lower, upper
