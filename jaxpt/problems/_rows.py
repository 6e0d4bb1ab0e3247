"""Constraints in whole numbers, each once, and the variables whose values they force."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from jaxpt.problems._divisor import common_divisor
from jaxpt.problems._tightening import tightened
from jaxpt.problems._tolerance import SINGLE_ROUNDING, is_single, is_whole, per_row, row_of_entries

FREE = -1
# Kernels sum a row in int32, and subtract its bounds.
_LARGEST_SUM = 2**29
# Each round follows the implications one step. What is not found is left to the search.
_ROUNDS = 200


class Rows(NamedTuple):
    """lower ≤ matrix @ x ≤ upper, in int64. A row that had to be rounded has looser bounds."""

    matrix: csr_array
    lower: np.ndarray
    upper: np.ndarray
    names: Sequence[str]
    forced: np.ndarray  # (site,): 0, 1 or FREE


def whole_rows(
    matrix: csr_array, bounds: np.ndarray, tolerance: np.ndarray, names: Sequence[str]
) -> tuple[Rows, np.ndarray]:
    """Return them, and whether each given row became looser. `bounds` are (side, row).

    Raise if the rows contradict each other in a way that shows without a search.
    """
    single = is_single(matrix)
    matrix, widened = tightened(matrix, within_reach(matrix, bounds), tolerance)
    step = _steps(matrix, single)
    scaled, whole = matrix.data / step[row_of_entries(matrix)], matrix.astype(bool).astype(np.int64)
    whole.data[:] = np.rint(scaled)
    error, reach = per_row(matrix, abs(scaled - whole.data)), abs(whole).sum(1) + 1
    drops_terms = per_row(matrix, abs(matrix.data) * (whole.data == 0)) > tolerance.min(0)
    whole.eliminate_zeros()
    low, high = np.where(step > 0, widened, widened[::-1]) / step
    division = np.where(is_whole(matrix) & (error == 0), 0, 8 * np.finfo(float).eps * reach)
    least, most = whole.minimum(0).sum(1), whole.maximum(0).sum(1)
    loosest, strictest = (
        np.clip([np.ceil(low - slack), np.floor(high + slack)], -reach, reach).astype(np.int64)
        for slack in (division + error, np.where(drops_terms, -division, division) - error)
    )
    is_looser = (np.maximum(loosest[0], least) < strictest[0]) | (
        np.minimum(loosest[1], most) > strictest[1]
    )
    rows = Rows(whole, loosest[0], loosest[1], names, np.zeros(0))
    for r in np.flatnonzero(_room(rows, np.full(matrix.shape[1], FREE))[2])[:1]:
        raise ValueError(
            f"{names[r]} cannot be met: no x of zeros and ones puts it from {bounds[0, r]:.12g} "
            f"to {bounds[1, r]:.12g}"
        )
    rows = _each_once(rows)
    return rows._replace(forced=_forced(rows)), is_looser


def within_reach(matrix: csr_array, bounds: np.ndarray) -> np.ndarray:
    """Return finite bounds that the same sums meet."""
    total = per_row(matrix, abs(matrix.data))
    if not (total < np.finfo(float).max / 8).all():
        raise ValueError("the coefficients of a constraint come to more than a float64 holds")
    reach = np.where(total > 0, 2 * total, 1)
    return np.clip(bounds, -reach, reach)


def _steps(matrix: csr_array, single: np.ndarray) -> np.ndarray:
    """Return the number in which to count each row, with the sign of its first term."""
    total, step = abs(matrix).sum(1), np.ones(matrix.shape[0])
    filled, whole = total > 0, is_whole(matrix)
    starts = matrix.indptr[:-1][filled]
    integers = np.where(whole[row_of_entries(matrix)], matrix.data, 1).astype(np.int64)
    step[filled] = abs(np.gcd.reduceat(integers, starts))
    for r in np.flatnonzero(~whole):
        terms = matrix.data[matrix.indptr[r] : matrix.indptr[r + 1]]
        coarse = common_divisor(terms, SINGLE_ROUNDING) if single[r] else None
        step[r] = coarse or common_divisor(terms) or 0
    step = np.maximum(step, total / _LARGEST_SUM)
    step[filled] *= np.sign(matrix.data[starts])
    return step


def _each_once(rows: Rows) -> Rows:
    """Join rows with the same terms, such as the two halves of an equality."""
    matrix, lower, upper, names, _ = rows
    first: dict[bytes, int] = {}
    for r in range(len(names)):
        part = slice(*matrix.indptr[r : r + 2])
        k = first.setdefault(matrix.indices[part].tobytes() + matrix.data[part].tobytes(), r)
        lower[k], upper[k] = max(lower[k], lower[r]), min(upper[k], upper[r])
        if lower[k] > upper[k]:
            raise ValueError(f"{names[r]} contradicts {names[k]}, which has the same terms")
    kept = list(first.values())
    return Rows(matrix[kept], lower[kept], upper[kept], [names[r] for r in kept], rows.forced)


def _room(rows: Rows, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how far each row may rise from its least sum, fall from its greatest, and if not."""
    fixed, is_free = rows.matrix @ (forced == 1), forced == FREE
    net, size = rows.matrix @ is_free, abs(rows.matrix) @ is_free
    rise, fall = rows.upper - fixed - (net - size) // 2, fixed + (net + size) // 2 - rows.lower
    return rise, fall, (rise < 0) | (fall < 0) | (rows.lower > rows.upper)


def _forced(rows: Rows) -> np.ndarray:
    row, site, term = row_of_entries(rows.matrix), rows.matrix.indices, rows.matrix.data
    forced, cause = np.full((2, rows.matrix.shape[1]), FREE)
    for rounds_left in range(_ROUNDS, -1, -1):
        rise, fall, is_broken = _room(rows, forced)
        for r in np.flatnonzero(is_broken)[:1]:
            others = sorted(set(cause[site[row == r]].tolist()) - {FREE, r})[:3]
            beside = " and ".join(rows.names[k] for k in others) or "the others"
            raise ValueError(
                f"the constraints contradict each other: {rows.names[r]} cannot be met beside "
                f"{beside}"
            )
        is_low, is_high = abs(term) > rise[row], abs(term) > fall[row]
        found = (is_low | is_high) & (forced[site] == FREE)
        if not found.any() or not rounds_left:
            break
        forced[site[found]] = (is_high == (term > 0))[found]
        cause[site[found]] = row[found]
    return forced
