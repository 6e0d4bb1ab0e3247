"""Private. What can be added to any suitable kernel's sweep."""

from jaxpt.moves._base import Move, Sizes, compose
from jaxpt.moves._clusters import cluster_move

__all__ = ["Move", "Sizes", "cluster_move", "compose"]
