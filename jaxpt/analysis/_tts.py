"""Time to solution, by the Bayesian bootstrap of Aramon et al. (arXiv:1806.08815)."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from jaxpt._checks import finite_array, one_of, whole_number
from jaxpt._keys import generator
from jaxpt._types import Key
from jaxpt.analysis._hits import first_hits, tuning_costs
from jaxpt.storage._meanings import describe

_UNITS = ("sweeps", "flips", "seconds")
# With fewer instances solved than this, the prior makes short runs look better than they are.
_ENOUGH_SOLVED = 0.75
_LENGTHS_PER_OCTAVE = 2
_DEFAULT_KEY = np.zeros(2, np.uint32)


def tts(
    data: xr.Dataset,
    reference: Any = None,
    *,
    run_length: Any = None,
    quantile: float = 0.5,
    confidence: float = 0.99,
    unit: str = "sweeps",
    tuning: xr.Dataset | bool = False,
    resamples: int = 5000,
    key: Key | None = None,
) -> xr.Dataset:
    """Return the time to solution τ · log(1 − confidence) / log(1 − θ), and at least τ.

    An instance's success probability θ has the posterior Beta(½ + hits, ½ + misses). Each
    resample draws instances and their θ, and takes the `quantile` of their times.

    Args:
        data: A result of `sample` or `study`, or any dataset with `first_hit(instance, run)`,
            which is NaN for a miss, and the length of the runs as `sweeps`.
        reference: For a result of `sample`, the ground energy of each instance, or a planted
            problem. A run that beats it lowers it, with a warning. A run has solved an
            instance when it is within the dataset's `energy_tolerance` of the reference.
        run_length: τ in sweeps: one, a list, "all" for a geometric grid, or None for the
            whole run. With "best", the even instances use the length that suits the odd ones,
            and the other way round, so that no instance chooses its own. A single instance
            spends its even runs on the choice.
        quantile: Over the instances.
        confidence: The wanted probability of at least one hit.
        unit: "sweeps" of the whole ladder, attempted "flips", or "seconds" of the machine.
        tuning: The result of `tune`, whose cost is added; or True for a study's own.
        resamples: Bootstrap resamples.
        key: A JAX key for the bootstrap. The default is a fixed one.

    Returns:
        `tts` and `tts_error` (mean and standard deviation over resamples), `solved_fraction`,
        `success_probability`, `residual_energy`, and `is_lower_bound`, which is set where too
        few instances were solved to support the quantile. Other dimensions are kept.

    Example:
        >>> import jaxpt, xarray
        >>> hits = xarray.DataArray([[40.0, 70.0, float("nan")]], dims=("instance", "run"))
        >>> result = jaxpt.tts(xarray.Dataset({"first_hit": hits, "sweeps": 100}))
        >>> result.solved_fraction.item()
        1.0

    Reference:
        Aramon et al., arXiv:1806.08815.
    """
    for name, value in (("quantile", quantile), ("confidence", confidence)):
        if not 0 < finite_array(name, value) < 1:
            raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"tts takes a result of sample or study, not {type(data).__name__}")
    if "first_hit" in data and reference is not None:
        raise ValueError("this dataset has its hits already, so it takes no reference")
    hits = data if "first_hit" in data else first_hits(data, reference, stacklevel=3)
    hits = hits.expand_dims([dim for dim in ("instance", "run") if dim not in hits.dims])
    limit = _limits(hits)
    bootstrap = functools.partial(
        _bootstrap,
        quantile=quantile,
        confidence=confidence,
        resamples=whole_number("resamples", resamples, minimum=2),
        key=_DEFAULT_KEY if key is None else key,
    )
    if isinstance(run_length, str) and one_of("run_length", run_length, ("all", "best")) == "best":
        length, limit = xr.apply_ufunc(
            functools.partial(_held_out_lengths, bootstrap=bootstrap),
            hits["first_hit"],
            limit,
            input_core_dims=[["instance", "run"]] * 2,
            output_core_dims=[["instance"], ["instance", "run"]],
            vectorize=True,
        )
    else:
        length = _lengths(run_length, limit)
    runs = (limit >= length).sum("run")
    count = ((hits["first_hit"] <= length) & (limit >= length)).sum("run")
    arrays = xr.broadcast(count, runs, length, *_costs(hits, one_of("unit", unit, _UNITS), tuning))
    mean, error = xr.apply_ufunc(
        bootstrap,
        *arrays,
        input_core_dims=[["instance"]] * len(arrays),
        output_core_dims=[[], []],
        vectorize=True,
    )
    probability = count / runs.where(runs > 0)
    solved = (count > 0).where(runs > 0).mean("instance")
    result = xr.Dataset(
        {
            "tts": mean.assign_attrs(units=unit),
            "tts_error": error.assign_attrs(units=unit),
            "is_lower_bound": solved <= quantile,
            "solved_fraction": solved,
            "success_probability": probability,
            "instances": (runs > 0).sum("instance"),
        },
        attrs={"quantile": quantile, "confidence": confidence, "resamples": resamples},
    )
    if "run_length" not in result.dims:
        result["run_length"] = length
    if "residual_energy" in hits:
        result["residual_energy"] = hits["residual_energy"].mean(("instance", "run"))
    return describe(result)


def _limits(hits: xr.Dataset) -> xr.DataArray:
    """Return for how many sweeps each run's outcome is known. NaN marks padding."""
    if "sweeps" not in hits and "sweeps" not in hits.attrs:
        raise ValueError("beside first_hit, tts needs the length of the runs as sweeps")
    sweeps = hits["sweeps"] if "sweeps" in hits else hits.attrs["sweeps"]
    return sweeps * xr.ones_like(hits["first_hit"], float)


def _costs(hits: xr.Dataset, unit: str, tuning: Any) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the cost of one sweep, and that of tuning one instance."""
    per_sweep = xr.DataArray(1.0) if unit == "sweeps" else hits[f"{unit}_per_sweep"]
    if isinstance(tuning, xr.Dataset):
        hits = hits.assign(tuning_costs(tuning))
    elif not tuning:
        return per_sweep, xr.DataArray(0.0)
    if "tuning_sweeps" not in hits:
        raise ValueError("only a study knows its own tuning; pass the result of tune as tuning")
    if unit == "seconds":
        return per_sweep, hits["tuning_seconds"]
    return per_sweep, hits["tuning_sweeps"] * per_sweep


def _grid(longest: float) -> np.ndarray:
    steps = np.arange(_LENGTHS_PER_OCTAVE * np.log2(max(longest, 1)) + 1)
    return np.unique(np.ceil(longest * 2 ** (-steps / _LENGTHS_PER_OCTAVE))).astype(np.int64)


def _lengths(requested: Any, limit: xr.DataArray) -> xr.DataArray:
    longest = float(limit.max())
    if requested is None:
        return limit.max("run")
    # A study's own lengths are NaN wherever it is padded.
    given = requested.fillna(1) if isinstance(requested, xr.DataArray) else requested
    values = _grid(longest) if isinstance(given, str) else finite_array("run_length", given)
    if (values < 1).any() or (values > longest).any():
        raise ValueError(f"run_length must lie between 1 and the {longest:,.0f} sweeps that ran")
    if isinstance(requested, xr.DataArray) or values.ndim == 0:
        return xr.DataArray(requested)
    return xr.DataArray(values, {"run_length": values})


def _held_out_lengths(
    first_hit: np.ndarray, limit: np.ndarray, bootstrap: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return each instance's length, and `limit` without the runs that are spent on choosing."""
    lengths = np.fmax.reduce(limit, axis=1)
    present = np.flatnonzero(lengths > 0)
    if (limit > 0).sum() < 2:
        return lengths, limit
    grid = _grid(lengths[present].min())
    if len(present) == 1:
        lengths[present] = _best_length(
            first_hit[present, ::2], limit[present, ::2], grid, bootstrap
        )
        return lengths, np.where(np.arange(limit.shape[1]) % 2, limit, np.nan)
    for chooser, user in ((present[::2], present[1::2]), (present[1::2], present[::2])):
        lengths[user] = _best_length(first_hit[chooser], limit[chooser], grid, bootstrap)
    return lengths, limit


def _best_length(first_hit: np.ndarray, limit: np.ndarray, grid: np.ndarray, bootstrap: Any) -> int:
    known = limit >= grid[:, None, None]
    count = ((first_hit <= grid[:, None, None]) & known).sum(-1)
    solved = (count > 0).mean(1)
    if not solved.any():
        return grid[-1]
    ones = np.ones(len(first_hit))
    times = {
        grid[i]: bootstrap(count[i], known[i].sum(-1), grid[i] * ones, ones, 0 * ones)[0]
        for i in np.flatnonzero(solved >= min(_ENOUGH_SOLVED, solved.max()))
    }
    return min(times, key=times.__getitem__)


def _bootstrap(
    hits: np.ndarray,
    runs: np.ndarray,
    length: np.ndarray,
    per_sweep: np.ndarray,
    tuning: np.ndarray,
    *,
    quantile: float,
    confidence: float,
    resamples: int,
    key: Key,
) -> tuple[float, float]:
    present = np.flatnonzero(runs > 0)
    if len(present) == 0:
        return np.nan, np.nan
    rng = generator(key, "bootstrap")
    drawn = rng.choice(present, (resamples, len(present)))
    theta = rng.beta(0.5 + hits[drawn], 0.5 + runs[drawn] - hits[drawn])
    with np.errstate(divide="ignore"):
        repeats = np.maximum(np.log1p(-confidence) / np.log1p(-theta), 1)
    values = np.quantile(repeats * (length * per_sweep)[drawn] + tuning[drawn], quantile, axis=1)
    return values.mean(), values.std(ddof=1)
