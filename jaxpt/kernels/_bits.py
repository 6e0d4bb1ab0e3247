"""Random bits: Threefry once per replica and sweep, then a cheap mixer per flip.

Threefry is a permutation of (sweep, replica), so no two sweeps of any replicas share a
64-bit seed. A draw mixes that seed with a scrambled code for the site. Scrambling means
that no stream is a shifted copy of another, as it could be with a plain counter.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p

from jaxpt._types import Seeds
from jaxpt.kernels._native import is_staged

_FIRST, _SECOND = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)


def site_codes(sites: Any) -> Any:
    """Return a distinct scrambled word for each site number; it is zero for −1 alone."""
    x = (sites + 1).astype(np.uint32)
    x = (x ^ (x >> 16)) * _FIRST
    x = (x ^ (x >> 15)) * _SECOND
    return x ^ (x >> 15)


# Codes for the draws that belong to no site.
SWAP_CODE, PARITY_CODE, *_CLUSTER_CODES = site_codes(np.array([-2, -3, -4, -5]))


def _threefry(*words: jax.Array) -> Seeds:
    # JAX's CPU rule fails under vmap unless all four are batched alike. The compiler drops this.
    zero = (words[0] ^ words[1] ^ words[2] ^ words[3]) & 0
    return threefry2x32_p.bind(*(word | zero for word in words))


def _unrolled(*words: jax.Array) -> Seeds:
    """The same bits without JAX's loop, which takes a fifth of a tiny problem's sweep."""
    keys = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    x, y = words[2] + keys[0], words[3] + keys[1]
    for turn in range(1, 6):
        for shift in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            x += y
            y = x ^ (y << shift | y >> (32 - shift))
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + np.uint32(turn)
    return x, y


def sweep_seeds(key: jax.Array, sweep: jax.Array, replica_ids: jax.Array) -> Seeds:
    """Return each replica's seed for one sweep, from two key words."""
    words = jnp.broadcast_arrays(key[0], key[1], sweep, replica_ids)
    first, second = (_unrolled if is_staged() else _threefry)(*(word.ravel() for word in words))
    return first.reshape(replica_ids.shape), second.reshape(replica_ids.shape)


def random_bits(rng: str, seeds: Seeds, code: Any) -> jax.Array:
    first, second = seeds
    if rng == "threefry":
        return _threefry(*jnp.broadcast_arrays(first, second, code, jnp.uint32(0)))[0]
    x = (first ^ code) * _FIRST
    x = ((x ^ (x >> 16)) + second) * _SECOND
    return x ^ (x >> 16)


def cluster_seeds(rng: str, seeds: Seeds) -> Seeds:
    """Return seeds for a second draw per site within one sweep."""
    return random_bits(rng, seeds, _CLUSTER_CODES[0]), random_bits(rng, seeds, _CLUSTER_CODES[1])


def uniform(bits: jax.Array) -> jax.Array:
    """Return numbers in (0, 1]. Small ones keep 31 bits, so rare events have the right odds."""
    return ((bits >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
