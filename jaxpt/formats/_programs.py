"""A model with bounds and rows, from an LP file, an MPS file or dimod, as a constrained QUBO."""

import decimal
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from jaxpt._checks import finite_array
from jaxpt.formats._entries import from_entries
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._constructors import sorted_labels, with_offset
from jaxpt.problems._problem import Problem, maximized, with_constraints

# Writers give an integer without bounds 2**53, 1e20 or the like.
_MOST_BITS, _NO_BOUND = 32, 2.0**40
_ROUNDS = 200  # each carries a bound across one more row


class Program(NamedTuple):
    """Optimise vᵀ quadratic v + linear @ v + offset, with `matrix @ v` within `row_bounds`."""

    variables: list[Hashable]
    kinds: np.ndarray  # "INTEGER", "SPIN" or "REAL"
    bounds: np.ndarray  # (2, variable)
    linear: np.ndarray
    quadratic: csr_array
    offset: float
    rows: list[Hashable]
    matrix: csr_array
    row_bounds: np.ndarray  # (2, row)
    maximize: bool = False


class Encoding(NamedTuple):
    """The model's variables are `lowest + weights @ x`, and x is held to `constraints`."""

    variables: list[Hashable]
    labels: list[Hashable]  # of x
    lowest: np.ndarray
    weights: csr_array  # (variable, site)
    constraints: Constraints | None
    is_whole: bool

    def values(self, spins: np.ndarray) -> np.ndarray:
        """Return (state, variable) for spins (state, site)."""
        values = (self.weights @ (spins > 0).T).T + self.lowest
        return values.astype(np.int64) if self.is_whole else values


def to_problem(program: Program, encoding: Encoding | None = None) -> Problem:
    _, labels, lowest, weights, constraints, _ = encoding or encode(program)
    linear, quadratic = program.linear, program.quadratic
    pairs, sites = (weights.T @ quadratic @ weights).tocoo(), np.arange(len(labels))
    ends = np.column_stack([np.append(pairs.row, sites), np.append(pairs.col, sites)])
    values = np.append(pairs.data, (linear + (quadratic + quadratic.T) @ lowest) @ weights)
    offset = program.offset + linear @ lowest + lowest @ (quadratic @ lowest)
    problem = with_offset(from_entries("qubo", labels, ends, values), offset)
    problem = with_constraints(problem, constraints)
    return maximized(problem) if program.maximize else problem


def encode(program: Program) -> Encoding:
    """Integers become bits. A real variable must be a constant, or the slack of an equality."""
    _check_finite(program)
    matrix, is_real = program.matrix.copy(), program.kinds == "REAL"
    matrix.eliminate_zeros()
    bounds = _with_constants(program, matrix)
    is_slack = is_real & (bounds[0] != bounds[1])
    slacks, matrix = _only(matrix, is_slack), _only(matrix, ~is_slack)
    _check_slacks(program, slacks, is_slack)
    rises, falls = slacks.maximum(0), slacks.minimum(0)
    row_bounds = np.array(
        [
            _minus(_minus(program.row_bounds[side], rises, bounds[1 - side]), falls, bounds[side])
            for side in (0, 1)
        ]
    )
    bounds = np.where(is_real, bounds, _implied_bounds(bounds, ~is_real, matrix, row_bounds))
    labels, lowest, weights = _bits(program, bounds)
    lowest[is_real & ~is_slack] = bounds[0, is_real & ~is_slack]

    # A binary variable that its bounds fix stays a site, held by a row.
    held = np.flatnonzero((bounds[0] == bounds[1]) & (np.diff(weights.indptr) > 0))
    names = [f"the constraint {row!r}" for row in program.rows]
    names += [f"the bound on {program.variables[i]!r}" for i in held]
    terms = vstack([matrix, eye_array(len(lowest), format="csr")[held]], "csr")
    least, most = (_minus(side, terms, lowest) for side in np.hstack([row_bounds, bounds[:, held]]))
    constraints = Constraints(terms @ weights, least, most, names) if names else None

    solved = csr_array(slacks.T, copy=True)
    solved.data = 1 / solved.data
    lowest = lowest + solved @ _minus(program.row_bounds[0], matrix, lowest)
    weights = weights - solved @ matrix @ weights
    constraints = constraints if labels else None
    return Encoding(program.variables, labels, lowest, weights, constraints, not is_real.any())


def _check_finite(program: Program) -> None:
    variables, pairs, terms = program.variables, program.quadratic.tocoo(), program.matrix.tocoo()
    for k in np.flatnonzero(~np.isfinite(program.linear))[:1]:
        finite_array(f"the bias of {variables[k]!r} in the objective", program.linear[k])
    for k in np.flatnonzero(~np.isfinite(pairs.data))[:1]:
        pair = variables[pairs.row[k]], variables[pairs.col[k]]
        finite_array(f"the bias of {pair}", pairs.data[k])
    for k in np.flatnonzero(~np.isfinite(terms.data))[:1]:
        variable, row = variables[terms.col[k]], program.rows[terms.row[k]]
        finite_array(f"the bias of {variable!r} in the constraint {row!r}", terms.data[k])
    lower, upper = program.bounds
    for k in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise _no_value(variables[k], lower[k], upper[k])


def _no_value(variable: Hashable, lower: float, upper: float) -> ValueError:
    return ValueError(f"the variable {variable!r} has no value from {lower:g} to {upper:g}")


def _only(matrix: csr_array, columns: np.ndarray) -> csr_array:
    return csr_array(matrix @ diags_array(columns.astype(float), shape=(len(columns),) * 2))


def _minus(bounds: np.ndarray, matrix: csr_array, values: np.ndarray) -> np.ndarray:
    """Return bounds − matrix @ values, in the decimals that were written: 0.3 − 3 × 0.1 is 0."""
    terms = matrix.tocoo()
    left: dict[int, decimal.Decimal] = {}
    counts = (terms.data != 0) & (values[terms.col] != 0) & np.isfinite(bounds[terms.row])
    rows, result = terms.row[counts], bounds.copy()
    parts = bounds[rows], terms.data[counts], values[terms.col[counts]]
    with decimal.localcontext(decimal.Context(prec=80)):
        exact = (map(decimal.Decimal, map(repr, part.tolist())) for part in parts)
        for row, bound, term, value in zip(rows.tolist(), *exact, strict=True):
            left[row] = left.setdefault(row, bound) - term * value
    result[list(left)] = list(map(float, left.values()))
    return result


def _with_constants(program: Program, matrix: csr_array) -> np.ndarray:
    """Return the bounds, in which a real variable that is alone in an equality is fixed."""
    bounds, (least, most) = program.bounds.copy(), program.row_bounds
    for row in np.flatnonzero((np.diff(matrix.indptr) == 1) & (least == most)):
        k, value = matrix.indices[matrix.indptr[row]], least[row] / matrix.data[matrix.indptr[row]]
        if program.kinds[k] == "REAL" and np.isfinite(value):
            bounds[:, k] = np.clip(value, *bounds[:, k])  # the row stays, and judges this
    return bounds


def _check_slacks(program: Program, slacks: csr_array, is_slack: np.ndarray) -> None:
    (least, most), pattern = program.row_bounds, (slacks != 0).astype(int)
    defines = (pattern.sum(1) == 1) & (least == most) & np.isfinite(least)
    is_defined = (pattern.sum(0) == 1) & (pattern.T @ defines == 1)
    for k in np.flatnonzero(is_slack & ~is_defined)[:1]:
        raise ValueError(
            f"the variable {program.variables[k]!r} is real; jaxpt takes binary variables and "
            "bounded integers, and a continuous one only if it is fixed, or the only one in an "
            "equality and in no other constraint"
        )


def _implied_bounds(
    bounds: np.ndarray, is_integer: np.ndarray, matrix: csr_array, row_bounds: np.ndarray
) -> np.ndarray:
    """Round the integers' bounds. Where they are too far apart, take what the rows allow."""
    bounds = np.where(is_integer, [np.ceil(bounds[0]), np.floor(bounds[1])], bounds)
    is_wide = is_integer & ~(bounds[1] - bounds[0] < 2**_MOST_BITS)
    terms, limit = vstack([matrix, -matrix]).tocoo(), np.append(row_bounds[1], -row_bounds[0])
    row, column, term = terms.row, terms.col, terms.data

    def row_sum(values: np.ndarray) -> np.ndarray:
        return np.bincount(row, values, len(limit))[row]

    for _ in range(_ROUNDS * bool(is_wide.any())):
        end = bounds[(term < 0).astype(int), column]
        is_open = abs(end) > _NO_BOUND
        least = term * np.where(is_open, 0, end)
        # Rounding may only widen a bound: the row itself has the last word.
        room = limit[row] - row_sum(least) + least + 1e-12 * row_sum(abs(least))
        reach = room / abs(term)
        counts = is_wide[column] & (row_sum(is_open) == is_open) & np.isfinite(reach)
        reach = np.floor(reach[counts] + 1e-12 * abs(reach[counts]))
        tighter = bounds * [[-1], [1]]
        np.minimum.at(tighter, ((term[counts] > 0).astype(int), column[counts]), reach)
        before, bounds = bounds, tighter * [[-1], [1]] + 0.0
        if (bounds == before).all() or (bounds[0] > bounds[1]).any():
            break
    return bounds


def _bits(program: Program, bounds: np.ndarray) -> tuple[list[Hashable], np.ndarray, csr_array]:
    """A binary or spin variable keeps its label. Bit k of an integer v is labelled (v, k)."""
    position = {variable: i for i, variable in enumerate(program.variables)}
    for k in np.flatnonzero(bounds[0] > bounds[1])[:1]:
        is_stated = np.ceil(program.bounds[0, k]) > program.bounds[1, k]
        if is_stated:
            raise _no_value(program.variables[k], *program.bounds[:, k])
        raise ValueError(f"the constraints leave the variable {program.variables[k]!r} no value")
    labels: list[Hashable] = []
    weights: list[int] = []
    lowest, owners = np.zeros(len(position)), []
    for variable in sorted_labels(position):
        number = position[variable]
        kind, (lower, upper) = program.kinds[number], bounds[:, number]
        if kind == "REAL":
            continue
        if not upper - lower < 2**_MOST_BITS:
            raise ValueError(
                f"the integer variable {variable!r} runs from {lower:g} to {upper:g}; give it "
                f"bounds less than 2**{_MOST_BITS} apart"
            )
        if kind == "SPIN" or 0 <= lower <= upper <= 1:
            lowest[number], bits = (-1, {variable: 2}) if kind == "SPIN" else (0, {variable: 1})
        else:
            span = int(upper - lower)
            # The last bit weighs what is left, so that no x passes the upper bound.
            bits = {(variable, k): min(2**k, span + 1 - 2**k) for k in range(span.bit_length())}
            lowest[number] = lower
            if taken := [bit for bit in bits if bit in position]:
                raise ValueError(
                    f"the variable {taken[0]!r} has the label of a bit of {variable!r}"
                )
        labels += bits
        owners += [number] * len(bits)
        weights += bits.values()
    entries = np.array(weights, np.float64), (np.array(owners, int), np.arange(len(labels)))
    return labels, lowest, csr_array(entries, (len(position), len(labels)))


def sparse(terms: list[tuple[int, int, float]], rows: int, columns: int) -> csr_array:
    """Return the matrix in which the terms (row, column, value) add up."""
    row, column, value = np.array(terms, float).reshape(-1, 3).T
    return csr_array((value, (row.astype(int), column.astype(int))), (rows, columns))
