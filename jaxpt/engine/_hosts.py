"""Keeping the hosts of `jax.distributed` in step.

Every message has the same length and begins with its topic, so hosts that have gone different
ways get an error rather than one another's numbers.
"""

import contextlib
import hashlib
import re
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxpt._forks import refuse_if_forked

_MESSAGE_LENGTH = 32
_ADVICE = (
    "Every host must make the same calls in the same order. For a call of one host's own, "
    "use `with jax.default_device(jax.local_devices()[0]):`"
)


def default_device() -> jax.Device | str | None:
    return jax.default_device.value


def spans_hosts() -> bool:
    """Whether calls are shared with other hosts. Under a default device they are local."""
    refuse_if_forked()
    return default_device() is None and jax.process_count() > 1


def is_writer() -> bool:
    """Of the hosts that share a call, only the first writes files and shows progress."""
    return not spans_hosts() or jax.process_index() == 0


def agree(*values: float) -> list[float]:
    """Return the largest of each value over the hosts, so that all of them decide alike."""
    if not spans_hosts():
        return list(values)
    return _exchange(f"{len(values)} values", values).max(0).tolist()


def require_same(**settings: object) -> None:
    """Raise on every host unless all of them have these same settings."""
    if not spans_hosts():
        return
    hashes = _exchange(" ".join(settings), list(map(_hash, settings.values())))
    differs = hashes != hashes[0]
    if differs.any():
        host = differs.any(1).argmax()
        names = [name for name, flag in zip(settings, differs[host], strict=True) if flag]
        raise ValueError(f"hosts 0 and {host} differ in this call's {', '.join(names)}. {_ADVICE}")


@contextlib.contextmanager
def failing_together(action: str) -> Iterator[None]:
    """Wait for every host. An error on one is raised on all, so that none is left waiting."""
    try:
        yield
    except Exception:
        agree(jax.process_index())
        raise
    if (host := agree(-1)[0]) >= 0:
        raise OSError(f"host {host:.0f} could not {action}; its own error says why")


def _exchange(topic: str, values: Sequence[float]) -> np.ndarray:
    """Return every host's values, as (host, value)."""
    message = np.zeros(_MESSAGE_LENGTH)
    message[: 1 + len(values)] = _hash(topic), *values
    # As words, which JAX does not round to float32.
    messages = np.array(multihost_utils.process_allgather(message.view(np.uint32))).view(float)
    if (astray := messages[:, 0] != messages[0, 0]).any():
        raise ValueError(f"hosts 0 and {astray.argmax()} are making different calls. {_ADVICE}")
    return messages[:, 1 : 1 + len(values)]


def _hash(value: object) -> int:
    """Return 48 bits, which a float holds exactly."""
    if isinstance(value, np.ndarray):
        value = value.shape, hashlib.sha256(value.tobytes()).digest()
    text = re.sub(r" at 0x\w+", "", repr(value))  # a function has another address on each host
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6])
