"""Cutting instances × runs into tiles, each of which one core advances within its cache.

No result depends on the cut, as long as a chain's random numbers and rounding are its own.
"""

from collections.abc import Callable

import numpy as np

from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Job, Tiling

# What a tile costs beside its lanes, in lanes.
_OVERHEAD = 32
# Small problems are padded to these sizes, since many runs of one are over before it compiles.
ROOMS = 32, 64, 512


def records_states(job: Job) -> bool:
    return not {*job.options.record} <= {"energy", "replica"}


def room_for(job: Job) -> int | None:
    """Return the `Spec.room`. A kernel's loops skip the spare sites, so no result changes."""
    is_read = job.options.measure or records_states(job)  # these would count the spare sites
    if is_read or job.instances > 1 or not job.backend.is_native:
        return None
    return next((room for room in ROOMS if room >= job.sites), None)


def lanes_for(replicas: int) -> int:
    """Pad to whole vectors, and to two at least: LLVM does not vectorise a loop over one."""
    return max(32, round_up(replicas, 16))


def cut(groups: int, size: int, chains: int) -> np.ndarray:
    """Number the chains of `groups` groups in tiles, with −1 where a tile has room to spare."""
    numbers = np.arange(groups * size).reshape(groups, size)
    spare = round_up(size, chains) - size
    return np.pad(numbers, ((0, 0), (0, spare)), constant_values=-1).reshape(-1, chains)


def lane_tiles(job: Job, cached_lanes: int) -> Tiling:
    """For a kernel whose vectors run along the replicas."""
    widest = job.backend.widest_tile(cached_lanes)
    return _soonest(job, widest, lambda replicas: lanes_for(replicas) + _OVERHEAD)


def narrow_tiles(job: Job, widest: int) -> Tiling:
    """For one whose vectors run along the sites."""
    return _soonest(job, widest, lambda replicas: replicas + 1)


def _soonest(job: Job, widest: float, time: Callable[[int], int]) -> Tiling:
    """Return tiles of one instance each, of the size that ends soonest on all workers."""
    multiple = 1 + job.options.pairs_runs
    most = max(multiple, int(min(job.runs, widest / job.rungs)))

    def duration(chains: int) -> int:
        tiles = job.instances * -(-job.runs // chains)
        return -(-tiles // job.workers) * time(chains * job.rungs)

    chains = min(range(multiple, most + 1, multiple), key=duration)
    return Tiling(cut(job.instances, job.runs, chains))
