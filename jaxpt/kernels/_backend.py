"""The facts about a CPU core or an accelerator by which work is laid out."""

import dataclasses
import math

import jax
import numpy as np

# A tile is padded to this many replicas on any device.
FEWEST_BUSY_LANES = 32


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


@dataclasses.dataclass(frozen=True)
class Backend:
    # A tile is one function on one core (see `_native`): its loops are cheap, but it cannot call
    # a library. Otherwise all tiles advance at once, in as few operations as can be.
    is_native: bool
    # The spins that keep one worker busy, and the most replicas to use for that.
    busy_spins: int = 0
    most_busy_lanes: int = FEWEST_BUSY_LANES
    # A loop or a branch that depends on data has to wait for the host.
    asks_host: bool = False
    # How many spins a sparse block should hold, to repay the dispatch of its operations.
    block_spins: int = 0

    @property
    def has_cheap_loops(self) -> bool:
        return self.is_native and not self.block_spins

    def busy_lanes(self, sites: int) -> int:
        """Return the replicas that keep one worker busy, as a power of two."""
        wanted = max(self.busy_spins // max(sites, 1), FEWEST_BUSY_LANES)
        return min(2 ** (wanted.bit_length() - 1), self.most_busy_lanes)

    def block_rows(self, group: np.ndarray, narrow: int) -> int:
        """Return how many sites of one `group` to update at once."""
        if self.has_cheap_loops:
            return narrow
        # As wide as can be without doubling the number of slots.
        sizes = np.bincount(group, minlength=1)
        fitting = (n for n in 2 ** np.arange(12, 2, -1) if (-sizes % n).sum() <= len(group))
        return int(next(fitting, 4))

    def steps(self, small_steps: int) -> int:
        """Return into how many steps to cut a piece of work that could be done in one."""
        return small_steps if self.has_cheap_loops else 1

    def widest_tile(self, cached_lanes: int) -> float:
        """Return the most replicas for a tile, given how many suit a core's cache."""
        return cached_lanes if self.is_native else math.inf


CPU = Backend(is_native=True)
# A CPU within the user's own program, which may dispatch each stage on its own.
USERS_CPU = Backend(is_native=True, block_spins=2**15)
# With this many spins, a large GPU should spend about as long on a sweep's work as on its launches.
ACCELERATOR = Backend(is_native=False, busy_spins=2**22, most_busy_lanes=2**13, asks_host=True)


def backend_for(platform: str) -> Backend:
    return CPU if platform == "cpu" else ACCELERATOR


def users_backend() -> Backend:
    """Return the backend for code that the user compiles, on JAX's default device."""
    device = jax.default_device.value or jax.default_backend()
    return USERS_CPU if getattr(device, "platform", device) == "cpu" else ACCELERATOR
