"""Error bars for means over runs and instances, and the cases in which none would be right."""

import numpy as np
import xarray as xr

from jaxpt._options import exchanges_clusters
from jaxpt.analysis._blocks import FEWEST_GROUPS, independent
from jaxpt.plot._data import average, is_search


def is_batch(dataset: xr.Dataset) -> bool:
    return dataset.sizes.get("instance", 1) > 1


def obstacle(dataset: xr.Dataset) -> str | None:
    """Return why the spread of this dataset's runs or instances gives no error, if it does not."""
    if is_search(dataset):
        return "the runs of a search are not independent"
    if is_batch(dataset):
        ladders = dataset["temperature"]
        if "instance" in ladders.dims and (ladders != ladders.isel(instance=0)).any():
            return "the instances have different ladders, which are averaged rung by rung"
        if dataset.attrs.get("shared_bits"):
            return "the instances shared random bits (share_bits=False turns that off)"
        is_few = dataset.sizes["instance"] < FEWEST_GROUPS
        return f"they need {FEWEST_GROUPS} instances" if is_few else None
    if "run" not in dataset.coords:
        return "the runs are pooled"
    least = FEWEST_GROUPS * (2 if exchanges_clusters(dataset.attrs) else 1)
    return f"they need {least} runs" if dataset.sizes.get("run", 1) < least else None


def with_error(dataset: xr.Dataset, values: xr.DataArray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the mean of `values` on each rung or pair, and its standard error."""
    mean = average(values, "rung", "pair").values
    if obstacle(dataset):
        return mean, None
    if is_batch(dataset):
        dim, groups = "instance", average(values, "instance", "rung", "pair")
    else:
        each = average(values, "run", "rung", "pair")
        totals = independent(
            dataset, xr.Dataset({"sum": each.fillna(0), "count": each.notnull() * 1})
        )
        dim, groups = "run", totals["sum"] / totals["count"].where(totals["count"] > 0)
    # A flow is NaN in the runs that never measured it.
    count = groups.count(dim).where(lambda count: count >= FEWEST_GROUPS)
    squares = ((groups - groups.mean(dim)) ** 2).sum(dim)
    return mean, np.sqrt((squares / (count * (count - 1))).values)
