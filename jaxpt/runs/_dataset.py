"""Labelling results."""

import hashlib
import warnings
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import first_where
from jaxpt._keys import key_words
from jaxpt._types import Variables
from jaxpt._version import __version__
from jaxpt._warnings import UnreliableWarning
from jaxpt.runs._cluster_sizes import size_variables
from jaxpt.runs._means import mean_variables, time_coordinates
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import heat_capacity, ratio
from jaxpt.storage._meanings import describe
from jaxpt.targets import Target


def labelled(
    simulation: Simulation,
    variables: Variables,
    attrs: dict[str, Any],
    target: Target | None = None,
) -> xr.Dataset:
    """Return a dataset of `variables`. `target` is the user's, if the simulation's is not."""
    target = target or simulation.target
    arrays = {
        name: xr.Variable(dims, np.asarray(x)[0])
        if target.instances is None
        else xr.Variable(("instance", *dims), x)
        for name, (dims, x) in variables.items()
    }
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    coords: dict[Any, Any] = {dim: np.arange(size) for dim, size in sizes.items()}
    coords |= {dim: labels for dim, labels in target.coords().items() if dim in coords}
    if "sweep" in coords:
        coords["sweep"] = (coords["sweep"] + 1) * simulation.options.thin
    if "block" in coords:
        coords |= time_coordinates(simulation)
    ladder = simulation.ladder
    coords["temperature"] = ("instance", "rung")[-ladder.ndim :], ladder
    dataset = xr.Dataset(arrays, coords)
    dataset.attrs = {
        # Only a layout that the first release lacked claims the newer version.
        "format_version": max(target.format_version, 2 if simulation.bins else 1),
        **identity(simulation),
        **target.attrs(),
        "instances": simulation.shape[0],
        **simulation.attrs(),
        "jaxpt_version": __version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
        **attrs,
    }
    return describe(dataset)


def identity(simulation: Simulation) -> dict[str, Any]:
    """Return the attributes on which the numbers depend, beside the target's."""
    return {
        "key": np.asarray(key_words(simulation.key)),
        **simulation.options.attrs(),
    }


def digest(*arrays: Any) -> str:
    result = hashlib.sha256()
    for array in arrays:
        result.update(np.ravel(array).view(np.uint8).data)
    return result.hexdigest()[:32]


def start_and_goal(target: ArrayLike | None, initial_state: ArrayLike | None) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    if target is not None:
        attrs["target"] = np.array(target, float).squeeze()[()]
    if initial_state is not None:
        attrs["initial_state_fingerprint"] = digest(np.asarray(initial_state, np.int8))
    return attrs


def measurements(simulation: Simulation) -> Variables:
    """Return the averages of each run."""
    statistics, beta, by_run = simulation.statistics(), simulation.beta[:, None], simulation.by_run
    mean = np.where(statistics.sweeps > 0, statistics.mean, np.nan)
    offered = statistics.sweeps * float(simulation.target.sites)
    variance = by_run(ratio(statistics.squares, statistics.sweeps))
    by_rung = {
        "mean_energy": by_run(simulation.to_energy(mean)),
        "heat_capacity": heat_capacity(variance, beta),
        "flip_acceptance": by_run(ratio(statistics.flips, offered)),
        "flow": by_run(ratio(statistics.up, statistics.up + statistics.down)),
    }
    swaps = ratio(statistics.accepted, statistics.attempted)[:, :-1]
    return {
        **{name: (("run", "rung"), values) for name, values in by_rung.items()},
        "swap_acceptance": (("run", "pair"), by_run(swaps)),
        "round_trips": (("run",), by_run(statistics.arrived[:, 0])),
    }


def run_variables(simulation: Simulation, traces: dict[str, np.ndarray]) -> Variables:
    target, (sweep, state) = simulation.target, simulation.best()
    objective = target.objectives(state)
    variables: Variables = {
        "best_energy": (("run",), target.to_energy(objective)),
        "best_objective": (("run",), objective),
        "best_sweep": (("run",), sweep),
        **target.state_variables("best_state", ("run",), state),
        "energy_tolerance": ((), simulation.tolerance),
        **measurements(simulation),
        **mean_variables(simulation),
        **size_variables(simulation),
        **target.variables(state, simulation.options),
    }
    if simulation.goal is not None:
        sweeps = simulation.statistics().sweeps[:, 0]
        variables["measured_sweeps"] = ("run",), simulation.by_run(sweeps)
    return variables | _trace_variables(simulation, traces)


def _trace_variables(simulation: Simulation, traces: dict[str, np.ndarray]) -> Variables:
    return {
        name: (
            ("run", "sweep", "rung", *simulation.target.state_dims(name, trace.ndim - 3)),
            simulation.by_run(np.moveaxis(trace, 0, 1)),
        )
        for name, trace in traces.items()
    }


def warn_if_empty(simulation: Simulation) -> None:
    options, sweeps = simulation.options, simulation.measured_sweeps
    if sweeps == 0:
        cause = (
            f"the run stopped before any measured sweep, at {simulation.position:,} of a burn-in "
            f"of {options.burn_in:,}, so its averages are NaN"
        )
    elif sweeps < options.thin and (options.measure or options.record):
        cause = f"nothing was measured or recorded in {sweeps:,} sweeps, as thin={options.thin:,}"
    else:
        return
    warnings.warn(cause, UnreliableWarning, stacklevel=3)


def warn_if_unresolved(simulation: Simulation) -> None:
    """Warn if the energies on some rung are rounded too coarsely for its temperature."""
    target, floats = simulation.target, np.finfo(simulation.target.level_type)
    step = simulation.by_run(np.abs(simulation.statistics().mean)).max(axis=1) * floats.epsneg
    step = np.where(target.is_whole[:, None] & (step < 1), 0, step * target.unit[:, None])
    ladder = np.broadcast_to(simulation.ladder, step.shape)
    if (coarse := step > 0.05 * ladder).any():
        i = first_where(coarse)
        warnings.warn(
            f"{floats.dtype} resolves this problem's energies only to about {step[i]:.3g}, "
            f"which is coarse beside the temperature {ladder[i]:.3g}, so averages at that rung "
            "are unreliable; raise the lowest temperature or shrink the largest coefficients",
            UnreliableWarning,
            stacklevel=3,
        )
