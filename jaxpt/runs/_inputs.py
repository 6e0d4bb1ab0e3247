"""Checking the ladder and the goal that a user gives for a target."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import finite_array, ladder_array
from jaxpt._types import Ladder, PerInstance, Temperatures
from jaxpt.targets import Target


def ladder_for(
    target: Target, temperatures: Temperatures | xr.Dataset, may_end_at_infinity: bool = False
) -> Ladder:
    """Return one ladder (rung,), or one for each instance of a batch (instance, rung)."""
    if isinstance(temperatures, xr.Dataset):
        temperatures = temperatures["temperature"]
    if isinstance(temperatures, xr.DataArray) and "rung" in temperatures.dims:
        _by_instance_only("temperatures", temperatures.isel(rung=0))
        temperatures = temperatures.transpose(..., "rung")
    ladder = ladder_array(temperatures, may_end_at_infinity)
    if ladder.ndim == 2 and len(ladder) != target.instances:
        raise ValueError(
            f"temperatures holds {len(ladder)} ladders, but the problem has "
            f"{target.instances or 'no batch of'} instances"
        )
    return ladder


def goal_for(target: Target, objective: ArrayLike | None) -> PerInstance | None:
    """Convert the argument `target=` into an energy for each instance, which is called its goal."""
    if objective is None:
        return None
    _by_instance_only("target", objective)
    values = finite_array("target", objective)
    if values.shape not in ((), (len(target),)):
        raise ValueError(f"target has shape {values.shape}; give one value, or one per instance")
    return target.to_energy(np.broadcast_to(values, len(target)))


def _by_instance_only(name: str, values: Any) -> None:
    if stray := [dim for dim in getattr(values, "dims", ()) if dim != "instance"]:
        raise ValueError(f"{name} varies over {stray[0]!r}; select one, or reduce over it")
