"""`jaxpt.polynomial` and `jaxpt.maxsat`."""

import collections
import dataclasses
import itertools
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpt._checks import finite_array, one_of, require_memory
from jaxpt.problems._constraints import stated_constraints
from jaxpt.problems._constructors import ising, qubo, sorted_labels, true_or_false
from jaxpt.problems._covers import forbidden_products
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._problem import Problem, with_constraints, with_negated_objective
from jaxpt.problems._products import BIT, SPIN, Products, clause_products, weight_array

# What a search keeps of each variable, with a few replicas.
_BYTES_PER_SITE = 256


def polynomial(
    terms: Mapping[Any, Any],
    vartype: Any = None,
    maximize: bool = False,
    constraints: Any = None,
) -> Problem | Polynomial:
    """Return the problem of minimising Σ c · Π v, over bits or over spins.

    The sign is the user's own, unlike that of `ising`. States are always ±1, with +1 for the bit 1.
    A polynomial of degree two at most becomes an ordinary `Problem`.

    Args:
        terms: A dict {tuple of labels: c}, in which () is the constant; dimod's
            `BinaryPolynomial`; or a model of qubovert's. Entries for one product add up.
        vartype: "binary" for v in {0, 1}, or "spin" for v = ±1. The objects of dimod and qubovert
            know their own.
        maximize: Maximise it. Objectives and targets keep their sign.
        constraints: Linear ones on the bits, as in `qubo`. Above degree two each row becomes hard
            clauses, and one that needs very many, such as a long knapsack, is refused.

    Returns:
        A problem for `solve`, `sample` and `tune`, whose sites are the labels in sorted order.

    Example:
        >>> import jaxpt
        >>> problem = jaxpt.polynomial({("a", "b", "c"): -2, ("a",): 1, (): 5}, "binary")
        >>> problem.objective([[1, 1, 1], [1, -1, 1]])
        array([4., 6.])
    """
    if not isinstance(terms, Mapping):
        raise TypeError(f"terms must be a dict {{labels: coefficient}}, not {type(terms).__name__}")
    form, sign = _form(terms, vartype), -1 if true_or_false("maximize", maximize) else 1
    for key in terms:
        if not isinstance(key, tuple | frozenset):
            raise ValueError(f"the keys of terms must be tuples, such as ({key!r},), not {key!r}")
    labels = sorted_labels(itertools.chain(*terms, getattr(terms, "variables", ())))
    position = {label: i for i, label in enumerate(labels)}
    summed: dict[tuple[int, ...], Any] = collections.defaultdict(int)
    for key, value in zip(terms, _coefficients(terms).tolist(), strict=True):
        sites = {position[label] for label in key}
        if form == SPIN and len(sites) < len(key):  # s² = 1, while x² = x
            sites = {position[x] for x, count in collections.Counter(key).items() if count % 2}
        summed[tuple(sorted(sites))] += sign * value
    keys = sorted(key for key, value in summed.items() if value)
    weights = weight_array("the coefficients", [summed[key] for key in keys])
    problem = from_products(labels, keys, weights, form)
    stated = stated_constraints(constraints, labels)
    if isinstance(problem, Problem):
        return with_constraints(with_negated_objective(problem) if maximize else problem, stated)
    (products,) = problem._members
    products = products if stated is None else products.followed_by(forbidden_products(stated))
    return dataclasses.replace(
        problem, _members=(products,), _negated=bool(maximize), _constraints=stated
    )


def from_products(
    labels: Sequence[Hashable], keys: Any, weights: np.ndarray, form: int
) -> Problem | Polynomial:
    """`keys` lists the distinct sites of each term, and no term twice."""
    lengths = np.fromiter(map(len, keys), np.int64, len(keys))
    if lengths.max(initial=0) <= 2 and weights.dtype != object:
        named = {tuple(labels[i] for i in key): x for key, x in zip(keys, weights, strict=True)}
        named = {(label,): 0.0 for label in labels} | named
        return qubo(named) if form == BIT else ising({key: 0.0 - x for key, x in named.items()})
    site = np.fromiter(itertools.chain.from_iterable(keys), np.int64, lengths.sum())
    products = Products(len(labels), lengths, site, np.full(len(site), form, np.int8), weights)
    return Polynomial("polynomial", labels, (products,))


def _form(terms: Any, vartype: Any) -> int:
    # qubovert's classes for spins descend from those for bits.
    classes = {kind.__name__ for kind in type(terms).__mro__}
    own = "spin" if "PUSOMatrix" in classes else "binary" if "PUBOMatrix" in classes else None
    own, given = (getattr(x, "name", x) for x in (getattr(terms, "vartype", own), vartype))
    own, given = (x.lower() if isinstance(x, str) else x for x in (own, given))
    name = one_of("vartype", own if given is None else given, ("binary", "spin"))
    if own not in (None, name):
        raise ValueError(f"this {type(terms).__name__} has {own} variables, not {name} ones")
    return SPIN if name == "spin" else BIT


def _coefficients(terms: Mapping[Any, Any]) -> np.ndarray:
    try:
        return weight_array("the coefficients", list(terms.values()))
    except ValueError:
        for key, value in terms.items():
            if not isinstance(value, int):
                finite_array(f"terms[{key!r}]", value)
        raise


def maxsat(clauses: Any, weights: Any = None, hard: Iterable[Iterable[int]] = ()) -> Polynomial:
    """Return the problem of breaking the least weight of `clauses`, and none of the `hard` ones.

    Whole weights of any size are summed exactly. States are ±1, with +1 for true.

    Args:
        clauses: Lists of literals as in DIMACS: v or −v, for variables from 1. Or python-sat's
            `CNF`, or its `WCNF`, which brings its own weights and hard clauses.
        weights: One for each of the `clauses`, none negative. The default is 1 for all.
        hard: Clauses that no gain in weight makes up for. `feasible` says that all of them hold.

    Returns:
        A problem for `solve`, `sample` and `tune`, whose sites are 1 up to the highest variable.

    Example:
        >>> import jaxpt
        >>> problem = jaxpt.maxsat([[1], [2, -1]], weights=[3, 5], hard=[[-1, -2]])
        >>> states = [[1, 1], [1, -1], [-1, 1]]
        >>> problem.objective(states), problem.is_feasible(states)
        (array([0., 5., 3.]), array([False,  True,  True]))
    """
    sites, hard = max(getattr(x, "nv", 0) for x in (clauses, hard)), _listed("hard", hard)
    if hasattr(clauses, "wght"):
        if weights is not None:
            raise ValueError("a WCNF has its own weights; leave weights out")
        _refuse_cardinalities(clauses)
        clauses, weights, hard = clauses.soft, clauses.wght, _listed("hard", clauses.hard) + hard
    soft = _listed("clauses", clauses)
    if isinstance(weights, Mapping) or not isinstance(weights, Iterable | None):
        raise TypeError(f"weights must list a number for each clause, not {weights!r}")
    weights = np.ones(len(soft)) if weights is None else weight_array("weights", list(weights))
    if len(weights) != len(soft):
        raise ValueError(f"there are {len(soft):,} clauses, but {len(weights):,} weights")
    for i in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(f"weights[{i}] is {weights[i]}; it cannot be negative")
    lengths = np.fromiter(map(len, soft + hard), np.int64)
    literals = np.fromiter(itertools.chain(*soft, *hard), np.int64)
    return formula(max(sites, int(abs(literals).max(initial=0))), literals, lengths, weights)


def formula(
    sites: int, literals: np.ndarray, lengths: np.ndarray, weights: np.ndarray
) -> Polynomial:
    """The clauses beyond those that have `weights` are hard."""
    require_memory(_BYTES_PER_SITE * sites, f"{sites:,} variables")
    products = clause_products(sites, literals, lengths, weights)
    return Polynomial("maxsat", range(1, sites + 1), (products,))


def _listed(name: str, clauses: Any) -> list[list[int]]:
    _refuse_cardinalities(clauses)
    clauses = getattr(clauses, "clauses", clauses)
    if isinstance(clauses, str | bytes | Mapping) or not isinstance(clauses, Iterable):
        raise TypeError(
            f"{name} must be a list of clauses, not {type(clauses).__name__}; "
            "for a file, use jaxpt.read"
        )
    listed = []
    for i, clause in enumerate(clauses):
        if not isinstance(clause, Iterable):
            raise ValueError(f"{name}[{i}] must be a list of literals, not {clause!r}")
        listed.append(clause.tolist() if hasattr(clause, "tolist") else list(clause))
        for x in listed[-1]:
            is_whole = type(x) is int or (isinstance(x, numbers.Integral) and x is not True)
            if not is_whole or not 0 < abs(x) < 2**31:
                raise ValueError(
                    f"{name}[{i}] holds {x!r}; a literal is v or -v, for a whole number v "
                    "from 1 to 2**31 - 1"
                )
    return listed


def _refuse_cardinalities(clauses: Any) -> None:
    if getattr(clauses, "atmosts", None) or getattr(clauses, "atms", None):
        raise ValueError(
            f"this {type(clauses).__name__} has cardinality constraints; "
            "turn them into clauses with pysat.card"
        )
