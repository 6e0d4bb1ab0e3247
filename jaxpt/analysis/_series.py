"""Histograms and autocorrelation times of recorded traces."""

import warnings

import numpy as np
import xarray as xr

from jaxpt._checks import one_of, whole_number
from jaxpt._warnings import UnreliableWarning
from jaxpt.analysis._traces import ORDER_PARAMETERS, independent_runs
from jaxpt.storage._meanings import describe

_WINDOW = 6  # in autocorrelation times, after Sokal


def distribution(run: xr.Dataset, of: str = "overlap", bins: int = 41) -> xr.DataArray:
    """Return the probability of each bin of the overlap or magnetisation, at each rung.

    The probabilities add up to 1. For the density P(q), divide them by the spacing of the bins.
    Every bin holds equally many of the N + 1 possible values, but for the outermost two, so
    there may be fewer than `bins`.

    Args:
        run: A result of `sample` that recorded `of`, or the states.
        of: "overlap" or "magnetisation".
        bins: The most bins to use.

    Returns:
        The probabilities, over the rung and the bins' centres.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> traces = "energy", "overlap", "replica"
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record=traces)
        >>> round(jaxpt.analysis.distribution(run).isel(rung=0).sum().item(), 6)
        1.0
    """
    trace = independent_runs(run, one_of("of", of, ORDER_PARAMETERS))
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

    Args:
        run: A result of `sample` that recorded `of`.
        of: "energy", "overlap" or "magnetisation".

    Returns:
        τ by rung, and by instance for a batch.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record="energy")
        >>> jaxpt.analysis.autocorrelation_time(run).dims
        ('rung',)
    """
    trace = independent_runs(run, one_of("of", of, ("energy", *ORDER_PARAMETERS)))
    records = xr.apply_ufunc(
        _integrated_time, trace, input_core_dims=[["run", "sweep"]], vectorize=True
    )
    if (50 * records > trace.sizes["sweep"]).any():
        warnings.warn(
            "the run is shorter than 50 autocorrelation times at some rungs, so they may be "
            "underestimated; run for longer",
            UnreliableWarning,
            stacklevel=2,
        )
    name = "autocorrelation_time"
    return describe((records * _spacing(trace)).to_dataset(name=name))[name]


def _spacing(trace: xr.DataArray) -> int:
    return int(np.diff(trace["sweep"].values, prepend=0)[-1])


def _integrated_time(series: np.ndarray) -> float:
    if not np.ptp(series) > 0:
        return np.nan
    length, series = series.shape[1], series.astype(float) - series.flat[0]
    # One mean for all runs, so that runs stuck apart count as correlated.
    power = abs(np.fft.rfft(series - series.mean(), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(0))[:length]
    times = 2 * np.cumsum(covariance / covariance[0]) - 1
    is_wide = np.arange(length) >= _WINDOW * np.maximum(times, 1)
    return times[np.argmax(is_wide) if is_wide.any() else -1]
