"""Small constrained problems, and their rows."""

import numpy as np


def rows_of(n, m):
    return np.kron(np.eye(n), np.ones(m))


def columns_of(n, m):
    return np.kron(np.ones(n), np.eye(m))


def stacked(*parts):
    """Return (A, lb, ub) from some such."""
    bounds = [[np.broadcast_to(part[k], len(part[0])) for part in parts] for k in (1, 2)]
    return np.vstack([part[0] for part in parts]), *map(np.concatenate, bounds)


def meets(x, A, lower, upper):
    return ((lower - 1e-9 <= x @ A.T) & (x @ A.T <= upper + 1e-9)).all(-1)


def value(x, Q):
    return np.einsum("...i,ij,...j->...", x, Q, x)


def system(name):
    """Return Q and (A, lb, ub)."""
    rng = np.random.default_rng(2)
    rules = {
        # Groups of exactly one and of at most one, a site that is forced, and a free one.
        "groups": stacked((rows_of(3, 3)[:2], [1, 0], 1), (np.eye(9)[6:7], 1, 1)),
        "count": stacked((np.ones((1, 8)), 3, 3)),
        "permutation": stacked((rows_of(4, 4), 1, 1), (columns_of(4, 4), 1, 1)),
        # The third part's size follows from the others'.
        "partition": stacked((rows_of(5, 3), 1, 1), (columns_of(5, 3)[:2], [2, 1], [2, 1])),
        "capacity and cover": stacked(
            (np.array([[0.3, 0.4, 0.2, 0.5, 0.1, 0, 0, 0]]), -np.inf, 0.8),
            (np.array([[0, 0, 0, 0, 0, 1, 2, 1]]), 2, np.inf),
        ),
    }[name]
    return rng.normal(0, 0.5, (rules[0].shape[1],) * 2), rules
