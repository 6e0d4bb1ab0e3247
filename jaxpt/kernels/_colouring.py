"""Cutting a sparse graph into blocks of sites that can be updated at once. Host code."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxpt.problems._graph import Graph


class Blocks(NamedTuple):
    site: np.ndarray  # (block, row): the site in each slot, or −1
    slot: np.ndarray  # (site,): the flat position of each site


def _adjacency(first: np.ndarray, second: np.ndarray, size: int) -> scipy.sparse.csr_array:
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    return scipy.sparse.csr_array((np.ones(len(ends[0]), np.int8), ends), shape=(size, size))


@functools.lru_cache(maxsize=8)
def colour(graph: Graph) -> np.ndarray:
    """Return colours such that no edge joins two sites of one colour; two if two will do."""
    sites = graph.sites
    first, second = graph.edges.T.astype(np.int64)
    # A graph is bipartite exactly when its double cover separates each site from its twin.
    cover = _adjacency(np.append(first, second), np.append(second, first) + sites, 2 * sites)
    component = scipy.sparse.csgraph.connected_components(cover, directed=False)[1]
    if (component[:sites] != component[sites:]).all():
        return (component[:sites] > component[sites:]).astype(np.int64)
    adjacency = _adjacency(first, second, sites)
    start, neighbours = adjacency.indptr.tolist(), adjacency.indices.tolist()
    colours = [-1] * sites
    for site in np.argsort(-graph.degrees, kind="stable").tolist():
        taken = {colours[other] for other in neighbours[start[site] : start[site + 1]]}
        colours[site] = next(c for c in range(len(taken) + 1) if c not in taken)
    return np.array(colours)


def cut_into_blocks(group: np.ndarray, rows: int, *similar: np.ndarray) -> Blocks:
    """Fill blocks of `rows` sites, each from one `group`, sorted within it by `similar`.

    Block 0 is left empty. Its spins stay +1, for padding and fields to point at.
    """
    order = np.lexsort((*similar[::-1], group))
    sizes = np.bincount(group, minlength=1)
    padding = -sizes % rows
    slot = np.empty(len(group), np.int32)
    slot[order] = rows + np.arange(len(group)) + (np.cumsum(padding) - padding)[group[order]]
    site = np.full(rows + len(group) + padding.sum(), -1, np.int32)
    site[slot] = np.arange(len(group))
    return Blocks(site.reshape(-1, rows), slot)
