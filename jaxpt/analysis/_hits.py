"""Reducing runs to what time to solution needs: their hits and their costs."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxpt._checks import finite_array
from jaxpt._warnings import UnreliableWarning
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._problem import Problem


def first_hits(run: xr.Dataset, reference: Any, stacklevel: int = 2) -> xr.Dataset:
    """Reduce a result of `sample` to its hits, and to what a sweep of one run cost."""
    if not {"best_energy", "best_sweep"} <= set(run) or "run" not in run["best_energy"].dims:
        raise ValueError("tts needs best_energy and best_sweep by run, as sample returns them")
    energy = run["best_energy"].reset_coords(drop=True)
    reference, tolerance = _reference(reference, run["best_energy"]), run["energy_tolerance"]
    _refuse_objectives(reference, run)
    lowest = energy.min([dim for dim in energy.dims if dim == "run" or dim not in reference.dims])
    if (beaten := lowest < reference - tolerance).any():
        warnings.warn(
            f"runs beat the reference energy of {int(beaten.sum())} instance(s), by up to "
            f"{float((reference - lowest).max()):.6g}; it is lowered to theirs",
            UnreliableWarning,
            stacklevel=stacklevel,
        )
    residual = energy - np.minimum(reference, lowest)
    solved = residual <= tolerance
    measured = run.attrs["sweeps"]
    if measured == 0:
        raise ValueError("this run was stopped during its burn-in, so its length is not known")
    if (cut_short := ~solved & (run.get("measured_sweeps", measured) < measured)).any():
        warnings.warn(
            f"{int(cut_short.sum())} run(s) stopped at a target short of the reference. They count "
            "as misses, so the time may be too long; sample again with the reference as target",
            UnreliableWarning,
            stacklevel=stacklevel,
        )
    # Once every run has hit, the sweeps that were spared could change nothing.
    sweeps = run.attrs["burn_in"] + (run.attrs["requested_sweeps"] if solved.all() else measured)
    return xr.Dataset(
        {
            "first_hit": run["best_sweep"].where(solved),
            "residual_energy": residual.where(~solved, 0.0),
            "sweeps": xr.full_like(energy, sweeps),
            "flips_per_sweep": run.attrs["sites"] * run.sizes["rung"],
            "seconds_per_sweep": run.attrs["seconds"] / run.attrs["total_sweeps"],
        }
    )


def _reference(reference: Any, energy: xr.DataArray) -> xr.DataArray:
    if isinstance(reference, Problem | Polynomial):
        reference = reference.ground_energy
    if reference is None:
        raise ValueError(
            "tts needs reference energies: planted ones, or those of a long run, such as "
            'long_run.best_energy.min("run")'
        )
    values = finite_array("reference", reference)
    if isinstance(reference, xr.DataArray):
        selected = [
            dim for dim in reference.dims if dim in energy.coords and dim not in energy.dims
        ]
        reference = reference.sel({dim: energy[dim] for dim in selected}).reset_coords(drop=True)
        if stray := [dim for dim in reference.dims if dim == "run" or dim not in energy.dims]:
            raise ValueError(
                f"reference varies over {stray[0]!r}; give one energy for each instance of the run"
            )
        return xr.align(reference, energy, join="exact")[0]
    if values.shape not in ((), (energy.sizes.get("instance", 1),)):
        raise ValueError(f"reference has shape {values.shape}; give one energy for each instance")
    if "instance" not in energy.dims:
        return xr.DataArray(values.item())
    return xr.DataArray(np.broadcast_to(values, energy.sizes["instance"]), dims="instance")


def _refuse_objectives(reference: xr.DataArray, run: xr.Dataset) -> None:
    """Where the objective is maximised, it is not the energy."""
    if "best_objective" not in run or run["best_objective"].equals(run["best_energy"]):
        return
    energy, cut = run["best_energy"].min("run"), run["best_objective"].max("run")
    if ((reference > energy) & (abs(reference - cut) < abs(reference - energy) / 4)).any():
        raise ValueError(
            "reference looks like a cut weight or a maximised objective, but it must be an energy: "
            "the total weight minus twice the cut, or minus the objective"
        )


def tuning_costs(tuned: xr.Dataset) -> dict[str, float | xr.DataArray]:
    sweeps = tuned.attrs["sweeps"]
    if "is_trusted" in tuned:  # each instance stopped at its own time
        sweeps = tuned["iteration_sweeps"].sum("iteration").reset_coords(drop=True)
    return {
        "tuning_sweeps": sweeps * tuned.attrs["runs"],
        "tuning_seconds": tuned.attrs["seconds"] / tuned.attrs["instances"],
    }
