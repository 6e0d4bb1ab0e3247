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
# A tile runs until its last chain has hit, so a target calls for the narrowest that is fast.
_LANES_WITH_TARGET = {"dense": 32, "popcount": 64, "sparse": 128}
_SHARING_GAIN = 2
# What a tile costs beside its lanes, in lanes.
_OVERHEAD = 32


def _cut(groups: int, size: int, chains: int) -> np.ndarray:
    """Number the chains of `groups` groups in tiles, with −1 where a tile has room to spare."""
    numbers = np.arange(groups * size).reshape(groups, size)
    spare = round_up(size, chains) - size
    return np.pad(numbers, ((0, 0), (0, spare)), constant_values=-1).reshape(-1, chains)


def packed_tiles(
    instances: int, runs: int, one_ladder: bool, may_share: bool
) -> tuple[np.ndarray, bool]:
    """Return tiles, and whether each holds one run of different instances, to share its bits."""
    if not one_ladder:
        return _cut(instances, runs, CHAINS), False
    tiles, across = _cut(1, instances * runs, CHAINS), _cut(runs, instances, CHAINS)
    if may_share and instances > 1 and len(across) < _SHARING_GAIN * len(tiles):
        run, instance = np.divmod(across, instances)
        return np.where(across < 0, -1, instance * runs + run), True
    return tiles, False


def lane_tiles(
    kernel: str,
    shape: tuple[int, int, int, int],
    workers: int,
    serial: bool,
    multiple: int,
    stops_early: bool,
) -> np.ndarray:
    """Return tiles of one instance each, for `shape` = (instance, run, rung, site)."""
    instances, runs, rungs, sites = shape
    sizes = range(multiple, runs + 1, multiple)
    if serial:
        fitting = _CACHE_BYTES / (sites * BYTES_PER_SPIN[kernel])
        # The dense kernel streams its spins in order, and gains more from width than from cache.
        lanes = (
            _MOST_LANES if kernel == "dense" else int(np.clip(fitting, _FEWEST_LANES, _MOST_LANES))
        )
        if stops_early:
            lanes = _LANES_WITH_TARGET[kernel]
        sizes = sizes[: max(1, lanes // (rungs * multiple))]

    def duration(chains: int) -> int:
        tiles = instances * -(-runs // chains)
        return -(-tiles // workers) * (lanes_for(chains * rungs) + _OVERHEAD)

    return _cut(instances, runs, min(sizes, key=duration))
