"""Finding a trace in a run."""

import numpy as np
import xarray as xr

ORDER_PARAMETERS = ("overlap", "magnetisation")


def recorded(run: xr.Dataset, name: str) -> xr.DataArray:
    """Return a trace. The order parameters also follow from recorded states."""
    if not isinstance(run, xr.Dataset):
        raise TypeError(f"expected a result of sample, not {type(run).__name__}")
    if name in run and run.sizes["sweep"] > 0:
        return run[name]
    if name in ORDER_PARAMETERS and "state" in run and "site" in run.dims:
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
