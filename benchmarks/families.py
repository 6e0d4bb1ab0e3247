"""Generated QUBOs of many kinds, as square arrays to minimise."""

import numpy as np


def _graph(rng, sites, degree):
    return np.triu(rng.random((sites, sites)) < degree / sites, 1) * 1.0


def _squared(row, total):
    """(row · x − total)², less its constant."""
    return np.outer(row, row) - 2 * total * np.diag(row)


def dense(rng, sites):
    return np.triu(rng.integers(-100, 101, (sites, sites)))


def sparse(rng, sites):
    return rng.normal(size=(sites, sites)) * (_graph(rng, sites, 8) + np.eye(sites))


def cut(rng, sites):
    edges = _graph(rng, sites, 10)
    return 2 * edges - np.diag(edges.sum(0) + edges.sum(1))


def independent_set(rng, sites):
    return 2 * _graph(rng, sites, 12) - np.eye(sites)


def wishart(rng, sites):
    """A planted state behind a first-order transition, where runs can agree on a false minimum."""
    planted, w = rng.choice([-1, 1], sites), rng.normal(size=(sites, round(0.9 * sites)))
    w -= np.outer(planted, planted @ w / sites)
    return 4 * w @ w.T - 4 * np.diag(w @ w.sum(0))


def two_sat(rng, sites):
    """The number of violated clauses among five a variable."""
    Q = np.zeros((sites, sites))
    for _ in range(5 * sites):
        (i, j), (a, b) = rng.choice(sites, 2, replace=False), rng.integers(0, 2, 2)
        Q[i, j] += (1 - 2 * a) * (1 - 2 * b)
        Q[i, i] += (1 - 2 * a) * b
        Q[j, j] += (1 - 2 * b) * a
    return Q


def bisection(rng, sites):
    """The edges between two halves of a graph, with a penalty on unequal halves."""
    return -cut(rng, sites) + 0.1 * _squared(np.ones(sites), sites / 2)


def disks(rng, sites):
    """The heaviest set of disks in a square, of which no two overlap."""
    centres = rng.random((sites, 2)) * np.sqrt(sites * np.pi / 12)
    overlap = np.triu(np.linalg.norm(centres[:, None] - centres, axis=2) < 1, 1)
    return 101 * overlap - np.diag(rng.integers(50, 101, sites))


# None of these served in choosing the rules of `solve`.
HELD_OUT = (two_sat, bisection, disks)
ALL = (dense, sparse, cut, independent_set, wishart, *HELD_OUT)
