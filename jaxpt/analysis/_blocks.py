"""Errors from groups of sweeps that are independent of each other, by the jackknife.

`Totals` is a dataset of sums over stretches of time, with the number of terms as `weight`, so that
merging stretches or runs is addition. Traces and the blocks of `measure=` both become one.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from jaxpt._options import exchanges_clusters
from jaxpt.analysis._traces import recorded

Totals: TypeAlias = xr.Dataset
Estimator: TypeAlias = Callable[[xr.Dataset], Mapping[str, xr.DataArray]]

# An error from fewer groups is itself so uncertain that it misleads.
GROUPS, FEWEST_GROUPS = 16, 8

_FROM_TRACES = {
    "q2": ("overlap", 2),
    "q4": ("overlap", 4),
    "abs_m": ("magnetisation", 1),
    "m2": ("magnetisation", 2),
    "m4": ("magnetisation", 4),
}


def is_measured(run: xr.Dataset, name: str) -> bool:
    if not isinstance(run, xr.Dataset):
        raise TypeError(f"expected a result of sample, not {type(run).__name__}")
    return f"{name}_by_block" in run


def in_blocks(run: xr.Dataset, names: Sequence[str]) -> Totals:
    """Return the totals (run, block) of these observables, measured or else recorded."""
    if all(is_measured(run, name) for name in names):
        means = {name: run[f"{name}_by_block"] for name in names}
        return _totals(means, run["block_sweeps"] // run.attrs["thin"])
    means = {}
    for name in names:
        trace, power = _FROM_TRACES[name]
        means[name] = abs(recorded(run, trace)) ** power
    return of_records(means)


def energy_in_blocks(run: xr.Dataset) -> tuple[Totals, xr.DataArray]:
    """Return the totals of the `energy` and its `square` about a centre, and that centre.

    It is the mean of all runs, so an offset costs no digits. Without measurements or records, each
    run is one block. At infinite temperature only records give the `square`; else it is NaN.
    """
    if is_measured(run, "mean_energy"):
        energy, weight = run["mean_energy_by_block"], run["block_sweeps"]
        spread = run["heat_capacity_by_block"] * run["temperature"] ** 2
    elif "energy" in run:
        energy = _as_blocks(recorded(run, "energy"))
        weight, spread = energy.notnull(), xr.DataArray(0.0)
    elif "heat_capacity" in run:
        energy = run["mean_energy"].expand_dims("block")
        weight = run.get("measured_sweeps", xr.DataArray(1))
        spread = run["heat_capacity"] * run["temperature"] ** 2
    else:
        raise ValueError("this dataset has no energies; pass a result of sample")
    over = [dim for dim in ("run", "block") if dim in energy.dims]
    lowest = energy.min(over)
    centre = lowest + (energy - lowest).weighted(xr.ones_like(energy) * weight).mean(over)
    deviation = energy - centre
    return _totals({"energy": deviation, "square": spread + deviation**2}, weight), centre


def of_records(traces: Mapping[str, xr.DataArray]) -> Totals:
    means = {name: _as_blocks(trace) for name, trace in traces.items()}
    return _totals(means, next(iter(means.values())).notnull())


def merged(totals: Totals, blocks: int) -> Totals:
    """Join neighbouring blocks, so that there are at most this many."""
    size = totals.sizes["block"]
    starts = np.arange(min(blocks, size)) * size // min(blocks, size)
    return xr.apply_ufunc(
        lambda values: np.add.reduceat(values, starts, axis=-1),
        totals,
        input_core_dims=[["block"]],
        output_core_dims=[["block"]],
        exclude_dims={"block"},
    )


def independent(run: xr.Dataset, totals: Totals, paired: bool = False) -> Totals:
    """Join runs 2k and 2k + 1, if they share their overlaps or their cluster moves."""
    if not paired and not exchanges_clusters(run.attrs):
        return totals
    pair = totals["run"].values // 2
    first = np.unique(pair, return_index=True)[1]
    last = len(pair) - 1 - np.unique(pair[::-1], return_index=True)[1]
    unlabelled = totals.drop_vars("run", errors="ignore")
    return unlabelled.isel(run=first) + unlabelled.isel(run=last)


def blocks_per_run(runs: int) -> int:
    return -(-GROUPS // runs)


def in_groups(totals: Totals) -> Totals:
    """Make each independent run a `group`, or several if the runs are few."""
    blocks = merged(totals, blocks_per_run(totals.sizes["run"])).drop_vars("run", errors="ignore")
    return blocks.stack(group=("run", "block"), create_index=False)


def means_of(totals: Totals, *dims: str) -> xr.Dataset:
    summed = totals.sum(dims, skipna=False) if dims else totals
    return summed.drop_vars("weight") / summed["weight"].where(summed["weight"] > 0)


def jackknife(estimate: Estimator, totals: Totals, dim: str = "group") -> xr.Dataset:
    """Return each estimate from the means over `dim`, and its `_error`."""
    whole = totals.sum(dim, skipna=False)
    with np.errstate(invalid="ignore", divide="ignore"):
        values, left_out = estimate(means_of(whole)), estimate(means_of(whole - totals))
    variables: dict[str, xr.DataArray] = {}
    for name, value in values.items():
        spread = left_out[name].std(dim, skipna=False)
        variables |= {name: value, f"{name}_error": spread * np.sqrt(totals.sizes[dim] - 1)}
    return xr.Dataset(variables)


def _as_blocks(trace: xr.DataArray) -> xr.DataArray:
    return trace.drop_vars("sweep", errors="ignore").rename(sweep="block")


def _totals(means: Mapping[str, xr.DataArray], weight: xr.DataArray) -> Totals:
    first = next(iter(means.values()))
    if first.sizes["block"] == 0:
        raise ValueError("this run measured nothing; sample for more sweeps than thin")
    counts = xr.ones_like(first, float) * weight
    sums = {name: (mean * counts).where(counts > 0, 0.0) for name, mean in means.items()}
    totals = xr.Dataset(sums | {"weight": counts}).drop_vars(
        ["block", "block_sweeps"], errors="ignore"
    )
    return totals.expand_dims([dim for dim in ("run", "rung") if dim not in totals.dims])
