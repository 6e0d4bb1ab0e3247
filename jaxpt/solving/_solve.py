"""`jaxpt.solve`."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key, Temperatures
from jaxpt.problems._problem import Problem
from jaxpt.runs import Loop, goal_for, ladder_for, start_and_goal
from jaxpt.solving._plan import plan
from jaxpt.solving._reduce import reduce
from jaxpt.solving._report import report, warn_of_doubts
from jaxpt.solving._request import Request
from jaxpt.solving._run import run
from jaxpt.targets import searchable

_DEFAULT_SECONDS = 10.0


def solve(
    key: Key,
    problem: Problem,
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
    initial_state: ArrayLike | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Look for the best state, choosing whatever is not given.

    With no limit and no target, it stops once independent runs agree, or after 10 s. Ctrl-C
    returns the best state so far. The attribute `stop_reason` is "target", "time", "sweeps",
    "interrupt", "agreement", or "proof", the only one that shows a state to be optimal.

    Args:
        key: A JAX key.
        problem: One instance, or a batch. Its constraints, if any, need no penalty weight.
        time_limit: Seconds, compilation included. They are used in full, short of a proof.
        target: Stop at this objective, in the problem's own terms; or one for each instance.
        schedule: "auto"; or "geometric", "inverse_linear" or a method of `jaxpt.tune` for plain
            parallel tempering. A method gets up to 30% of the time.
        sweeps: Do so many. Without a time limit, the result is the same on any number of cores.
        keep: Also return so many of the best distinct states seen, as `top_state(rank, site)`
            and `top_objective(rank)`.
        temperatures: A ladder to use, or to tune from. The default is measured during the run.
        rungs, runs: The defaults are 16, and as few as fill the machine.
        cluster_every, initial_state, progress: As in `jaxpt.sample`.

    Returns:
        A dataset with `best_objective`, `best_energy`, `best_state(site)`, `best_sweep` and
        `feasible`, which is False, with a warning, if that state breaks a constraint. Also each
        run's own `run_best_objective` and `run_best_state`, the best value over time as
        `trace_objective`, and the last ladder with its diagnostics.
    """
    attrs: dict[str, object] = {"key": np.asarray(key_words(key))}
    seconds = _DEFAULT_SECONDS if time_limit is None and sweeps is None else time_limit
    with Loop(sweeps and whole_number("sweeps", sweeps), seconds, progress) as loop:
        whole = searchable(problem)
        goal = goal_for(whole, target)
        ladder = None if temperatures is None else ladder_for(whole, temperatures)
        request = Request(
            time_limit, goal, schedule, sweeps, keep, ladder, rungs, runs, cluster_every
        )
        reduction = reduce(whole, request)
        phases = plan(reduction, request)
        findings, reason = run(key, phases, reduction, request, initial_state, loop)
        attrs |= start_and_goal(target, initial_state) | loop.attrs() | {"stop_reason": reason}
        result = report(findings, reduction, request, attrs)
    warn_of_doubts(result, reduction)
    return result
