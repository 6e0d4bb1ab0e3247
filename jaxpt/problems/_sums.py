"""Sums in which large terms do not round small ones away."""

from collections.abc import Iterator

import numpy as np

# Four of float64's bits are left for adding and subtracting a few such sums.
_BITS = 49
_LEAST_EXPONENT = -1074
_CACHED_NUMBERS = 2**15


def slabs(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into slabs that repay a call of NumPy, and yet stay in the cache."""
    step = max(_CACHED_NUMBERS // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def slices(values: np.ndarray, groups: np.ndarray | None = None) -> Iterator[np.ndarray]:
    """Yield one or more arrays that add up to `values`, the coarsest first.

    Within one row or group, any sum with any signs is exact. Adding such sums in this
    order rounds only in the last place of the result.
    """
    while True:
        if groups is None:
            total = abs(values).sum(-1, keepdims=True)
        else:
            total = np.bincount(groups, abs(values))[groups]
        if not np.isfinite(total).all():
            yield values
            return
        grid = np.ldexp(1.0, np.maximum(np.frexp(total)[1] - _BITS, _LEAST_EXPONENT))
        coarse = np.rint(values / grid) * grid
        yield coarse
        if not (values := values - coarse).any():
            return


def as_integers(values: np.ndarray, spare_bits: int = 0) -> tuple[np.ndarray, int]:
    """Return Python's integers, and the power of two by which they exceed the `values`."""
    mantissa, exponent = np.frexp(values)
    least = int(exponent.min(initial=0)) - spare_bits
    whole = np.ldexp(mantissa, 53).astype(np.int64).astype(object)
    return whole << (exponent - least).astype(object), 1 << (53 - least)
