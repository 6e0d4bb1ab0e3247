"""`jaxpt.tune`, and the one loop that serves every adaptive schedule."""

import functools
import inspect
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxpt._checks import one_of, positive_number, whole_number
from jaxpt._keys import derive
from jaxpt.problems._problem import Problem, check_problem
from jaxpt.runs._dataset import labelled
from jaxpt.runs._loop import Loop
from jaxpt.runs._options import Options, ladder_for
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import ratio
from jaxpt.schedules import band, energy, feedback, gradient, rejection

METHODS: dict[str, ModuleType] = {
    "energy": energy,
    "feedback": feedback,
    "rejection": rejection,
    "gradient": gradient,
    "band": band,
}


class FlowWarning(UserWarning):
    """The feedback method had too little to go on."""


class Plan(NamedTuple):
    """How to tune."""

    method: str
    iterations: int
    sweeps: int
    restart: bool
    settings: tuple[tuple[str, Any], ...] = ()  # for the method's own init and update


def make_plan(
    method: str, iterations: Any = None, sweeps: Any = None, restart: bool = False, **settings: Any
) -> Plan:
    module = METHODS[one_of("method", method, METHODS)]
    known = list(inspect.signature(module.update).parameters)[1 + len(module.INPUTS) :]
    if unknown := settings.keys() - set(known):
        own = f"; its own are {', '.join(known)}" if known else ""
        raise TypeError(f"the {method} method has no setting {unknown.pop()!r}{own}")
    if "epsilon" in settings:
        settings["epsilon"] = positive_number("epsilon", settings["epsilon"])
    return Plan(
        method,
        whole_number("iterations", module.ITERATIONS if iterations is None else iterations),
        whole_number("sweeps", module.SWEEPS if sweeps is None else sweeps, minimum=2),
        bool(restart),
        tuple(settings.items()),
    )


def tune(
    key: Any,
    problem: Problem,
    temperatures: Any,
    method: str = "feedback",
    *,
    iterations: int | None = None,
    sweeps: int | None = None,
    runs: int = 1,
    pool: bool = False,
    restart: bool = False,
    swap: str = "even_odd",
    swap_every: int = 1,
    update: str = "metropolis",
    cluster_every: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Adapt a ladder to a problem, keeping its ends and its number of rungs.

    Args:
        key: A JAX key.
        problem: One instance, or a batch, each instance of which gets its own ladder.
        temperatures: The ladder to start from.
        method: "feedback", "energy", "rejection" or "gradient"; or "band", which suits only
            the search for a ground state. See `jaxpt.schedules`.
        iterations: Updates of the ladder. The defaults, in that order, are 5, 500, 10, 10, 4.
        sweeps: Sweeps in each iteration. The defaults are 20,000, 200, 1,000, 1,000, 250.
        runs: Independent runs whose counts are pooled for each instance.
        pool: Pool over the instances too, and return one ladder for the batch.
        restart: Begin each iteration from random spins, not from the last iteration's.
        swap, swap_every, update, cluster_every, time_limit, progress: As in `jaxpt.sample`.
        settings: `epsilon` for the feedback method; `optimizer` (any from optax) and
            `objective` (a function of a `schedules.gradient.Prediction`) for the gradient one.

    Returns:
        A dataset with the result as `temperature`, and over `iteration` each measured
        `ladder` with its `flow`, `swap_acceptance`, `flip_acceptance` and `mean_energy`.
    """
    own_key = derive(key, "tune")
    plan = make_plan(method, iterations, sweeps, restart, **settings)
    options = Options(
        runs, swap=swap, swap_every=swap_every, update=update, cluster_every=cluster_every
    )
    check_problem(problem)
    ladder = ladder_for(problem, temperatures)
    if pool and ladder.ndim == 2:
        raise ValueError("pool=True tunes one ladder for the batch, so start it from one ladder")
    if not pool and problem.instances is not None:
        ladder = np.broadcast_to(ladder, (problem.instances, ladder.shape[-1]))
    with Loop(plan.iterations * plan.sweeps, time_limit, progress) as loop:
        simulation = Simulation(own_key, problem, ladder, options)
        variables = adapt(simulation, loop, plan)
        simulation.key = key
        attrs = {
            "method": method,
            "iterations": plan.iterations,
            "sweeps_per_iteration": plan.sweeps,
            "pool": int(pool),
            "restart": int(restart),
            **{name: _describe(value) for name, value in plan.settings},
            **loop.attrs(),
        }
        tuned = labelled(simulation, variables, attrs)
    if pool and problem.instances is not None:
        tuned = tuned.isel(instance=0, drop=True)
    if not loop.stopped:
        _warn_of_trouble(tuned)
    return tuned


def adapt(simulation: Simulation, loop: Loop, plan: Plan, **stop: Any) -> dict[str, Any]:
    """Tune `simulation`'s ladder in place. Return the history, with a leading instance axis.

    A ladder without an instance axis is tuned on the counts of the whole batch.
    """
    shape = simulation.ladder.shape
    start = simulation.ladder.reshape(-1, shape[-1])
    if shape[-1] < 2:
        raise ValueError("tuning needs a ladder of two or more rungs")
    relative = (start / start[:, :1]).astype(np.float32)

    def to_host(ladder: Any) -> np.ndarray:
        """Undo the scaling. A rung that has not moved keeps its float64 value."""
        return np.where(
            np.asarray(ladder) == relative, start, np.asarray(ladder) * start[:, :1]
        ).reshape(shape)

    init, update = _compiled(plan.method, plan.iterations, plan.settings)
    state = init(relative)
    history: list[tuple[dict[str, Any], dict[str, Any]]] = []
    for iteration in range(plan.iterations):
        simulation.set_ladder(to_host(state.temperature))
        simulation.restart_statistics()
        if plan.restart and iteration > 0:
            simulation.randomise()
        until = simulation.position + plan.sweeps
        loop.run(simulation, until, **stop)
        complete = simulation.position == until
        if complete or not history:
            history.append(_measure(simulation, len(start)))
        if not complete:
            break
        state = update(state, *(history[-1][1][name] for name in METHODS[plan.method].INPUTS))
    simulation.set_ladder(to_host(state.result))
    simulation.restart_statistics()

    variables: dict[str, Any] = {}
    for name in history[0][0]:
        values = np.stack([shown[name] for shown, _ in history], axis=1)
        inner = "pair" if name == "swap_acceptance" else "rung"
        variables[name] = ("iteration", inner)[: values.ndim - 1], values
    if plan.method == "feedback":
        distance = jax.jit(feedback.distance)(variables["flow"][1])
        variables["flow_distance"] = ("iteration",), np.asarray(distance, float)
    if plan.method == "rejection":
        for name, kind in (("barrier", float), ("recommended_rungs", int)):
            values = np.asarray(getattr(state, name), kind)
            variables[name] = (), values if state.iteration.all() else values + np.nan
    return variables


@functools.lru_cache(maxsize=16)
def _compiled(method: str, iterations: int, settings: Any) -> list[Callable[..., Any]]:
    """Return the method's init and update, each given the settings it takes, over a batch."""
    offered = dict(settings, iterations=iterations)

    def prepare(function: Callable[..., Any]) -> Callable[..., Any]:
        taken = offered.keys() & inspect.signature(function).parameters.keys()
        return jax.jit(jax.vmap(functools.partial(function, **{n: offered[n] for n in taken})))

    return [prepare(METHODS[method].init), prepare(METHODS[method].update)]


def _measure(simulation: Simulation, ladders: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Pool the counts behind each ladder. Return them for the user, and for the method."""
    statistics = simulation.snapshot().statistics

    def pooled(per_chain: np.ndarray) -> np.ndarray:
        return per_chain.reshape(ladders, -1, per_chain.shape[-1]).mean(1)

    mean = simulation.to_energy(statistics.mean)
    shown = {
        "ladder": simulation.ladder.reshape(ladders, -1),
        "mean_energy": pooled(mean),
        "flip_acceptance": ratio(
            pooled(statistics.flips), pooled(statistics.sweeps) * simulation.batch.sites
        ),
        "swap_acceptance": ratio(pooled(statistics.accepted), pooled(statistics.attempted))[:, :-1],
        "flow": ratio(pooled(statistics.up), pooled(statistics.up + statistics.down)),
        "round_trips": statistics.arrived[:, 0].reshape(ladders, -1).sum(1),
    }
    # Methods work in float32, which could hold neither a large offset nor an extreme scale.
    return shown, shown | {"mean_energy": pooled(mean - mean[:, :1]) / shown["ladder"][:, :1]}


def _describe(setting: Any) -> Any:
    if isinstance(setting, int | float):
        return setting
    function = getattr(setting, "update", setting)
    return getattr(function, "__qualname__", type(function).__name__)


def _warn_of_trouble(tuned: xr.Dataset) -> None:
    if tuned.attrs["method"] != "feedback":
        return
    causes = {
        "no replica made a round trip": tuned["round_trips"] == 0,
        "no labelled replica visited some rung": tuned["flow"].isnull().any("rung"),
        "the flow was flat over some stretch": (tuned["flow"].diff("rung") == 0).any("rung"),
    }
    found = [
        f"{cause} ({int(x.sum())} of {x.size} measurements)"
        for cause, x in causes.items()
        if x.any()
    ]
    if found:
        warnings.warn(
            f"feedback tuning had too little to go on: {'; '.join(found)}. "
            "Use more sweeps, runs or rungs, or raise the lowest temperature",
            FlowWarning,
            stacklevel=3,
        )
