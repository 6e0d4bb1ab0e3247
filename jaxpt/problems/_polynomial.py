"""A problem with products of any number of variables."""

import dataclasses
import hashlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from jaxpt._checks import spin_array
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._products import Products


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Polynomial:
    """What `polynomial` and `maxsat` return. It answers as a `Problem` does, but has no pairs.

    Attributes:
        kind: "polynomial" or "maxsat".
        labels: The user's name for each site, in the order that states use.
        instances: The size of the batch, or None for a single problem.
        planted_state: A ground state known by construction, or None.
    """

    kind: str
    labels: Sequence[Hashable]
    _members: tuple[Products, ...]  # what is minimised, for each instance
    instances: int | None = None
    planted_state: Any = None
    _negated: bool = False  # the objective is minus the energy
    _constraints: Constraints | None = None  # those that the hard terms stand for

    @property
    def sites(self) -> int:
        return len(self.labels)

    @property
    def ground_energy(self) -> Any:
        """The energy of `planted_state`, or None."""
        return None if self.planted_state is None else self.energy(self.planted_state)

    @property
    def constraints(self) -> "scipy.optimize.LinearConstraint | None":
        """The rows that x = (s + 1) / 2 must satisfy, or None. Hard clauses are not among them."""
        return None if self._constraints is None else self._constraints.for_scipy()

    def energy(self, spins: Any) -> Any:
        """Return what is minimised, for ±1 `spins` (..., site). True is +1.

        For a batch, the first axis of `spins` is the instance, unless `spins` is one state.
        """
        return narrowed(self._totals(spins)[0])

    def objective(self, spins: Any) -> Any:
        """Return the polynomial's value in the user's sign, or the weight of the broken clauses.

        It is float64, or of an integer type where float64 would round whole weights.
        """
        energy = self._totals(spins)[0]
        return narrowed(0 - energy if self._negated else energy)

    def is_feasible(self, spins: Any) -> Any:
        """Return whether `spins`, as in `energy`, meet every hard clause and constraint."""
        return self._totals(spins)[1] == 0

    def __getitem__(self, index: Any) -> "Polynomial":
        if self.instances is None:
            raise TypeError("this problem is a single instance, not a batch")
        chosen = np.arange(self.instances)[index]
        return dataclasses.replace(
            self,
            _members=tuple(self._members[i] for i in np.atleast_1d(chosen)),
            instances=len(chosen) if chosen.ndim else None,
            planted_state=None if self.planted_state is None else self.planted_state[chosen],
        )

    def __iter__(self) -> Iterator["Polynomial"]:
        return (self[i] for i in range(self.instances or 1))

    def __repr__(self) -> str:
        soft, hard, degree = np.max(
            [(0, 0, 0), *((x.soft, x.hard, x.lengths.max(initial=0)) for x in self._members)], 0
        )
        parts = {
            f"{self.instances} instances": self.instances is not None,
            f"{self.sites} sites, {soft} terms, degree {degree}": True,
            f"{hard} hard clauses": hard,
            "maximised": self._negated,
            "planted": self.planted_state is not None,
        }
        return f"Polynomial({self.kind}, {', '.join(x for x, holds in parts.items() if holds)})"

    def _totals(self, spins: Any) -> tuple[np.ndarray, np.ndarray]:
        spins = spin_array("spins", spins, self.labels)
        if not isinstance(spins, np.ndarray):
            raise TypeError("a polynomial is evaluated on the host, and cannot be traced")
        if self.instances is None:
            return self._members[0].totals(spins)
        spins = np.atleast_2d(spins)
        if len(spins) not in (1, self.instances):
            raise ValueError(
                f"spins has shape {spins.shape}; its first axis must be the "
                f"{self.instances} instances"
            )
        totals = (one.totals(spins[i % len(spins)]) for i, one in enumerate(self._members))
        sums, broken = map(np.stack, zip(*totals, strict=True))
        return sums, broken


def narrowed(values: Any) -> Any:
    """Return Python's numbers in the first of NumPy's types that holds them exactly."""
    values = np.asarray(values)
    if values.dtype != object:
        return values[()]
    if any(value != int(value) for value in values.flat):
        return values.astype(float)[()]
    for limits in (np.iinfo(np.int64), np.iinfo(np.uint64)):
        if all(limits.min <= value <= limits.max for value in values.flat):
            return values.astype(limits.dtype)[()]
    return values[()]


def members_of(problem: Polynomial) -> tuple[Products, ...]:
    return problem._members


def polynomial_fingerprint(problem: Polynomial) -> str:
    title = problem.kind, problem.instances, problem.sites, problem._negated
    digest = hashlib.sha256(repr(title).encode())
    for one in problem._members:
        sizes = np.array([one.soft, one.hard, len(one.parts)])
        arrays = [sizes, one.lengths, one.site, one.form, *one.parts]
        digest.update((np.concatenate(arrays, dtype="<f8") + 0.0).tobytes())
    return digest.hexdigest()[:32]


def stack_polynomials(problems: Sequence[Polynomial]) -> Polynomial:
    """Return a batch of single problems that are known to be alike."""
    planted = [problem.planted_state for problem in problems]
    return dataclasses.replace(
        problems[0],
        _members=tuple(problem._members[0] for problem in problems),
        instances=len(problems),
        planted_state=None if any(state is None for state in planted) else np.stack(planted),
    )
