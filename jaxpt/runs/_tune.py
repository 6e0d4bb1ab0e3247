"""`jaxpt.tune`."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxpt._checks import whole_number
from jaxpt._keys import derive, key_words
from jaxpt._options import Options
from jaxpt._types import Key, Temperatures
from jaxpt._warnings import FlowWarning
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem
from jaxpt.runs._adapt import Tuner, make_tuning, own_settings
from jaxpt.runs._checkpoint import Checkpoint
from jaxpt.runs._checkpoint_file import CheckpointFile
from jaxpt.runs._cluster_sizes import warn_if_percolating
from jaxpt.runs._dataset import labelled
from jaxpt.runs._loop import Loop
from jaxpt.runs._melting import given_or_measured
from jaxpt.runs._simulation import Simulation
from jaxpt.storage._atomic import PathLike
from jaxpt.targets import target_of


def tune(
    key: Key,
    problem: Problem | Model,
    temperatures: Temperatures | xr.Dataset = "auto",
    method: str = "feedback",
    *,
    iterations: int | None = None,
    sweeps: int | str | None = None,
    runs: int = 1,
    pool: bool = False,
    restart: bool = False,
    swap: str = "even_odd",
    swap_every: int = 1,
    update: str = "metropolis",
    cluster: str | None = None,
    cluster_every: int | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Adapt a ladder to a problem, keeping its ends and its number of rungs.

    Args:
        key: A JAX key.
        problem: A `Model`, one instance, or a batch, each instance of which gets its own ladder.
        temperatures: The ladder to start from, as in `jaxpt.sample`, but finite.
        method: "feedback", "energy", "rejection" or "gradient"; or "band", which suits only
            the search for a ground state. See `jaxpt.schedules`.
        iterations: Updates of the ladder. The defaults, in that order, are 5, 500, 10, 10, 4.
        sweeps: Sweeps in each iteration. The defaults are 20,000, 200, 1,000, 1,000, 250.
            For the feedback method, "auto" goes on from 20,000 until the flow is stationary,
            to at most 320,000 and within `time_limit`. It uses at least two runs, and the
            result's `is_trusted` says whether it got there.
        runs: Independent runs whose counts are pooled for each instance.
        pool: Pool over the instances too, and return one ladder for the batch.
        restart: Begin each iteration from random spins, not from the last iteration's.
        checkpoint: A NetCDF file to save to as it goes, and to resume from if it exists. The
            result is that of one unbroken call, so `time_limit` then only pauses "auto".
        swap, swap_every, update, cluster, cluster_every: As in `jaxpt.sample`.
        time_limit, checkpoint_every, progress: Likewise.
        settings: `epsilon` and `density` ("derived" or "printed") for the feedback method;
            `optimizer` (any from optax) and `objective` (a function of a
            `schedules.gradient.Prediction`) for the gradient one.

    Returns:
        A dataset with the result as `temperature`, and over `iteration` each measured
        `ladder` with its `flow`, `swap_acceptance`, `flip_acceptance` and `mean_energy`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> tuned.temperature.values[[0, -1]].tolist()
        [1.5, 4.0]

    Reference:
        Rozada, Aramon, Machta and Katzgraber (2019), Effects of setting temperatures in the
        parallel tempering Monte Carlo algorithm.
    """
    own_key = derive(key, "tune")
    tuning = make_tuning(method, iterations, sweeps, restart, **settings)
    runs = max(whole_number("runs", runs), tuning.least_runs)
    options = Options(
        runs,
        swap=swap,
        swap_every=swap_every,
        update=update,
        cluster=cluster,
        cluster_every=cluster_every,
    )
    target = target_of(problem)
    instances, ladder = target.instances, given_or_measured(key, target, temperatures)
    if pool and ladder.ndim == 2:
        raise ValueError("pool=True tunes one ladder for the batch, so start it from one ladder")
    if not pool and instances is not None:
        ladder = np.broadcast_to(ladder, (instances, ladder.shape[-1]))
    total = None if tuning.lengthens else tuning.iterations * tuning.sweeps
    attrs = {
        "key": np.asarray(key_words(key)),
        "method": method,
        "iterations": tuning.iterations,
        "sweeps_per_iteration": "auto" if tuning.lengthens else tuning.sweeps,
        "pool": int(pool),
        "restart": int(restart),
        **{name: _describe(value) for name, value in tuning.settings},
    }
    with Loop(total, time_limit, progress, catch_sigterm=checkpoint is not None) as loop:
        simulation = Simulation(own_key, target.for_sampling(ladder), ladder, options)
        tuner = Tuner(simulation, loop, tuning)
        if checkpoint is None:
            tuner.run()
        else:
            file = CheckpointFile("tune", checkpoint, checkpoint_every, loop)
            store = Checkpoint(file, simulation, loop, steers=tuner)
            store.resume(dict.fromkeys(own_settings(method)) | attrs)
            tuner.run(shares_time=False, after_chunk=lambda _: store.write_if_due(attrs))
            store.write(attrs)
        if cluster:
            warn_if_percolating(simulation)
        tuned = labelled(simulation, tuner.finish(), attrs | loop.attrs())
    if pool and instances is not None:
        tuned = tuned.isel(instance=0, drop=True)
    if not loop.interrupted and (tuning.lengthens or not loop.stopped):
        _warn_of_trouble(tuned)
    return tuned


def _describe(setting: Any) -> Any:
    if isinstance(setting, int | float | str):
        return setting
    function = getattr(setting, "update", setting)
    return getattr(function, "__qualname__", type(function).__name__)


def _warn_of_trouble(tuned: xr.Dataset) -> None:
    if tuned.attrs["method"] != "feedback":
        return
    # Only the flow that won speaks for the result; the first ladders are expected to be poor.
    won = tuned.isel(iteration=tuned["flow_distance"].argmin("iteration"))
    causes = {
        "the cold end was still finding lower states": won["flow_distance"] == np.inf,
        "no replica made a round trip": won["round_trips"] == 0,
        "no labelled replica visited some rung": won["flow"].isnull().any("rung"),
        "the flow was flat over some stretch": (won["flow"].diff("rung") == 0).any("rung"),
    }
    advice = 'Use sweeps="auto", more runs or rungs'
    if "is_trusted" in tuned:
        causes["the flow could not be trusted yet"] = ~tuned["is_trusted"]
        advice = "Allow more time, iterations or rungs"
    found = [
        f"{cause} ({int(x.sum())} of {x.size} ladders)" for cause, x in causes.items() if x.any()
    ]
    if found:
        warnings.warn(
            f"feedback tuning had too little to go on: {'; '.join(found)}. "
            f"{advice}, or raise the lowest temperature",
            FlowWarning,
            stacklevel=3,
        )
