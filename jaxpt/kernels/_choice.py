"""Which kernel suits a problem."""

import numpy as np

from jaxpt.kernels._base import Kernel
from jaxpt.kernels._dense import Dense
from jaxpt.kernels._packed import MAX_DEGREE, Packed
from jaxpt.kernels._popcount import MAX_SITES, Popcount
from jaxpt.kernels._sparse import Sparse
from jaxpt.problems._graph import Graph

KERNELS: dict[str, type[Kernel]] = {
    "dense": Dense,
    "sparse": Sparse,
    "packed": Packed,
    "popcount": Popcount,
}
_NEEDS = {
    "packed": f"couplings of one size, no fields and at most {MAX_DEGREE} neighbours to a site",
    "popcount": f"all pairs coupled with one size, no fields and under {MAX_SITES:,} sites",
}
# Near where the costs cross on a CPU. Summing in int16 makes the sparse kernel twice as fast.
_DENSE_ABOVE, _DENSE_ABOVE_INT16 = 0.4, 0.6
_PACKED_ABOVE = 0.625
_POPCOUNT_FROM = 48


def by_shape(graph: Graph, small_integers: bool = False) -> str:
    """Choose between the two kernels that take any coefficients."""
    threshold = _DENSE_ABOVE_INT16 if small_integers else _DENSE_ABOVE
    return "dense" if graph.density > threshold else "sparse"


def choose(
    requested: str,
    graph: Graph,
    couplings: np.ndarray,
    fields: np.ndarray | None,
    *,
    word_fill: float,
    serial: bool,
) -> str:
    """Choose for a concrete batch, whose chains would fill `word_fill` of the packed bits."""
    signs_only = fields is None and (np.abs(couplings) == 1).all()
    fits = {
        "packed": signs_only and graph.degrees.max() <= MAX_DEGREE,
        "popcount": signs_only and graph.density == 1 and graph.sites < MAX_SITES,
    }
    if requested != "auto":
        if not fits.get(requested, True):
            raise ValueError(f'kernel="{requested}" needs {_NEEDS[requested]}; use kernel="auto"')
        return requested
    if fits["packed"] and word_fill >= _PACKED_ABOVE:
        return "packed"
    # An accelerator multiplies matrices faster than it runs a long loop.
    if fits["popcount"] and serial and graph.sites >= _POPCOUNT_FROM:
        return "popcount"
    return by_shape(graph, couplings.dtype == np.int16)
