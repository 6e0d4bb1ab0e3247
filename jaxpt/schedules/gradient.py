"""Gradient descent on a differentiable prediction of how a ladder would perform.

The parameters are the logits of the gaps in log T, so every ladder on the way is ordered and
keeps its ends. Gradient tuning of ladders is also the subject of Miyata et al.,
arXiv:2601.13542.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, erfinv
from numpy.typing import ArrayLike

from jaxpt._types import Tree
from jaxpt.schedules._curves import cumulative, settle, start_ladder, steffen

__all__ = ["Prediction", "State", "init", "round_trip_time", "update"]

INPUTS = ("swap_acceptance", "flip_acceptance")
ITERATIONS, SWEEPS = 10, 1000
_STEPS, _LEARNING_RATE = 200, 0.03
# Measured rates are kept this far from 0 and 1, where their logarithms have no gradient.
_MARGIN = 1e-4


class _LazyAdam:
    """Optax is slow to import."""

    def __getattr__(self, name: str) -> Any:
        import optax

        return getattr(optax.adam(_LEARNING_RATE), name)


_ADAM = _LazyAdam()


class Prediction(NamedTuple):
    """What a trial ladder would measure. All of it is differentiable in the ladder.

    Attributes:
        temperature, flip_acceptance: Of each rung.
        swap_acceptance: Of each pair.
        length: Each pair's gap in β, times the spread of the energy.
    """

    temperature: jax.Array
    flip_acceptance: jax.Array
    swap_acceptance: jax.Array
    length: jax.Array


class State(NamedTuple):
    """A tuning in progress.

    Attributes:
        temperature: The ladder to measure next.
    """

    temperature: jax.Array
    optimizer_state: Tree
    iteration: jax.Array

    @property
    def result(self) -> jax.Array:
        """The ladder to keep, which is the latest."""
        return self.temperature


def round_trip_time(prediction: Prediction) -> jax.Array:
    """Return the sweeps for one round trip, 2M (1 + Σ r / (1 − r) + Σ τℓ² / 2).

    The first sum, over rejection rates r, is Syed et al.'s time for energies that are redrawn
    at every sweep. The second is the time that a replica's energy needs to diffuse over each
    gap of length ℓ, with 1 / flip acceptance standing in for its relaxation time τ.

    Args:
        prediction: For the ladder to judge.

    Example:
        >>> import numpy
        >>> from jaxpt.schedules.gradient import Prediction, round_trip_time
        >>> rungs, pairs = numpy.ones(2), numpy.ones(1)
        >>> always_swapping = Prediction(
        ...     temperature=rungs, flip_acceptance=rungs, swap_acceptance=pairs, length=0 * pairs
        ... )
        >>> float(round_trip_time(always_swapping))
        4.0

    Reference:
        Syed, Bouchard-Côté, Deligiannidis and Doucet, arXiv:1905.02939.
    """
    flips, swaps = prediction.flip_acceptance, prediction.swap_acceptance
    relaxation = jax.lax.rsqrt(flips[:-1] * flips[1:])
    delay = 1 / swaps - 1 + relaxation * prediction.length**2 / 2
    return 2 * len(flips) * (1 + delay.sum())


def init(temperatures: ArrayLike, optimizer: Any = _ADAM) -> State:
    """Return the first state.

    Args:
        temperatures: The ladder to start from, ascending. Its ends stay.
        optimizer: Any from optax; the default is Adam. Give `update` the same one.

    Example:
        >>> from jaxpt.schedules import gradient
        >>> gradient.init([1.0, 2.0, 4.0]).temperature.tolist()
        [1.0, 2.0, 4.0]
    """
    ladder = start_ladder(temperatures)
    return State(ladder, optimizer.init(_logits(ladder)), jnp.int32(0))


def update(
    state: State,
    swap_acceptance: ArrayLike,
    flip_acceptance: ArrayLike,
    optimizer: Any = _ADAM,
    objective: Callable[[Prediction], jax.Array] = round_trip_time,
) -> State:
    """Take 200 steps of `optimizer` down `objective`, predicted from these measurements.

    The objective is divided by its size at the measured ladder, so that one learning rate
    suits all problems.

    Args:
        state: From `init`, or the last `update`.
        swap_acceptance, flip_acceptance: Of each pair and each rung, at `state.temperature`.
        optimizer: The one given to `init`.
        objective: A JAX function from a `Prediction` to the number to minimise.

    Returns:
        The state whose `temperature` is to be measured next.

    Example:
        >>> from jaxpt.schedules import gradient
        >>> state = gradient.init([1.0, 2.0, 4.0])
        >>> state = gradient.update(state, [0.2, 0.8], [0.5, 0.5, 0.5])
        >>> bool(state.temperature[1] < 2)
        True

    Reference:
        Miyata et al., arXiv:2601.13542.
    """
    import optax

    ladder = state.temperature
    predict = _predictor(ladder, swap_acceptance, flip_acceptance)
    size = abs(objective(predict(_logits(ladder))))

    def loss(logits: jax.Array) -> jax.Array:
        return objective(predict(logits)) / jnp.where(size > 0, size, 1)

    def descend(_: int, carry: Tree) -> Tree:
        logits, inner = carry
        value, gradient = jax.value_and_grad(loss)(logits)
        step, inner = optax.with_extra_args_support(optimizer).update(
            gradient, inner, logits, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(logits, step), inner

    logits, inner = jax.lax.fori_loop(0, _STEPS, descend, (_logits(ladder), state.optimizer_state))
    moved = settle(ladder, predict(logits).temperature, state.iteration)
    return State(moved, inner, state.iteration + 1)


def _logits(ladder: jax.Array) -> jax.Array:
    return jnp.log(jnp.log(ladder[1:] / ladder[:-1]))


def _predictor(
    ladder: jax.Array, swaps: ArrayLike, flips: ArrayLike
) -> Callable[[jax.Array], Prediction]:
    """Interpolate the measurements. Gaussian energies give a swap rate of erfc(length / 2)."""
    swaps, flips = (
        jnp.clip(jnp.nan_to_num(jnp.asarray(rate, ladder.dtype), nan=0.5), _MARGIN, 1 - _MARGIN)
        for rate in (swaps, flips)
    )
    measured = jnp.log(ladder / ladder[0])
    distance = steffen(measured, cumulative(2 * erfinv(1 - swaps)))
    log_flips = steffen(measured, jnp.log(flips))

    def predict(logits: jax.Array) -> Prediction:
        height = measured[-1] * cumulative(jax.nn.softmax(logits))
        length = jnp.diff(distance(height))
        # Beyond a length of 10 the swap rate, 1e-12, would soon underflow.
        acceptance = erfc(jnp.minimum(length, 10) / 2)
        return Prediction(
            ladder[0] * jnp.exp(height), jnp.exp(log_flips(height)), acceptance, length
        )

    return predict
