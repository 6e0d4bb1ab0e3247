"""Cluster moves for spins on any graph, under a kernel that `takes_cluster_moves`.

Each move draws bonds, and flips some of the clusters that they make. Inside a move, arrays are
(site, lane) or (edge, lane), and a lane is a replica or a pair of replicas.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Array, ByRung, Seeds
from jaxpt.kernels._base import Draw
from jaxpt.kernels._bits import cluster_seeds, random_bits, site_codes, uniform
from jaxpt.kernels._metropolis import flip_probability
from jaxpt.kernels._native import rows, stage, staged
from jaxpt.moves._base import Move, Sizes
from jaxpt.moves._components import BLOCK, Cut, component_sums, components
from jaxpt.problems._graph import Graph


class Edges(NamedTuple):
    """Each is (block, BLOCK). The padding has no coupling."""

    low: Array
    high: Array
    code: Array
    coupling: Array

    def clusters(
        self, spins: jax.Array, chance: tuple[str, Seeds, jax.Array] | None = None
    ) -> jax.Array:
        """Return the labels of the clusters. A spin of zero joins none.

        With a `chance` (rng, seeds, β), a satisfied edge is a bond with probability
        1 − exp(−2β|J|). Without one, every coupling is a bond.
        """

        def is_bond(cut: Cut) -> jax.Array:
            low, high, code, coupling = map(cut, self)
            product = stage(lambda: rows(spins, low) * rows(spins, high))
            if chance is None:
                return stage(lambda: (product != 0) & (coupling != 0)[:, None])
            rng, seeds, beta = chance
            return stage(
                lambda: (
                    uniform(random_bits(rng, seeds, code[:, None]))
                    > jnp.exp(-2 * beta * (coupling[:, None] * product))
                )
            )

        return components(self.low, self.high, is_bond, (spins.shape[0], spins.shape[1]))


class SwendsenWang(NamedTuple):
    """Each cluster takes a sign by its Boltzmann weight in the fields (PRL 58, 86, 1987)."""

    edges: Edges
    fields: tuple[tuple[Array, Array], ...]  # they are the sum of unit × whole numbers (site,)

    def __call__(
        self, kernel: Any, storage: jax.Array, beta: ByRung, draw: Draw
    ) -> tuple[jax.Array, Sizes]:
        rng, seeds = kernel.spec.rng, _own_seeds(kernel.spec.rng, draw.seeds, stream=2)
        spins, flat_beta = _spins(kernel, storage), beta.ravel()
        labels = self.edges.clusters(spins, (rng, seeds, flat_beta))
        aligned = [
            (unit, component_sums(labels, staged(jnp.multiply)(whole[:, None], spins)))
            for unit, whole in self.fields
        ]

        @staged
        def is_flipped() -> jax.Array:
            half_cost = flat_beta * sum(unit * sums.astype(jnp.float32) for unit, sums in aligned)
            chance = flip_probability("heatbath", half_cost) if aligned else 0.5
            return uniform(random_bits(rng, seeds, site_codes(labels))) < chance

        sizes = _probe(labels, None, seeds[0])
        return _flip(kernel, storage, is_flipped()), Sizes(*(x.reshape(beta.shape) for x in sizes))


class Houdayer(NamedTuple):
    """Flips clusters of the sites on which chains 2k and 2k + 1 differ (EPJ B 22, 479, 2001).

    That conserves the sum of their energies, and the set of clusters, so any choice among them
    that ignores the spins obeys detailed balance. Here each site is a seed with a small random
    probability, and every cluster that holds a seed is flipped.
    """

    edges: Edges
    has_fields: Array

    def __call__(
        self, kernel: Any, storage: jax.Array, beta: ByRung, draw: Draw
    ) -> tuple[jax.Array, Sizes]:
        return _flip_in_pairs(self, kernel, storage, None, draw)


class Jorg(Houdayer):
    """Cuts Houdayer's clusters by Swendsen and Wang's bonds (PTP Suppl. 157, 349, 2005)."""

    def __call__(
        self, kernel: Any, storage: jax.Array, beta: ByRung, draw: Draw
    ) -> tuple[jax.Array, Sizes]:
        # Within a cluster, an edge is satisfied in both replicas or in neither.
        return _flip_in_pairs(self, kernel, storage, stage(lambda: 2 * beta[::2]).ravel(), draw)


def cluster_move(name: str, graph: Graph, couplings: Array, fields: Array | None) -> Move:
    """Return the move, with leaves (instance, ...). Host code."""
    order = np.lexsort(graph.edges.T)

    def in_blocks(values: np.ndarray) -> np.ndarray:
        spare = -len(order) % BLOCK if len(order) else BLOCK
        blocks = np.pad(values, ((0, 0), (0, spare))).reshape(len(values), -1, BLOCK)
        return np.broadcast_to(blocks, (len(couplings), *blocks.shape[1:]))

    shared = *graph.edges[order].T, site_codes(graph.sites + order)
    own = in_blocks(np.asarray(couplings, np.float32)[:, order])
    edges = Edges._make([*(in_blocks(x[None].astype(np.uint32)) for x in shared), own])
    if name == "swendsen_wang":
        return SwendsenWang(edges, () if fields is None else _in_whole_numbers(fields))
    kind = Houdayer if name == "houdayer" else Jorg
    return kind(edges, np.full(len(couplings), fields is not None))


def _in_whole_numbers(fields: Array) -> tuple[tuple[Array, Array], ...]:
    """Split the fields into int32 parts that no sum overflows. Floats would add in any order."""
    parts, rest = [], np.asarray(fields, float)
    for _ in range(2):  # the second holds what the first has rounded off
        unit = 2.0 ** np.maximum(np.frexp(np.abs(rest).sum(1, keepdims=True))[1] - 30, -126)
        whole = np.rint(rest / unit)
        parts.append((unit.astype(np.float32), whole.astype(np.int32)))
        rest = rest - unit * whole
    return tuple(parts)


def _flip_in_pairs(
    move: Houdayer, kernel: Any, storage: jax.Array, beta: jax.Array | None, draw: Draw
) -> tuple[jax.Array, Sizes]:
    rng, sites, rungs = kernel.spec.rng, kernel.sites, kernel.spec.rungs
    seeds = _own_seeds(rng, (draw.seeds[0][::2], draw.seeds[1][::2]), 1 if beta is None else 3)
    both = _spins(kernel, storage).reshape(sites, -1, 2, rungs)
    first = stage(lambda: both[:, :, 0]).reshape(sites, -1)
    differs = stage(lambda: both[:, :, 0] != both[:, :, 1]).reshape(sites, -1)
    # Without fields, clusters of agreeing sites serve too. The rarer kind percolates less.
    differing = _count(differs)
    takes_agreeing = stage(lambda: (2 * differing > sites) & ~move.has_fields)
    spins = stage(lambda: jnp.where(differs != takes_agreeing, first, 0))
    labels = move.edges.clusters(spins, None if beta is None else (rng, seeds, beta))

    # Log-uniform between 1/2 and 1/(2 × sites), to reach clusters of every size.
    chance = stage(lambda: 0.5 * sites ** -uniform(seeds[0]))
    code = site_codes(np.arange(sites))[:, None]
    is_seed = stage(
        lambda: ((spins != 0) & (uniform(random_bits(rng, seeds, code)) < chance)).astype(jnp.int32)
    )
    held = component_sums(labels, is_seed).reshape(sites, -1, 1, rungs)
    flips = stage(lambda: jnp.broadcast_to(held > 0, both.shape)).reshape(sites, -1)
    eligible = jnp.where(takes_agreeing, sites - differing, differing)
    sizes = _probe(labels, (spins, eligible), seeds[1])
    by_run = stage(lambda: [jnp.repeat(x.reshape(-1, rungs), 2, 0) for x in sizes])
    return _flip(kernel, storage, flips), Sizes(*by_run)


def _own_seeds(rng: str, seeds: Seeds, stream: int) -> Seeds:
    """Return seeds (lane,) that no other kind of move draws on, so that moves compose."""
    seeds = jax.tree.map(jnp.ravel, stage(lambda: seeds))
    for _ in range(stream):
        seeds = staged(cluster_seeds)(rng, seeds)
    return seeds


@staged
def _spins(kernel: Any, storage: jax.Array) -> jax.Array:
    replicas = kernel.spec.chains * kernel.spec.rungs
    return rows(storage.reshape(-1, kernel.lanes), kernel.tables.slot)[:, :replicas]


def _flip(kernel: Any, storage: jax.Array, flips: jax.Array) -> jax.Array:
    padded = stage(lambda: jnp.pad(flips, ((1, 0), (0, kernel.lanes - flips.shape[1]))))
    by_slot = stage(lambda: rows(padded, kernel.tables.site.ravel() + 1)).ravel()
    return stage(lambda: jnp.where(by_slot, -storage, storage))


def _count(mask: jax.Array) -> jax.Array:
    return stage(lambda: mask.astype(jnp.int32)).sum(0, dtype=jnp.int32)


def _probe(
    labels: jax.Array, eligible: tuple[jax.Array, jax.Array] | None, bits: jax.Array
) -> Sizes:
    """Measure the cluster of one random site. `eligible` is the spins that count, and how many."""
    sites, lanes = labels.shape
    place = stage(lambda: bits % sites * lanes + np.arange(lanes, dtype=np.uint32))
    label = stage(lambda: rows(labels.ravel(), place))
    size = _count(labels == label).astype(jnp.float32)
    if eligible is None:
        return Sizes(jnp.ones_like(size), size, size / sites)
    counts = (rows(eligible[0].ravel(), place) != 0).astype(jnp.float32)
    return Sizes(counts, counts * size, counts * size / jnp.maximum(eligible[1], 1))
