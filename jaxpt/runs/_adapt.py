"""The one tuning loop: measure on a ladder, let a schedule move it, and repeat."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpt._checks import one_of, positive_number, whole_number
from jaxpt._types import Tree, Variables
from jaxpt.engine import cached_jit, require_same
from jaxpt.runs._flow_record import BLOCKS, FlowRecord
from jaxpt.runs._loop import Loop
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
# With sweeps="auto", an iteration ends at this many times its usual length, trusted or not.
_LONGEST = 16
_BETWEEN = -1  # iterations

Measurement = dict[str, np.ndarray]  # each has the ladder as its first axis


class Tuning(NamedTuple):
    """How to tune."""

    method: str
    iterations: int
    sweeps: int
    restart: bool
    lengthens: bool = False  # an iteration goes on until its flow can be trusted
    settings: tuple[tuple[str, Any], ...] = ()  # for the method's own init and update

    @property
    def least_runs(self) -> int:
        """Only a second run can confirm the low states that the first has found."""
        return 2 if self.lengthens else 1


def own_settings(method: str) -> list[str]:
    module = METHODS[method]
    return list(inspect.signature(module.update).parameters)[1 + len(module.INPUTS) :]


def make_tuning(
    method: str,
    iterations: int | None = None,
    sweeps: int | str | None = None,
    restart: bool = False,
    **settings: Any,
) -> Tuning:
    module, known = METHODS[one_of("method", method, METHODS)], own_settings(method)
    if unknown := settings.keys() - set(known):
        own = f"; its own are {', '.join(known)}" if known else ""
        raise TypeError(f"the {method} method has no setting {unknown.pop()!r}{own}")
    if "epsilon" in settings:
        settings["epsilon"] = positive_number("epsilon", settings["epsilon"])
    if "density" in known:
        settings["density"] = one_of(
            "density", settings.get("density", "derived"), module.DENSITIES
        )
    lengthens = isinstance(sweeps, str) and sweeps == "auto"
    if lengthens and "flow" not in module.INPUTS:
        raise ValueError(f'sweeps="auto" waits for the flow, which the {method} method ignores')
    if lengthens and restart:
        raise ValueError('sweeps="auto" waits for equilibrium, which restart=True throws away')
    return Tuning(
        method,
        whole_number("iterations", module.ITERATIONS if iterations is None else iterations),
        module.SWEEPS if sweeps is None or lengthens else whole_number("sweeps", sweeps, 2),
        bool(restart),
        lengthens,
        tuple(settings.items()),
    )


class Tuner:
    """Tunes a simulation's ladder in place. A ladder without an instance axis pools the batch."""

    def __init__(self, simulation: Simulation, loop: Loop, tuning: Tuning) -> None:
        require_same(**tuning._asdict())
        self._simulation, self._loop, self._tuning = simulation, loop, tuning
        self._schedule = _Schedule(tuning, simulation.ladder)
        uses_flow, ladders = "flow" in METHODS[tuning.method].INPUTS, self._schedule.ladders
        self._record = FlowRecord(simulation, ladders, tuning.lengthens) if uses_flow else None
        self._history: list[Measurement] = []
        self._start = _BETWEEN  # the sweep at which the present iteration began

    def saved(self) -> dict[str, np.ndarray]:
        """Return all that it knows between two chunks."""
        leaves = {f"state_{i}": np.asarray(x) for i, x in enumerate(jax.tree.leaves(self._state))}
        history = {f"history_{name}": x for name, (_, x) in _stacked(self._history).items()}
        return leaves | history | {"counters": np.array([self._start, len(self._history)])}

    def restore(self, saved: dict[str, np.ndarray]) -> None:
        structure = jax.tree.structure(self._state)
        leaves = [saved[f"state_{i}"] for i in range(sum(n.startswith("state_") for n in saved))]
        self._schedule.state, flows = jax.tree.unflatten(structure, leaves)
        if self._record:
            self._record.state = flows
        self._start, count = saved["counters"].tolist()
        names = _measure(self._simulation, self._schedule.ladders)
        self._history = [{n: saved[f"history_{n}"][:, i] for n in names} for i in range(count)]

    def run(self, shares_time: bool = True, **hooks: Any) -> None:
        """Iterate until done or stopped. `hooks` are those of `Loop.run`.

        If it `shares_time`, iterations that lengthen end early enough for all to be done.
        """
        simulation, loop, tuning = self._simulation, self._loop, self._tuning
        advance: Callable[[int], bool] = functools.partial(loop.run, simulation, **hooks)
        for iteration in range(len(self._history), tuning.iterations):
            if self._start == _BETWEEN:
                self._begin_iteration()
            share = loop.remaining / (tuning.iterations - iteration) if shares_time else np.inf
            if self._record:
                is_complete = self._run_blocks(self._record, advance, loop.elapsed + share)
            else:
                is_complete = advance(self._start + tuning.sweeps)
            if not is_complete:
                return
            self._end_iteration(is_complete=True)

    def finish(self) -> Variables:
        """Give the simulation the result. Return the history, with a leading instance axis."""
        tuning, schedule = self._tuning, self._schedule
        if self._start != _BETWEEN:
            if self._record:
                self._record.end_block()
            if tuning.lengthens or not self._history:
                self._end_iteration(is_complete=False)
        variables = _stacked(self._history)
        if self._record:
            variables |= _judged(variables["flow"][1], self._record, tuning)
        if tuning.method == "rejection":
            for name, kind in (("barrier", float), ("recommended_rungs", int)):
                values = np.asarray(cached_jit(_attribute, name)(schedule.state), kind)
                is_measured = np.asarray(schedule.state.iteration).all()
                variables[name] = (), values if is_measured else values + np.nan
        self._simulation.set_ladder(schedule.ladder("result"))
        return variables

    @property
    def _state(self) -> Tree:
        return self._schedule.state, self._record and self._record.state

    def _begin_iteration(self) -> None:
        self._simulation.set_ladder(self._schedule.ladder("temperature"))
        if self._tuning.restart and self._history:
            self._simulation.randomise()
        if self._record:
            self._record.begin_iteration(len(self._history))
        self._start = self._simulation.position

    def _end_iteration(self, is_complete: bool) -> None:
        history, record, self._start = self._history, self._record, _BETWEEN
        history.append(_measure(self._simulation, self._schedule.ladders))
        if record:
            self._simulation.pause(np.array(False))
            self._schedule.replay([m | {"flow": record.flow(i)} for i, m in enumerate(history)])
        elif is_complete:
            self._schedule.update(history[-1])

    def _run_blocks(
        self, record: FlowRecord, advance: Callable[[int], bool], deadline: float
    ) -> bool:
        """Do an iteration in blocks. Return whether it came to its end without being stopped."""
        tuning, iteration = self._tuning, len(self._history)
        # The first ladders only steer, and may be too poor for any round trip.
        is_done = record.is_stationary if iteration < tuning.iterations - 2 else record.is_trusted
        blocks = min(BLOCKS, tuning.sweeps)
        for block in range(record.blocks_in(iteration), blocks * _LONGEST**tuning.lengthens):
            if not advance(self._start + (block + 1) * tuning.sweeps // blocks):
                return False
            record.end_block()
            if tuning.lengthens:
                self._simulation.pause(trusted := is_done(iteration, tuning.sweeps))
                if trusted.all() or self._loop.elapsed >= deadline:
                    break
        return True


class _Schedule:
    """A method's state for each ladder. It works in float32, on temperatures from 1 up."""

    def __init__(self, tuning: Tuning, ladder: np.ndarray) -> None:
        if ladder.shape[-1] < 2:
            raise ValueError("tuning needs a ladder of two or more rungs")
        self._shape, self._start = ladder.shape, np.atleast_2d(ladder)
        self._inputs = METHODS[tuning.method].INPUTS
        self.ladders = len(self._start)
        init, self._update = _compiled(tuning.method, tuning.iterations, tuning.settings)
        self.state = self._first = init(self._relative(self._start))

    def ladder(self, name: str) -> np.ndarray:
        """Undo the scaling. A rung that has not moved keeps its float64 value."""
        relative, start = np.asarray(getattr(self.state, name)), self._start
        ladder = np.where(relative == self._relative(start), start, relative * start[:, :1])
        return ladder.reshape(self._shape)

    def update(self, measured: Measurement) -> None:
        # Float32 could hold neither a large offset nor an extreme scale.
        energy = measured["mean_energy"]
        measured = measured | {"mean_energy": (energy - energy[:, :1]) / self._start[:, :1]}
        self.state = self._update(self.state, *(measured[name] for name in self._inputs))

    def replay(self, history: list[Measurement]) -> None:
        """Update from the start again, passing over the measurements that hold no flow."""
        self.state = self._first
        for measured in history:
            before, is_void = self.state, np.all(np.isnan(measured["flow"]), axis=1)
            self.state = before._replace(temperature=self._relative(measured["ladder"]))
            self.update(measured)
            self.state = jax.tree.map(functools.partial(_rows, is_void), before, self.state)

    def _relative(self, ladder: np.ndarray) -> np.ndarray:
        return (ladder / self._start[:, :1]).astype(np.float32)


def _rows(chosen: np.ndarray, taken: jax.Array, kept: jax.Array) -> np.ndarray:
    return np.where(chosen, np.asarray(taken).T, np.asarray(kept).T).T


def _compiled(method: str, iterations: int, settings: Any) -> list[Callable[..., Any]]:
    """Return the method's init and update, each given the settings it takes, over a batch."""
    offered = dict(settings, iterations=iterations)

    def prepare(function: Callable[..., Any]) -> Callable[..., Any]:
        taken = offered.keys() & inspect.signature(function).parameters.keys()
        return cached_jit(
            _batched, function, tuple((name, offered[name]) for name in sorted(taken))
        )

    return [prepare(METHODS[method].init), prepare(METHODS[method].update)]


def _batched(function: Callable[..., Any], settings: Any, *arguments: Any) -> Any:
    return jax.vmap(functools.partial(function, **dict(settings)))(*arguments)


def _attribute(name: str, state: Any) -> Any:
    return getattr(state, name)


def _measure(simulation: Simulation, ladders: int) -> Measurement:
    """Pool the counts behind each ladder."""
    statistics = simulation.statistics()

    def pooled(per_chain: np.ndarray) -> np.ndarray:
        return per_chain.reshape(ladders, -1, per_chain.shape[-1]).mean(1)

    return {
        "ladder": simulation.ladder.reshape(ladders, -1),
        "mean_energy": pooled(simulation.to_energy(statistics.mean)),
        "flip_acceptance": ratio(
            pooled(statistics.flips), pooled(statistics.sweeps) * simulation.target.sites
        ),
        "swap_acceptance": ratio(pooled(statistics.accepted), pooled(statistics.attempted))[:, :-1],
        "flow": ratio(pooled(statistics.up), pooled(statistics.up + statistics.down)),
        "round_trips": statistics.arrived[:, 0].reshape(ladders, -1).sum(1),
        "iteration_sweeps": pooled(statistics.sweeps)[:, 0].astype(np.int64),
    }


def _stacked(history: list[Measurement]) -> Variables:
    variables: Variables = {}
    for name in history[0] if history else ():
        values = np.stack([measured[name] for measured in history], axis=1)
        inner = "pair" if name == "swap_acceptance" else "rung"
        variables[name] = ("iteration", inner)[: values.ndim - 1], values
    return variables


def _judged(raw: np.ndarray, record: FlowRecord, tuning: Tuning) -> Variables:
    """Return the flows that count, or where none does, the raw one at an infinite distance."""
    iterations = range(raw.shape[1])
    flow = np.stack([record.flow(i) for i in iterations], axis=1)
    is_void = np.isnan(flow).all(2)
    distance = np.where(is_void, np.inf, np.asarray(cached_jit(feedback.distance)(flow), float))
    variables: Variables = {
        "flow": (("iteration", "rung"), np.where(is_void[..., None], raw, flow)),
        "flow_distance": (("iteration",), distance),
    }
    if tuning.lengthens:
        trusted = np.stack([record.is_trusted(i, tuning.sweeps) for i in iterations], axis=1)
        won = trusted[np.arange(len(trusted)), distance.argmin(1)]
        # One flow would only vouch for a ladder that has not been tuned yet.
        variables["is_trusted"] = (), won & ((~is_void).sum(1) >= min(2, tuning.iterations))
    return variables
