"""One instance of a polynomial or a formula: a weighted sum of products, evaluated exactly."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpt._checks import finite_array
from jaxpt.problems._sums import slices

# A factor is a spin s, the bit x = (s + 1) / 2, or 1 − x. A clause is broken where the product of
# its negated literals is 1.
SPIN, BIT, NOT = range(3)
# By form and s + 1. A spin of 0 leaves its factor out.
FACTORS = np.array([[-1, 1, 1], [0, 1, 1], [1, 1, 0]], np.int8)
_SLAB, _LIMB_BITS = 2**22, 22


@dataclasses.dataclass(frozen=True, eq=False)
class Products:
    """The terms with `weights` come first. Any others are hard: they must be zero."""

    sites: int
    lengths: np.ndarray  # (term,)
    site: np.ndarray  # (factor,): term by term, and distinct within each
    form: np.ndarray  # (factor,)
    weights: np.ndarray  # float64, or Python's integers where that could not sum them

    @property
    def soft(self) -> int:
        return len(self.weights)

    @property
    def hard(self) -> int:
        return len(self.lengths) - self.soft

    @functools.cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    @functools.cached_property
    def term(self) -> np.ndarray:
        """That of each factor."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @functools.cached_property
    def parts(self) -> list[np.ndarray]:
        """Arrays that add up to the weights, the coarsest first. Any sum within one is exact."""
        if self.weights.dtype != object:
            return list(slices(self.weights))
        sizes: np.ndarray = abs(self.weights)
        signs = np.sign(self.weights)
        shifts = range(0, sizes.max().bit_length(), _LIMB_BITS)[::-1]
        return [(signs * ((sizes >> n) % 2**_LIMB_BITS << n)).astype(float) for n in shifts]

    def followed_by(self, other: "Products") -> "Products":
        """Append the terms of `other` as hard ones."""
        names = "lengths", "site", "form"
        lengths, site, form = (np.append(getattr(self, n), getattr(other, n)) for n in names)
        return Products(self.sites, lengths, site, form, self.weights)

    def only(self, start: int, stop: int) -> "Products":
        first, last = np.append(self.starts, len(self.site))[[start, stop]]
        own = self.lengths[start:stop], self.site[first:last], self.form[first:last]
        return Products(self.sites, *own, self.weights[start:stop])

    def values(self, states: np.ndarray) -> np.ndarray:
        """Return each product as int8 (state, term), for states (state, site)."""
        table = FACTORS[:, states + 1].transpose(1, 0, 2).reshape(len(states), 3 * self.sites)
        factors = np.take(table, self.form * np.int64(self.sites) + self.site, axis=1)
        values, is_filled = np.ones((len(states), len(self.lengths)), np.int8), self.lengths > 0
        values[:, is_filled] = np.multiply.reduceat(factors, self.starts[is_filled], 1, np.int8)
        return values

    def totals(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sum and the number of broken hard terms, for states (..., site)."""
        sums, broken = [], []
        for values in self._in_slabs(states):
            parts = np.array(self.parts) @ values[:, : self.soft].T
            is_exact = self.weights.dtype == object
            sums.append(sum(np.frompyfunc(int, 1, 1)(parts) if is_exact else parts))
            broken.append(values[:, self.soft :].sum(1))
        shape = states.shape[:-1]
        return np.concatenate(sums).reshape(shape), np.concatenate(broken).reshape(shape)

    def _in_slabs(self, states: np.ndarray) -> Iterator[np.ndarray]:
        flat = states.reshape(np.prod(states.shape[:-1], dtype=int), self.sites)
        size = max(_SLAB // (len(self.site) + len(self.lengths) + 1), 1)
        return (self.values(flat[i : i + size]) for i in range(0, max(len(flat), 1), size))


def weight_array(name: str, values: Sequence[Any]) -> np.ndarray:
    """Return float64, unless the values are whole numbers whose sums it would round."""
    try:
        rounded = finite_array(name, values)
    except OverflowError:
        rounded = np.array([np.inf])
    if rounded.ndim != 1:
        raise ValueError(f"{name} must hold one number for each term")
    with np.errstate(over="ignore"):
        total = abs(rounded).sum()
    if not total < 1e300:
        raise ValueError(f"{name} are so large that their sum overflows float64")
    if total < 2**53 or not all(map(_is_exactly_whole, values)):
        return rounded
    return np.array([int(value) for value in values], object)


def _is_exactly_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) or (abs(value) < 2**53 and value == int(value))


def clause_products(
    sites: int, literals: np.ndarray, lengths: np.ndarray, weights: np.ndarray
) -> Products:
    """Return what breaks these DIMACS clauses, without repeats, tautologies or weights of zero."""
    term = np.repeat(np.arange(len(lengths)), lengths)
    codes = np.unique((term * sites + abs(literals) - 1) * 2 + (literals > 0))
    term, site = np.divmod(codes // 2, max(sites, 1))
    is_kept = np.append(weights != 0, np.ones(len(lengths) - len(weights), bool))
    is_kept[term[1:][np.diff(codes // 2) == 0]] = False
    form, kept = (BIT + codes % 2).astype(np.int8), is_kept[term]
    lengths = np.bincount(term, minlength=len(lengths))[is_kept]
    weights = weight_array("the weights", weights[is_kept[: len(weights)]].tolist())
    return Products(sites, lengths, site[kept], form[kept], weights)
