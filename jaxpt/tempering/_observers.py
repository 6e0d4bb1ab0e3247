"""What a run can record of each replica."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxpt._types import ByRung, Tree
from jaxpt.kernels._base import Kernel
from jaxpt.tempering._walkers import Walkers


def _summed_spins(kernel: Kernel, walkers: Walkers) -> ByRung:
    return kernel.unpack(walkers.storage).sum(-1, dtype=jnp.int32)


def _summed_overlap(kernel: Kernel, walkers: Walkers) -> ByRung:
    spins = kernel.unpack(walkers.storage)
    return jnp.repeat(spins[::2] * spins[1::2], 2, axis=0).sum(-1, dtype=jnp.int32)


TRACES: dict[str, Callable[[Kernel, Walkers], Tree]] = {
    "energy": lambda kernel, walkers: walkers.energy,
    "state": lambda kernel, walkers: kernel.unpack(walkers.storage),
    "replica": lambda kernel, walkers: walkers.replica,
    "magnetisation": _summed_spins,
    "overlap": _summed_overlap,
}
