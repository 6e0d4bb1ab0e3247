"""Private. What can be added to any suitable kernel's sweep."""

from jaxpt.moves._base import Move, compose
from jaxpt.moves._houdayer import Houdayer

__all__ = ["Houdayer", "Move", "compose"]
