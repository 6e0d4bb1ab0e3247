"""Arithmetic on the 32 bit positions of uint32 words, all at once."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt.kernels._lanes import total
from jaxpt.kernels._native import stage, staged

BIT = np.arange(32, dtype=np.uint32)
# A nibble holds a count of 15 words, and a byte holds 17 of those counts.
_PER_NIBBLE, _PER_BYTE = 15, 17
COUNTED_ROWS = _PER_NIBBLE * _PER_BYTE


def binary_sum(words: Sequence[jax.Array]) -> list[jax.Array]:
    """Return the binary digits, lowest first, of how many `words` have each bit set."""
    digits, column = [], list(words)
    while column:
        carries = []
        while len(column) > 1:
            a, b = column.pop(), column.pop()
            c = column.pop() if column else jnp.uint32(0)
            column.append(a ^ b ^ c)
            carries.append((a & b) | (c & (a ^ b)))
        digits.append(column[0])
        column = carries
    return digits


def select(mask: jax.Array, taken: jax.Array, kept: jax.Array) -> jax.Array:
    return kept ^ (mask & (taken ^ kept))


def look_up(digits: Sequence[jax.Array], options: list[jax.Array]) -> jax.Array:
    """Return, bit by bit, the option whose number has these binary digits."""
    for digit in digits:
        paired = zip(options[::2], options[1::2], strict=False)
        unpaired = options[len(options) // 2 * 2 :]
        options = [select(digit, odd, even) for even, odd in paired] + unpaired
    return options[0]


def to_words(bits: Any) -> Any:
    """Pack booleans along their first axis."""
    shift = BIT[: len(bits)].reshape(-1, *[1] * (bits.ndim - 1))
    return (bits.astype(np.uint32) << shift).sum(0, dtype=np.uint32)


def to_spins(words: Any, bit: Any) -> Any:
    """Return −1 where that bit is set, else +1."""
    return 1 - 2 * ((words >> bit) & 1).astype(np.int8)


def count_bits(lists: Sequence[jax.Array], lanes: int) -> jax.Array:
    """Count the rows in which each bit is set, as a flat array (bit, list, lane).

    Each list is a flat array (row, lane), with a multiple of `COUNTED_ROWS` rows.
    """

    @staged
    def spread(words: jax.Array, ways: int, distance: int, mask: int) -> jax.Array:
        """Split each word into `ways` sets of wider counters, and sum over axis 1."""
        shift = (lax.iota(jnp.uint32, ways) * distance)[:, None, None]
        return total((words[:, k] >> shift) & np.uint32(mask) for k in range(words.shape[1]))

    by_list = [spread(words.reshape(1, _PER_NIBBLE, -1), 4, 1, 0x11111111) for words in lists]
    nibbles = stage(lambda: jnp.concatenate(by_list, axis=1))
    octets = spread(nibbles.reshape(4 * len(lists), _PER_BYTE, -1), 2, 4, 0x0F0F0F0F)
    counts = spread(octets.reshape(1, 1, -1), 4, 8, 0xFF)
    return counts.reshape(32 * len(lists), -1, lanes).sum(1, dtype=jnp.uint32).ravel()
