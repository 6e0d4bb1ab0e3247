"""Statistics of recorded traces: order parameters, autocorrelation and equilibration."""

import warnings
from typing import Any

import numpy as np
import scipy.fft
import scipy.stats
import xarray as xr

from jaxpt._checks import one_of, whole_number
from jaxpt.io._labels import describe

_ORDER_PARAMETERS = ("overlap", "magnetisation")
_WINDOW = 6  # in autocorrelation times, after Sokal
_BLOCKS = 8
_FALSE_ALARMS = 1e-3  # for each instance


def recorded(run: xr.Dataset, name: str) -> xr.DataArray:
    """Return a trace. The order parameters also follow from recorded states."""
    if not isinstance(run, xr.Dataset):
        raise TypeError(f"expected a result of sample, not {type(run).__name__}")
    if name in run and run.sizes["sweep"] > 0:
        return run[name]
    if name in _ORDER_PARAMETERS and "state" in run:
        spins = run["state"].where(run["state"].any("site"))
        if name == "magnetisation":
            return spins.mean("site")
        if (count := run.sizes["run"]) % 2 == 0:
            partner = spins.isel(run=np.arange(count) ^ 1).assign_coords(run=run["run"])
            return (spins * partner).mean("site")
    pairs = " and an even number of runs" if name == "overlap" else ""
    raise ValueError(f'this run has no records of {name}; sample with record="{name}"{pairs}')


def independent_runs(run: xr.Dataset, name: str) -> xr.DataArray:
    """Return a trace with a run axis. The two runs of a pair have one overlap, kept once."""
    trace = recorded(run, name)
    trace = trace.expand_dims([dim for dim in ("run", "rung") if dim not in trace.dims])
    if name != "overlap":
        return trace
    return trace.isel(run=np.unique(trace["run"] // 2, return_index=True)[1])


def _groups(run: xr.Dataset, name: str, values: xr.DataArray, fewest_runs: int = 2) -> xr.DataArray:
    """Average `values` over each independent run, or over blocks if the runs are too few."""
    if "cluster_every" in run.attrs and name != "overlap" and values.sizes["run"] > 1:
        values = values.coarsen(run=2, boundary="trim").mean()  # type: ignore[attr-defined]
    if values.sizes["run"] >= fewest_runs:
        return values.mean("sweep").drop_vars("run", errors="ignore").rename(run="group")
    if values.sizes["sweep"] < _BLOCKS:
        raise ValueError(f"a single run needs more records than {values.sizes['sweep']} for this")
    blocks = values.mean("run").coarsen(sweep=values.sizes["sweep"] // _BLOCKS, boundary="trim")
    return blocks.mean().rename(sweep="group").drop_vars("group")  # type: ignore[attr-defined]


def binder_ratio(
    run: xr.Dataset, of: str = "overlap", *, over_instances: bool = False
) -> xr.Dataset:
    """Return g = (3 − ⟨x⁴⟩ / ⟨x²⟩²) / 2 at each rung, with a jackknife error.

    Args:
        run: A result of `sample` that recorded `of`, or the states.
        of: "overlap" or "magnetisation".
        over_instances: Average the moments over the batch first, as is usual for spin glasses,
            and take the error over instances. Otherwise it is taken over runs.
    """
    trace = independent_runs(run, one_of("of", of, _ORDER_PARAMETERS))
    second, fourth = (_groups(run, of, trace**power) for power in (2, 4))
    if over_instances:
        if (
            "instance" not in trace.dims
            or trace.sizes["instance"] < 2
            or run["temperature"].ndim > 1
        ):
            raise ValueError("over_instances needs a batch of two or more that shares one ladder")
        second, fourth = (x.mean("group").rename(instance="group") for x in (second, fourth))

    def ratio(second: Any, fourth: Any) -> Any:
        return (3 - fourth / second**2) / 2

    count = second.sizes["group"]
    left_out = ratio(*((x.sum("group") - x) / (count - 1) for x in (second, fourth)))
    variables = {
        "binder_ratio": ratio(second.mean("group"), fourth.mean("group")),
        "binder_ratio_error": left_out.std("group") * np.sqrt(count - 1),
    }
    return describe(xr.Dataset(variables))


def distribution(run: xr.Dataset, of: str = "overlap", bins: int = 41) -> xr.DataArray:
    """Return the probability of each bin of the overlap or magnetisation, at each rung.

    Every bin holds equally many of the N + 1 possible values, but for the outermost two, so
    there may be fewer than `bins`.
    """
    trace = independent_runs(run, one_of("of", of, _ORDER_PARAMETERS))
    sites = run.attrs["sites"]
    width = -(-(sites + 1) // whole_number("bins", bins))
    count = -(-(sites + 1) // width)
    spare = (count * width - sites - 1) // 2
    centres = (np.arange(count) * width + (width - 1) / 2 - spare) * 2 / sites - 1

    def histogram(values: np.ndarray) -> np.ndarray:
        ups = np.rint((values[~np.isnan(values)] + 1) * sites / 2).astype(int)
        return np.bincount((ups + spare) // width, minlength=count) / len(ups)

    result = xr.apply_ufunc(
        histogram,
        trace,
        input_core_dims=[["run", "sweep"]],
        output_core_dims=[[of]],
        vectorize=True,
    )
    return describe(result.assign_coords({of: centres}).to_dataset(name="probability"))[
        "probability"
    ]


def autocorrelation_time(run: xr.Dataset, of: str = "energy") -> xr.DataArray:
    """Return τ = 1 + 2 Σ ρ(t) at each rung, in sweeps: the sweeps per independent sample.

    The sum stops at six times τ. It cannot resolve a τ below `thin`, and warns if the run is
    shorter than 50 τ. A constant trace gives NaN.
    """
    trace = independent_runs(run, one_of("of", of, ("energy", *_ORDER_PARAMETERS)))
    records = xr.apply_ufunc(
        _integrated_time, trace, input_core_dims=[["run", "sweep"]], vectorize=True
    )
    if (50 * records > trace.sizes["sweep"]).any():
        warnings.warn(
            "the run is shorter than 50 autocorrelation times at some rungs, so they may be "
            "underestimated; run for longer",
            stacklevel=2,
        )
    name = "autocorrelation_time"
    return describe((records * _spacing(trace)).to_dataset(name=name))[name]


def _spacing(trace: xr.DataArray) -> int:
    return int(np.diff(trace["sweep"].values, prepend=0)[-1])


def _integrated_time(series: np.ndarray) -> float:
    if not np.ptp(series) > 0:
        return np.nan
    length = series.shape[1]
    # One mean for all runs, so that runs stuck apart count as correlated.
    power = abs(scipy.fft.rfft(series - series.mean(), 2 * length)) ** 2
    covariance = scipy.fft.irfft(power.mean(0))[:length]
    times = 2 * np.cumsum(covariance / covariance[0]) - 1
    is_wide = np.arange(length) >= _WINDOW * np.maximum(times, 1)
    return times[np.argmax(is_wide) if is_wide.any() else -1]


def equilibration(run: xr.Dataset) -> xr.Dataset:
    """Compare the mean energies of the first and second halves of a run, and warn of drift.

    `drift` is their difference at each rung in standard errors. `is_equilibrated` is a test
    that a run in equilibrium fails once in a thousand. A run that passes may still be trapped,
    so look at its round trips too.
    """
    energy = independent_runs(run, "energy")
    half = energy.sizes["sweep"] // 2
    if half < _BLOCKS:
        raise ValueError(f"the check needs at least {2 * _BLOCKS} records")
    early, late = energy.isel(sweep=slice(half)), energy.isel(sweep=slice(-half, None))
    change = _groups(run, "energy", late - early.assign_coords(sweep=late["sweep"]), _BLOCKS)
    count = change.sizes["group"]
    mean, error = change.mean("group"), change.std("group", ddof=1) / np.sqrt(count)
    drift = (mean / error).where(mean != 0, 0.0)
    limit = scipy.stats.t.isf(_FALSE_ALARMS / 2 / energy.sizes["rung"], count - 1)
    passed = (abs(drift) <= limit).all("rung")
    if not passed.all():
        warnings.warn(
            f"the energy drifts by up to {abs(drift).max().item():.1f} standard errors between "
            f"the halves of the run, in {int((~passed).sum())} instance(s); raise burn_in",
            stacklevel=2,
        )
    return describe(xr.Dataset({"drift": drift, "is_equilibrated": passed}))
