"""Cutting instances × runs into tiles, each of which one core advances within its cache.

No result depends on the cut, as long as a chain's random numbers and rounding are its own.
"""

import numpy as np

from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Job, Tiling

# What a tile costs beside its lanes, in lanes.
_OVERHEAD = 32


def lanes_for(replicas: int) -> int:
    """Pad to whole vectors, and to two at least: LLVM does not vectorise a loop over one."""
    return max(32, round_up(replicas, 16))


def cut(groups: int, size: int, chains: int) -> np.ndarray:
    """Number the chains of `groups` groups in tiles, with −1 where a tile has room to spare."""
    numbers = np.arange(groups * size).reshape(groups, size)
    spare = round_up(size, chains) - size
    return np.pad(numbers, ((0, 0), (0, spare)), constant_values=-1).reshape(-1, chains)


def lane_tiles(job: Job, cached_lanes: int) -> Tiling:
    """Return tiles of one instance each, of the size that ends soonest on all workers."""
    multiple, widest = 1 + job.options.pairs_runs, job.backend.widest_tile(cached_lanes)
    most = max(multiple, int(min(job.runs, widest / job.rungs)))

    def duration(chains: int) -> int:
        tiles = job.instances * -(-job.runs // chains)
        return -(-tiles // job.workers) * (lanes_for(chains * job.rungs) + _OVERHEAD)

    chains = min(range(multiple, most + 1, multiple), key=duration)
    return Tiling(cut(job.instances, job.runs, chains))
