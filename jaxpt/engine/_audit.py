"""Checking compiled code: the energies that it reports must be those of its states."""

from collections.abc import Callable

import jax
import numpy as np

from jaxpt._types import States
from jaxpt.targets import Target

# A check covers the coldest and the hottest rung, and others while it has fewer terms than this.
_TERMS = 2**15
_MOST_CHAINS = 2


def energy_error(
    target: Target, instances: np.ndarray, levels: np.ndarray, read: Callable[[np.ndarray], States]
) -> float:
    """Return the largest error that rounding cannot explain in a few replicas of a tile, or 0.

    The tile's chains are of these `instances`, and `read` gives their states on some rungs.
    """
    chosen, rungs = np.flatnonzero(instances == instances[0])[:_MOST_CHAINS], levels.shape[1]
    affordable = _TERMS // (len(chosen) * max(target.size, 1))
    rung = np.linspace(0, rungs - 1, min(max(affordable, 2), rungs)).astype(np.int32)
    states = read(np.tile(rung, (len(instances), 1)))
    flat = jax.tree.map(lambda leaf: np.concatenate(np.asarray(leaf)[chosen]), states)
    return target.level_error(instances[0], flat, levels[chosen][:, rung].ravel())
