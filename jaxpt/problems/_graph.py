"""Which sites a problem has, and which pairs of them interact."""

import functools
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpt._checks import is_traced, namespace


class Graph:
    """Sites and pairs. Equal graphs hash alike, so one can be static data under `jax.jit`.

    `edges` has shape (edge, 2). Each row is (i, j) with i < j, and the rows are sorted.
    `shape` holds the sides, if the sites are those of a lattice in row-major order.
    """

    def __init__(
        self, labels: Sequence[Hashable], edges: np.ndarray, shape: tuple[int, ...] | None = None
    ) -> None:
        self.shape = shape
        self.labels = labels if isinstance(labels, range) else tuple(labels)
        self.edges = np.ascontiguousarray(edges, np.int32).reshape(-1, 2)
        self.edges.flags.writeable = False

    @property
    def sites(self) -> int:
        return len(self.labels)

    @property
    def density(self) -> float:
        return len(self.edges) / max(self.sites * (self.sites - 1) // 2, 1)

    @functools.cached_property
    def degrees(self) -> np.ndarray:
        return np.bincount(self.edges.ravel(), minlength=self.sites)

    @functools.cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.sites.to_bytes(8, "little") + self.edges.tobytes()).digest()

    def sum_at_sites(self, per_edge: Any) -> Any:
        """Add values (..., edge) to both ends of their edges, giving (..., site)."""
        first, second = self.edges.T
        if is_traced(per_edge):
            zeros = namespace(per_edge).zeros((*per_edge.shape[:-1], self.sites))
            return zeros.at[..., first].add(per_edge).at[..., second].add(per_edge)
        if per_edge.ndim > 1:
            return np.stack([self.sum_at_sites(row) for row in per_edge])
        return np.bincount(first, per_edge, self.sites) + np.bincount(second, per_edge, self.sites)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph) or (self.digest, self.shape) != (other.digest, other.shape):
            return False
        return self.labels == other.labels or tuple(self.labels) == tuple(other.labels)


@functools.lru_cache(maxsize=4)
def complete_graph(sites: int) -> Graph:
    return Graph(range(sites), np.stack(np.triu_indices(sites, 1), axis=1))


def merge_pairs(
    labels: Sequence[Hashable], first: np.ndarray, second: np.ndarray
) -> tuple[Graph, np.ndarray]:
    """Return the graph of these pairs of distinct sites, and the edge that each pair became."""
    sites = max(len(labels), 1)
    codes = np.minimum(first, second).astype(np.int64) * sites + np.maximum(first, second)
    unique, edge_of_pair = np.unique(codes, return_inverse=True)
    return Graph(labels, np.stack(np.divmod(unique, sites), axis=1)), edge_of_pair
