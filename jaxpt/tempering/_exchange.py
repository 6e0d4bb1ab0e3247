"""Exchanges between neighbouring rungs.

Arrays have the shape (chain, rung). Entry m stands for the pair (m, m + 1), so the last
entry of a chain is never attempted.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpt.kernels._bits import PARITY_CODE, SWAP_CODE, Seeds, random_bits, uniform
from jaxpt.kernels._native import loop, row, stage

SWAPS = ("even_odd", "random", "sequential")

Take = Callable[[jax.Array, jax.Array, int, jax.Array], jax.Array]


def shifted(serial: bool, array: jax.Array, distance: int) -> jax.Array:
    """Return the entries `distance` rungs on. Those from beyond a chain's ends mean nothing."""
    flat, edge = array.ravel(), jnp.zeros(abs(distance), array.dtype)
    padded = stage(serial, lambda: jnp.concatenate([edge, flat, edge]))
    return padded[len(edge) + distance :][: len(flat)].reshape(array.shape)


def decide(
    swap: str,
    spec: Any,
    energy: jax.Array,
    beta: jax.Array,
    seeds: Seeds,
    round_number: jax.Array,
    is_due: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return which pairs were attempted, and which accepted."""
    rung = lax.broadcasted_iota(jnp.uint32, energy.shape, 1)
    attempted = (rung < spec.rungs - 1) & is_due
    gap = beta - shifted(spec.serial, beta, 1)
    above = shifted(spec.serial, energy, 1)
    flat_seeds = seeds[0].ravel(), seeds[1].ravel()
    threshold = stage(
        spec.serial, lambda: jnp.log(uniform(random_bits(spec.rng, flat_seeds, SWAP_CODE)))
    ).reshape(energy.shape)
    if swap == "sequential":
        return attempted, _in_sequence(energy[:, 0], above, gap, threshold, attempted)
    parity = round_number
    if swap == "random":
        parity = random_bits(spec.rng, (seeds[0][:, :1], seeds[1][:, :1]), PARITY_CODE) >> 31
    attempted = stage(spec.serial, lambda: attempted & ((rung ^ parity) & 1 == 0))
    return attempted, stage(spec.serial, lambda: attempted & (threshold <= gap * (energy - above)))


def _in_sequence(
    coldest: jax.Array, above: jax.Array, gap: jax.Array, threshold: jax.Array, attempted: jax.Array
) -> jax.Array:
    """Go from the cold end up. A replica that has just risen is offered the next rung too."""
    columns = above.T, gap.T, threshold.T, attempted.T

    def offer(pair: jax.Array, carry: Any) -> Any:
        rising, accepted = carry
        other, gap, threshold, attempted = (row(column, pair) for column in columns)
        accept = attempted & (threshold <= gap * (rising - other))
        accepted = lax.dynamic_update_index_in_dim(accepted, accept, pair, 0)
        return jnp.where(accept, rising, other), accepted

    return loop(0, above.shape[1], offer, (coldest, jnp.zeros(above.T.shape, bool)))[1].T


def apply(swap: str, serial: bool, accepted: jax.Array, array: jax.Array, take: Take) -> jax.Array:
    """Move the replicas in `array`, using `take(mask, source, distance, kept)`.

    A run of accepted pairs moves each upper replica down one rung and the lowest to its top.
    That long move is made in steps of 1, 2, 4, ... rungs, so no gather is needed.
    """
    reach = accepted.shape[1] - 1 if swap == "sequential" else 1
    risen, mask, distance = array, shifted(serial, accepted, -1), 1
    while distance <= reach:
        risen = take(mask, risen, -distance, risen)
        mask &= shifted(serial, mask, -distance)
        distance *= 2
    return take(accepted, array, 1, risen)
