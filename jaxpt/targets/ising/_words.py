"""The layout of the kernels that keep 32 sites in a word. A set bit is a negative spin."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._checks import namespace
from jaxpt._types import Array, States, Storage
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._bits import site_codes
from jaxpt.kernels._bitslice import to_spins
from jaxpt.kernels._lanes import SpinKernel
from jaxpt.kernels._native import rows

WORD = 32


class Tables(NamedTuple):
    slot: Array  # (site,), with room for more than are in use
    code: Array  # (word, site in word)
    sites: np.int32  # how many are in use


def tables_for(sites: int, room: int | None, multiple: int = WORD) -> Tables:
    slot = np.arange(round_up(room or sites, multiple), dtype=np.int32)
    code = site_codes(np.where(slot < sites, slot, -1)).reshape(-1, WORD)
    return Tables(slot[: room or sites], code, np.int32(sites))


def bit_numbers() -> jax.Array:
    return lax.iota(jnp.uint32, WORD)


class WordKernel(SpinKernel):
    """Storage is (word, lane), and `tables.code` is (word, site in word)."""

    bytes_per_spin = 1 / 8

    @property
    def block_rows(self) -> int:
        return len(self.tables.code)

    def pack(self, spins: States) -> Storage:
        xp, negative = namespace(spins), self.to_lanes(spins) < 0
        spare = xp.zeros((self.lanes, self.tables.code.size - negative.shape[1]), bool)
        octets = xp.packbits(xp.concatenate([negative, spare], 1).ravel(), bitorder="little")
        return octets.view(np.uint32).reshape(self.lanes, -1).T.ravel()

    def read(self, storage: Storage, lane: Array) -> Array:
        slot = self.tables.slot
        words = self.read_rows(storage, slot >> 5, lane)
        return to_spins(words, (slot & 31).astype(np.uint32))

    def signs(self, storage: Storage) -> jax.Array:
        slot = self.tables.slot
        words = rows(storage.reshape(-1, self.lanes), slot >> 5)
        return ((words >> (slot & 31).astype(np.uint32)[:, None]) & 1).astype(jnp.int8)
