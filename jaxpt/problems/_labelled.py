"""Matrices of other libraries: the labels of pandas and xarray, and JAX's sparse arrays."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from jaxpt._checks import is_traced, require_memory


def plain_matrix(name: str, matrix: Any) -> tuple[Any, Sequence[Hashable] | None]:
    """Return an array or SciPy matrix with its columns in the order of its rows, and any labels."""
    if isinstance(matrix, pd.DataFrame):
        rows, columns = matrix.axes
    elif hasattr(matrix, "dims") and matrix.ndim >= 2:
        matrix = matrix.transpose(*{"instance"} & set(matrix.dims), ...)
        rows, columns = (matrix.indexes.get(dim) for dim in matrix.dims[-2:])
    elif type(matrix).__module__.startswith("jax.experimental.sparse"):
        return _from_jax_sparse(matrix), None
    else:
        return matrix, None
    values = np.asarray(matrix)
    if values.shape[-1] != values.shape[-2] or (rows is None and columns is None):
        return values, None
    rows, columns = (columns if rows is None else rows), (rows if columns is None else columns)
    for axis in (rows, columns):
        if not axis.is_unique:
            raise ValueError(
                f"{name} has the label {axis[axis.duplicated()].tolist()[0]!r} twice; "
                "to go by position, pass its .values"
            )
    labels, order = _matched(name, rows.tolist(), columns.tolist())
    return values[..., order], None if _is_numbering(labels) else labels


def _is_numbering(labels: Sequence[Hashable]) -> bool:
    return list(labels) == list(range(len(labels)))


def _matched(
    name: str, rows: list[Hashable], columns: list[Hashable]
) -> tuple[list[Hashable], Any]:
    # pandas.read_csv makes numbers of the row labels, and leaves the column labels as text.
    for spell in (lambda label: label, str):
        position = {spell(label): i for i, label in enumerate(columns)}
        if len(position) == len(rows) and position.keys() == set(map(spell, rows)):
            return rows, [position[spell(label)] for label in rows]
    if position.keys().isdisjoint(map(str, rows)):
        return columns if _is_numbering(rows) else rows, slice(None)
    missing = next((label for label in rows if str(label) not in position), rows[0])
    raise ValueError(
        f"{name} has a row {missing!r} but no such column; give rows and columns the same "
        "labels, or none"
    )


def plain_constraint(name: str, parts: Sequence[Any], labels: Sequence[Hashable]) -> list[Any]:
    """Return (A, lb, ub) with the columns in the order of `labels`, and the bounds in A's."""
    matrix, *bounds = parts
    if "site" in getattr(matrix, "dims", ()):
        matrix = matrix.transpose(..., "site")
    rows = _axis_labels(matrix, 0) if getattr(matrix, "ndim", 0) == 2 else None
    if isinstance(matrix, list | tuple):
        matrix = [_arranged(name, row, labels, "variable") for row in matrix]
    for side, bound in enumerate(bounds[:2]):
        rows = _axis_labels(bound, -1) if rows is None else rows
        if rows is not None:
            which = f"the {('lower', 'upper')[side]} bound of {name}"
            bounds[side] = _arranged(which, bound, rows, "row")
    return [_arranged(name, matrix, labels, "variable"), *bounds]


def _axis_labels(values: Any, axis: int) -> list[Hashable] | None:
    if isinstance(values, pd.Series | pd.DataFrame):
        return values.axes[axis].tolist()
    index = values.indexes.get(values.dims[axis]) if getattr(values, "dims", ()) else None
    return None if index is None else index.tolist()


def _arranged(name: str, values: Any, wanted: Sequence[Hashable], what: str) -> Any:
    """Order the last axis by its labels. Mere numbering beside other labels goes by position."""
    own = _axis_labels(values, -1)
    if own is None or own == (wanted := list(wanted)):
        return values
    for spell in (lambda label: label, str):
        position = {spell(label): i for i, label in enumerate(own)}
        if len(position) == len(own) == len(wanted) and position.keys() == set(map(spell, wanted)):
            return np.asarray(values)[..., [position[spell(label)] for label in wanted]]
    if _is_numbering(own) or (
        _is_numbering(wanted) and position.keys().isdisjoint(map(str, wanted))
    ):
        return values
    missing = [label for label in wanted if str(label) not in position]
    fault = f"none for the {what} {missing[0]!r}" if missing else f"not just one for each {what}"
    raise ValueError(f"{name} has labels, but {fault}; to go by position, pass its .values")


def _from_jax_sparse(matrix: Any) -> Any:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if is_traced(matrix) or matrix.ndim != 2 or getattr(matrix, "n_sparse", 0) != 2:
        require_memory(16 * math.prod(matrix.shape), f"a dense matrix of shape {matrix.shape}")
        return matrix.todense()
    indices, values = np.asarray(matrix.indices), np.asarray(matrix.data)
    # Indices beyond the shape are padding.
    kept = (indices < matrix.shape).all(1)
    values = values if values.dtype.kind == "c" else values.astype(float)
    return scipy.sparse.coo_array((values[kept], tuple(indices[kept].T)), shape=matrix.shape)


def fields_by_label(h: Any, labels: Sequence[Hashable]) -> Any:
    """Arrange fields that have the sites' labels, even if those look like pandas' numbering."""
    if hasattr(h, "dims") and "site" not in h.dims and h.ndim in (1, 2):
        h = h.transpose(*{"instance"} & set(h.dims), ...)
        return h.rename({h.dims[-1]: "site"})
    if isinstance(h, pd.Series | pd.DataFrame) and h.shape[-1] == len(labels):
        position = {label: i for i, label in enumerate(h.axes[-1])}
        if position.keys() == set(labels):
            return np.asarray(h)[..., [position[label] for label in labels]]
    return h
