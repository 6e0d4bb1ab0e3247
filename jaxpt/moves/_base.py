"""What a move is, and how several make one."""

from typing import Protocol

from jaxpt._types import Storage, Tree
from jaxpt.kernels._base import Draw, Kernel


class Move(Protocol):
    """A pytree that changes a tile's replicas, and leaves each rung's distribution unchanged."""

    def __call__(self, kernel: Kernel, storage: Storage, rates: Tree, draw: Draw) -> Storage: ...


def compose(
    moves: tuple[Move, ...], kernel: Kernel, rates: Tree, draw: Draw, storage: Storage
) -> Storage:
    """Make the moves in order. The sweep that follows sums the energy afresh."""
    for move in moves:
        storage = move(kernel, storage, rates, draw)
    return storage
