"""The one tuning loop: measure on a ladder, let a schedule move it, and repeat."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpt._checks import one_of, positive_number, whole_number
from jaxpt._types import Variables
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


def make_tuning(
    method: str,
    iterations: int | None = None,
    sweeps: int | str | None = None,
    restart: bool = False,
    **settings: Any,
) -> Tuning:
    module = METHODS[one_of("method", method, METHODS)]
    known = list(inspect.signature(module.update).parameters)[1 + len(module.INPUTS) :]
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


def adapt(
    simulation: Simulation, loop: Loop, tuning: Tuning, finished: Callable[[], bool] = lambda: False
) -> Variables:
    """Tune `simulation`'s ladder in place. Return the history, with a leading instance axis.

    A ladder without an instance axis is tuned on the counts of the whole batch.
    """
    require_same(**tuning._asdict())
    schedule = _Schedule(tuning, simulation.ladder)
    uses_flow = "flow" in METHODS[tuning.method].INPUTS
    record = FlowRecord(simulation, schedule.ladders, tuning.lengthens) if uses_flow else None
    history: list[Measurement] = []
    for iteration in range(tuning.iterations):
        simulation.set_ladder(schedule.ladder("temperature"))
        if tuning.restart and iteration > 0:
            simulation.randomise()
        if record:
            complete = _run_blocks(simulation, loop, tuning, record, iteration, finished)
        else:
            complete = loop.run(simulation, simulation.position + tuning.sweeps, finished=finished)
        if history and not complete and not tuning.lengthens:
            break
        history.append(_measure(simulation, schedule.ladders))
        if record:
            schedule.replay([m | {"flow": record.flow(i)} for i, m in enumerate(history)])
        elif complete:
            schedule.update(history[-1])
        if not complete:
            break

    variables = _stacked(history)
    if record:
        variables |= _judged(variables["flow"][1], record, tuning)
    if tuning.method == "rejection":
        for name, kind in (("barrier", float), ("recommended_rungs", int)):
            values = np.asarray(cached_jit(_attribute, name)(schedule.state), kind)
            is_measured = np.asarray(schedule.state.iteration).all()
            variables[name] = (), values if is_measured else values + np.nan
    simulation.set_ladder(schedule.ladder("result"))
    return variables


def _run_blocks(
    simulation: Simulation,
    loop: Loop,
    tuning: Tuning,
    record: FlowRecord,
    iteration: int,
    finished: Callable[[], bool],
) -> bool:
    """Do one iteration in blocks. Return whether it came to its end without being stopped."""
    record.begin_iteration(iteration)
    start, blocks = simulation.position, min(BLOCKS, tuning.sweeps)
    deadline = loop.elapsed + loop.remaining / (tuning.iterations - iteration)
    for block in range(1, 1 + blocks * (_LONGEST if tuning.lengthens else 1)):
        complete = loop.run(simulation, start + block * tuning.sweeps // blocks, finished=finished)
        record.end_block()
        if tuning.lengthens:
            # The first ladders only steer, and may be too poor for any round trip.
            is_done = (
                record.is_stationary if iteration < tuning.iterations - 2 else record.is_trusted
            )
            trusted = is_done(iteration, tuning.sweeps)
            simulation.pause(trusted)
            if trusted.all() or loop.elapsed >= deadline:
                break
        if not complete:
            break
    simulation.pause(np.array(False))
    return complete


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
    for name in history[0]:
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
