"""`jaxpt.sample`."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import whole_number
from jaxpt._keys import key_words
from jaxpt._options import Options
from jaxpt._types import Key, States, Temperatures
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem
from jaxpt.runs._checkpoint import Checkpoint
from jaxpt.runs._checkpoint_file import CheckpointFile
from jaxpt.runs._cluster_sizes import warn_if_percolating
from jaxpt.runs._dataset import (
    labelled,
    run_variables,
    start_and_goal,
    warn_if_empty,
    warn_if_unresolved,
)
from jaxpt.runs._inputs import goal_for
from jaxpt.runs._loop import Loop
from jaxpt.runs._measuring import Request, split_request
from jaxpt.runs._melting import given_or_measured
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._traces import Traces
from jaxpt.storage._atomic import PathLike
from jaxpt.targets import target_of


def sample(
    key: Key,
    problem: Problem | Model,
    temperatures: Temperatures | xr.Dataset = "auto",
    sweeps: int = 1000,
    runs: int = 1,
    burn_in: int = 0,
    *,
    record: str | Sequence[str] = (),
    measure: Request = None,
    thin: int = 1,
    swap: str = "even_odd",
    swap_every: int = 1,
    update: str = "metropolis",
    cluster: str | None = None,
    cluster_every: int | None = None,
    initial_state: ArrayLike | States | None = None,
    target: ArrayLike | None = None,
    time_limit: float | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
    kernel: str = "auto",
    rng: str = "mixer",
    share_bits: bool = True,
) -> xr.Dataset:
    """Run parallel tempering: `burn_in` sweeps, then `sweeps` measured ones.

    Ctrl-C returns what was done so far, with the attribute `interrupted` set to 1.

    Args:
        key: A JAX key.
        problem: One instance, a batch, or a `Model`.
        temperatures: Ascending; (rung,), or (instance, rung) for a ladder per instance. "auto"
            measures the range in which low states freeze and melt. The last may be `inf`.
        sweeps: Measured sweeps. A sweep offers each spin of each replica one flip.
        runs: Independent ladders of replicas for each instance.
        burn_in: Sweeps before measuring starts. The best state is tracked in them too.
        record: Traces to keep: any of "energy", "state", "replica", "magnetisation" and
            "overlap" (between runs 2k and 2k + 1).
        measure: What to average as the run goes, without a trace: "spin_glass", "magnet", a dict
            {name: JAX function of one replica's state}, or a list of those. Spins are given as
            ±1 floats (site,). See `analysis.spin_glass`, `magnet` and `equilibration`.
        thin: Record and measure after every `thin` measured sweeps.
        swap: The order of exchanges: "even_odd", "random" or "sequential".
        swap_every: Sweeps between rounds of exchanges.
        update: "metropolis" or "heatbath".
        cluster: A move to add: "swendsen_wang" for magnets without frustration, or, between runs
            2k and 2k + 1, "houdayer" for glasses in two dimensions or "jorg" for diluted ones.
        cluster_every: Sweeps between those moves; 1 by default. Alone, it adds Houdayer's.
        initial_state: ±1 spins (site,), with any first few of the axes instance (for a
            batch), run and rung in front. The default is random. A model's
            state may have the axes run, or run and rung, in front of each array.
        target: An objective, or one per instance. Each run stops soon after reaching it.
        time_limit: Seconds, compilation included, after which to stop.
        checkpoint: A NetCDF file to save to as the run goes, and to resume from if it exists.
        checkpoint_every: Seconds between checkpoints. The default grows from 1 to 300.
        progress: Whether to show a bar. The default shows one in terminals and Jupyter.
        kernel: "auto", "dense", "sparse", "packed" or "popcount".
        rng: "mixer", or "threefry" to check a result with slower, standard random bits.
        share_bits: Let different instances of a sparse ±J batch share the random numbers of
            their flips. It is faster and each instance stays exact, but their thermal noise is
            correlated. Runs and rungs never share, and nothing does with `measure`.

    Returns:
        The run dataset: `best_energy`, `best_state`, `mean_energy`, `flow` and more.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100)
        >>> run.mean_energy.shape
        (8, 3)

    Reference:
        Hukushima and Nemoto, J. Phys. Soc. Jpn. 65, 1604 (1996).
    """
    key_words(key)
    measured, functions = split_request(measure)
    options = Options(
        runs=runs,
        burn_in=burn_in,
        swap=swap,
        swap_every=swap_every,
        update=update,
        cluster=cluster,
        cluster_every=cluster_every,
        record=record,  # type: ignore[arg-type]
        thin=thin,
        kernel=kernel,
        rng=rng,
        share_bits=share_bits and not measured,
        measure=measured,
    )
    sweeps = whole_number("sweeps", sweeps)
    until = options.burn_in + sweeps
    with Loop(until, time_limit, progress, catch_sigterm=checkpoint is not None) as loop:
        system = target_of(problem)
        ladder = given_or_measured(key, system, temperatures, may_end_at_infinity=True)
        goal = goal_for(system, target)
        file = None
        if checkpoint is not None:
            file = CheckpointFile("sample", checkpoint, checkpoint_every, loop)
        simulation = Simulation(
            key,
            system.for_sampling(ladder),
            ladder,
            options,
            initial_state=initial_state,
            goal=goal,
            functions=functions,
        )
        beside = file.path if file else None
        traces = Traces(simulation.empty_traces(), sweeps // options.thin, beside)
        start = simulation.initial_state
        attrs = start_and_goal(target, initial_state if start is None else start)
        if store := file and Checkpoint(file, simulation, loop, traces):
            store.resume(attrs, until, initial_state)
        attrs["requested_sweeps"] = sweeps  # set after resuming, which may extend a run

        def after_chunk(records: dict[str, np.ndarray]) -> None:
            records = {name: trace.swapaxes(0, 1) for name, trace in records.items()}
            traces.append(records)
            if store:
                store.note(records)
                store.write_if_due(attrs)

        loop.run(simulation, until, after_chunk)
        warn_if_unresolved(simulation)
        warn_if_empty(simulation)
        if cluster:
            warn_if_percolating(simulation)
        if store:
            # A scheduler's SIGTERM leaves little time, so the small checkpoint goes first.
            if traces.spooled and loop.interrupted:
                store.write(attrs, final=False)
            store.write(attrs)
            if traces.spooled:
                return store.result()
        return labelled(
            simulation, run_variables(simulation, traces.arrays()), attrs | loop.attrs()
        )
