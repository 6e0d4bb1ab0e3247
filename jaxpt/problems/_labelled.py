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


def _is_numbering(labels: list[Hashable]) -> bool:
    return labels == list(range(len(labels)))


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
