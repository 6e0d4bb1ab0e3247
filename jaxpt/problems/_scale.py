"""The natural units of a single, concrete problem."""

import numpy as np

from jaxpt.problems._problem import Problem

# Beyond this ratio to the largest coefficient, a common divisor would be an accident.
_FINEST_GRID = 2.0**-20
_ROUNDING = 1e-13


def common_divisor(values: np.ndarray) -> float | None:
    """Return the greatest number of which all `values` are whole multiples, if there is one.

    It scales with the values, so that ±0.001 couplings are as much ±J as ±1 are.
    """
    sizes = np.abs(values[values != 0])
    if sizes.size == 0:
        return 1.0
    largest = divisor = float(sizes.max())
    while divisor >= _FINEST_GRID * largest:
        # Rounding the count of steps stops Euclid's errors from building up.
        divisor = largest / round(largest / divisor)
        remainders = np.abs(sizes - np.rint(sizes / divisor) * divisor)
        if remainders.max() <= _ROUNDING * largest:
            return divisor
        divisor = float(remainders.max())
    return None


def coefficients(problem: Problem) -> np.ndarray:
    return np.concatenate([problem.couplings, problem.fields])


def energy_tolerance(problem: Problem) -> float:
    """Return how far above a reference an energy may lie and still count as reaching it.

    For whole-number coefficients it is below the level spacing, which makes the test exact.
    """
    own = np.concatenate([problem._quadratic, problem._linear])
    if (own == np.rint(own)).all() and np.abs(own).sum() < 2.0**52:
        return 0.25 * 2.0**-10
    return 1e-12 * float(np.abs(coefficients(problem)).sum() + abs(problem.offset))
