"""A simulation of a user's model."""

import dataclasses
import hashlib
from collections.abc import Callable, Set
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpt._keys import derive
from jaxpt._types import ChainStates, Key, Ladder, PerChain, Records, Replica, States
from jaxpt.engine import Engine
from jaxpt.kernels._base import Job
from jaxpt.problems import _model
from jaxpt.problems._graph import Graph
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem, constraints_of
from jaxpt.runs._constrained_simulation import ConstrainedSimulation
from jaxpt.runs._measuring import Functions
from jaxpt.runs._model_forms import in_units, into_support, on_words, unit_exponent, without_keys
from jaxpt.runs._options import Options
from jaxpt.runs._simulation import Ledger, Simulation
from jaxpt.runs._totals import Found
from jaxpt.runs._user_code import Pinned, Trial, pinned
from jaxpt.storage._stand_ins import is_jax_only
from jaxpt.tempering._chunk import TileState
from jaxpt.tempering._measures import STANDARD

_ROUNDING = 1e-6  # of a float32 energy

_first_states = jax.jit(_model.first_states, static_argnums=(2, 3))
_energies_of = jax.jit(_model.energies_of)


class ModelSimulation(Simulation):
    """Its `problem` only stands in: it has a free site for each number in a state."""

    has_spins, _smallest_beta = False, 0.0

    def __init__(
        self,
        key: Key,
        model: Model,
        ladder: Ladder,
        options: Options,
        functions: Functions | None = None,
        **start: Any,
    ) -> None:
        _refuse_options_for_spins(options)
        with_keys = _model.state_layout(model)
        functions = {name: on_words(with_keys, f) for name, f in (functions or {}).items()}
        self._layout = layout = jax.eval_shape(_model.keys_as_words, with_keys)
        self._own = model = _pinned(without_keys(model, with_keys), layout)
        self.energy_type = jax.eval_shape(lambda x: _model.energy_of(model, x), layout).dtype
        self._use_unit(unit_exponent(model, ladder))
        sites = _model.state_size(layout)
        graph = Graph(range(sites), np.zeros((0, 2)))
        problem = Problem(np.zeros(0), np.zeros(sites), np.zeros(()), graph, "ising")
        self._first_ladder = ladder
        super().__init__(key, problem, ladder, options, functions=functions, **start)
        if self.target is not None:
            self.tolerance = _ROUNDING * np.abs(self.target)

    def subject(self) -> dict[str, str]:
        """Code has no fingerprint that outlives a version of JAX, so `restore` checks energies."""
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", self._layout)
        digest = hashlib.sha256(repr(shapes).encode()).hexdigest()[:32]
        return {"problem_fingerprint": digest, "problem_kind": "model"}

    def replica_layout(self) -> Replica:
        return self._layout

    def trials(self, states: States) -> dict[str, Trial]:
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), states)
        beta = np.tile(1 / self.ladder, self.shape[1]).clip(max=1e28).astype(np.float32)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), len(beta))
        init, energy, move = (cast(Pinned, x) for x in vars(self._own).values())
        return super().trials(states) | {
            "model's init": Trial(init, (keys,), is_random=True),
            "model's energy": Trial(energy, (flat,)),
            "model's move": Trial(move, (keys, flat, beta), is_random=True),
        }

    def named_states(self, name: str, states: States) -> dict[str, np.ndarray]:
        leaves = jax.tree.leaves_with_path(states)
        keys = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
        if len(set(keys)) < len(keys):
            raise ValueError(f"the parts of the model's state need distinct names, not {keys}")
        # xarray can neither average nor compare types such as bfloat16. float32 holds them exactly.
        arrays = (x.astype(np.float32) if is_jax_only(x.dtype) else x for _, x in leaves)
        return {f"{name}_{k}" if k else name: x for k, x in zip(keys, arrays, strict=True)}

    def best(self) -> Found:
        return jax.tree.map(self.by_run, self.snapshot().found)

    def best_values(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        energy = np.asarray(_energies_of(self._own, states), float)
        return energy, energy

    def save(self) -> tuple[TileState, Ledger]:
        state, ledger = super().save()
        exponent = np.array([self._exponent]) if self._exponent else None
        return state, ledger._replace(unit_exponent=exponent)

    def restore(self, state: TileState, ledger: Ledger, position: int, segment_start: int) -> None:
        if ledger.unit_exponent is not None and ledger.unit_exponent.item() != self._exponent:
            self._use_unit(ledger.unit_exponent.item())
            self._engine = self._make_engine(self.ladder)
            self._send_ladder()
        stored, now = state.walkers.energy, _energies_of(self._model, state.walkers.storage)
        # An energy near zero may be a sum of large terms, but hot rungs must not excuse cold ones.
        sizes = np.abs(np.where(np.isfinite(stored), stored, 0))
        unfelt = np.maximum(0.01 * self.ladder / self.scaled.unit, _ROUNDING * np.median(sizes))
        slack = np.minimum(100 * _ROUNDING * sizes.max(), unfelt)
        if not np.isclose(now, stored, rtol=100 * _ROUNDING, atol=slack).all():
            raise ValueError("it belongs to another model, which gives its states other energies")
        super().restore(state, ledger, position, segment_start)

    def _sweep(self, count: int) -> Records:
        traces = super()._sweep(count)
        # A NaN stays in the sums, whichever sweep of the segment gave it.
        energy = np.asarray(self._engine.get_tallies()[0].energy)
        if not np.isfinite(energy).all():
            states, when = self._engine.get_state().walkers.storage, self.position + count
            _model.require_defined(energy, states, "the model's move", f", by sweep {when}")
            if (has_left := np.isinf(energy) & np.isfinite(self.ladder)).any():
                run, rung = np.argwhere(has_left)[0]
                raise ValueError(
                    f"the model's move went to a state of infinite energy, in run {run} at rung "
                    f"{rung}, by sweep {when}; it may do so only at T = inf"
                )
        return traces

    def _use_unit(self, exponent: int) -> None:
        self._exponent, self._model = exponent, self._own
        if exponent:
            self._model = _pinned(in_units(self._own, exponent), self._layout)

    def _make_engine(self, ladder: Ladder) -> Engine:
        unit = np.array([2.0**self._exponent])
        self.scaled = self.scaled._replace(unit=unit, is_integer=np.zeros(1, bool))
        return super()._make_engine(ladder)

    def _job(self, ladder: Ladder) -> Job:
        return dataclasses.replace(super()._job(ladder), model=self._model)

    def _given(self, initial_state: ArrayLike) -> States:
        given = _model.keys_as_words(initial_state)
        states = _model.given_states(self._layout, given, *self.shape[1:])
        return jax.tree.map(np.asarray, states)

    def _first_replicas(self, given: States) -> tuple[States, ChainStates, PerChain]:
        states = given
        if given is None:
            words = derive(self.key, "states", self.position)
            states = jax.tree.map(np.asarray, _first_states(self._model, words, *self.shape[1:]))
        energy = np.asarray(_energies_of(self._model, states))
        source = "the model's init" if given is None else "initial_state"
        _model.require_defined(energy, states, source)
        if np.isinf(energy).any():
            beta = (self.scaled.unit / self._first_ladder).clip(max=1e28)
            words = derive(self.key, "support", self.position)
            states = into_support(self._model, words, states, beta, source, redraws=given is None)
            energy = np.asarray(_energies_of(self._model, states))
        lowest = jax.tree.map(lambda x: x[np.arange(len(x)), energy.argmin(1)], states)
        return states, lowest, energy.min(1)

    def _has_reached(self, best_energy: PerChain, found: Found, live: PerChain) -> PerChain:
        return live & (self.to_energy(best_energy) <= self.target + self.tolerance)

    def _state_traces(self, states: States, live: PerChain) -> Records:
        traces = self.named_states("state", states)
        for trace in traces.values():
            trace[~live] = np.nan if jnp.issubdtype(trace.dtype, jnp.inexact) else 0
        return traces


def _pinned(model: Model, layout: Replica) -> Model:
    key, beta = jax.random.key(0, impl="threefry2x32"), np.float32(1)
    return Model(
        pinned(model.init, key), pinned(model.energy, layout), pinned(model.move, key, layout, beta)
    )


def simulation_of(problem: Problem | Model) -> Callable[..., Simulation]:
    if isinstance(problem, Model):
        return ModelSimulation
    return Simulation if constraints_of(problem) is None else ConstrainedSimulation


def _refuse_options_for_spins(options: Options) -> None:
    unsuited: dict[str, Set[object]] = {
        "update": {options.update} - {"metropolis"},
        "kernel": {options.kernel} - {"auto"},
        "cluster_every": {options.cluster_every} - {None},
        "record": {*options.record} & {"magnetisation", "overlap"},
        "measure": {*options.measure} & STANDARD.keys(),
    }
    for name, used in unsuited.items():
        if used:
            raise ValueError(f"{name}={next(iter(used))!r} is for spins, and not for a Model")
