"""dimod's constrained quadratic models, as QUBOs with constraints."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from jaxpt._checks import finite_array
from jaxpt.formats._entries import from_entries
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._constructors import sorted_labels, with_offset
from jaxpt.problems._problem import Problem, with_constraints

# dimod gives an integer without bounds the largest that a float holds, or more.
_MOST_BITS = 32


class Encoding(NamedTuple):
    """The model's variables are `lowest + weights @ x`."""

    variables: list[Hashable]
    labels: list[Hashable]  # of x
    lowest: np.ndarray
    weights: csr_array  # (variable, site)

    def values(self, spins: np.ndarray) -> np.ndarray:
        """Return (state, variable) for spins (state, site)."""
        return ((self.weights @ (spins > 0).T).T + self.lowest).astype(np.int64)


def encode(model: Any) -> Encoding:
    """A binary or spin variable keeps its label. Bit k of an integer v is labelled (v, k)."""
    variables = sorted_labels(model.variables)
    labels: list[Hashable] = []
    weights: list[int] = []
    lowest, owners = np.zeros(len(variables)), []
    for number, variable in enumerate(variables):
        kind, (lower, upper) = model.vartype(variable).name, _bounds(model, variable)
        if kind == "SPIN" or 0 <= lower <= upper <= 1:
            lowest[number], bits = (-1, {variable: 2}) if kind == "SPIN" else (0, {variable: 1})
        else:
            span = upper - lower
            # The last bit weighs what is left, so that no x passes the upper bound.
            bits = {(variable, k): min(2**k, span + 1 - 2**k) for k in range(span.bit_length())}
            lowest[number] = lower
            if taken := [bit for bit in bits if bit in model.variables]:
                raise ValueError(
                    f"the variable {taken[0]!r} has the label of a bit of {variable!r}"
                )
        labels += bits
        owners += [number] * len(bits)
        weights += bits.values()
    entries = np.array(weights, np.float64), (np.array(owners, int), np.arange(len(labels)))
    return Encoding(variables, labels, lowest, csr_array(entries, (len(variables), len(labels))))


def to_problem(model: Any, encoding: Encoding) -> Problem:
    variables, labels, lowest, weights = encoding
    position = {variable: i for i, variable in enumerate(variables)}
    linear = _row("the objective", model.objective, position).toarray()[0]
    terms = [(position[u], position[v], bias) for u, v, bias in model.objective.iter_quadratic()]
    first, second, biases = np.array(terms, float).reshape(-1, 3).T
    for k in np.flatnonzero(~np.isfinite(biases))[:1]:
        finite_array(f"the bias of {tuple(variables[i] for i in terms[k][:2])}", biases[k])
    upper = csr_array((biases, (first.astype(int), second.astype(int))), (len(variables),) * 2)
    pairs, sites = (weights.T @ upper @ weights).tocoo(), np.arange(len(labels))
    ends = np.column_stack([np.append(pairs.row, sites), np.append(pairs.col, sites)])
    values = np.append(pairs.data, (linear + (upper + upper.T) @ lowest) @ weights)
    offset = model.objective.offset + linear @ lowest + lowest @ upper @ lowest
    problem = with_offset(from_entries("qubo", labels, ends, values), offset)
    return with_constraints(problem, _constraints(model, encoding, position))


def _bounds(model: Any, variable: Hashable) -> tuple[int, int]:
    lower, upper = float(model.lower_bound(variable)), float(model.upper_bound(variable))
    if model.vartype(variable).name == "REAL":
        raise ValueError(
            f"the variable {variable!r} is real; jaxpt takes no continuous variables, only "
            "binary ones and bounded integers"
        )
    if not upper - lower < 2**_MOST_BITS:
        raise ValueError(
            f"the integer variable {variable!r} runs from {lower:g} to {upper:g}; give it bounds "
            f"less than 2**{_MOST_BITS} apart"
        )
    if np.ceil(lower) > upper:
        raise ValueError(f"the variable {variable!r} has no value from {lower:g} to {upper:g}")
    return int(np.ceil(lower)), int(np.floor(upper))


def _row(name: str, expression: Any, position: dict[Hashable, int]) -> csr_array:
    terms = dict(expression.iter_linear())
    biases, columns = np.array([*terms.values()], float), [position[v] for v in terms]
    for k in np.flatnonzero(~np.isfinite(biases))[:1]:
        finite_array(f"the bias of {[*terms][k]!r} in {name}", biases[k])
    return csr_array((biases, np.array(columns, int), [0, len(columns)]), (1, len(position)))


def _constraints(
    model: Any, encoding: Encoding, position: dict[Hashable, int]
) -> Constraints | None:
    names, rows, bounds = [], [], []
    for label, constraint in model.constraints.items():
        name, side, sense = f"the constraint {label!r}", constraint.lhs, constraint.sense.value
        if any(bias for *_, bias in side.iter_quadratic()):
            raise ValueError(f"{name} is quadratic; jaxpt takes only linear constraints")
        if side.is_soft():
            raise ValueError(f"{name} is soft; give it no weight, or put it in the objective")
        bound = constraint.rhs - side.offset
        names.append(name)
        rows.append(_row(name, side, position))
        bounds.append((-np.inf if sense == "<=" else bound, np.inf if sense == ">=" else bound))
    for variable, number in position.items():
        lower, upper = _bounds(model, variable)
        if lower == upper and lower in (0, 1):
            names.append(f"the bound on {variable!r}")
            rows.append(csr_array(([1.0], [number], [0, 1]), (1, len(position))))
            bounds.append((lower, upper))
    if not names:
        return None
    matrix = vstack(rows, "csr")
    least, most = np.transpose(bounds) - matrix @ encoding.lowest
    constraints = Constraints(matrix @ encoding.weights, least, most, names)
    return constraints if encoding.labels else None
