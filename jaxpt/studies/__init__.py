"""What goes with `jaxpt.study`: the paper's parameters, and its search for them."""

from jaxpt.studies._presets import PRESETS
from jaxpt.studies._search import search

__all__ = ["PRESETS", "search"]
