"""`jaxpt.solve`."""

import itertools
import math
from typing import Any

import numpy as np
import xarray as xr

from jaxpt._checks import one_of, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key
from jaxpt.problems._problem import Problem, as_batch, to_energy
from jaxpt.runs import (
    METHODS,
    Loop,
    Options,
    Plan,
    Simulation,
    adapt,
    labelled,
    ladder_for,
    make_plan,
    measurements,
    runs_to_fill,
    start_and_goal,
    target_energies,
)
from jaxpt.schedules._static import STATIC, geometric
from jaxpt.solving import _auto
from jaxpt.solving._incumbent import Incumbent

SCHEDULES = ("auto", *STATIC, *METHODS)
_DEFAULT_SECONDS = 10.0
_TUNING_SHARE = 0.3
_ENUMERATED_SITES = 10
# After a stage of at most this many sweeps, so many replicas are offered for merging.
_STAGE, _CANDIDATES = 128, 4


def solve(
    key: Key,
    problem: Problem,
    time_limit: float | None = None,
    target: Any = None,
    schedule: str = "auto",
    *,
    sweeps: int | None = None,
    temperatures: Any = None,
    rungs: int | None = None,
    runs: int | None = None,
    cluster_every: int | str | None = "auto",
    initial_state: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Look for the best state, choosing whatever is not given. Nothing proves it optimal.

    Ctrl-C returns the best state so far, with the attribute `interrupted` set to 1.

    Args:
        key: A JAX key.
        problem: One instance, or a batch.
        time_limit: Seconds, compilation included. The default is 10, unless `sweeps` is given.
        target: Stop at this objective, in the problem's own terms; or one for each instance.
        schedule: "auto", "geometric", "inverse_linear", or a method of `jaxpt.tune`, which
            then gets up to 30% of the time.
        sweeps: Stop after so many. This makes the result the same on any number of cores.
        temperatures: A ladder to use, or to tune from. The default follows from a pilot.
        rungs, runs: The defaults follow from the size of the problem and of the machine.
        cluster_every, initial_state, progress: As in `jaxpt.sample`.

    Returns:
        A dataset with `best_objective`, `best_energy`, `best_state(site)` and `best_sweep`, each
        run's own `run_best_objective` and `run_best_state`, the ladder and its diagnostics.
    """
    key_words(key)
    one_of("schedule", schedule, SCHEDULES)
    until = math.inf if sweeps is None else whole_number("sweeps", sweeps)
    time_limit = _DEFAULT_SECONDS if time_limit is None and sweeps is None else time_limit
    with Loop(None if sweeps is None else int(until), time_limit, progress) as loop:
        batch = as_batch(problem)
        goal = target_energies(batch, target)
        if goal is None and sweeps is None:
            goal = _obvious_minima(batch)
        spread = STATIC.get(schedule, geometric)

        def ladder_between(ranges: list[tuple[float, float]], rungs: int) -> np.ndarray:
            ladders = np.array([spread(*ends, rungs) for ends in ranges])
            return ladders if problem.instances else ladders[0]

        if temperatures is None:
            rungs = _auto.choose_rungs(batch) if rungs is None else whole_number("rungs", rungs, 2)
            ladder = ladder_between(list(map(_auto.first_range, batch)), rungs)
        elif rungs is not None or schedule in STATIC:
            raise ValueError(
                "temperatures fixes the ladder, so it takes no rungs or static schedule"
            )
        else:
            ladder = ladder_for(problem, temperatures)
        options = _options(batch, ladder.shape[-1], runs, cluster_every, sweeps is None)
        simulation = Simulation(
            key, problem, ladder, options, initial_state=initial_state, target=goal
        )
        search = _Search(simulation, loop)
        search.run(min(until, _auto.PILOT_SWEEPS))
        if temperatures is None and not search.is_over(until):
            simulation.set_ladder(ladder_between(search.refined_ranges(), ladder.shape[-1]))
        if schedule in METHODS and not search.is_over(until - 1):  # an iteration needs two sweeps
            adapt(
                simulation,
                loop,
                _plan(schedule, simulation, loop, until),
                finished=search.is_reached,
            )
        search.run(until)
        attrs = {"schedule": schedule, **start_and_goal(target, initial_state), **loop.attrs()}
        return labelled(simulation, search.variables(), attrs)


def _options(batch: Problem, rungs: int, runs: Any, cluster_every: Any, is_timed: bool) -> Options:
    if cluster_every == "auto":
        can_pair = runs is None or whole_number("runs", runs) % 2 == 0
        cluster_every = _auto.choose_clusters(batch) if can_pair else None
    if runs is None:
        runs = runs_to_fill(batch, rungs, cluster_every, repeatable=not is_timed)
    return Options(runs, cluster_every=cluster_every)


def _obvious_minima(batch: Problem) -> np.ndarray | None:
    """A tiny or uncoupled problem need not use up the time limit."""
    if not batch.couplings.any():
        return batch.energy(np.where(batch.fields > 0, 1, -1))
    if batch.sites > _ENUMERATED_SITES:
        return None
    return batch.energy(np.array([list(itertools.product((-1, 1), repeat=batch.sites))])).min(1)


def _plan(method: str, simulation: Simulation, loop: Loop, until: float) -> Plan:
    """Shrink the method's defaults to its share of the budget."""
    left = until - simulation.position
    if math.isinf(left):
        left = loop.remaining * simulation.position / simulation.seconds
    full = make_plan(method)
    share = min(1.0, _TUNING_SHARE * left / (full.iterations * full.sweeps))
    sweeps = max(min(20, int(left)), int(share * full.sweeps), 2)
    return make_plan(
        method, max(1, min(full.iterations, int(_TUNING_SHARE * left) // sweeps)), sweeps
    )


class _Search:
    """Runs a simulation in stages, and between them improves each instance's best state."""

    def __init__(self, simulation: Simulation, loop: Loop) -> None:
        self._simulation, self._loop = simulation, loop
        self._incumbents = list(map(Incumbent, simulation.batch, simulation.scaled.unit))
        self._merges = any(one.merges for one in self._incumbents)
        self._stages = 0
        self._minima: list[np.ndarray] = []

    def is_reached(self) -> bool:
        simulation = self._simulation
        if simulation.target is None:
            return False
        energies = np.array([incumbent.energy for incumbent in self._incumbents])
        by_merging = energies <= simulation.target + simulation.tolerance
        return bool((by_merging | simulation.reached_target()).all())

    def is_over(self, until: float) -> bool:
        simulation = self._simulation
        return self._loop.stopped or simulation.position >= until or self.is_reached()

    def run(self, until: float) -> None:
        simulation = self._simulation
        while not self.is_over(until):
            longest = _STAGE if self._merges else 16 * _STAGE
            stage = min(max(32, 1 << simulation.position.bit_length() >> 2), longest)
            end = min(until, simulation.position - simulation.position % stage + stage)
            self._loop.run(simulation, end, finished=self.is_reached)
            self._offer_cold_replicas()

    def refined_ranges(self) -> list[tuple[float, float]]:
        return [
            _auto.refined_range(one.problem, one.flip_costs(minima))
            for one, minima in zip(self._incumbents, self._minima, strict=True)
        ]

    def variables(self) -> dict[str, Any]:
        simulation, batch = self._simulation, self._simulation.batch
        sweeps, states = simulation.best()
        by_run = np.array(list(map(Incumbent.offer, self._incumbents, states, sweeps)))
        best = np.array([incumbent.state for incumbent in self._incumbents])
        objective = batch.objective(best)
        return {
            "best_objective": ((), objective),
            "best_energy": ((), to_energy(batch, objective)),
            "best_state": (("site",), best),
            "best_sweep": ((), [incumbent.sweep for incumbent in self._incumbents]),
            "run_best_objective": (("run",), batch.objective(by_run)),
            "run_best_state": (("run", "site"), by_run),
            **measurements(simulation),
        }

    def _offer_cold_replicas(self) -> None:
        simulation = self._simulation
        if self._minima and self.is_over(math.inf):
            return
        # Merging needs variety, so successive stages draw on different rungs and runs.
        rung = self._stages % -(-simulation.shape[2] // 2) if self._merges else 0
        spins = simulation.spins_on(rung)
        count = _CANDIDATES if self._merges or not self._minima else 1
        chosen = np.roll(np.arange(spins.shape[1]), self._stages * count)[:count]
        self._stages += 1
        self._minima = [
            incumbent.offer(states[chosen], [simulation.position] * len(chosen))
            for incumbent, states in zip(self._incumbents, spins, strict=True)
        ]
