"""Making a `Problem` from arrays, sparse matrices, dicts and graphs."""

import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse

from jaxpt._checks import (
    finite_array,
    first_where,
    in_site_order,
    is_traced,
    namespace,
    place,
    require_memory,
)
from jaxpt.problems._constraints import stated_constraints
from jaxpt.problems._graph import Graph, complete_graph, merge_pairs
from jaxpt.problems._labelled import fields_by_label, plain_matrix
from jaxpt.problems._polynomial import Polynomial, stack_polynomials
from jaxpt.problems._problem import Problem, check_problem, maximized, with_constraints

# An array fuller than this keeps its zeros, so that arrays of one shape share one graph.
_KEEP_ZEROS_ABOVE = 0.25
# Products such as W @ W.T are symmetric only up to rounding.
_SYMMETRY_TOLERANCE = 1e-6


class Terms(NamedTuple):
    """A quadratic form with each pair given once, and its diagonal apart."""

    graph: Graph
    pairs: Any
    diagonal: Any


def ising(J: Any, h: Any = None, offset: Any = 0) -> Problem:
    """Return the problem H(s) = −Σ_{i<j} J_ij s_i s_j − Σ h_i s_i + offset.

    Args:
        J: An array (site, site) or (instance, site, site), a SciPy or JAX sparse matrix, or
            a dict {(u, v): value} with any hashable labels. A matrix must be symmetric or
            triangular, and gives each pair once. One of pandas or xarray keeps its labels,
            in the order of its rows. Dict entries for one pair add up.
            A self-coupling J_ii adds the constant −J_ii. As in qubovert, the key (u,) is a
            field and () a constant; like all of J, they enter H with a minus.
        h: A number, an array (site,) or (instance, site), or a dict {u: value}.
        offset: A number, or one for each instance.

    Returns:
        A `Problem`.

    Example:
        >>> import jaxpt
        >>> pair = jaxpt.ising({("a", "b"): 2.0}, h={"a": 0.5})
        >>> float(pair.energy([1, 1]))
        -2.5
    """
    if isinstance(h, pd.Series) and isinstance(J, Mapping) and h.index.is_unique:
        h = h.to_dict()
    if isinstance(J, Mapping):
        named = h if isinstance(h, Mapping) else range(np.shape(h)[-1] if np.ndim(h) else 0)
        labels = sorted_labels(itertools.chain(_ends("J", J, fewest=0), named))
        terms = _dict_terms("J", [item for item in J.items() if len(item[0]) == 2], labels)
        if not isinstance(h, Mapping) and named and len(named) != terms.graph.sites:
            raise ValueError(
                f"h is an array for the sites 0 to {len(named) - 1}, but J names other sites; "
                "give h as a dict {label: value}"
            )
    else:
        terms = _matrix_terms("J", J, symmetric=True)
    fields = _field_array(h, terms.graph)
    if isinstance(J, Mapping) and any(len(key) < 2 for key in J):
        singles = [(label, J.get((label,), 0.0)) for label in terms.graph.labels]
        fields = fields + _dict_values("J", singles)
        offset = finite_array("offset", offset) - _constant_term("J", J)
    return assemble("ising", terms, fields, offset)


def qubo(Q: Any, offset: Any = 0, *, constraints: Any = None, maximize: bool = False) -> Problem:
    """Return the problem of minimising xᵀQx + offset over x in {0, 1}.

    `Q` is any square array (or a batch of them), sparse matrix, or dict {(u, v): value}.
    It is taken as written: Q_ij and Q_ji both count. As in qubovert, the key (u,) is a linear
    term and () a constant.
    `offset` is a number, or one for each instance.

    `constraints` on x are as in `scipy.optimize.milp`: one `LinearConstraint`, or a list. Their
    columns are in the order of the problem's `labels`, which for a dict is sorted. In a tuple
    (A, lb, ub), the labels of pandas and xarray are matched; `LinearConstraint` drops them.
    A batch shares its constraints. The objective holds no penalty.

    With `maximize`, it is maximised. Objectives and targets keep their sign, and the energy,
    which is always minimised, is their negative.

    Returns:
        A `Problem` whose objective is xᵀQx + offset.

    Example:
        >>> import jaxpt
        >>> problem = jaxpt.qubo({("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4})
        >>> float(problem.objective([-1, 1]))  # states are spins, s = 2x − 1
        -2.0
    """
    if isinstance(Q, Mapping):
        labels = sorted_labels(_ends("Q", Q, fewest=0))
        terms = _dict_terms("Q", [((key[0], key[-1]), Q[key]) for key in Q if key], labels)
        offset = finite_array("offset", offset) + _constant_term("Q", Q)
    else:
        terms = _matrix_terms("Q", Q, symmetric=False)
    problem = assemble("qubo", terms, offset=offset)
    problem = with_constraints(problem, stated_constraints(constraints, problem.labels))
    return maximized(problem) if true_or_false("maximize", maximize) else problem


def true_or_false(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def maxcut(graph: Any) -> Problem:
    """Return the problem of maximising the weight of a cut. Its couplings are J = −weight.

    `graph` is a networkx graph (an edge without a `weight` weighs 1), a symmetric or
    triangular adjacency matrix (or a batch of them), or a dict {(u, v): weight}.
    Parallel edges add up, and self-loops are never cut.

    Returns:
        A `Problem` whose objective is the weight of the cut.

    Example:
        >>> import jaxpt
        >>> path = jaxpt.maxcut({("a", "b"): 1, ("b", "c"): 2})
        >>> float(path.objective([1, -1, 1]))
        3.0
    """
    if isinstance(graph, Mapping):
        terms = _dict_terms("graph", graph, sorted_labels(_ends("graph", graph)))
    elif hasattr(graph, "nodes") and hasattr(graph, "edges"):
        edges = [((u, v), weight) for u, v, weight in graph.edges(data="weight", default=1)]
        terms = _dict_terms("graph", edges, list(graph.nodes))
    else:
        terms = _matrix_terms("graph", graph, symmetric=True)
    return assemble("maxcut", terms)


def stack(problems: Iterable[Any]) -> Any:
    """Return a batch of single `problems` of one kind on the same sites. Terms may differ.

    Example:
        >>> import jaxpt
        >>> jaxpt.problems.stack([jaxpt.ising({(0, 1): j}) for j in (1, -1)]).instances
        2
    """
    members = list(problems)
    if not members:
        raise ValueError("stack needs at least one problem")
    for i, member in enumerate(members):
        if not isinstance(member, Polynomial):
            check_problem(member, keeps_constraints=True)
        if member.instances is not None:
            raise ValueError(f"problems[{i}] is already a batch; stack its instances instead")
        is_alike = (member.kind, member._negated) == (members[0].kind, members[0]._negated)
        if not is_alike or list(member.labels) != list(members[0].labels):
            raise ValueError(
                f"problems[{i}] is {member} and problems[0] is {members[0]}; "
                "a batch needs one kind, one sense and the same site labels"
            )
        if member._constraints != members[0]._constraints:
            raise ValueError(
                f"problems[{i}] and problems[0] differ in their constraints, which a batch shares"
            )
    if isinstance(members[0], Polynomial):
        return stack_polynomials(members)
    graph = members[0]._graph
    if all(member._graph == graph for member in members):
        quadratic = np.stack([member._quadratic for member in members])
    else:
        graph, edge = merge_pairs(graph.labels, *np.concatenate([p.edges for p in members]).T)
        owner = np.repeat(np.arange(len(members)), [len(member.edges) for member in members])
        quadratic = np.zeros((len(members), len(graph.edges)))
        quadratic[owner, edge] = np.concatenate([member._quadratic for member in members])
    planted = [member._planted for member in members]
    return Problem(
        quadratic,
        np.stack([member._linear for member in members]),
        np.stack([member._constant for member in members]),
        graph,
        members[0].kind,
        None if any(state is None for state in planted) else np.stack(planted),
        members[0]._negated,
        members[0]._constraints,
    )


def assemble(kind: str, terms: Terms, fields: Any = 0.0, offset: Any = 0.0) -> Problem:
    """Give the diagonal its meaning for `kind`, and broadcast all parts to one batch shape."""
    xp = namespace(terms.pairs, fields, offset)
    constant = finite_array("offset", offset)
    shapes = terms.pairs.shape[:-1], np.shape(fields)[:-1], constant.shape
    if len(set(shapes) - {()}) > 1 or constant.ndim > 1:
        raise ValueError(
            "the couplings, fields and offset disagree on the number of instances: "
            f"{shapes[0]}, {shapes[1]} and {shapes[2]}"
        )
    batch = max(shapes, key=len)
    if kind == "ising":
        constant = constant - terms.diagonal.sum(-1)
    linear = terms.diagonal if kind == "qubo" else fields
    problem = Problem(
        xp.broadcast_to(terms.pairs, (*batch, len(terms.graph.edges))),
        xp.broadcast_to(linear, (*batch, terms.graph.sites)),
        xp.broadcast_to(constant, batch),
        terms.graph,
        kind,
    )
    check_problem(problem)
    return problem


def with_offset(problem: Problem, offset: Any) -> Problem:
    constant = finite_array("offset", offset)
    return dataclasses.replace(problem, _constant=-constant if problem._negated else constant)


def summed_terms(
    labels: Sequence[Hashable], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> Terms:
    """Return the terms of a list of entries, in which all entries for one pair add up."""
    loop = rows == columns
    graph, edge = merge_pairs(labels, rows[~loop], columns[~loop])
    pairs = np.bincount(edge, values[~loop], len(graph.edges)).astype(float)
    return Terms(graph, pairs, np.bincount(rows[loop], values[loop], len(labels)).astype(float))


def _ends(name: str, entries: Mapping[Any, Any], fewest: int = 2) -> Iterable[Hashable]:
    for pair in entries:
        if not isinstance(pair, tuple) or not fewest <= len(pair) <= 2:
            raise ValueError(f"the keys of {name} must be pairs (u, v), not {pair!r}")
        yield from pair


def _constant_term(name: str, entries: Mapping[Any, Any]) -> Any:
    return _dict_values(name, [((), entries.get((), 0.0))])[0]


def sorted_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Order labels by value, so that neither insertion order nor the hash seed matters."""

    def rank(label: Any) -> tuple[int, Any]:
        if isinstance(label, numbers.Real):
            return 0, label
        if isinstance(label, str):
            return 1, label
        if isinstance(label, tuple):
            return 2, [rank(part) for part in label]
        if isinstance(label, frozenset):
            return 3, sorted(rank(part) for part in label)
        # A default repr holds an address, so such labels keep the order in which they came.
        return 4, "" if type(label).__repr__ is object.__repr__ else repr(label)

    return sorted(dict.fromkeys(labels), key=rank)


def _dict_values(name: str, items: Sequence[tuple[Any, Any]]) -> Any:
    try:
        values = finite_array(name, [value for _, value in items])
    except ValueError:
        for label, value in items:
            finite_array(f"{name}[{label!r}]", value)
        raise
    if values.ndim != 1:
        raise ValueError(f"each value in {name} must be one number, not {items[0][1]!r}")
    return values


def _dict_terms(name: str, entries: Any, labels: Sequence[Hashable]) -> Terms:
    items = list(entries.items()) if isinstance(entries, Mapping) else entries
    position = {label: i for i, label in enumerate(labels)}
    ends = np.array([(position[u], position[v]) for (u, v), _ in items], np.int64).reshape(-1, 2)
    rows, columns = ends.T
    values = _dict_values(name, items)
    if not is_traced(values):
        return summed_terms(labels, rows, columns, values)
    loop = rows == columns
    graph, edge = merge_pairs(labels, rows[~loop], columns[~loop])
    pairs = jnp.zeros(len(graph.edges)).at[edge].add(values[~loop])
    return Terms(graph, pairs, jnp.zeros(len(labels)).at[rows[loop]].add(values[loop]))


def _field_array(h: Any, graph: Graph) -> Any:
    if isinstance(h, Mapping):
        if unknown := h.keys() - set(graph.labels):
            raise ValueError(f"h names the site {unknown.pop()!r}, which J does not have")
        return _dict_values("h", [(label, h.get(label, 0.0)) for label in graph.labels])
    h = fields_by_label(h, graph.labels)
    fields = finite_array("h", 0.0 if h is None else in_site_order("h", h, graph.labels))
    if fields.ndim > 2 or fields.shape[-1:] not in ((), (graph.sites,)):
        raise ValueError(f"h has shape {fields.shape}, but J has {graph.sites} sites")
    return fields


def _matrix_terms(name: str, matrix: Any, symmetric: bool) -> Terms:
    matrix, labels = plain_matrix(name, matrix)
    sparse = scipy.sparse.issparse(matrix)
    if not sparse:
        matrix = finite_array(name, matrix)
        matrix = matrix.reshape(0, 0) if matrix.shape == (0,) else matrix
    if matrix.ndim not in (2, 3) or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must be square, or a batch of squares; it is {matrix.shape}")
    require_memory(48 * matrix.shape[-1], f"{matrix.shape[-1]:,} sites")
    graph, upper, lower, diagonal = (
        _split_sparse(name, matrix.tocoo()) if sparse else _split_dense(matrix)
    )
    pairs = _each_pair_once(name, graph, upper, lower) if symmetric else upper + lower
    return Terms(graph if labels is None else Graph(labels, graph.edges), pairs, diagonal)


def _split_dense(matrix: Any) -> tuple[Graph, Any, Any, Any]:
    sites = matrix.shape[-1]
    filled = None if is_traced(matrix) else (matrix != 0).any(axis=tuple(range(matrix.ndim - 2)))
    if filled is None or (filled | filled.T).sum() > _KEEP_ZEROS_ABOVE * sites**2:
        graph = complete_graph(sites)
    else:
        graph = Graph(range(sites), np.argwhere(np.triu(filled | filled.T, 1)))
    i, j = graph.edges.T
    return graph, matrix[..., i, j], matrix[..., j, i], matrix.diagonal(axis1=-2, axis2=-1)


def _split_sparse(name: str, matrix: Any) -> tuple[Graph, Any, Any, Any]:
    rows, columns = matrix.row, matrix.col
    if not np.isfinite(matrix.data).all():
        (k,) = first_where(~np.isfinite(matrix.data))
        finite_array(place(name, (rows[k], columns[k])), matrix.data[k])
    values = finite_array(name, matrix.data)
    labels = range(matrix.shape[0])
    graph, upper, diagonal = summed_terms(labels, rows, columns, values * (rows <= columns))
    return graph, upper, summed_terms(labels, rows, columns, values * (rows > columns))[1], diagonal


def _each_pair_once(name: str, graph: Graph, upper: Any, lower: Any) -> Any:
    xp = namespace(upper)
    has_upper, has_lower = (xp.any(half != 0, -1, keepdims=True) for half in (upper, lower))
    full = has_upper & has_lower
    rounding = 1e-12 * xp.max(abs(upper), -1, keepdims=True, initial=0.0)
    differs = full & (abs(upper - lower) > _SYMMETRY_TOLERANCE * abs(upper) + rounding)
    # Only the triangle in use gets a gradient, so that descent keeps the matrix's form.
    triangle = xp.where(has_lower & ~has_upper, 0, upper) + xp.where(
        has_upper & ~has_lower, 0, lower
    )
    pairs = xp.where(full, upper + (lower - upper) / 2, triangle)
    if xp is not np:
        return xp.where(differs.any(-1, keepdims=True), xp.nan, pairs)
    if differs.any():
        index = first_where(differs)
        i, j = graph.edges[index[-1]]
        raise ValueError(
            f"{name} is ambiguous, being neither symmetric nor triangular: "
            f"{place(name, (*index[:-1], i, j))} is {upper[index]} but "
            f"{place(name, (*index[:-1], j, i))} is {lower[index]}; "
            f"pass {name} + {name}.T if both count, or one triangle"
        )
    return pairs
