"""By how much a row may miss its bounds, for the rounding in the numbers that state it."""

import numpy as np
from scipy.sparse import csr_array

_SHARE = 1e-9
# A term adds to its row's tolerance as if it were at most this many times the smallest.
_WIDEST = 1e3
SINGLE_ROUNDING = 2.0**-22


def row_of_entries(matrix: csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def per_row(matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """Sum a number for each entry."""
    return np.bincount(row_of_entries(matrix), values, matrix.shape[0]).astype(float)


def extremes(matrix: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of each row's smallest and largest terms; 1 for an empty row."""
    ends, filled = np.ones((2, matrix.shape[0])), np.diff(matrix.indptr) > 0
    for end, choose in zip(ends, (np.minimum, np.maximum), strict=True):
        end[filled] = choose.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return ends[0], ends[1]


def is_whole(matrix: csr_array) -> np.ndarray:
    """Whether each row holds whole numbers that float64 adds exactly."""
    fractions = per_row(matrix, matrix.data != np.rint(matrix.data))
    return (fractions == 0) & (per_row(matrix, abs(matrix.data)) < 2**53)


def is_single(matrix: csr_array) -> np.ndarray:
    """Whether each row has been rounded to float32. SciPy drops the type, so the digits tell."""
    fits, rounded = _fits_single(matrix.data), _was_rounded_to_single(matrix.data)
    return (per_row(matrix, ~fits) == 0) & (per_row(matrix, rounded) > 0)


def tolerances(matrix: csr_array, bounds: np.ndarray) -> np.ndarray:
    """Return them (side, row) for finite `bounds` (side, row)."""
    row, terms, sizes = row_of_entries(matrix), matrix.data, abs(matrix.data)
    felt = per_row(matrix, np.minimum(sizes / _WIDEST, extremes(matrix)[0][row])) * _WIDEST
    common = _SHARE * np.where(is_whole(matrix), 1, felt)
    rounding = _rounding(terms, is_single(matrix)[row] | _was_rounded_to_single(terms))
    opposed = np.where(terms > 0, *(per_row(matrix, sizes * (s * terms < 0))[row] for s in (1, -1)))
    # A term that nothing can balance is in no sum near the bound, so its rounding is not either.
    near = [per_row(matrix, rounding * (sizes / 2 <= opposed + abs(b)[row])) for b in bounds]
    return common + np.array(near) + _rounding(bounds, _was_rounded_to_single(bounds))


def _rounding(values: np.ndarray, single: np.ndarray) -> np.ndarray:
    error = np.where(single, SINGLE_ROUNDING * abs(values), np.spacing(abs(values)))
    return np.where(values % 0.5 == 0, 0, error)


def _fits_single(values: np.ndarray) -> np.ndarray:
    return np.ldexp(np.frexp(values)[0], 24) % 1 == 0


def _was_rounded_to_single(values: np.ndarray) -> np.ndarray:
    """Halves, quarters and the like are taken to be meant."""
    return _fits_single(values) & (values % 2.0**-8 != 0)
