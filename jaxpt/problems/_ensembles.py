"""The random benchmark classes. Instance i of a batch does not depend on the batch's size."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from jaxpt._checks import one_of, positive_number, require_memory, whole_number
from jaxpt._keys import generator
from jaxpt._types import Key
from jaxpt.problems._constructors import Terms, assemble, stack, summed_terms
from jaxpt.problems._graph import Graph, complete_graph
from jaxpt.problems._higher_order import formula, from_products
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._problem import Problem
from jaxpt.problems._products import SPIN

_Made = TypeVar("_Made")
_DISORDERS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "bimodal": lambda rng, size: rng.integers(0, 2, size) * 2.0 - 1.0,
    "gaussian": lambda rng, size: rng.standard_normal(size),
    "ferromagnet": lambda rng, size: np.ones(size),
}


def lattice(
    key: Key,
    shape: Sequence[int],
    disorder: str = "bimodal",
    instances: int | None = None,
    *,
    periodic: bool | Sequence[bool] = True,
) -> Problem:
    """Return a hypercubic lattice with sites in row-major order. It remembers its `shape`.

    Along a periodic side of length 2 the two bonds between a pair add up; a side of length 1 has
    no bonds.

    Args:
        key: A JAX key.
        shape: The sides, such as (8, 8, 8).
        disorder: "bimodal" (±1), "gaussian" or "ferromagnet".
        instances: The size of a batch. The default is a single problem.
        periodic: False for open boundaries, or a flag for each axis that says whether it wraps.

    Returns:
        A `Problem`.

    Example:
        >>> import jax, jaxpt
        >>> len(jaxpt.problems.lattice(jax.random.key(0), (4, 4, 4)).edges)
        192

    Reference:
        Edwards and Anderson, J. Phys. F 5, 965 (1975).
    """
    draw = _DISORDERS[one_of("disorder", disorder, _DISORDERS)]
    if np.ndim(shape) != 1 or len(shape) == 0:
        raise ValueError(f"shape must list the sides, such as (10, 10, 10), not {shape!r}")
    sides = [whole_number("each side of shape", side) for side in shape]
    sites = math.prod(sides)
    _check_size(sites * len(sides), instances)
    wraps = np.asarray(periodic)
    if wraps.dtype != bool or wraps.shape not in ((), (len(sides),)):
        raise ValueError(f"periodic must be True or False, or one for each side, not {periodic!r}")
    grid = np.arange(sites).reshape(sides)
    ahead = np.stack([np.roll(grid, -1, axis).ravel() for axis in range(len(sides))])
    here = np.broadcast_to(grid.ravel(), ahead.shape)
    is_bond = (ahead > here) | ((ahead < here) & wraps.reshape(-1, 1))
    first, second = here[is_bond], ahead[is_bond]

    def instance(rng: np.random.Generator) -> Problem:
        terms = summed_terms(range(sites), first, second, draw(rng, len(first)))
        graph = Graph(range(sites), terms.graph.edges, tuple(sides))
        return assemble("ising", terms._replace(graph=graph))

    return _batch(key, "lattice", instance, instances)


def sk(
    key: Key, n: int, disorder: str = "bimodal", scale: float = 1.0, instances: int | None = None
) -> Problem:
    """Return a Sherrington–Kirkpatrick model: all pairs coupled, with no 1/√n factor.

    Args:
        key: A JAX key.
        n: The number of spins.
        disorder: "bimodal" for couplings of ±`scale`, or "gaussian".
        scale: The standard deviation of the couplings.
        instances: The size of a batch. The default is a single problem.

    Returns:
        A `Problem`.

    Example:
        >>> import jax, jaxpt
        >>> len(jaxpt.problems.sk(jax.random.key(0), 10).edges)
        45

    Reference:
        Sherrington and Kirkpatrick, Phys. Rev. Lett. 35, 1792 (1975).
    """
    draw = _DISORDERS[one_of("disorder", disorder, _DISORDERS)]
    n, scale = whole_number("n", n), positive_number("scale", scale)
    _check_size(n * n // 2, instances)
    graph = complete_graph(n)

    def instance(rng: np.random.Generator) -> Problem:
        return assemble("ising", Terms(graph, scale * draw(rng, len(graph.edges)), np.zeros(n)))

    return _batch(key, "sk", instance, instances)


def wishart(key: Key, n: int, alpha: float = 0.75, instances: int | None = None) -> Problem:
    """Return a planted Wishart problem (Hamze et al., arXiv:1906.00275).

    J = −WWᵀ/n without its diagonal, where the round(alpha·n) Gaussian columns of W are
    orthogonal to a random state. That state is `planted_state`, and has `ground_energy`.

    Args:
        key: A JAX key.
        n: The number of spins.
        alpha: Columns of W for each spin. The transition is near T = 1 / (2^(2/alpha) − 1).
        instances: The size of a batch. The default is a single problem.

    Returns:
        A `Problem`.

    Example:
        >>> import jax, jaxpt
        >>> problem = jaxpt.problems.wishart(jax.random.key(0), 16)
        >>> bool(abs(problem.energy(problem.planted_state) - problem.ground_energy) < 1e-9)
        True
    """
    n = whole_number("n", n, minimum=2)
    columns = round(positive_number("alpha", alpha) * n)
    if columns < 1:
        raise ValueError(f"alpha={alpha} gives no equations for n={n}; raise alpha")
    _check_size(n * max(n, columns) // 2, instances)
    graph = complete_graph(n)

    def instance(rng: np.random.Generator) -> Problem:
        planted = _DISORDERS["bimodal"](rng, n)
        w = rng.standard_normal((n, columns))
        w = math.sqrt(n / (n - 1)) * (w - np.outer(planted, (planted[:, None] * w).mean(0)))
        # einsum avoids BLAS, whose rounding varies with the machine and its threads.
        couplings = -np.einsum("ik,jk->ij", w, w)[tuple(graph.edges.T)] / n
        problem = assemble("ising", Terms(graph, couplings, np.zeros(n)))
        return dataclasses.replace(problem, _planted=planted)

    return _batch(key, "wishart", instance, instances)


def xorsat(key: Key, n: int, k: int = 3, instances: int | None = None) -> Problem | Polynomial:
    """Return planted k-regular k-XORSAT: H = −Σ J Π s, with n parities of k spins each.

    Every spin is in k parities. Each J = ±1 agrees with a random `planted_state`, so
    `ground_energy` is −n. Other states may share it.

    Args:
        key: A JAX key.
        n: The number of spins, at least 3k.
        k: The spins in a parity, from 3.
        instances: The size of a batch. The default is a single problem.

    Returns:
        A polynomial in spins.

    Example:
        >>> import jax, jaxpt
        >>> print(jaxpt.problems.xorsat(jax.random.key(0), 32).ground_energy)
        -32.0

    References:
        Kowalsky, Albash, Hen and Lidar, arXiv:2103.08464.
    """
    k = whole_number("k", k, minimum=3)
    n = whole_number("n", n, minimum=3 * k)
    _check_size(n * k, instances)

    def instance(rng: np.random.Generator) -> Problem | Polynomial:
        table = np.stack([rng.permutation(n) for _ in range(k)], 1)
        while len(faulty := _faulty_rows(table)):
            for row in faulty:  # an exchange within a column keeps every degree
                pair = [row, rng.integers(n)]
                repeats = (table[row] == table[row, :, None]).sum(1)
                column = np.argmax(repeats + rng.random(k))
                table[pair, column] = table[pair[::-1], column]
        planted = _DISORDERS["bimodal"](rng, n)
        problem = from_products(range(n), table, -planted[table].prod(1), SPIN)
        return dataclasses.replace(problem, planted_state=planted.astype(np.int8))  # type: ignore[call-arg, arg-type]

    return _batch(key, "xorsat", instance, instances)


def p_spin(
    key: Key,
    n: int,
    p: int = 3,
    disorder: str = "bimodal",
    instances: int | None = None,
    *,
    terms: int | None = None,
) -> Problem | Polynomial:
    """Return a p-spin glass: H = −Σ J Π s over sets of p spins, with no factor that depends on n.

    Args:
        key: A JAX key.
        n: The number of spins.
        p: The spins in a product.
        disorder: "bimodal" (±1), "gaussian" or "ferromagnet".
        instances: The size of a batch. The default is a single problem.
        terms: Dilute it to so many distinct products, drawn at random. The default is all.

    Returns:
        A polynomial in spins.

    Example:
        >>> import jax, jaxpt
        >>> jaxpt.problems.p_spin(jax.random.key(0), 10, 4, "gaussian")
        Polynomial(polynomial, 10 sites, 210 terms, degree 4)
    """
    draw, p = _DISORDERS[one_of("disorder", disorder, _DISORDERS)], whole_number("p", p)
    n = whole_number("n", n, minimum=p)
    most = math.comb(n, p)
    count = most if terms is None else whole_number("terms", terms)
    if count > most:
        raise ValueError(f"terms={terms} is more than the {most:,} products of {p} in {n} spins")
    _check_size(min(count * p, 2**200), instances)

    def instance(rng: np.random.Generator) -> Problem | Polynomial:
        if most <= 2 * count:
            table = np.array(list(itertools.combinations(range(n), p)))
            table = table[np.sort(rng.permutation(most)[:count])]
        else:
            table = _subsets(rng, n, p, count)
            while len(faulty := _faulty_rows(table)):
                table[faulty] = _subsets(rng, n, p, len(faulty))
        return from_products(range(n), table, -draw(rng, count), SPIN)

    return _batch(key, "p_spin", instance, instances)


def random_sat(
    key: Key, n: int, ratio: float = 4.26, k: int = 3, instances: int | None = None
) -> Polynomial:
    """Return uniform random k-SAT: round(ratio · n) independent clauses of k distinct variables.

    Args:
        key: A JAX key.
        n: The number of variables.
        ratio: Clauses for each variable. Near 4.26, about half of all 3-SAT formulas can be met.
        k: The literals in a clause.
        instances: The size of a batch. The default is a single problem.

    Returns:
        A formula with unit weights, as from `jaxpt.maxsat`.

    Example:
        >>> import jax, jaxpt
        >>> jaxpt.problems.random_sat(jax.random.key(0), 100)
        Polynomial(maxsat, 100 sites, 426 terms, degree 3)
    """
    k = whole_number("k", k)
    n = whole_number("n", n, minimum=k)
    count = round(positive_number("ratio", ratio) * n)
    _check_size(count * k, instances)

    def instance(rng: np.random.Generator) -> Polynomial:
        literals = (_subsets(rng, n, k, count) + 1) * rng.choice([-1, 1], (count, k))
        return formula(n, literals.ravel(), np.full(count, k), np.ones(count))

    return _batch(key, "random_sat", instance, instances)


def _subsets(rng: np.random.Generator, n: int, size: int, count: int) -> np.ndarray:
    """Draw uniform sets of sites (count, size), by Floyd's method."""
    table = np.empty((count, size), np.int64)
    for i, last in enumerate(range(n - size, n)):
        drawn = rng.integers(0, last + 1, count)
        table[:, i] = np.where((table[:, :i] == drawn[:, None]).any(1), last, drawn)
    return table


def _faulty_rows(table: np.ndarray) -> np.ndarray:
    """Return those that hold a site twice, or the same sites as an earlier row."""
    ordered, is_repeat = np.sort(table), np.ones(len(table), bool)
    is_repeat[np.unique(ordered, axis=0, return_index=True)[1]] = False
    return np.flatnonzero(is_repeat | (np.diff(ordered) == 0).any(1))


def _check_size(pairs: int, instances: int | None) -> None:
    count = 1 if instances is None else whole_number("instances", instances)
    require_memory(pairs * (48 + 16 * count), f"{count:,} instance(s) of {pairs:,} pairs")


def _batch(
    key: Key, name: str, instance: Callable[[np.random.Generator], _Made], instances: int | None
) -> _Made:
    if instances is None:
        return instance(generator(key, name, 0))
    return stack(instance(generator(key, name, i)) for i in range(int(instances)))
