"""How `solve` chooses its settings. Every rule scales with the coefficients."""

import numpy as np
from scipy.optimize import brentq

from jaxpt.problems._problem import Problem
from jaxpt.problems._scale import local_field

PILOT_SWEEPS = 32
# Cluster moves pay where the clusters do not percolate: up to about four neighbours a site.
_CLUSTERS_UP_TO, _CLUSTER_EVERY = 4.5, 8
# Growing a cluster takes a pass for each step across it, which on large graphs costs too much.
_CLUSTER_SITES = range(32, 2001)
# The cold end, in local fields, for a problem of up to this many sites.
_COLD, _COLD_SITES = 0.17, 800
_EXCITED_SHARE = 0.025


def _mean_degree(problem: Problem) -> float:
    """Count only the pairs that interact, and the sites that are in one."""
    edges = problem.edges[np.atleast_2d(problem.couplings).any(0)]
    return edges.size / max(int(np.count_nonzero(np.bincount(edges.ravel()))), 1)


def choose_rungs(batch: Problem) -> int:
    return 16 if batch.sites <= 1500 else 32


def choose_clusters(batch: Problem) -> int | None:
    suits = batch.sites in _CLUSTER_SITES and 0 < _mean_degree(batch) <= _CLUSTERS_UP_TO
    return _CLUSTER_EVERY if suits else None


def first_range(problem: Problem) -> tuple[float, float]:
    """Spin glasses freeze near their local field, so hotter rungs would be wasted."""
    field = local_field(problem)
    return field * _COLD * min(1, _COLD_SITES / max(problem.sites, 1)) ** 0.2, field


def refined_range(problem: Problem, flip_costs: np.ndarray) -> tuple[float, float]:
    """Lower the ends to suit the costs of single flips out of some local minima.

    The hot end need only beat the higher of these barriers, and at the cold end few spins
    should be excited. Both matter when coefficients differ widely in size.
    """
    cold, hot = first_range(problem)
    costs = flip_costs[flip_costs > 0] / hot
    if len(costs) == 0:
        return cold, hot
    top = min(1.0, np.quantile(costs, 0.9) / 2)

    def surplus(log_temperature: float) -> float:
        return np.exp(-costs / np.exp(log_temperature)).sum() / flip_costs.size - _EXCITED_SHARE

    low, high = np.log(top / 100), np.log(top * cold / hot)
    bottom = (
        high if surplus(high) <= 0 else low if surplus(low) >= 0 else brentq(surplus, low, high)
    )
    # Rounding keeps the last digits of the coefficients, and so their units, out of the result.
    return hot * float(f"{np.exp(bottom):.3g}"), hot * float(f"{top:.3g}")
