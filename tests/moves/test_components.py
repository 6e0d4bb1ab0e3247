"""Both ways of labelling agree with SciPy, and the parallel one takes few rounds."""

import jax
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpt.kernels._native import COMPILER_OPTIONS, native
from jaxpt.moves._components import BLOCK, component_sums, components, in_rounds


def lowest_sites(edges, sites):
    graph = coo_array((np.ones(len(edges)), tuple(edges.T)), (sites, sites))
    component = connected_components(graph, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]


@pytest.mark.parametrize(
    ("is_native", "sites", "lanes"), [(True, 301, 35), (False, 301, 35), (True, 2**16 + 5, 1)]
)
def test_labels_and_sums(is_native, sites, lanes):
    rng = np.random.default_rng(0)
    edges = rng.integers(0, sites, (sites // 16 * BLOCK, 2), np.uint32)
    edges[: 2 * BLOCK, 1] = sites - 1  # a hub, whose edges span blocks
    edges.sort(1)
    bonds = rng.random((len(edges), lanes)) < np.linspace(0.4, 0, lanes)
    values = rng.integers(-2, 3, (sites, lanes), np.int32)

    def label(low, high, number, bonds, values):
        labels = components(low, high, lambda cut: bonds[cut(number)], (sites, lanes))
        return labels, component_sums(labels, values)

    blocks = (x.reshape(-1, BLOCK) for x in (*edges.T, np.arange(len(edges))))
    function = (lambda *x: native(label, *x)) if is_native else label
    labels, sums = jax.jit(function, compiler_options=COMPILER_OPTIONS)(*blocks, bonds, values)
    for own, summed, is_bond, terms in zip(
        np.transpose(labels), np.transpose(sums), bonds.T, values.T, strict=True
    ):
        np.testing.assert_array_equal(own, truth := lowest_sites(edges[is_bond], sites))
        np.testing.assert_array_equal(summed, np.bincount(truth, terms)[truth])


def test_rounds_grow_like_the_logarithm():
    """A path is the longest way across. Its sites are in order, shuffled, and bit-reversed."""
    bits = 15
    site = np.arange(2**bits)
    reverse = sum((site >> k & 1) << (bits - 1 - k) for k in range(bits))
    for path in site, np.random.default_rng(0).permutation(site), reverse:
        bonds = np.ones((len(site) - 1, 1), bool)
        labels, rounds = jax.jit(in_rounds)(path[:-1], path[1:], bonds, site[:, None])
        assert not labels.any()
        assert rounds <= 2 * bits + 4
