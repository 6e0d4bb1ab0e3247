"""The random benchmark classes. Instance i of a batch does not depend on the batch's size."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxpt._checks import one_of, positive_number, require_memory, whole_number
from jaxpt._keys import generator
from jaxpt._types import Key
from jaxpt.problems._constructors import Terms, assemble, stack, summed_terms
from jaxpt.problems._graph import Graph, complete_graph
from jaxpt.problems._problem import Problem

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


def _check_size(pairs: int, instances: int | None) -> None:
    count = 1 if instances is None else whole_number("instances", instances)
    require_memory(pairs * (48 + 16 * count), f"{count:,} instance(s) of {pairs:,} pairs")


def _batch(
    key: Key, name: str, instance: Callable[[np.random.Generator], Problem], instances: int | None
) -> Problem:
    if instances is None:
        return instance(generator(key, name, 0))
    return stack(instance(generator(key, name, i)) for i in range(int(instances)))
