"""Step 4: the result, in the user's own terms and checked against their own problem."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxpt._types import Variables
from jaxpt._warnings import InfeasibleWarning, ShortSearchWarning
from jaxpt.runs import labelled, measurements
from jaxpt.solving._findings import Findings
from jaxpt.solving._reduce import Reduction
from jaxpt.solving._request import Request
from jaxpt.targets import INFEASIBLE

# Finding the temperatures takes about this many sweeps.
_REAL_SEARCH = 100


def report(
    findings: Findings, reduction: Reduction, request: Request, attrs: dict[str, Any]
) -> xr.Dataset:
    whole, incumbents = reduction.whole, findings.incumbents
    by_run = reduction.expand(np.array([[m.state for m in one.by_run] for one in incumbents]))
    tops = [one.top_states() for one in incumbents]
    if len(set(map(len, tops))) > 1:  # what is feasible for one instance is so for all
        for one in incumbents:
            one.notice(np.concatenate(tops))
        tops = [one.top_states() for one in incumbents]
    top = reduction.expand(np.array([states[: min(map(len, tops))] for states in tops]))
    # The user's own coefficients have the last word on the order.
    objectives = whole.objectives(top)
    order = np.argsort(whole.to_energy(objectives), kind="stable")
    top = np.take_along_axis(top, order[..., None], 1)
    objectives = np.take_along_axis(objectives, order, 1)
    variables: Variables = {
        "best_objective": ((), objectives[:, 0]),
        "best_energy": ((), whole.to_energy(objectives[:, 0])),
        **whole.state_variables("best_state", (), top[:, 0]),
        "feasible": ((), whole.is_feasible(top[:, :1])[:, 0]),
        "best_sweep": ((), findings.best_sweep),
        "run_best_objective": (("run",), whole.objectives(by_run)),
        **whole.state_variables("run_best_state", ("run",), by_run),
        **_trace(
            findings, reduction, objectives[:, 0].astype(float), timed=not request.is_repeatable
        ),
        **measurements(findings.simulation),
    }
    if whole.has_constraints:
        variables["run_feasible"] = ("run",), whole.is_feasible(by_run)
    if request.keep:
        variables |= whole.state_variables("top_state", ("rank",), top)
        variables["top_objective"] = ("rank",), objectives
    attrs = attrs | findings.counts() | {"searched_sites": reduction.left.sites}
    if reduction.guess is not None:
        attrs["recognised_groups"] = reduction.guess.attrs()["constraints"]
    return labelled(findings.simulation, variables, attrs | {"schedule": request.schedule}, whole)


def warn_of_doubts(result: xr.Dataset, reduction: Reduction) -> None:
    whole, attrs, failed = reduction.whole, result.attrs, np.flatnonzero(~result["feasible"].values)
    if len(failed):
        is_proved = attrs["stop_reason"] == "proof"
        verdict = "no state is feasible" if is_proved else "no feasible state was found"
        if whole.instances and not is_proved:
            verdict += f" for {len(failed)} of {len(whole)} instances, such as number {failed[0]}"
        broken = whole.describe_violated(failed[0], np.atleast_2d(result["best_state"])[failed[0]])
        warnings.warn(f"{verdict}. In the nearest, {broken}", InfeasibleWarning, stacklevel=3)
    is_cut_short = attrs["stop_reason"] in ("time", "sweeps") and attrs["sweeps"] < _REAL_SEARCH
    if is_cut_short and reduction.lowest is None:
        warnings.warn(
            f"the limit ended the search after {attrs['sweeps']} sweeps and "
            f"{attrs['compile_seconds']:.1f} s of compiling, so its best state may be far from "
            "optimal; allow more time or sweeps",
            ShortSearchWarning,
            stacklevel=3,
        )


def _trace(findings: Findings, reduction: Reduction, best: np.ndarray, timed: bool) -> Variables:
    """A repeatable result leaves out the seconds, which would differ from call to call."""
    sweeps, seconds, levels = map(np.array, zip(*findings.improvements, strict=True))
    levels = np.where(levels < INFEASIBLE, levels, np.nan)
    excess = (levels - levels[-1]) * findings.target.unit
    energy = reduction.whole.to_energy(best) + excess
    objective = np.where(excess == 0, best, reduction.whole.to_objective(energy))
    shown = {"objective": objective.T, "sweep": sweeps} | ({"seconds": seconds} if timed else {})
    return {
        f"trace_{name}": (("improvement",), np.broadcast_to(values, objective.T.shape))
        for name, values in shown.items()
    }
