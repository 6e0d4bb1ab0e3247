"""Posteriors whose evidence is known, for `evidence.py` and the tests.

Each likelihood takes NumPy or jax.numpy, and points along its last axis, so peers can use it too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    size: int
    prior: tuple  # ("uniform", low, high) or ("normal", mean, deviation)
    log_likelihood: Callable
    exact: float
    region: Callable = lambda x: x[..., 0] > 0  # a mode, or another part of known weight
    weight: float = 0.5

    def posterior(self, **options):
        import jax
        import jax.numpy as jnp

        import jaxpt

        kind, a, b = self.prior

        def sample_prior(key):
            if kind == "uniform":
                return jax.random.uniform(key, (self.size,), minval=a, maxval=b)
            return a + b * jax.random.normal(key, (self.size,))

        return jaxpt.Posterior(
            sample_prior=sample_prior,
            log_prior=lambda x: self.log_prior(jnp, x),
            log_likelihood=lambda x: self.log_likelihood(jnp, x),
            **options,
        )

    def log_prior(self, xp, x):
        kind, a, b = self.prior
        if kind == "uniform":
            return xp.where((x >= a) & (x <= b), -math.log(b - a), -xp.inf).sum(-1)
        return normal(xp, x, a, b).sum(-1)


def normal(xp, x, mean, deviation):
    return -(((x - mean) / deviation) ** 2) / 2 - xp.log(deviation * math.sqrt(2 * math.pi))


def eggbox():
    def log_likelihood(xp, x):
        return (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5

    def inner_peaks(x):  # 8 whole ones, beside 8 halves on the edges and 2 quarters in corners
        return (abs(x - 5 * np.pi) < 4 * np.pi).all(-1)

    return Case(2, ("uniform", 0, 10 * np.pi), log_likelihood, 235.855940, inner_peaks, 8 / 12.5)


def shells(size):
    centre = 3.5 * np.eye(size)[0]

    def log_likelihood(xp, x):
        radii = (xp.sqrt(((x - c) ** 2).sum(-1)) for c in (centre, -centre))
        return xp.logaddexp(*(normal(xp, r, 2, 0.1) for r in radii))

    exact = {2: -1.745642, 10: -14.590491, 30: -60.127767}[size]
    return Case(size, ("uniform", -6, 6), log_likelihood, exact)


def blobs():
    def log_likelihood(xp, x):
        return xp.logaddexp(*(-((x - c) ** 2).sum(-1) / 0.02 for c in (1, -1)))

    return Case(2, ("uniform", -5, 5), log_likelihood, -6.679316)


def product(n):
    y, exact = n // 2, {100: -4.974552, 100_000: -11.879441}[n]
    ways = math.lgamma(n + 1) - 2 * math.lgamma(y + 1)

    def log_likelihood(xp, x):
        p = x[..., 0] * x[..., 1]
        return ways + y * xp.log(p) + (n - y) * xp.log1p(-p)

    return Case(2, ("uniform", 0, 1), log_likelihood, exact, lambda x: x[..., 0] > x[..., 1])


def funnel(size=10):
    """The likelihood is the funnel over the reference, a Gaussian narrower than its mouth."""
    reference = np.array([3.0] + [10.0] * (size - 1))

    def log_likelihood(xp, x):
        rest = x[..., 1:]
        return (normal(xp, rest, 0, xp.exp(x[..., :1] / 2)) - normal(xp, rest, 0, 10.0)).sum(-1)

    return Case(
        size, ("normal", 0, reference), log_likelihood, 0, lambda x: x[..., 0] < -3, 0.158655
    )


def regression(size, decades=0, rows=100):
    """Conjugate, with correlated columns whose scales span some `decades`."""
    random = np.random.default_rng(size)
    design = random.normal(size=(rows, size)) + 2 * random.normal(size=(rows, 1))
    design *= np.logspace(0, decades, size)
    y = design @ random.normal(size=size) + random.normal(size=rows)
    precision = design.T @ design + np.eye(size)
    mean = np.linalg.solve(precision, design.T @ y)

    def log_likelihood(xp, x):
        return normal(xp, y, x @ design.T, 1.0).sum(-1)

    exact = log_likelihood(np, mean) - mean @ mean / 2 - np.linalg.slogdet(precision)[1] / 2
    return Case(size, ("normal", 0, 1.0), log_likelihood, exact, lambda x: x[..., 0] > mean[0])


def poisson(size=5, rows=200):
    """Conjugate: counts whose rates, -log x for uniform x, have exponential priors."""
    counts = np.random.default_rng(0).poisson(np.linspace(0.01, 4, size), (rows, size))
    totals, constant = counts.sum(0), -sum(math.lgamma(k + 1) for k in counts.flat)

    def log_likelihood(xp, x):
        return constant + (totals * xp.log(-xp.log(x)) + rows * xp.log(x)).sum(-1)

    from scipy.special import gammaincc

    exact = constant + sum(math.lgamma(k + 1) - (k + 1) * math.log(rows + 1) for k in totals)
    weight = gammaincc(totals[-1] + 1, 4 * (rows + 1))
    return Case(
        size, ("uniform", 0, 1), log_likelihood, exact, lambda x: x[..., -1] < np.exp(-4), weight
    )


def mixture(size=16):
    """Two Gaussians of weights 1 : 4, and of different widths."""

    def log_likelihood(xp, x):
        light, heavy = normal(xp, x, 2, 0.5).sum(-1), normal(xp, x, -2, 0.4).sum(-1)
        return xp.logaddexp(math.log(0.2) + light, math.log(0.8) + heavy)

    return Case(size, ("uniform", -10, 10), log_likelihood, -size * math.log(20), weight=0.2)


CASES = {
    "eggbox": eggbox,
    "shells_2": lambda: shells(2),
    "shells_10": lambda: shells(10),
    "shells_30": lambda: shells(30),
    "blobs": blobs,
    "product_100": lambda: product(100),
    "product_100000": lambda: product(100_000),
    "funnel_10": funnel,
    "regression_10": lambda: regression(10),
    "scales_6": lambda: regression(6, decades=5),
    "poisson_5": poisson,
    "mixture_16": mixture,
}
