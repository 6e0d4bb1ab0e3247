"""`jaxpt.solve`."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key, States, Temperatures
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem
from jaxpt.runs import CheckpointFile, Loop, goal_for, ladder_for, start_and_goal
from jaxpt.solving._findings import Findings
from jaxpt.solving._plan import plan
from jaxpt.solving._reduce import reduce
from jaxpt.solving._report import report, warn_of_doubts
from jaxpt.solving._request import Request
from jaxpt.solving._resuming import read_earlier, write
from jaxpt.solving._run import run
from jaxpt.storage._atomic import PathLike
from jaxpt.targets import searchable

_DEFAULT_SECONDS = 10.0


def solve(
    key: Key,
    problem: Problem | Model,
    time_limit: float | None = None,
    target: ArrayLike | None = None,
    schedule: str = "auto",
    *,
    sweeps: int | None = None,
    keep: int | None = None,
    temperatures: Temperatures | xr.Dataset | None = None,
    rungs: int | None = None,
    runs: int | None = None,
    cluster_every: int | str | None = "auto",
    initial_state: ArrayLike | States | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Look for the best state, choosing whatever is not given.

    With no limit and no target, it stops once independent runs agree, or after 10 s. Ctrl-C
    returns the best state so far. The attribute `stop_reason` is "target", "time", "sweeps",
    "interrupt", "agreement", or "proof", the only one that shows a state to be optimal.

    Args:
        key: A JAX key.
        problem: One instance, a batch, or a `Model`. Constraints need no penalty weight.
        time_limit: Seconds, compilation included. They are used in full, short of a proof.
        target: Stop at this objective, in the problem's own terms; or one for each instance.
        schedule: "auto"; or "geometric", "inverse_linear" or a method of `jaxpt.tune` for plain
            parallel tempering. A method gets up to 30% of the time.
        sweeps: Do so many. Without a time limit, the result is the same on any number of cores.
        keep: Also return so many of the best distinct states seen, as `top_state(rank, site)`
            and `top_objective(rank)`.
        temperatures: A ladder to use, or to tune from. The default is measured during the run.
        rungs, runs: The defaults are 16, and as few as fill the machine.
        checkpoint: A NetCDF file that holds the result so far. If it exists, the search goes on
            from its states. `sweeps` then counts all calls, and `time_limit` this one.
        cluster_every, initial_state, checkpoint_every, progress: As in `jaxpt.sample`.

    Returns:
        A dataset with `best_objective`, `best_energy`, `best_state(site)`, `best_sweep` and
        `feasible`, which is False, with a warning, if that state breaks a constraint. Also each
        run's own `run_best_objective` and `run_best_state`, the best value over time as
        `trace_objective`, and the last ladder with its diagnostics.

    Example:
        >>> import jax, jaxpt
        >>> triangle = jaxpt.maxcut({("a", "b"): 1, ("b", "c"): 2, ("a", "c"): 3})
        >>> best = jaxpt.solve(jax.random.key(0), triangle)
        >>> best.best_objective.item(), best.attrs["stop_reason"]
        (5.0, 'proof')
    """
    words = np.asarray(key_words(key))
    seconds = _DEFAULT_SECONDS if time_limit is None and sweeps is None else time_limit
    total = sweeps and whole_number("sweeps", sweeps)
    with Loop(total, seconds, progress, catch_sigterm=checkpoint is not None) as loop:
        whole = searchable(problem)
        goal = goal_for(whole, target)
        ladder = None if temperatures is None else ladder_for(whole, temperatures)
        request = Request(
            time_limit, goal, schedule, sweeps, keep, ladder, rungs, runs, cluster_every
        )
        reduction = reduce(whole, request)
        file = None
        if checkpoint is not None:
            file = CheckpointFile("solve", checkpoint, checkpoint_every, loop)
        start = (file and read_earlier(file, words, reduction)) or initial_state
        attrs = {"key": words} | start_and_goal(target, None)

        def result_of(findings: Findings, reason: str) -> xr.Dataset:
            ending = loop.attrs() | {"stop_reason": reason}
            return report(findings, reduction, request, attrs | ending)

        def watch(findings: Findings) -> None:
            if file and file.is_due():
                write(file, findings, reduction, lambda: result_of(findings, "unfinished"))

        phases = plan(reduction, request)
        findings, reason = run(key, phases, reduction, request, start, loop, watch)
        if initial_state is not None:
            given = whole.given_states(initial_state, findings.simulation.shape)
            attrs |= start_and_goal(None, np.ravel(given).view(np.int8))
        result = result_of(findings, reason)
        if file:
            write(file, findings, reduction, lambda: result)
    warn_of_doubts(result, reduction)
    return result
