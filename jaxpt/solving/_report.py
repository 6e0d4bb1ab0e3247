"""The variables of a search's result, in the user's own terms."""

from typing import Any

import numpy as np

from jaxpt.problems._problem import constraints_of, to_energy, to_objective
from jaxpt.runs import Variables, measurements
from jaxpt.solving._descent import INFEASIBLE
from jaxpt.solving._reduction import Reduction
from jaxpt.solving._search import Search


def report(
    search: Search, reduction: Reduction, lists_top: bool, timed: bool
) -> tuple[Variables, dict[str, Any]]:
    """Return the variables, and the counts of all the search's simulations together."""
    whole, incumbents = reduction.whole, search.incumbents
    by_run = reduction.expand(np.array([[m.state for m in one.by_run] for one in incumbents]))
    tops = [one.top_states() for one in incumbents]
    if len(set(map(len, tops))) > 1:  # what is feasible for one instance is so for all
        for one in incumbents:
            one.notice(np.concatenate(tops))
        tops = [one.top_states() for one in incumbents]
    top = reduction.expand(np.array([states[: min(map(len, tops))] for states in tops]))
    # The user's own coefficients have the last word on the order.
    objectives = whole.objective(top)
    order = np.argsort(to_energy(whole, objectives), kind="stable")
    top = np.take_along_axis(top, order[..., None], 1)
    objectives = np.take_along_axis(objectives, order, 1)
    variables: Variables = {
        "best_objective": ((), objectives[:, 0]),
        "best_energy": ((), to_energy(whole, objectives[:, 0])),
        "best_state": (("site",), top[:, 0]),
        "feasible": ((), whole.is_feasible(top[:, 0])),
        "best_sweep": ((), search.best_sweep),
        "run_best_objective": (("run",), whole.objective(by_run)),
        "run_best_state": (("run", "site"), by_run),
        **_trace(search, reduction, objectives[:, 0], timed),
        **measurements(search.simulation),
    }
    if constraints_of(whole) is not None:
        variables["run_feasible"] = ("run",), whole.is_feasible(by_run)
    if lists_top:
        variables["top_state"] = ("rank", "site"), top
        variables["top_objective"] = ("rank",), objectives
    last = search.simulation.attrs()
    counts = {name: type(last[name])(x + float(last[name])) for name, x in search.earlier.items()}
    return variables, counts | {"searched_sites": reduction.problem.sites}


def _trace(search: Search, reduction: Reduction, best: np.ndarray, timed: bool) -> Variables:
    """A repeatable result leaves out the seconds, which would differ from call to call."""
    sweeps, seconds, levels = map(np.array, zip(*search.improvements, strict=True))
    levels = np.where(levels < INFEASIBLE, levels, np.nan)
    excess = (levels - levels[-1]) * search.unit
    energy = to_energy(reduction.whole, best) + excess
    objective = np.where(excess == 0, best, to_objective(reduction.whole, energy))
    shown = {"objective": objective.T, "sweep": sweeps} | ({"seconds": seconds} if timed else {})
    return {
        f"trace_{name}": (("improvement",), np.broadcast_to(values, objective.T.shape))
        for name, values in shown.items()
    }
