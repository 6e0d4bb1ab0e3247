"""Truth by enumeration, written without jaxpt's own energy function."""

import itertools

import numpy as np
from scipy import stats
from scipy.special import logsumexp

TIMINGS = ("seconds", "compile_seconds", "device")


def all_states(n):
    return np.array(list(itertools.product([-1, 1], repeat=n)), np.int8).reshape(2**n, n)


def energies(J, h, states=None):
    """`J` is symmetric with a zero diagonal."""
    s = (all_states(len(J)) if states is None else states).astype(float)
    return -0.5 * np.einsum("...i,ij,...j->...", s, J, s) - s @ h


def log_z(J, h, temperature):
    return logsumexp(-energies(J, h) / temperature)


def boltzmann(J, h, temperatures):
    """Return probabilities (rung, state), mean energies and heat capacities."""
    energy, beta = energies(J, h), 1 / np.asarray(temperatures)
    weight = np.exp(-beta[:, None] * (energy - energy.min()))
    p = weight / weight.sum(1, keepdims=True)
    mean = p @ energy
    return p, mean, (p * (energy - mean[:, None]) ** 2).sum(1) * beta**2


def assert_within_error(per_run, truth, floor=0.0):
    """Compare the mean over axis 0 with `truth`. A right answer fails once in 100,000 calls."""
    per_run = np.asarray(per_run, float)
    runs = len(per_run)
    error = per_run.std(0, ddof=1) / np.sqrt(runs)
    limit = stats.t.isf(0.5e-5 / error.size, runs - 1)
    excess = np.abs(per_run.mean(0) - truth) - limit * error - floor
    assert (excess <= 1e-9).all(), (per_run.mean(0), truth, error)


def assert_histogram(states, p):
    """`states` is (run, record, site), with records far enough apart to be independent."""
    index = (states > 0) @ (2 ** np.arange(states.shape[-1])[::-1])
    found, expected = np.bincount(index.ravel(), minlength=len(p)), p * index.size
    common = expected >= 10
    found = np.append(found[common], found[~common].sum())
    expected = np.append(expected[common], expected[~common].sum())
    chi2 = ((found - expected) ** 2 / np.maximum(expected, 10)).sum()
    assert chi2 < stats.chi2.isf(1e-6, len(found) - 1), (chi2, len(found))


def assert_same_run(first, second):
    first, second = first.copy(), second.copy()
    for run in (first, second):
        run.attrs = {name: x for name, x in run.attrs.items() if name not in TIMINGS}
    assert first.attrs.keys() == second.attrs.keys()
    assert first.identical(second), (first, second)


def _symmetric(n, pairs, values):
    J = np.zeros((n, n))
    J[tuple(np.array(pairs, int).reshape(-1, 2).T)] = values
    return J + J.T


def small_systems():
    """Return {name: (J, h)}."""
    rng = np.random.default_rng(1)
    torus = [(3 * r + c, 3 * r + (c + 1) % 3) for r in range(3) for c in range(3)]
    torus += [(3 * r + c, 3 * ((r + 1) % 3) + c) for r in range(3) for c in range(3)]
    irregular = [(0, 1), (0, 2), (0, 3), (0, 4), (0, 5), (1, 2), (4, 5), (5, 6)]
    complete = list(itertools.combinations(range(7), 2))
    return {
        "dense with fields": (
            _symmetric(7, complete, rng.normal(0, 0.6, 21)),
            rng.normal(0, 0.5, 7),
        ),
        "lattice": (_symmetric(9, torus, rng.choice([-1, 1], 18)), np.zeros(9)),
        "ring": (_symmetric(6, [(i, (i + 1) % 6) for i in range(6)], 1), np.zeros(6)),
        "free spin": (np.zeros((1, 1)), np.zeros(1)),
        "irregular": (_symmetric(8, irregular, rng.choice([-1, 1], 8)), np.zeros(8)),
        "complete": (_symmetric(7, complete, rng.choice([-1, 1], 21)), np.zeros(7)),
    }
