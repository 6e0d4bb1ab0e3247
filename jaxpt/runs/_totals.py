"""The 64-bit totals of a run, kept on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpt._types import ChainStates
from jaxpt.moves import Sizes
from jaxpt.tempering._tally import Best, Sums


class Statistics(NamedTuple):
    """Over the measured sweeps, by (chain, rung). Energies are in the kernel's units."""

    sweeps: np.ndarray  # (chain, 1)
    mean: np.ndarray
    squares: np.ndarray  # summed squared deviations from the mean
    flips: np.ndarray
    attempted: np.ndarray
    accepted: np.ndarray
    up: np.ndarray
    down: np.ndarray
    arrived: np.ndarray
    clusters: Sizes | None = None

    @classmethod
    def empty(cls, chains: int, rungs: int, moves: bool = False) -> "Statistics":
        sums, counts = np.zeros((chains, rungs)), np.zeros((chains, rungs), np.int64)
        clusters = Sizes._make([sums] * 3) if moves else None
        return cls._make([counts[:, :1], *[sums] * 3, *[counts] * 5, clusters])

    @np.errstate(invalid="ignore")  # at T = ∞ a model's energy may be infinite
    def add(self, sums: Sums, sweeps: int) -> "Statistics":
        """Merge a segment, by Chan's formula for the variance."""
        origin, energy, energy_squared, flips, *counted = (np.asarray(x, float) for x in sums[:-1])
        count = self.sweeps + sweeps
        shift = origin + energy / sweeps - self.mean
        squares = np.maximum(energy_squared - energy**2 / sweeps, 0)
        counts = zip(self[4:-1], counted, strict=True)
        return Statistics(
            count,
            np.where(self.mean == np.inf, np.inf, self.mean + shift * (sweeps / count)),
            self.squares + squares + shift**2 * (self.sweeps / count * sweeps),
            self.flips + flips,
            *(old + new.astype(np.int64) for old, new in counts),
        )._replace(clusters=jax.tree.map(np.add, self.clusters, sums.clusters))


class Found(NamedTuple):
    """The best state of each chain."""

    sweep: np.ndarray  # (chain,)
    state: ChainStates

    def add(self, best: Best, segment_start: int) -> "Found":
        offset = np.asarray(best.offset, np.int64)
        newer = Found(segment_start + offset, best.state)
        return where(offset > 0, newer, self)


def where(chains: np.ndarray, taken: Any, kept: Any) -> Any:
    """Return a named tuple like `kept`, with these chains' rows from `taken`."""
    if chains.all() or not chains.any():
        return taken if chains.all() else kept
    return jax.tree.map(
        lambda a, b: np.where(chains.reshape(-1, *[1] * (a.ndim - 1)), a, b), taken, kept
    )


def heat_capacity(variance: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """It is zero at T = ∞, even if the variance is not finite."""
    return (np.sqrt(np.where(beta == 0, 0, variance)) * beta) ** 2


def ratio(numerator: Any, denominator: Any) -> np.ndarray:
    """Divide, with NaN where nothing was counted."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
