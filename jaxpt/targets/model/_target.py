"""A `Model` as a target."""

import hashlib
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import numpy as np

from jaxpt._keys import derive
from jaxpt._types import Key, Ladder, Replica, Shape, States, Tree
from jaxpt.kernels._rules import Rule
from jaxpt.problems import _model
from jaxpt.problems._model import Model
from jaxpt.targets._base import Target
from jaxpt.targets._user_code import Pinned, Trial, pinned
from jaxpt.targets.model._forms import in_units, into_support, on_words, unit_exponent, without_keys
from jaxpt.targets.model._kernel import UsersMove

_ROUNDING = 1e-6  # of a float32 energy

_first_states = jax.jit(_model.first_states, static_argnums=(2, 3))
_energies_of = jax.jit(_model.energies_of)


class ModelTarget(Target):
    """Its `terms` are the model in its unit, a power of two. States hold keys as their words."""

    kind, rules = "model", (Rule(UsersMove),)
    may_be_undefined = True

    def __init__(self, model: Model) -> None:
        self._with_keys = _model.state_layout(model)
        layout = jax.eval_shape(_model.keys_as_words, self._with_keys)
        self._own = own = _pinned(without_keys(model, self._with_keys), layout)
        super().__init__(layout, own)
        self.level_type = jax.eval_shape(lambda state: _model.energy_of(own, state), layout).dtype

    def fingerprint(self) -> str:
        """Code has no fingerprint that outlives a version of JAX, so `resumed` checks energies."""
        shapes = jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", self.layout)
        return hashlib.sha256(repr(shapes).encode()).hexdigest()[:32]

    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        return _one_instance(_first_states(self.terms, derive(key, "states", position), *shape[1:]))

    def energy(self, instance: int, states: States) -> np.ndarray:
        return np.asarray(_energies_of(self._own, states), float)

    def for_sampling(self, ladder: Ladder) -> Self:
        return self._in_unit(unit_exponent(self._own, ladder))

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        given = _model.keys_as_words(initial_state)
        return _one_instance(_model.given_states(self.layout, given, *shape[1:]))

    def first_replicas(
        self, key: Key, shape: Shape, position: int, ladder: Ladder, given: States | None
    ) -> tuple[States, np.ndarray]:
        states, levels = super().first_replicas(key, shape, position, ladder, given)
        source = "the model's init" if given is None else "initial_state"
        own = jax.tree.map(lambda leaf: leaf[0], states)
        _model.require_defined(levels[0], own, source)
        if np.isfinite(levels).all():
            return states, levels
        words, beta = derive(key, "support", position), (self.unit / ladder).clip(max=1e28)
        inside = into_support(self.terms, words, own, beta, source, redraws=given is None)
        return super().first_replicas(key, shape, position, ladder, _one_instance(inside))

    def require_defined(
        self, levels: np.ndarray, states: States, ladder: Ladder, sweep: int
    ) -> None:
        _model.require_defined(levels, states, "the model's move", f", by sweep {sweep}")
        for run, rung in np.argwhere(np.isinf(levels) & np.isfinite(ladder))[:1]:
            raise ValueError(
                f"the model's move went to a state of infinite energy, in run {run} at rung "
                f"{rung}, by sweep {sweep}; it may do so only at T = inf"
            )

    def on_state(self, function: Callable[[Replica], Tree]) -> Callable[[Replica], Tree]:
        return on_words(self._with_keys, function)

    def trials(self, states: States, ladder: Ladder) -> dict[str, Trial]:
        replicas = len(jax.tree.leaves(states)[0])
        beta = np.resize(1 / ladder, replicas).clip(max=1e28).astype(np.float32)
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), replicas)
        init, energy, move = (cast(Pinned, x) for x in vars(self._own).values())
        return {
            "model's init": Trial(init, (keys,), is_random=True),
            "model's energy": Trial(energy, (states,)),
            "model's move": Trial(move, (keys, states, beta), is_random=True),
        }

    def saved(self) -> dict[str, np.ndarray]:
        return {} if self.unit == 1 else {"unit_exponent": np.log2(self.unit).astype(np.int64)}

    def resumed(
        self, saved: dict[str, np.ndarray], states: States, levels: np.ndarray, ladder: Ladder
    ) -> Self:
        target = self._in_unit(saved["unit_exponent"].item()) if saved else self
        # An energy near zero may be a sum of large terms, but hot rungs must not excuse cold ones.
        sizes = np.abs(np.where(np.isfinite(levels), levels, 0))
        unfelt = np.maximum(0.01 * ladder / target.unit, _ROUNDING * np.median(sizes))
        slack = np.minimum(100 * _ROUNDING * sizes.max(), unfelt)
        now = _energies_of(target.terms, states)
        if not np.isclose(now, levels, rtol=100 * _ROUNDING, atol=slack).all():
            raise ValueError("it belongs to another model, which gives its states other energies")
        return target

    def _in_unit(self, exponent: int) -> Self:
        if self.unit == 2.0**exponent:
            return self
        terms = _pinned(in_units(self._own, exponent), self.layout) if exponent else self._own
        return self.replace(terms=terms, unit=np.array([2.0**exponent]))


def _one_instance(states: States) -> States:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], states)


def _pinned(model: Model, layout: Replica) -> Model:
    key, beta = jax.random.key(0, impl="threefry2x32"), np.float32(1)
    return Model(
        pinned(model.init, key), pinned(model.energy, layout), pinned(model.move, key, layout, beta)
    )
