"""Accepting JAX keys, and deriving independent streams from them on the host."""

import numbers
import zlib
from typing import Any

import jax
import numpy as np

from jaxpt._checks import namespace, whole_number
from jaxpt._forks import refuse_if_forked


def key_words(key: Any) -> Any:
    """Return the two or four uint32 words of a key, for a function that will run JAX."""
    refuse_if_forked()
    return _words(key)


def _words(key: Any) -> Any:
    """Accept a new-style key of any generator, or an old-style `PRNGKey`."""
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape != ():
            raise ValueError(f"expected one key, not keys of shape {key.shape}; pass keys[0]")
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) == np.uint32 and key.shape:
        if key.shape not in ((1,), (2,), (4,)):
            raise TypeError(
                f"expected one key of 1, 2 or 4 words, not key data of shape {key.shape}; pass "
                "one key of a batch, or for another generator, jax.random.bits(key, (2,), 'uint32')"
            )
        return namespace(key).pad(key, (0, 1)) if key.shape == (1,) else key
    if isinstance(key, numbers.Integral):
        raise TypeError(f"expected a JAX key, not the integer {key}; pass jax.random.key({key})")
    raise TypeError(
        f"the first argument must be a JAX key, such as jax.random.key(0), not {type(key).__name__}"
    )


def derive(key: Any, *path: str | int) -> np.ndarray:
    """Return an old-style key that is independent for each `path`. Nothing is compiled."""
    steps = [zlib.crc32(step.encode()) if isinstance(step, str) else step for step in path]
    entropy = np.asarray(_words(key)).tolist()
    return np.random.SeedSequence(entropy, spawn_key=steps).generate_state(2)


def generator(key: Any, *path: str | int) -> np.random.Generator:
    """Return a float64 generator, whose draws do not depend on the device or on x64 mode."""
    return np.random.default_rng(derive(key, *path))


def seed_key(seed: Any) -> np.ndarray:
    """Return the key of a seed up to 2⁶⁴. Below 2³² it equals `jax.random.key(seed)`."""
    if (number := whole_number("seed", seed, minimum=0)) >= 2**64:
        raise ValueError(f"seed must be below 2**64, not {seed}")
    return np.array(divmod(number, 2**32), np.uint32)
