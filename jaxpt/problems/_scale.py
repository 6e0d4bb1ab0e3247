"""What the sizes of a concrete problem's coefficients say."""

import numpy as np

from jaxpt._types import PerInstance
from jaxpt.problems._polynomial import Polynomial, members_of
from jaxpt.problems._problem import Problem

# Gaussian couplings are taken for others this rarely.
_MISTAKES = 1e-4
_MOST_TESTED = 2**16


def coefficients(problem: Problem | Polynomial) -> np.ndarray:
    if isinstance(problem, Polynomial):
        return members_of(problem)[0].weights.astype(float)
    return np.concatenate([problem.couplings, problem.fields], axis=-1)


def energy_tolerance(batch: Problem) -> PerInstance:
    """Return how far above a reference an energy may lie and still count as reaching it.

    For whole-number coefficients it is below the level spacing, which makes the test exact.
    """
    own = np.concatenate([batch._quadratic, batch._linear], axis=1)
    is_whole = (own == np.rint(own)).all(1) & (np.abs(own).sum(1) < 2.0**52)
    size = 0 if is_whole.all() else np.abs(coefficients(batch)).sum(1) + abs(batch.offset)
    return np.where(is_whole, 0.25 * 2.0**-10, 1e-12 * size)


def squared_gaussian_couplings(batch: Problem) -> PerInstance | None:
    """Return Σ J², if the batch has only couplings, all drawn afresh from one centred Gaussian."""
    import scipy.stats  # which is slow to import

    couplings = batch.couplings[:, batch.couplings.any(0)]
    if batch.fields.any() or batch.offset.any() or couplings.size < 2:
        return None
    scores = couplings / np.abs(couplings).max()
    scores = scores / np.sqrt((scores**2).mean())
    # Each bond must have the same variance. Along a periodic side of two, it is doubled.
    if 2 in (batch.lattice_shape or ()):
        return None
    some = scores[:, : max(_MOST_TESTED // len(scores), 1)].ravel()
    chances = scipy.stats.chi2.sf((scores**2).sum(0), len(scores))
    is_gaussian = (
        len(np.unique(some)) > 0.99 * len(some)  # repeated instances are not drawn afresh
        and np.minimum(chances, 1 - chances).min() > _MISTAKES / len(chances)
        and scipy.stats.kstest(some, "norm", method="asymp").pvalue > _MISTAKES
    )
    return (couplings**2).sum(1) if is_gaussian else None
