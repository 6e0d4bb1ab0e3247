"""The grid on which some numbers lie."""

from fractions import Fraction

import numpy as np

# Beyond this ratio to the largest coefficient, a common divisor would be an accident.
_FINEST_GRID = 2.0**-20
_ROUNDING = 1e-13


def common_divisor(values: np.ndarray, rounding: float = _ROUNDING) -> float | None:
    """Return the greatest number of which all `values` are whole multiples, if there is one.

    It scales with the values, so that ±0.001 couplings are as much ±J as ±1 are.
    """
    sizes = np.abs(values[values != 0])
    if sizes.size == 0:
        return 1.0
    largest = divisor = float(sizes.max())
    # This spares a long list of real numbers twenty passes.
    for size in sizes[: 4 * (len(sizes) > 100)].tolist():
        ratio = size / largest
        if abs(Fraction(ratio).limit_denominator(round(1 / _FINEST_GRID)) - ratio) > 2 * rounding:
            return None
    while divisor >= max(_FINEST_GRID, 2**10 * rounding) * largest:
        # Rounding the count of steps stops Euclid's errors from building up.
        divisor = largest / round(largest / divisor)
        remainders = np.abs(sizes - np.rint(sizes / divisor) * divisor)
        if remainders.max() <= rounding * largest:
            return divisor
        divisor = float(remainders.max())
    return None
