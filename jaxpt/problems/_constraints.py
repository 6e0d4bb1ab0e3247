"""Linear constraints on x in {0, 1}, as the user stated them."""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxpt._checks import finite_array, first_where
from jaxpt.problems._labelled import plain_constraint
from jaxpt.problems._rows import FREE, whole_rows, within_reach
from jaxpt.problems._sums import slices
from jaxpt.problems._tolerance import extremes, row_of_entries, tolerances

_MOST_NAMED = 5


class Constraints:
    """lower ≤ matrix @ x ≤ upper. Equal ones hash alike, so they can be static data under `jit`.

    Making them raises if they are malformed, or plainly contradictory.
    """

    def __init__(
        self, matrix: Any, lower: np.ndarray, upper: np.ndarray, names: Sequence[str]
    ) -> None:
        self.matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.names = tuple(names)
        self._check_numbers()
        bounds = np.array([self.lower, self.upper])
        self._bounds = within_reach(self.matrix, bounds)
        self._tolerance = tolerances(self.matrix, self._bounds)
        self.rows, self._is_looser = whole_rows(self.matrix, bounds, self._tolerance, self.names)

    def __len__(self) -> int:
        return len(self.names)

    @functools.cached_property
    def digest(self) -> bytes:
        layout = self.matrix.shape, self.matrix.indptr, self.matrix.indices
        parts = (*layout, self.matrix.data, self.lower, self.upper)
        return hashlib.sha256((np.concatenate(parts, dtype="<f8") + 0.0).tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints) and self.digest == other.digest

    def for_scipy(self) -> "scipy.optimize.LinearConstraint":
        return scipy.optimize.LinearConstraint(
            self.matrix.copy(), self.lower.copy(), self.upper.copy()
        )

    def blurred(self) -> list[str]:
        """Name the rows that a state may break though it keeps the whole `rows`."""
        is_open = abs(self.matrix) @ (self.rows.forced == FREE) > 0
        is_broken = self._excess(2 * self.rows.forced - 1) > 0
        return [self.names[r] for r in np.flatnonzero(self._is_looser & (is_open | is_broken))]

    def violation(self, spins: np.ndarray) -> np.ndarray:
        """Return one number for each state, which is zero if it is feasible."""
        return self._excess(spins).sum(-1)

    def violation_of_pairs(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return it (left, right) for the states that join two halves, each (state, site)."""
        half, total = left.shape[1], np.zeros((len(left), len(right)))
        for r in range(len(self)):
            parts = [(matrix[[r]].toarray()[0], bounds[:, r]) for matrix, bounds in self._slices]
            sums = (
                (np.c_[(left > 0) @ terms[:half]] + (right > 0) @ terms[half:], bounds)
                for terms, bounds in parts
                if terms.any() or bounds.any()
            )
            total += self._beyond(sums, r)
        return total

    def describe_violated(self, spins: np.ndarray) -> str:
        """Name the rows that one state breaks."""
        sums = np.sum([matrix @ (spins > 0) for matrix, _ in self._slices], 0)
        broken = np.flatnonzero(self._excess(spins))
        is_high = sums - self._bounds[1] >= self._bounds[0] - sums
        parts = [
            f"{self.names[r]} is {sums[r]:.12g}, "
            + (f"above {self.upper[r]:.12g}" if is_high[r] else f"below {self.lower[r]:.12g}")
            for r in broken[:_MOST_NAMED]
        ]
        others = len(broken) - len(parts)
        return "; ".join(parts) + (f"; and {others:,} more" if others else "")

    def _excess(self, spins: np.ndarray) -> np.ndarray:
        x = (spins > 0).reshape(math.prod(spins.shape[:-1]), spins.shape[-1])
        sums = (((matrix @ x.T).T, bounds) for matrix, bounds in self._slices)
        return self._beyond(sums, slice(None)).reshape(*spins.shape[:-1], len(self))

    def _beyond(self, sums: Iterable[tuple[np.ndarray, np.ndarray]], rows: Any) -> np.ndarray:
        """Return how far the slices' sums lie outside their bounds, in the rows' largest terms."""
        below = above = np.zeros(())
        for part, (lower, upper) in sums:
            below, above = below + (lower - part), above + (part - upper)
        is_broken = (below > self._tolerance[0, rows]) | (above > self._tolerance[1, rows])
        share = np.maximum(below, above) / self._largest[rows]
        return is_broken * np.maximum(share, np.finfo(float).tiny)

    @functools.cached_property
    def _slices(self) -> list[tuple[scipy.sparse.csr_array, np.ndarray]]:
        """Matrices and bounds (side, row) that add up to the stated ones, and sum exactly."""
        matrix, count = self.matrix, len(self.matrix.data)
        rows = np.append(row_of_entries(matrix), np.tile(np.arange(len(self)), 2))
        return [
            (
                scipy.sparse.csr_array((part[:count], matrix.indices, matrix.indptr), matrix.shape),
                part[count:].reshape(2, -1),
            )
            for part in slices(np.append(matrix.data, self._bounds), rows)
        ]

    @functools.cached_property
    def _largest(self) -> np.ndarray:
        return extremes(self.matrix)[1]

    def _check_numbers(self) -> None:
        entries = self.matrix.tocoo()
        if not np.isfinite(entries.data).all():
            (k,) = first_where(~np.isfinite(entries.data))
            where = f"the coefficient {entries.col[k]} of {self.names[entries.row[k]]}"
            finite_array(where, entries.data[k])
        for side, bounds in (("lower", self.lower), ("upper", self.upper)):
            if np.isnan(bounds).any():
                name = self.names[np.isnan(bounds).argmax()]
                raise ValueError(f"the {side} bound of {name} is nan; for no bound, give ±inf")


def stated_constraints(given: Any, labels: Sequence[Hashable]) -> Constraints | None:
    """Read what `scipy.optimize.milp` takes: a `LinearConstraint`, (A, lb, ub), or a list."""
    if given is None:
        return None
    is_list = isinstance(given, list | tuple) and not _is_triple(given)
    named = {f"constraints[{i}]": one for i, one in enumerate(given)} if is_list else {}
    matrices, lower, upper, names = [], [], [], []
    for name, one in (named if is_list else {"constraints": given}).items():
        constraint = _linear(name, one, labels)
        count = constraint.A.shape[0]
        matrices.append(scipy.sparse.csr_array(constraint.A))
        lower.append(np.broadcast_to(constraint.lb, count))
        upper.append(np.broadcast_to(constraint.ub, count))
        names += [name] if count == 1 else [f"row {row} of {name}" for row in range(count)]
    if not names:
        return None
    stated = Constraints(
        scipy.sparse.vstack(matrices), np.concatenate(lower), np.concatenate(upper), names
    )
    return stated if len(labels) else None  # without variables, rows that can hold always do


def _is_triple(given: Sequence[Any]) -> bool:
    """Tell (A, lb, ub) from three constraints as SciPy does, by whether it makes one."""
    if len(given) != 3 or any(isinstance(part, scipy.optimize.LinearConstraint) for part in given):
        return False
    try:
        scipy.optimize.LinearConstraint(*given)
    except (TypeError, ValueError):
        return not isinstance(given[0], tuple)
    return True


def _linear(name: str, given: Any, labels: Sequence[Hashable]) -> "scipy.optimize.LinearConstraint":
    from scipy.optimize import LinearConstraint  # slow to import

    if not isinstance(given, LinearConstraint | tuple | list):
        raise TypeError(
            f"{name} must be a scipy.optimize.LinearConstraint or a tuple (A, lb, ub), "
            f"not {type(given).__name__}"
        )
    if not isinstance(given, LinearConstraint) and given:
        given = plain_constraint(name, given, labels)
    try:
        constraint = given if isinstance(given, LinearConstraint) else LinearConstraint(*given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a valid (A, lb, ub): {error}") from None
    if constraint.A.ndim != 2 or constraint.A.shape[1] != len(labels):
        raise ValueError(
            f"{name} has a matrix of shape {constraint.A.shape}, but Q has {len(labels)} "
            "variables; it needs a column for each, in the order of the problem's labels"
        )
    if constraint.A.dtype.kind == "c":
        raise ValueError(f"{name} must hold real numbers")
    return constraint
