"""A polynomial's weights, in the units that its kernels use."""

import dataclasses
import functools

import numpy as np

from jaxpt.problems._divisor import common_divisor
from jaxpt.problems._products import SPIN, Products
from jaxpt.targets.polynomial._layout import forms_of

# The square of the largest level has to fit in float32.
_LARGEST_LEVEL = 2.0**40
# A weight this many times all lighter ones together would hide them from float32 and the ladder.
_TOWERING = 2**10


@dataclasses.dataclass(frozen=True, eq=False)
class Levels:
    """Each has an entry for every instance."""

    products: tuple[Products, ...]
    soft: tuple[np.ndarray, ...]  # the weights, but zero for a constant
    penalty: tuple[np.ndarray, ...]  # those of the hard terms

    def weights(self, instance: int) -> np.ndarray:
        return np.append(self.soft[instance], self.penalty[instance])

    @functools.cached_property
    def forms(self) -> np.ndarray:
        return forms_of(self.products)

    @functools.cached_property
    def are_parities(self) -> bool:
        """Whether all terms are products of spins, with weights of ±1."""
        return all(
            not one.hard and (one.form == SPIN).all() and (abs(soft) == (one.lengths > 0)).all()
            for one, soft in zip(self.products, self.soft, strict=True)
        )


def scaled(weights: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Return the weights as levels, their unit, and whether they are whole in it."""
    weights = weights.astype(float)
    if (divisor := common_divisor(weights)) is not None:
        whole = np.rint(weights / divisor)
        if np.allclose(whole * divisor, weights, rtol=1e-12, atol=0):  # none was rounded away
            return whole, divisor, True
    lightest, heaviest = np.log2(np.sort(abs(weights[weights != 0]))[[0, -1]])
    unit = 2.0 ** np.ceil(max((lightest + heaviest) / 2, heaviest - np.log2(_LARGEST_LEVEL)))
    return weights / unit, unit, False


def compressed(weights: np.ndarray) -> np.ndarray:
    """Return weights of a narrower range that put all states in the same order.

    If each weight is a multiple of one step plus a remainder, and the step outweighs all the
    remainders together, then any smaller step that still does so serves as well.
    """
    sizes = np.sort(abs(weights))
    for step in sizes[sizes > _TOWERING * (np.cumsum(sizes) - sizes)][::-1]:
        multiples = (2 * weights + step) // (2 * step)
        remainders = weights - multiples * step
        if 0 < _TOWERING * abs(remainders).sum() < step:
            remainders = compressed(remainders)
            return multiples * (2 * abs(remainders).sum()) + remainders
    return weights
