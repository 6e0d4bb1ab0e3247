"""Keeping the hosts of `jax.distributed` in step."""

import jax
import numpy as np
from jax.experimental import multihost_utils


def is_writer() -> bool:
    """Among several hosts, only the first writes files and shows progress."""
    return jax.process_index() == 0


def agree(*values: float) -> list[float]:
    """Return the largest of each value over the hosts, so that all of them decide alike."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(0).tolist()
