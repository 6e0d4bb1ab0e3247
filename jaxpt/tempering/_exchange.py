"""Exchanges between neighbouring rungs.

Entry m of an array (chain, rung) stands for the pair (m, m + 1), so the last entry of a chain is
never attempted.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxpt._types import ByChain, ByRung, Scalar, Seeds, Tree
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._bits import PARITY_CODE, SWAP_CODE, random_bits, uniform
from jaxpt.kernels._native import loop, row, stage, staged


def _accepts(log_draw: jax.Array, beta_gap: jax.Array, energy_gap: jax.Array) -> jax.Array:
    """The exchange rule: accept with probability min(1, exp(Δβ ΔE))."""
    return log_draw <= beta_gap * energy_gap


def decide(
    swap: str,
    rng: str,
    energy: ByRung,
    beta: ByRung,
    seeds: Seeds,
    round_number: Scalar,
    is_due: Scalar,
) -> tuple[ByRung, ByRung]:
    """Return which pairs were attempted, and which accepted."""
    rung = lax.broadcasted_iota(jnp.uint32, energy.shape, 1)
    is_pair = (rung < energy.shape[1] - 1) & is_due
    gap, above = beta - _shifted(beta, 1), _shifted(energy, 1)
    log_draw = _log_draws(rng, (seeds[0].ravel(), seeds[1].ravel())).reshape(energy.shape)
    if swap == "sequential":
        return is_pair, _in_sequence(energy[:, 0], above, gap, log_draw, is_pair)
    parity = round_number
    if swap == "random":
        parity = random_bits(rng, (seeds[0][:, :1], seeds[1][:, :1]), PARITY_CODE) >> 31
    attempted = stage(lambda: is_pair & ((rung ^ parity) & 1 == 0))
    return attempted, stage(lambda: attempted & _accepts(log_draw, gap, energy - above))


def _in_sequence(
    coldest: ByChain, above: ByRung, gap: ByRung, log_draw: ByRung, attempted: ByRung
) -> ByRung:
    """Go from the cold end up. A replica that has just risen is offered the next rung too."""
    columns = above.T, gap.T, log_draw.T, attempted.T

    def offer(pair: Scalar, carry: tuple[ByChain, jax.Array]) -> tuple[ByChain, jax.Array]:
        rising, accepted = carry
        other, gap, log_draw, attempted = (row(column, pair) for column in columns)
        accept = attempted & _accepts(log_draw, gap, rising - other)
        accepted = lax.dynamic_update_index_in_dim(accepted, accept, pair, 0)
        return jnp.where(accept, rising, other), accepted

    return loop(0, above.shape[1], offer, (coldest, jnp.zeros(above.T.shape, bool)))[1].T


def take_values(mask: ByRung, source: ByRung, distance: int, kept: ByRung) -> ByRung:
    """`Kernel.take` for one number per replica."""
    return jnp.where(mask, _shifted(source, distance), kept)


def apply(swap: str, accepted: ByRung, replicas: Tree, kernel: Kernel | None = None) -> Tree:
    """Move the `replicas`: a kernel's storage, or else one number for each.

    A run of accepted pairs moves each upper replica down one rung and the lowest to its top.
    That long move is made in steps of 1, 2, 4, ... rungs, so no gather is needed.
    """
    if kernel is not None and swap != "sequential":
        return kernel.swap(accepted, _shifted(accepted, -1), replicas)
    take = take_values if kernel is None else kernel.take
    reach = accepted.shape[1] - 1 if swap == "sequential" else 1
    risen, mask, distance = replicas, _shifted(accepted, -1), 1
    while distance <= reach:
        risen = take(mask, risen, -distance, risen)
        mask &= _shifted(mask, -distance)
        distance *= 2
    return take(accepted, replicas, 1, risen)


@staged
def _log_draws(rng: str, seeds: Seeds) -> jax.Array:
    return jnp.log(uniform(random_bits(rng, seeds, SWAP_CODE)))


def _shifted(array: ByRung, distance: int) -> ByRung:
    """Return the entries `distance` rungs on. Those from beyond a chain's ends mean nothing."""
    flat, edge = array.ravel(), jnp.zeros(abs(distance), array.dtype)
    padded = stage(lambda: jnp.concatenate([edge, flat, edge]))
    return padded[len(edge) + distance :][: len(flat)].reshape(array.shape)
