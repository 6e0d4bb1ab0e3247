"""The density of states of one instance, and the thermodynamics that follows from it."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpt._checks import is_traced, namespace
from jaxpt._types import Array
from jaxpt._warnings import UnreliableWarning


class DensityOfStates(NamedTuple):
    """The sampled energy levels of one instance, with the logarithm of their degeneracy.

    Each method takes a temperature or an array of them, and works under `jax.grad` and `jit`.

    Attributes:
        energy: The levels, ascending.
        log_density: The logarithm of the number of states in each level, not per unit of energy.
    """

    energy: Array
    log_density: Array

    def log_z(self, temperature: ArrayLike) -> Array:
        """Return log Z at `temperature`."""
        return level_weights(self, temperature)[1] - self.energy[0] / self._array(temperature)

    def mean_energy(self, temperature: ArrayLike) -> Array:
        """Return ⟨H⟩ at `temperature`."""
        return self.energy[0] + self._excess(temperature)

    def heat_capacity(self, temperature: ArrayLike) -> Array:
        """Return (⟨H²⟩ − ⟨H⟩²) / T² at `temperature`."""
        deviation = self.energy - self.energy[0] - self._excess(temperature)[..., None]
        scaled = deviation / self._array(temperature)[..., None]
        return (level_weights(self, temperature)[0] * scaled**2).sum(-1)

    def entropy(self, temperature: ArrayLike) -> Array:
        """Return log Z + ⟨H⟩ / T at `temperature`."""
        return level_weights(self, temperature)[1] + self._excess(temperature) / self._array(
            temperature
        )

    def swap_acceptance(self, first: ArrayLike, second: ArrayLike) -> Array:
        """Return the rate at which replicas at the temperatures `first` and `second` exchange.

        It is twice the chance that the colder has the higher energy, ties counting half.
        """
        xp = namespace(self, first, second)
        is_colder = self._array(first) <= self._array(second)
        cold = level_weights(self, xp.where(is_colder, first, second))[0]
        hot = level_weights(self, xp.where(is_colder, second, first))[0]
        return (cold * (2 * xp.cumsum(hot, axis=-1) - hot)).sum(-1)

    def _array(self, temperature: ArrayLike) -> Array:
        return namespace(self, temperature).asarray(temperature, float)

    def _excess(self, temperature: ArrayLike) -> Array:
        return (level_weights(self, temperature)[0] * (self.energy - self.energy[0])).sum(-1)


class Unanchored(DensityOfStates):
    """A density known only up to a factor. Derivatives of log Z are still right."""

    def log_z(self, temperature: ArrayLike) -> Array:
        warn_unanchored()
        return super().log_z(temperature) + np.nan

    def entropy(self, temperature: ArrayLike) -> Array:
        warn_unanchored()
        return super().entropy(temperature) + np.nan


def level_weights(density: DensityOfStates, temperature: ArrayLike) -> tuple[Array, Array]:
    """Return each level's probability, and log Z with the lowest energy as zero."""
    xp = jnp if is_traced(density, temperature) else np
    values = xp.asarray(temperature, float)
    if xp is np and not (values > 0).all():
        raise ValueError(f"temperatures must be positive, not {temperature}")
    exponent = density.log_density - (density.energy - density.energy[0]) / values[..., None]
    largest = exponent.max(-1, keepdims=True)
    largest = largest if xp is np else jax.lax.stop_gradient(largest)
    weights = xp.exp(exponent - largest)
    total = weights.sum(-1, keepdims=True)
    return weights / total, (xp.log(total) + largest)[..., 0]


def warn_unanchored() -> None:
    warnings.warn(
        "log Z and the entropy are NaN, as the ladder does not reach high enough, without a gap, "
        "to count all states of a spin problem; use one such as inverse_linear(t_min, 1e9, m)",
        UnreliableWarning,
        stacklevel=3,
    )
