"""Connected components of one graph under many choices of bonds, one for each lane.

A site's label is the lowest site of its component, so both methods here give the same labels.
Both keep a forest, in which no site's parent is higher than the site itself.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Array, Tree
from jaxpt.kernels._native import is_staged, loop, part, row, rows, set_part, stage
from jaxpt.kernels._wide import stored

BLOCK = 32  # edges: one for each bit of a word
# An accelerator does so many rounds before it asks the host whether to go on.
_ROUNDS = 3

# Takes some edges (edge,) from an array (block, BLOCK).
Cut = Callable[[Array], jax.Array]
# Says which of those edges are bonds, as (edge, lane).
IsBond = Callable[[Cut], jax.Array]


def components(low: Array, high: Array, is_bond: IsBond, shape: tuple[int, int]) -> jax.Array:
    """Return labels (site, lane). It is fastest if the edges are sorted by their `high` ends."""
    dtype = jnp.uint16 if shape[0] < 2**16 else jnp.uint32
    alone = stage(lambda: lax.broadcasted_iota(dtype, shape, 0))
    if is_staged():
        return _in_one_pass(low, high, is_bond, alone)
    return in_rounds(jnp.ravel(low), jnp.ravel(high), is_bond(jnp.ravel), alone)[0]


def component_sums(labels: jax.Array, values: jax.Array) -> jax.Array:
    """Give each site the sum of its component's whole `values`, which no order can change."""
    lanes = labels.shape[1]
    lane = lax.broadcasted_iota(jnp.uint32, labels.shape, 1)
    if not is_staged():
        return jnp.zeros_like(values).at[labels, lane].add(values)[labels, lane]
    root = stage(lambda: labels.astype(jnp.uint32) * lanes + lane).ravel()
    flat = stage(lambda: jnp.pad(values.ravel(), (0, -len(labels) % BLOCK * lanes)))

    def add_block(block: jax.Array, sums: jax.Array) -> jax.Array:
        def add(site: jax.Array, lane: jax.Array, sums: jax.Array) -> jax.Array:
            index = (block.astype(jnp.uint32) * BLOCK + site) * lanes + lane
            place = row(root, index)
            return set_part(sums, place, _read(sums, place) + row(flat, index))

        own = stage(lambda: part(flat, block, BLOCK * lanes)).reshape(BLOCK, lanes)
        return _one_by_one(lambda: own != 0, add, sums)

    sums = loop(0, len(flat) // (BLOCK * lanes), add_block, jnp.zeros(len(root), values.dtype))
    return stage(lambda: rows(sums, root)).reshape(labels.shape)


def in_rounds(
    low: jax.Array, high: jax.Array, bonds: jax.Array, parent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Hook roots and halve paths, all at once. Also return the rounds, which are O(log sites).

    This is algorithm R of Liu and Tarjan, "Simple concurrent labeling algorithms for connected
    components" (2019).
    """
    lane, parent = np.arange(parent.shape[1], dtype=np.uint32), parent.astype(jnp.uint32)

    def above(parent: jax.Array, sites: jax.Array) -> jax.Array:
        return parent.at[sites, lane].get(mode="promise_in_bounds")

    def one_round(old: jax.Array) -> jax.Array:
        ends = rows(old, low), rows(old, high)
        lower, upper = jnp.minimum(*ends), jnp.maximum(*ends)
        hooks = bonds & (lower != upper) & (above(old, upper) == upper)
        new = old.at[jnp.where(hooks, upper, len(old)), lane].min(lower, mode="drop")
        return above(new, new)

    def some_rounds(carry: Tree) -> Tree:
        new = carry[0]
        for _ in range(_ROUNDS):
            old, new = new, stored(one_round(new))
        return new, carry[1] + _ROUNDS, (new != old).any()

    return lax.while_loop(lambda carry: carry[2], some_rounds, (parent, jnp.int32(0), True))[:2]


def _in_one_pass(low: Array, high: Array, is_bond: IsBond, alone: jax.Array) -> jax.Array:
    """Hoshen and Kopelman's method, for a CPU.

    In all lanes at once, a site takes the parent of its first bonded neighbour. That settles
    most bonds. The rest join two trees, and are done one by one.
    """
    sites, lanes = alone.shape

    def add_block(block: jax.Array, parent: jax.Array) -> jax.Array:
        def cut(array: Array) -> jax.Array:
            return stage(lambda: row(jnp.asarray(array), block))

        bonds, lows, highs = is_bond(cut), cut(low), cut(high)
        # Masks, since a choice would become a branch that no processor can predict.
        barred = stage(lambda: bonds.astype(alone.dtype) - 1).ravel()

        def adopt(edge: jax.Array, parent: jax.Array) -> jax.Array:
            site, neighbour = _read(highs, edge), _read(lows, edge)

            def adopted() -> jax.Array:
                own, other = part(parent, site, lanes), part(parent, neighbour, lanes)
                has_parent = -(own != site.astype(own.dtype)).astype(own.dtype)
                return jnp.minimum(own, other | part(barred, edge, lanes) | has_parent)

            return set_part(parent, site, stage(adopted))

        def join(edge: jax.Array, lane: jax.Array, parent: jax.Array) -> jax.Array:
            ends = (_read(parent, row(x, edge) * lanes + lane) for x in (lows, highs))
            return _join(parent, lanes, lane, *ends)

        parent = loop(0, BLOCK, adopt, parent)
        above = functools.partial(rows, parent.reshape(sites, lanes))
        return _one_by_one(lambda: bonds & (above(lows) != above(highs)), join, parent)

    def flatten(site: jax.Array, parent: jax.Array) -> jax.Array:
        def roots() -> jax.Array:
            own = part(parent, site, lanes).astype(jnp.uint32)
            return rows(parent, own * lanes + lax.iota(jnp.uint32, lanes))

        return set_part(parent, site, stage(roots))

    parent = loop(0, len(low), add_block, alone.ravel())
    return loop(0, sites, flatten, parent).reshape(sites, lanes)


def _one_by_one(mask: Callable[[], jax.Array], body: Callable[..., Tree], carry: Tree) -> Tree:
    """Apply `body(row, lane, carry)` wherever `mask()`, which is (BLOCK, lane), holds."""
    bit = np.arange(BLOCK, dtype=np.uint32)[:, None]
    bits = stage(lambda: mask().astype(jnp.uint32) << bit)
    words = stage(lambda: bits.sum(0, dtype=jnp.uint32))

    def in_lane(lane: jax.Array, carry: Tree) -> Tree:
        def lowest_bit(state: Tree) -> Tree:
            word, carry = state
            place = lax.population_count(~word & (word - 1))
            return word & (word - 1), body(place, lane.astype(jnp.uint32), carry)

        return lax.while_loop(lambda state: state[0] != 0, lowest_bit, (row(words, lane), carry))[1]

    return loop(0, len(words), in_lane, carry)


def _join(
    parent: jax.Array, lanes: int, lane: jax.Array, first: jax.Array, second: jax.Array
) -> jax.Array:
    """Climb from two sites until they meet, and hang each site passed under the lower path."""

    def climb(carry: Tree) -> Tree:
        first, second, parent = carry
        lower, upper = jnp.minimum(first, second), jnp.maximum(first, second)
        place = upper.astype(jnp.uint32) * lanes + lane
        above = _read(parent, place)
        parent = set_part(parent, place, jnp.minimum(above, lower))
        return jnp.where(above == upper, lower, above), lower, parent

    return lax.while_loop(lambda carry: carry[0] != carry[1], climb, (first, second, parent))[2]


def _read(flat: jax.Array, index: jax.Array) -> jax.Array:
    """Read once. Were each user to read again, XLA would copy the array before a write."""
    return stage(lambda: row(flat, index))
