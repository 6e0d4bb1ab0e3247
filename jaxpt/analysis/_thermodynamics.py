"""Averages at any temperature, from the records of all rungs together."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import finite_array
from jaxpt.analysis._blocks import FEWEST_GROUPS, GROUPS, blocks_per_run
from jaxpt.analysis._density import DensityOfStates, Unanchored, level_weights, warn_unanchored
from jaxpt.analysis._reweighting import count_levels, first_guess, log_density
from jaxpt.analysis._traces import independent_runs, recorded
from jaxpt.storage._meanings import describe

# Reweighting from fewer effective samples than this is not to be trusted.
_ENOUGH_SAMPLES = 50
# Two rungs have a gap between them if fewer of their records than this could have exchanged,
# within these limits on the rate.
_ENOUGH_SWAPS, _SWAP_RATES = 10, (0.002, 0.1)


class _Estimate(NamedTuple):
    density: DensityOfStates
    counts: np.ndarray  # (level,)
    observable: np.ndarray  # (level,): its mean at that energy


class _Fit(NamedTuple):
    whole: _Estimate
    left_out: list[_Estimate]  # each without one group
    gaps: np.ndarray  # (gap, 2): the temperatures on either side
    is_anchored: bool  # the hot end counts all states

    def table(self, name: str, value: Callable[[_Estimate], ArrayLike]) -> dict[str, np.ndarray]:
        spread = np.std([np.asarray(value(one)) for one in self.left_out], axis=0)
        error = spread * np.sqrt(len(self.left_out) - 1)
        return {name: np.asarray(value(self.whole)), f"{name}_error": error}

    def support(self, temperatures: np.ndarray) -> dict[str, np.ndarray]:
        count = _effective_samples(self.whole, temperatures)
        in_gap = (self.gaps[:, :1] < temperatures) & (temperatures < self.gaps[:, 1:])
        is_reliable = (count >= _ENOUGH_SAMPLES) & ~in_gap.any(0)
        return {"effective_samples": count, "is_reliable": is_reliable}


def density_of_states(run: xr.Dataset) -> DensityOfStates:
    """Reweight a run of one instance, made with `record="energy"`, by MBAR.

    The density is scaled to hold 2^N states. That needs a ladder of overlapping rungs, up to one
    that overlaps with infinite temperature; else `log_z` and `entropy` are NaN, with a warning.

    Args:
        run: A result of `sample`. Of a batch, select one instance first.
    """
    if "instance" in recorded(run, "energy").dims:
        raise ValueError("density_of_states takes one instance; pass run.isel(instance=i)")
    fit = _fit(run, jackknife=False)
    density = fit.whole.density
    return density if fit.is_anchored and not len(fit.gaps) else Unanchored(*density)


def thermodynamics(run: xr.Dataset, temperatures: ArrayLike | None = None) -> xr.Dataset:
    """Return `log_z`, `mean_energy`, `heat_capacity` and `entropy` at any temperatures.

    Args:
        run: A result of `sample` with `record="energy"`, for one instance or a batch.
        temperatures: Where to evaluate. The default is 100 steps over the ladder's range.

    Returns:
        Each quantity with its `_error`, by the jackknife over runs and blocks of them; the
        `swap_acceptance` predicted for each temperature and the next; `effective_samples`; and
        `is_reliable`, which is False where those are few, or within a gap of the ladder.
        `log_z` and `entropy` are NaN unless overlapping rungs lead up to infinite temperature.
    """

    def tabulate(single: xr.Dataset, grid: np.ndarray) -> dict[str, np.ndarray]:
        fit = _fit(single)
        is_known = fit.is_anchored & (grid >= fit.gaps.max(initial=0))
        known = np.where(is_known, 1.0, np.nan)
        swaps = fit.whole.density.swap_acceptance(grid[:-1], grid[1:])
        return {
            **fit.table("log_z", lambda one: known * one.density.log_z(grid)),
            **fit.table("mean_energy", lambda one: one.density.mean_energy(grid)),
            **fit.table("heat_capacity", lambda one: one.density.heat_capacity(grid)),
            **fit.table("entropy", lambda one: known * one.density.entropy(grid)),
            "swap_acceptance": np.append(swaps, np.nan),
            **fit.support(grid),
        }

    result = _by_temperature(run, temperatures, tabulate)
    if result["log_z"].isnull().any() and not _is_uncounted(run):
        warn_unanchored()
    return result


def reweight(
    run: xr.Dataset, observable: str | xr.DataArray, temperatures: ArrayLike | None = None
) -> xr.Dataset:
    """Return the thermal `average` of a recorded observable at any temperatures, by MBAR.

    Args:
        run: A result of `sample` that recorded "energy" too, for one instance or a batch.
        observable: The name of a trace, or numbers made from traces, such as `run.overlap**2`.
            One that runs 2k and 2k + 1 share is reweighted by the energies of both.
        temperatures: As in `thermodynamics`.

    Returns:
        `average` and `average_error`, with `effective_samples` and `is_reliable`.
    """
    energy = recorded(run, "energy")
    values = recorded(run, observable) if isinstance(observable, str) else observable
    if not isinstance(values, xr.DataArray) or dict(values.sizes) != dict(energy.sizes):
        found = dict(values.sizes) if isinstance(values, xr.DataArray) else type(values).__name__
        raise ValueError(
            f"observable must be a DataArray with one number for each recorded energy, "
            f"{dict(energy.sizes)}, not {found}"
        )
    xr.align(energy, values, join="exact")

    def tabulate(single: xr.Dataset, grid: np.ndarray) -> dict[str, np.ndarray]:
        fit = _fit(single, "observable")
        table = fit.table(
            "average", lambda one: level_weights(one.density, grid)[0] @ one.observable
        )
        return table | fit.support(grid)

    def by_pair(trace: xr.DataArray, member: int) -> xr.DataArray:
        return trace.isel(run=slice(member, None, 2)).drop_vars("run", errors="ignore")

    is_paired = "run" in values.dims and by_pair(values, 0).equals(by_pair(values, 1))
    if is_paired:
        values, energy = by_pair(values, 0), by_pair(energy, 0) + by_pair(energy, 1)
    elif values.name == "overlap":
        raise ValueError("an overlap is reweighted by both of its runs, so select whole pairs")
    attrs = {n: x for n, x in run.attrs.items() if not (is_paired and n == "cluster_every")}
    records = xr.Dataset({"energy": energy, "observable": values}, attrs=attrs)
    return _by_temperature(records, temperatures, tabulate)


def _by_temperature(
    run: xr.Dataset,
    temperatures: ArrayLike | None,
    tabulate: Callable[[xr.Dataset, np.ndarray], dict[str, np.ndarray]],
) -> xr.Dataset:
    batched = "instance" in recorded(run, "energy").dims
    if temperatures is None:
        ends = run["temperature"].min().item(), run["temperature"].max().item()
        temperatures = np.unique(np.geomspace(*ends, 100))
    grid = np.atleast_1d(finite_array("temperatures", temperatures))
    if grid.ndim != 1:
        raise ValueError(f"temperatures has shape {grid.shape}; give a flat list")
    singles = [run.isel(instance=i) for i in range(run.sizes["instance"])] if batched else [run]
    parts = [
        xr.Dataset({name: ("temperature", x) for name, x in tabulate(single, grid).items()})
        for single in singles
    ]
    result = xr.concat(parts, run["instance"]) if batched else parts[0]
    result = result.assign_coords(temperature=grid)
    if (few := result["effective_samples"] < _ENOUGH_SAMPLES).any():
        where = result["temperature"].where(few).median().item()
        warnings.warn(
            f"few samples bear on some temperatures, such as {where:.4g}, so the values there "
            "are unreliable; stay within the ladder, or record more sweeps",
            stacklevel=3,
        )
    return describe(result)


def _effective_samples(estimate: _Estimate, temperature: np.ndarray | float) -> np.ndarray:
    weights = np.asarray(level_weights(estimate.density, temperature)[0])
    return 1 / (weights**2 / estimate.counts).sum(-1)


def _is_uncounted(run: xr.Dataset) -> bool:
    """Whether the number of states is unknown, rather than 2 to the number of sites."""
    return run.attrs.get("problem_kind") == "model" or "constraints" in run.attrs


def _in_sequence(run: xr.Dataset, name: str) -> tuple[np.ndarray, int]:
    """Return a trace as (record, rung), one independent run after another, and their number."""
    trace = independent_runs(run, name).transpose("run", "sweep", "rung").values
    runs, records, rungs = trace.shape
    if np.isnan(trace).any():
        cause = (
            "some runs stopped at their target" if name == "energy" else "the observable has NaN"
        )
        raise ValueError(f"{cause}; reweighting needs whole runs")
    if records < FEWEST_GROUPS:
        raise ValueError(f"reweighting needs at least {FEWEST_GROUPS} records, not {records}")
    together = 2 if "cluster_every" in run.attrs and runs % 2 == 0 else 1
    interleaved = trace.reshape(-1, together, records, rungs).swapaxes(1, 2)
    return interleaved.reshape(-1, rungs), runs // together


def _fit(run: xr.Dataset, observable: str | None = None, jackknife: bool = True) -> _Fit:
    energy, runs = _in_sequence(run, "energy")
    groups = min(GROUPS if runs > GROUPS else runs * blocks_per_run(runs), len(energy))
    values = None if observable is None else _in_sequence(run, observable)[0].astype(float)
    levels, counts, samples, observed = count_levels(energy, groups, values)
    ladder, excess = np.atleast_1d(run["temperature"]), levels - levels[0]
    log_z = first_guess(1 / ladder, energy.mean(0) - levels[0])
    estimates = []
    for kept in [np.ones(groups, bool), *(~np.eye(groups, dtype=bool) if jackknife else ())]:
        count = counts[kept].sum(0)
        density, log_z = log_density(excess, count, samples[kept].sum(0), 1 / ladder, log_z)
        density = density - np.logaddexp.reduce(density) + run.attrs["sites"] * np.log(2)
        mean = observed[kept].sum(0) / np.maximum(count, 1)
        estimates.append(_Estimate(DensityOfStates(levels, density), count, mean))
    whole = estimates[0]
    swaps = whole.density.swap_acceptance(ladder[:-1], ladder[1:])
    gaps = np.flatnonzero(swaps < np.clip(_ENOUGH_SWAPS / len(energy), *_SWAP_RATES))
    if len(gaps):
        warnings.warn(
            f"the energies of rung {gaps[0]} and the next hardly overlap, so reweighting "
            "across them is unreliable; add rungs there",
            stacklevel=3,
        )
    is_hot = _effective_samples(whole, np.inf) >= max(_ENOUGH_SAMPLES, 0.01 * len(energy))
    sides = np.stack([ladder[gaps], ladder[gaps + 1]], axis=1)
    return _Fit(whole, estimates[1:], sides, bool(is_hot) and not _is_uncounted(run))
