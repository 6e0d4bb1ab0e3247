"""Labelling results."""

import hashlib
import numbers
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import first_where
from jaxpt._keys import key_words
from jaxpt._version import __version__
from jaxpt.problems._problem import Problem, constraints_of, fingerprint
from jaxpt.runs._means import mean_variables, time_coordinates
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import heat_capacity, ratio
from jaxpt.storage._meanings import describe

# Each name's dimensions, and its values with a leading instance axis.
Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def site_labels(labels: Sequence[Hashable]) -> np.ndarray:
    """Return the labels as a flat array that keeps 1 apart from "1", and tuples whole."""
    if isinstance(labels, range):
        return np.arange(labels.start, labels.stop, labels.step)
    if all(
        isinstance(x, numbers.Integral) and not isinstance(x, bool) and abs(int(x)) < 2**63
        for x in labels
    ):
        return np.array(labels, np.int64)
    return np.fromiter(labels, object, len(labels))


def labelled(
    simulation: Simulation,
    variables: Variables,
    attrs: dict[str, Any],
    problem: Problem | None = None,
) -> xr.Dataset:
    """Return a dataset of `variables`, each given as (dims, values) with a leading instance.

    `problem` is the user's, if the simulation ran on a reduced one.
    """
    if problem is None:
        problem, subject = simulation.problem, simulation.subject()
    else:
        subject = {"problem_fingerprint": fingerprint(problem), "problem_kind": problem.kind}
    arrays = {
        name: xr.Variable(dims, np.asarray(x)[0])
        if problem.instances is None
        else xr.Variable(("instance", *dims), x)
        for name, (dims, x) in variables.items()
    }
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    coords: dict[Any, Any] = {dim: np.arange(size) for dim, size in sizes.items()}
    if "site" in coords:
        coords["site"] = site_labels(problem.labels)
    if "sweep" in coords:
        coords["sweep"] = (coords["sweep"] + 1) * simulation.options.thin
    if "block" in coords:
        coords |= time_coordinates(simulation)
    ladder = simulation.ladder
    coords["temperature"] = ("instance", "rung")[-ladder.ndim :], ladder
    dataset = xr.Dataset(arrays, coords)
    dataset.attrs = {
        # Only a layout that the first release lacked claims the newer version.
        "format_version": 1 if simulation.has_spins and not simulation.bins else 2,
        **identity(simulation),
        **subject,
        "sites": problem.sites,
        **({} if (shape := problem.lattice_shape) is None else {"lattice_shape": list(shape)}),
        **({} if (rows := constraints_of(problem)) is None else {"constraints": len(rows)}),
        "instances": simulation.shape[0],
        **simulation.attrs(),
        "jaxpt_version": __version__,
        "jax_version": jax.__version__,
        "numpy_version": np.__version__,
        **attrs,
    }
    return describe(dataset)


def identity(simulation: Simulation) -> dict[str, Any]:
    """Return the attributes on which the numbers depend."""
    return {
        "key": np.asarray(key_words(simulation.key)),
        "problem_fingerprint": simulation.subject()["problem_fingerprint"],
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
    statistics, scaled, by_run = simulation.statistics(), simulation.scaled, simulation.by_run
    beta = (scaled.unit[:, None] / simulation.ladder)[:, None]
    mean = np.where(statistics.sweeps > 0, statistics.mean, np.nan)
    offered = statistics.sweeps * float(simulation.batch.sites)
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
    by_run = simulation.by_run
    sweep, state = simulation.best()
    energy, objective = simulation.best_values(state)
    variables: Variables = {
        "best_energy": (("run",), energy),
        "best_objective": (("run",), objective),
        "best_sweep": (("run",), sweep),
        **{
            name: (("run", *_state_dims(simulation, name.removeprefix("best_"), x.ndim - 2)), x)
            for name, x in simulation.named_states("best_state", state).items()
        },
        "energy_tolerance": ((), simulation.tolerance),
        **measurements(simulation),
        **mean_variables(simulation),
    }
    if constraints_of(simulation.problem) is not None:
        variables["feasible"] = ("run",), simulation.problem.is_feasible(state)
    elif simulation.has_spins and "energy" in traces:
        # Reweighting checks against these that its hottest rung reaches all states.
        batch = simulation.batch
        norms = (np.linalg.norm(x, axis=-1) for x in (batch.couplings, batch.fields))
        variables["uniform_energy"] = (), batch.offset
        variables["uniform_energy_spread"] = (), np.hypot(*norms)
    if simulation.target is not None:
        variables["measured_sweeps"] = ("run",), by_run(simulation.statistics().sweeps[:, 0])
    return variables | trace_variables(simulation, traces)


def trace_variables(simulation: Simulation, traces: dict[str, np.ndarray]) -> Variables:
    return {
        name: (
            ("run", "sweep", "rung", *_state_dims(simulation, name, trace.ndim - 3)),
            simulation.by_run(np.moveaxis(trace, 0, 1)),
        )
        for name, trace in traces.items()
    }


def _state_dims(simulation: Simulation, name: str, count: int) -> list[str]:
    return ["site" if simulation.has_spins else f"{name}_axis_{axis}" for axis in range(count)]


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
    warnings.warn(cause, stacklevel=3)


def warn_if_unresolved(simulation: Simulation) -> None:
    """Warn if the energies on some rung are rounded too coarsely for its temperature."""
    scaled, floats = simulation.scaled, np.finfo(simulation.energy_type)
    step = simulation.by_run(np.abs(simulation.statistics().mean)).max(axis=1) * floats.epsneg
    step = np.where(scaled.is_integer[:, None] & (step < 1), 0, step * scaled.unit[:, None])
    ladder = np.broadcast_to(simulation.ladder, step.shape)
    if (coarse := step > 0.05 * ladder).any():
        i = first_where(coarse)
        warnings.warn(
            f"{floats.dtype} resolves this problem's energies only to about {step[i]:.3g}, "
            f"which is coarse beside the temperature {ladder[i]:.3g}, so averages at that rung "
            "are unreliable; raise the lowest temperature or shrink the largest coefficients",
            stacklevel=3,
        )
