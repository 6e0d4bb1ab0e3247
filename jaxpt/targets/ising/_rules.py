"""Which kernel sweeps an Ising problem. The thresholds are where two were measured to tie."""

import numpy as np

from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Job
from jaxpt.kernels._colouring import colour
from jaxpt.kernels._rules import Rule
from jaxpt.targets.ising._along_sites import ROWS, AlongSites
from jaxpt.targets.ising._cached import Cached
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._dense import Dense
from jaxpt.targets.ising._packed import Packed
from jaxpt.targets.ising._popcount import SHARING_SITES, Popcount
from jaxpt.targets.ising._sparse import Sparse
from jaxpt.targets.ising._tabulated import AnySize, Tabulated
from jaxpt.targets.ising._wide_dense import WideDense
from jaxpt.targets.ising._wide_sparse import WideSparse

_POPCOUNT_SITES, _FEW = 48, 32


def _sparse_time(job: Job[Couplings]) -> float:
    """Return the time of the sparse kernel's sweep, as a share of the dense one's."""
    return job.terms.graph.density / (0.6 if job.terms.couplings.dtype == np.int16 else 0.4)


def _is_sparse(job: Job[Couplings]) -> bool:
    return _sparse_time(job) <= 1


def _slots_to_a_site(job: Job[Couplings]) -> float:
    sizes = np.bincount(colour(job.terms.graph))
    return (sizes + -sizes % ROWS).sum() / job.sites


def _has_few_replicas(job: Job[Couplings]) -> bool:
    """Whether padding the colours wastes less than padding the replicas would."""
    replicas = job.runs * job.rungs
    if replicas > _FEW or job.terms.graph.density > 0.5 or not job.backend.has_cheap_loops:
        return False
    return replicas * _slots_to_a_site(job) < 40


def _suits_cached_fields(job: Job[Couplings]) -> bool:
    """The times are nanoseconds a flip, if a third of the flips are accepted."""
    graph, replicas = job.terms.graph, job.runs * job.rungs
    if replicas > _FEW or not job.backend.has_cheap_loops:
        return False
    if _suits_popcount(job):
        return (job.replicas if job.sites <= SHARING_SITES else replicas) <= 12
    if graph.density > 0.5:
        return True
    links = 1.2 * graph.degrees.mean() + (2 if job.terms.couplings.dtype == np.int16 else 5)
    along_sites = _slots_to_a_site(job) * (2.2 + links / 10 + (2 + 0.6 * links) / replicas)
    along_replicas = (2 + links / 10) * 32 / replicas
    cached = 2 + 4.5 * round_up(job.sites, ROWS) / job.sites + job.sites / 35
    return cached < min(along_sites, along_replicas)


def _suits_popcount(job: Job[Couplings]) -> bool:
    return job.backend.is_native and job.sites >= _POPCOUNT_SITES and Popcount.accepts(job)


def _repays_tables(job: Job[Couplings]) -> bool:
    return job.sites > 64


def _tables_beat_sparse(job: Job[Couplings]) -> bool:
    return _repays_tables(job) and 0.35 + 40 / job.sites < _sparse_time(job)


# Kernels of one name differ only by rounding. No rule may ask for the number of workers.
RULES = [
    Rule(Packed, lambda job: Packed.fill(job) >= 5 / 8),
    Rule(Cached, _suits_cached_fields),
    Rule(Popcount, _suits_popcount),
    Rule(AlongSites, _has_few_replicas),
    Rule(Sparse, _is_sparse),
    Rule(WideSparse, _is_sparse),
    Rule(Tabulated, _repays_tables),
    Rule(Dense),
    Rule(WideDense),
]
# A search need not visit the sites in any one order, so it takes the tables wherever they pay.
SEARCH_RULES = [*RULES[:3], Rule(Tabulated, _tables_beat_sparse), *RULES[3:]]
SMALL_SEARCH_RULES = [Rule(AnySize), *RULES]
