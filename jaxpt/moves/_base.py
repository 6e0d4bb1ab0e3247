"""What a move is, and how several make one."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxpt._types import ByRung, Storage
from jaxpt.kernels._base import Draw, Kernel


class Sizes(NamedTuple):
    """Sums over probes. A move probes one random site, if that site may join a cluster."""

    probes: ByRung
    sites: ByRung  # in the probe's cluster
    share: ByRung  # the same, of all the sites that may join one


class Move(Protocol):
    """A pytree that changes a tile's replicas, and leaves each rung's distribution unchanged."""

    def __call__(
        self, kernel: Kernel, storage: Storage, beta: ByRung, draw: Draw
    ) -> tuple[Storage, Sizes]: ...


def compose(
    moves: tuple[Move, ...], kernel: Kernel, beta: ByRung, draw: Draw, storage: Storage
) -> tuple[Storage, Sizes]:
    """Make the moves in order. The sweep that follows sums the energy afresh."""
    total = Sizes(*[jnp.zeros(beta.shape, jnp.float32)] * 3)
    for move in moves:
        storage, sizes = move(kernel, storage, beta, draw)
        total = jax.tree.map(jnp.add, total, sizes)
    return storage, total
