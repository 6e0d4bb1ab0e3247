"""An Ising problem's coefficients, in the units that its kernels use."""

import dataclasses
import functools

import numpy as np
import scipy.sparse

from jaxpt._types import Array, PerInstance
from jaxpt.problems._divisor import common_divisor
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import Problem, batch_size, graph_of
from jaxpt.problems._sums import slabs


@dataclasses.dataclass(frozen=True, eq=False)
class Couplings:
    graph: Graph
    couplings: Array  # (instance, edge): int16 if every local field fits, else float32
    fields: Array | None  # (instance, site)

    @functools.cached_property
    def has_only_signs(self) -> bool:
        is_whole = self.fields is None and self.couplings.dtype == np.int16
        return is_whole and bool((np.abs(self.couplings) == 1).all())

    @functools.cached_property
    def suits_fixed_point(self) -> bool:
        """Whether 2⁻³⁰ of any instance's strongest field is far below most of its terms."""
        if self.couplings.dtype == np.int16:
            return True
        parts = [self.couplings] if self.fields is None else [self.couplings, self.fields]
        sizes = np.abs(np.concatenate(parts, axis=1))
        bound = sizes.max(1, initial=0, keepdims=True) * (self.graph.degrees.max() + 1)
        is_term = sizes > 0
        return bool((2 * (is_term & (sizes < 2**-16 * bound)).sum(1) <= is_term.sum(1)).all())

    def of(self, instance: int) -> tuple[Array, Array | None]:
        return self.couplings[instance], None if self.fields is None else self.fields[instance]

    def levels(self, instance: int, spins: np.ndarray) -> tuple[np.ndarray, float]:
        """Return those of spins (state, site) in float64, and how far a kernel may round them."""
        couplings, fields = self.of(instance)
        if not spins.size:
            return np.zeros(len(spins)), 0.0
        by_site = spins.T.astype(float, order="C")
        felt = upper_matrix(self.graph, np.asarray(couplings, float)) @ by_site
        levels = -(by_site * (felt if fields is None else felt + np.c_[fields])).sum(0)
        total = sum(np.abs(x).sum(dtype=float) for x in (couplings, fields) if x is not None)
        if couplings.dtype == np.int16 and total < 2**22:
            return levels, 0.25  # whole numbers and their halves are added exactly
        # Each site's terms are summed in float32, and then the sites.
        return levels, (self.graph.sites + 64) * 2.0**-23 * total


def upper_matrix(graph: Graph, values: np.ndarray) -> scipy.sparse.csr_array:
    """The edges are sorted, so they are the rows of a matrix already."""
    first, second = graph.edges.T
    starts = np.searchsorted(first, np.arange(graph.sites + 1, dtype=np.int32)).astype(np.int32)
    return scipy.sparse.csr_array((values, second, starts), (graph.sites,) * 2)


def _fits_int16(graph: Graph, terms: np.ndarray) -> bool:
    """Whether every field does, for (instance, coupling and then field)."""
    sizes, edges = np.abs(terms), len(graph.edges)
    if sizes.max(initial=0) * (graph.degrees.max(initial=0) + 1) < 2**15:
        return True
    return bool((graph.sum_at_sites(sizes[:, :edges]) + sizes[:, edges:]).max() < 2**15)


def scaled(batch: Problem) -> tuple[Couplings, PerInstance, PerInstance]:
    """Also return each instance's unit, and whether its coefficients are whole in that unit.

    Whole multiples of one number become integers, which the kernels add exactly. Otherwise
    the largest coefficient becomes 1, so that float32 neither overflows nor underflows.
    """
    edges, count = len(batch.edges), batch_size(batch)
    values = np.zeros((count, edges + max(batch.sites, 1)), np.float32)
    unit, is_whole, fits = np.ones(count), np.zeros(count, bool), True
    for some in slabs(count, values.shape[1]):
        part = batch[some]
        own = np.concatenate([part.couplings, part.fields], axis=1)
        sizes = np.abs(own)
        if not np.isfinite(sizes.sum(1) + abs(part.offset)).all():
            raise ValueError("the coefficients are so large that the energy overflows float64")
        largest = sizes.max(1, initial=0)
        divisor = np.where(largest > 0, largest, 1)
        for i in np.flatnonzero(((sizes != 0) & (sizes != largest[:, None])).any(1)):
            divisor[i] = common_divisor(own[i]) or 0
        is_whole[some], unit[some] = divisor > 0, np.where(divisor > 0, divisor, largest)
        own /= unit[some, None]
        values[some, : own.shape[1]] = np.rint(own, out=own, where=is_whole[some, None])
        fits = fits and bool(is_whole[some].all()) and _fits_int16(graph_of(batch), own)
    if fits:
        values = values.astype(np.int16)  # type: ignore[assignment]
    couplings, fields = values[:, :edges], values[:, edges:]
    used = couplings.any(axis=0)
    graph = graph_of(batch)
    if not used.all() or batch.sites == 0:
        # A problem with no sites gets one free spin, since kernels take no empty arrays.
        graph, couplings = Graph(range(fields.shape[1]), graph.edges[used]), couplings[:, used]
    return Couplings(graph, couplings, fields if fields.any() else None), unit, is_whole
