"""Random polynomials and formulas, and their values worked out without jaxpt."""

import numpy as np


def random_terms(rng, sites, degree, count=14):
    """Labels may repeat within a key. Every site occurs, and one term has the full degree."""
    keys = [rng.integers(0, sites, rng.integers(degree + 1)) for _ in range(count)]
    keys += [rng.permutation(sites)[:degree], *np.arange(sites)[:, None]]
    return {tuple(key.tolist()): rng.normal(0, 0.7) for key in keys}


def value(terms, vartype, spins):
    values = spins if vartype == "spin" else (spins + 1) // 2
    return sum(c * values[..., list(key)].prod(-1) for key, c in terms.items())


def random_clauses(rng, sites, count, longest=4, shortest=1):
    lengths = rng.integers(shortest, longest + 1, count)
    return [(rng.integers(1, sites + 1, k) * rng.choice([-1, 1], k)).tolist() for k in lengths]


def broken(clauses, state, weights=None):
    """Return the weight that one state breaks, in Python's own numbers."""
    true = {v if spin > 0 else -v for v, spin in enumerate(np.asarray(state).tolist(), 1)}
    weights = [1] * len(clauses) if weights is None else weights
    return sum(w for clause, w in zip(clauses, weights, strict=True) if true.isdisjoint(clause))


def boltzmann_of(energy, ladder):
    """Return probabilities (rung, state), and log Z. An energy may be infinite."""
    weight = np.exp(-(energy - energy.min()) / np.c_[ladder])
    totals = weight.sum(1)
    return weight / np.c_[totals], np.log(totals) - energy.min() / np.asarray(ladder)


def planted_clauses(rng, state, count, length):
    """Return clauses of distinct variables that `state` satisfies."""
    clauses = []
    while len(clauses) < count:
        clause = (rng.permutation(len(state))[:length] + 1) * rng.choice([-1, 1], length)
        clauses += [clause.tolist()] * (not broken([clause.tolist()], state))
    return clauses
