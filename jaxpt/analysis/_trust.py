"""Signs that a run's records do not stand for its Boltzmann distributions."""

import numpy as np
import scipy
import xarray as xr

# Chance puts an estimate from 16 groups this many errors from the truth once in 40,000 times.
MOST_ERRORS = 6
_FALSE_ALARMS = 1e-4
_BLOCKS = 8
# Blocks that are merely correlated with their neighbours stay below this ratio of variances.
_LEAST_RATIO = 4


def is_uncounted(run: xr.Dataset) -> bool:
    """Whether the number of states is unknown, rather than 2 to the number of sites."""
    return run.attrs.get("problem_kind") == "model" or "constraints" in run.attrs


def has_thawed(run: xr.Dataset, mean: float, error: float, spread: float) -> bool:
    """Whether no part of the system is frozen on the hottest rung.

    The records cannot tell, as a frozen part leaves no trace in them. So the energy's `mean` and
    `spread`, reweighted to infinite temperature, are compared with the exact ones.
    """
    if "uniform_energy" in run:
        exact, width = run["uniform_energy"].item(), run["uniform_energy_spread"].item()
        rounding = 1e-5 * width + 4 * np.spacing(abs(exact))
        return abs(mean - exact) <= MOST_ERRORS * error + rounding and spread >= 0.7 * width
    hottest = run["temperature"].max().item()
    if "flip_acceptance" not in run:
        return np.isinf(hottest) or 0 < 1e6 * spread < hottest
    # A frozen spin costs at least half a flip in each sweep.
    rates = run["flip_acceptance"].where(run["temperature"] == hottest)
    free = 0.5 if run.attrs.get("update") == "heatbath" else 7 / 8
    sites, sweeps = run.attrs["sites"], run.attrs["sweeps"] * rates.count().item()
    noise = np.sqrt(sites * free * (1 - free) / sweeps)
    return sites * (free - rates.mean().item()) < max(0.25, 3 * noise)


def unsettled_rungs(trace: np.ndarray) -> np.ndarray:
    """Return where the runs of `trace` (run, record, rung) are stuck apart, or drift together.

    It is a two-way analysis of the variance of block means.
    """
    runs, _, rungs = trace.shape
    if runs < 2:
        return np.zeros(rungs, bool)
    means = np.stack([part.mean(1) for part in np.array_split(trace, _BLOCKS, axis=1)], axis=1)
    rounding = (1e-12 * abs(means).max((0, 1))) ** 2
    means -= means.mean((0, 1))
    by_run, by_block = means.mean(1, keepdims=True), means.mean(0, keepdims=True)
    freedom = (runs - 1) * (_BLOCKS - 1)
    noise = ((means - by_run - by_block) ** 2).sum((0, 1)) / freedom + rounding

    def stands_out(effect: np.ndarray, count: int) -> np.ndarray:
        limit = scipy.special.fdtri(count - 1, freedom, 1 - _FALSE_ALARMS / rungs)
        variance = (effect**2).mean((0, 1)) * runs * _BLOCKS / (count - 1)
        return variance > max(limit, _LEAST_RATIO) * noise

    return stands_out(by_run, runs) | stands_out(by_block, _BLOCKS)
