"""Cutting instances × runs into tiles, each of which one core advances within its cache.

No result depends on the cut: a chain's random numbers and rounding are its own. The packed
kernel's chains do share words, so its cut depends on the batch alone.
"""

import numpy as np

from jaxpt.kernels._base import lanes_for, round_up
from jaxpt.kernels._packed import CHAINS

BYTES_PER_SPIN = {"dense": 4, "sparse": 1, "popcount": 1 / 8, "packed": 1 / 8}
_CACHE_BYTES = 2**19
_FEWEST_LANES, _MOST_LANES = 128, 256
# What a tile costs beside its lanes, in lanes.
_OVERHEAD = 32


def _cut(groups: int, size: int, chains: int) -> np.ndarray:
    """Number the chains of `groups` groups in tiles, with −1 where a tile has room to spare."""
    numbers = np.arange(groups * size).reshape(groups, size)
    spare = round_up(size, chains) - size
    return np.pad(numbers, ((0, 0), (0, spare)), constant_values=-1).reshape(-1, chains)


def packed_tiles(instances: int, runs: int, one_ladder: bool) -> np.ndarray:
    """Instances share a word only if they share the ladder."""
    return _cut(1, instances * runs, CHAINS) if one_ladder else _cut(instances, runs, CHAINS)


def lane_tiles(
    kernel: str, shape: tuple[int, int, int, int], workers: int, serial: bool, multiple: int
) -> np.ndarray:
    """Return tiles of one instance each, for `shape` = (instance, run, rung, site)."""
    instances, runs, rungs, sites = shape
    sizes = range(multiple, runs + 1, multiple)
    if serial:
        fitting = _CACHE_BYTES / (sites * BYTES_PER_SPIN[kernel])
        sizes = sizes[
            : max(1, int(np.clip(fitting, _FEWEST_LANES, _MOST_LANES)) // (rungs * multiple))
        ]

    def duration(chains: int) -> int:
        tiles = instances * -(-runs // chains)
        return -(-tiles // workers) * (lanes_for(chains * rungs) + _OVERHEAD)

    return _cut(instances, runs, min(sizes, key=duration))
