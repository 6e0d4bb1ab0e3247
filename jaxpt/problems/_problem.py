"""The `Problem` pytree."""

import dataclasses
import hashlib
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxpt._checks import is_traced, namespace, require_memory, spin_array
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._graph import Graph
from jaxpt.problems._model import Model
from jaxpt.problems._polynomial import Polynomial, polynomial_fingerprint
from jaxpt.problems._sums import slabs, slices

# Evaluating many states goes in slabs, so that temporaries stay near this many numbers.
_SLAB = 1 << 22
# In JAX, a graph with a pair in so many entries of its matrix is summed by a matrix product.
_ENTRIES_PER_PAIR = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """H(s) = −Σ_{i<j} J_ij s_i s_j − Σ h_i s_i + offset, for one instance or a batch.

    Make one with `jaxpt.ising`, `qubo`, `maxcut`, `read` or `jaxpt.problems`. It is a pytree
    whose graph is static and whose leaves are the user's own float64 coefficients, so that
    objectives suffer no rounding from the conversion to spins. A batch shares one graph
    and any constraints, and `problem[i]` selects from it.

    Attributes:
        kind: "ising", "qubo" or "maxcut", which says what `objective` returns.
    """

    _quadratic: Any  # (..., edge)
    _linear: Any  # (..., site)
    _constant: Any  # (...)
    _graph: Graph = dataclasses.field(metadata={"static": True})
    kind: str = dataclasses.field(metadata={"static": True})
    _planted: Any = None  # (..., site); floats, so that jax.grad accepts the whole pytree
    # The leaves always describe what is minimised. This says that the objective is its negative.
    _negated: bool = dataclasses.field(default=False, metadata={"static": True})
    _constraints: Constraints | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def sites(self) -> int:
        """The number of spins."""
        return self._graph.sites

    @property
    def instances(self) -> int | None:
        """The size of the batch, or None for a single problem."""
        return self._linear.shape[0] if self._linear.ndim > 1 else None

    @property
    def labels(self) -> Sequence[Hashable]:
        """The user's name for each site, in the order that states use."""
        return self._graph.labels

    @property
    def lattice_shape(self) -> tuple[int, ...] | None:
        """The sides, if `jaxpt.problems.lattice` made the problem; else None."""
        return self._graph.shape

    @property
    def edges(self) -> np.ndarray:
        """The positions (i, j) of each interacting pair, with i < j."""
        return self._graph.edges

    @property
    def couplings(self) -> Any:
        """J_ij for each row of `edges`."""
        return self._quadratic * {"ising": 1.0, "maxcut": -1.0, "qubo": -0.25}[self.kind]

    @property
    def fields(self) -> Any:
        """h_i for each site."""
        if self.kind != "qubo":
            return self._linear
        return -self._linear / 2 - self._graph.sum_at_sites(self._quadratic) / 4

    @property
    def offset(self) -> Any:
        """The constant in H."""
        if self.kind != "qubo":
            return self._constant
        return self._constant + self._linear.sum(-1) / 2 + self._quadratic.sum(-1) / 4

    @property
    def planted_state(self) -> Any:
        """A ground state known by construction, or None."""
        return None if self._planted is None else self._planted.astype(np.int8)

    @property
    def ground_energy(self) -> Any:
        """The energy of `planted_state`, or None."""
        return None if self._planted is None else self.energy(self._planted)

    @property
    def constraints(self) -> "scipy.optimize.LinearConstraint | None":
        """All rows that x = (s + 1) / 2 must satisfy, as one sparse constraint; or None."""
        return None if self._constraints is None else self._constraints.for_scipy()

    def is_feasible(self, spins: Any) -> Any:
        """Return whether ±1 `spins` of shape (..., site) meet every constraint."""
        spins = np.asarray(spin_array("spins", spins, self.labels))
        if self._constraints is None:
            return np.ones(spins.shape[:-1], bool)[()]
        return self._constraints.violation(spins) == 0

    def matrix(self) -> Any:
        """Return J as a dense symmetric array with a zero diagonal."""
        shape = (*self._linear.shape, self.sites)
        require_memory(16 * math.prod(shape), f"a dense matrix of shape {shape}")
        index = (..., *self.edges.T)
        upper = namespace(self).zeros(shape)
        if is_traced(self):
            upper = upper.at[index].set(self.couplings)
        else:
            upper[index] = self.couplings
        return upper + upper.swapaxes(-1, -2)

    def energy(self, spins: Any) -> Any:
        """Return H for ±1 `spins` of shape (..., site); in float64 unless traced.

        For a batch, the first axis of `spins` is the instance, unless `spins` is one state.
        """
        return to_energy(self, self.objective(spins))

    def objective(self, spins: Any) -> Any:
        """Return the cut weight, the QUBO value at x = (s + 1) / 2, or H; in the user's sign.

        Args:
            spins: ±1, as in `energy`.
        """
        xp = namespace(self, spins)
        spins = spin_array("spins", spins, self.labels)
        if self.instances is None:
            return self._evaluate(spins)
        if spins.ndim == 1 or len(spins) == 1:
            spins = xp.broadcast_to(spins, (self.instances, *xp.atleast_2d(spins).shape[1:]))
        if len(spins) != self.instances:
            raise ValueError(
                f"spins has shape {spins.shape}; its first axis must be the "
                f"{self.instances} instances"
            )
        if xp is not np:
            return jax.vmap(Problem._evaluate)(self, spins)
        each = math.prod(spins.shape[1:-1]) * (len(self.edges) + self.sites)
        if each >= _SLAB:
            return np.stack([one._evaluate(state) for one, state in zip(self, spins, strict=True)])
        alike = (None,) * (spins.ndim - 2)
        return np.concatenate(
            [self[x, *alike]._evaluate(spins[x]) for x in slabs(len(spins), each)]
        )

    def __getitem__(self, index: Any) -> "Problem":
        if self.instances is None:
            raise TypeError("this problem is a single instance, not a batch")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def __iter__(self) -> Iterator["Problem"]:
        return (self[i] for i in range(self.instances or 1))

    def __repr__(self) -> str:
        batch = "" if np.ndim(self._linear) < 2 else f"{self.instances} instances, "
        parts = [f"{self.kind}, {batch}{self.sites} sites, {len(self.edges)} pairs"]
        if all(
            isinstance(leaf, np.ndarray | jax.Array) for leaf in (self._linear, self._quadratic)
        ):
            for name, values in (("J", self.couplings), ("h", self.fields)):
                if not is_traced(values) and values.any():
                    parts.append(f"{name} in [{values.min() + 0:.4g}, {values.max() + 0:.4g}]")
        if self._constraints is not None:
            parts.append(f"{len(self._constraints)} constraint(s)")
        if self._negated:
            parts.append("maximised")
        if self._planted is not None:
            parts.append("planted")
        return f"Problem({', '.join(parts)})"

    def _evaluate(self, spins: Any) -> Any:
        xp = namespace(self, spins)
        quadratic, linear = xp.asarray(self._quadratic, float), xp.asarray(self._linear, float)
        constant, (first, second) = xp.asarray(self._constant, float), self.edges.T
        parts = [(quadratic, linear, constant)]
        if xp is np:
            sign = -1 if self.kind == "ising" else 1
            whole, n = (
                np.concatenate([quadratic, linear, sign * constant[..., None]], -1),
                len(first),
            )
            parts = [(p[..., :n], p[..., n:-1], sign * p[..., -1]) for p in slices(whole)]

        def bonds(x: Any) -> Iterator[Any]:
            if xp is not np and self.sites**2 < _ENTRIES_PER_PAIR * len(first):
                upper = xp.zeros((self.sites,) * 2, float).at[first, second].set(quadratic)
                yield (xp.matmul(x.astype(float), upper, precision="highest") * x).sum(-1)
            else:
                both = xp.take(x, first, axis=-1) * xp.take(x, second, axis=-1)
                yield from ((both * part[0]).sum(-1) for part in parts)

        def value(states: Any) -> Any:
            if self.kind == "maxcut":
                is_cut = xp.take(states, first, axis=-1) != xp.take(states, second, axis=-1)
                return sum((is_cut * part[0]).sum(-1) for part in parts)
            x, energy = (states + 1) // 2 if self.kind == "qubo" else states, 0.0
            for pairs, (_, singles, fixed) in zip(bonds(x), parts, strict=True):
                total = pairs + (x * singles).sum(-1)
                energy = energy + (fixed + (total if self.kind == "qubo" else -total))
            return 0.0 - energy if self._negated else energy

        count = math.prod(spins.shape[:-1])
        pieces = min(count, count * len(first) // _SLAB)
        if xp is not np or pieces < 2:
            return value(spins)
        groups = np.array_split(spins.reshape(count, self.sites), pieces)
        return np.concatenate([value(group) for group in groups]).reshape(spins.shape[:-1])


# What the other packages may know of a problem. They are functions so as not to look public.


def graph_of(problem: Problem) -> Graph:
    return problem._graph


def constraints_of(problem: Problem) -> Constraints | None:
    return problem._constraints


def with_constraints(problem: Problem, constraints: Constraints | None) -> Problem:
    return dataclasses.replace(problem, _constraints=constraints)


class OwnTerms(NamedTuple):
    quadratic: np.ndarray
    linear: np.ndarray
    constant: np.ndarray


def own_terms(problem: Problem) -> OwnTerms:
    """Return the coefficients before any conversion to spins.

    They are the user's own, but with the opposite sign if `is_negated(problem)`.
    """
    return OwnTerms(problem._quadratic, problem._linear, problem._constant)


def binary_terms(problem: Problem) -> OwnTerms:
    """Return the coefficients of the energy as a function of x = (s + 1) / 2."""
    if problem.kind == "qubo":
        return own_terms(problem)
    couplings, fields = problem.couplings, problem.fields
    linear = 2 * (problem._graph.sum_at_sites(couplings) - fields)
    return OwnTerms(-4 * couplings, linear, problem.offset - couplings.sum(-1) + fields.sum(-1))


def is_negated(problem: Problem) -> bool:
    """Whether the objective is −energy, as `maximize=True` makes it. A cut is not."""
    return problem._negated


def with_negated_objective(problem: Problem) -> Problem:
    """Return the problem with the same energy, whose objective has the opposite sign."""
    return dataclasses.replace(problem, _negated=not problem._negated)


def maximized(problem: Problem) -> Problem:
    """Return the problem of maximising the same objective."""
    if problem.kind == "maxcut" or problem._negated:
        return problem
    quadratic, linear, constant = (0.0 - part for part in own_terms(problem))
    turned = Problem(quadratic, linear, constant, problem._graph, problem.kind, None, True)
    return with_constraints(turned, problem._constraints)


def batch_size(problem: Problem | Polynomial) -> int:
    return problem.instances or 1


def to_energy(problem: Problem, objective: Any) -> Any:
    """Convert from the user's terms. For a batch, the first axis is the instance."""
    if problem.kind != "maxcut":
        return 0.0 - objective if problem._negated else objective
    total = namespace(problem).asarray(problem._quadratic, float).sum(-1)
    extra_axes = (1,) * (np.ndim(objective) - total.ndim)
    return total.reshape(total.shape + extra_axes) - 2 * objective


def to_objective(problem: Problem, energy: np.ndarray) -> np.ndarray:
    if problem.kind == "maxcut":
        return (problem._quadratic.sum(-1) - energy) / 2
    return 0.0 - energy if problem._negated else energy


def fingerprint(problem: Problem | Polynomial) -> str:
    if isinstance(problem, Polynomial):
        return polynomial_fingerprint(problem)
    title = f"{problem.kind} {problem.instances}" + " maximised" * problem._negated
    digest = hashlib.sha256(title.encode() + problem._graph.digest)
    for leaf in own_terms(problem):
        # Adding zero turns -0.0 into 0.0.
        digest.update((np.asarray(leaf, "<f8") + 0.0).tobytes())
    if problem._constraints is not None:
        digest.update(problem._constraints.digest)
    return digest.hexdigest()[:32]


def as_batch(problem: Any) -> Problem:
    """Return a concrete problem as a float64 batch; a single problem becomes a batch of one."""
    check_problem(problem, keeps_constraints=True)
    if is_traced(problem):
        raise TypeError(
            "this function runs on the host and cannot be traced; under jit, vmap or grad "
            "use jaxpt.tempering, jaxpt.expectation or jaxpt.log_partition"
        )
    problem = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), problem)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem)):
        raise ValueError("the problem holds a nan or inf coefficient; they must be finite")
    return problem if problem.instances else jax.tree.map(lambda leaf: leaf[None], problem)


def check_problem(problem: Any, keeps_constraints: bool = False) -> None:
    """A caller has to say that it keeps constraints, so that none drops them by oversight."""
    if isinstance(problem, Model):
        raise TypeError("this needs a Problem; a Model suits sample, tune and jaxpt.tempering")
    if isinstance(problem, Polynomial):
        raise TypeError(
            "this needs a quadratic Problem; higher terms and clauses suit solve, sample, tune "
            "and study"
        )
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a Problem, not {type(problem).__name__}; make one with jaxpt.ising, "
            "jaxpt.qubo, jaxpt.maxcut, jaxpt.polynomial, jaxpt.maxsat or jaxpt.read"
        )
    if problem.instances == 0:
        raise ValueError("the batch holds no instances")
    if problem._constraints is not None and not keeps_constraints:
        raise ValueError(
            "this function flips single spins, and cannot keep the problem's constraints; "
            "jaxpt.solve, sample and tune can"
        )
