"""Thermodynamics at any temperature, from the recorded energies of all rungs together."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpt._checks import finite_array, is_traced, namespace
from jaxpt.analysis._reweighting import count_levels, first_guess, log_density
from jaxpt.analysis._series import independent_runs, recorded
from jaxpt.io._labels import describe

_MOST_GROUPS, _BLOCKS = 16, 8
# Reweighting from fewer effective samples than this is not to be trusted.
_ENOUGH_SAMPLES = 50
_LEAST_SWAP_RATE = 0.005
_QUANTITIES = ("log_z", "mean_energy", "heat_capacity", "entropy")


class DensityOfStates(NamedTuple):
    """The sampled energy levels of one instance, with the logarithm of their degeneracy.

    Each method takes a temperature or an array of them, and works under `jax.grad` and `jit`.
    """

    energy: Any  # (level,), ascending
    log_density: Any  # (level,)

    def log_z(self, temperature: Any) -> Any:
        return self._weights(temperature)[1] - self.energy[0] / self._array(temperature)

    def mean_energy(self, temperature: Any) -> Any:
        return self.energy[0] + self._excess(temperature)

    def heat_capacity(self, temperature: Any) -> Any:
        deviation = self.energy - self.energy[0] - self._excess(temperature)[..., None]
        scaled = deviation / self._array(temperature)[..., None]
        return (self._weights(temperature)[0] * scaled**2).sum(-1)

    def entropy(self, temperature: Any) -> Any:
        return self._weights(temperature)[1] + self._excess(temperature) / self._array(temperature)

    def swap_acceptance(self, first: Any, second: Any) -> Any:
        """Return the rate at which replicas at two temperatures would exchange.

        It is twice the chance that the colder has the higher energy, ties counting half.
        """
        xp = namespace(self, first, second)
        is_colder = self._array(first) <= self._array(second)
        cold = self._weights(xp.where(is_colder, first, second))[0]
        hot = self._weights(xp.where(is_colder, second, first))[0]
        return (cold * (2 * xp.cumsum(hot, axis=-1) - hot)).sum(-1)

    def _array(self, temperature: Any) -> Any:
        return namespace(self, temperature).asarray(temperature, float)

    def _excess(self, temperature: Any) -> Any:
        return (self._weights(temperature)[0] * (self.energy - self.energy[0])).sum(-1)

    def _weights(self, temperature: Any) -> tuple[Any, Any]:
        """Return each level's probability, and log Z with the lowest energy as zero."""
        xp = jnp if is_traced(self, temperature) else np
        if xp is np and not (self._array(temperature) > 0).all():
            raise ValueError(f"temperatures must be positive, not {temperature}")
        exponent = (
            self.log_density - (self.energy - self.energy[0]) / self._array(temperature)[..., None]
        )
        largest = exponent.max(-1, keepdims=True)
        largest = largest if xp is np else jax.lax.stop_gradient(largest)
        weights = xp.exp(exponent - largest)
        total = weights.sum(-1, keepdims=True)
        return weights / total, (xp.log(total) + largest)[..., 0]


def density_of_states(run: xr.Dataset) -> DensityOfStates:
    """Reweight a run of one instance, made with `record="energy"`, by MBAR.

    The density is scaled to hold 2^N states. That needs a top rung hot enough to overlap with
    infinite temperature; without one, `log_z` and `entropy` are NaN, with a warning.
    """
    if "instance" in recorded(run, "energy").dims:
        raise ValueError("density_of_states takes one instance; pass run.isel(instance=i)")
    estimates, _, is_anchored = _estimate(run, jackknife=False)
    return estimates[0] if is_anchored else _Unanchored(*estimates[0])


class _Unanchored(DensityOfStates):
    """A density known only up to a factor. Derivatives of log Z are still right."""

    def log_z(self, temperature: Any) -> Any:
        _warn_unanchored()
        return super().log_z(temperature) + np.nan

    def entropy(self, temperature: Any) -> Any:
        _warn_unanchored()
        return super().entropy(temperature) + np.nan


def _warn_unanchored() -> None:
    warnings.warn(
        "log Z and the entropy are NaN, as the ladder does not reach high enough to count all "
        "states; for them, use a ladder such as inverse_linear(t_min, 1e9, m)",
        stacklevel=3,
    )


def thermodynamics(run: xr.Dataset, temperatures: Any = None) -> xr.Dataset:
    """Return `log_z`, `mean_energy`, `heat_capacity` and `entropy` at any temperatures.

    Args:
        run: A result of `sample` with `record="energy"`, for one instance or a batch.
        temperatures: Where to evaluate. The default is 100 steps over the ladder's range.

    Returns:
        Each quantity with its `_error`, by the jackknife over runs (or over eight blocks of a
        single run); the `swap_acceptance` predicted for each temperature and the next; and
        `effective_samples`. See `density_of_states` for when `log_z` and `entropy` are NaN.
    """
    batched = "instance" in recorded(run, "energy").dims
    if temperatures is None:
        ends = run["temperature"].min().item(), run["temperature"].max().item()
        temperatures = np.unique(np.geomspace(*ends, 100))
    temperatures = np.atleast_1d(finite_array("temperatures", temperatures))
    if temperatures.ndim != 1:
        raise ValueError(f"temperatures has shape {temperatures.shape}; give a flat list")
    singles = [run.isel(instance=i) for i in range(run.sizes["instance"])] if batched else [run]
    parts = [_tabulate(single, temperatures) for single in singles]
    result = xr.concat(parts, run["instance"]) if batched else parts[0]
    if result["log_z"].isnull().any():
        _warn_unanchored()
    if (few := result["effective_samples"] < _ENOUGH_SAMPLES).any():
        where = result["temperature"].where(few).median().item()
        warnings.warn(
            f"few samples bear on some temperatures, such as {where:.4g}, so the values there "
            "are unreliable; stay within the ladder, or record more sweeps",
            stacklevel=2,
        )
    return describe(result)


def _tabulate(run: xr.Dataset, temperatures: np.ndarray) -> xr.Dataset:
    (whole, *left_out), counts, is_anchored = _estimate(run, jackknife=True)
    variables = {}
    for name in _QUANTITIES:
        known = 1.0 if is_anchored or name not in ("log_z", "entropy") else np.nan
        spread = np.std([getattr(one, name)(temperatures) for one in left_out], axis=0)
        variables[name] = known * getattr(whole, name)(temperatures)
        variables[f"{name}_error"] = known * spread * np.sqrt(len(left_out) - 1)
    swaps = whole.swap_acceptance(temperatures[:-1], temperatures[1:])
    variables["swap_acceptance"] = np.append(swaps, np.nan)
    variables["effective_samples"] = _effective_samples(whole, counts, temperatures)
    return xr.Dataset(
        {n: ("temperature", x) for n, x in variables.items()}, {"temperature": temperatures}
    )


def _effective_samples(density: DensityOfStates, counts: np.ndarray, temperature: Any) -> Any:
    return 1 / (density._weights(temperature)[0] ** 2 / counts).sum(-1)


def _estimate(run: xr.Dataset, jackknife: bool) -> tuple[list[DensityOfStates], np.ndarray, bool]:
    """Return the estimate, then those with one group left out; counts; and whether anchored."""
    energy = independent_runs(run, "energy").transpose("run", "sweep", "rung").values
    if np.isnan(energy).any():
        raise ValueError("some runs stopped at their target; thermodynamics needs whole runs")
    if energy.shape[1] < _BLOCKS:
        raise ValueError(f"thermodynamics needs at least {_BLOCKS} records, not {energy.shape[1]}")
    independent = max(len(energy) // (2 if "cluster_every" in run.attrs else 1), 1)
    groups = _BLOCKS if independent == 1 else min(independent, _MOST_GROUPS)
    levels, counts, samples = count_levels(energy, groups)
    beta, excess = 1 / np.atleast_1d(run["temperature"]), levels - levels[0]
    log_z = first_guess(beta, energy.mean((0, 1)) - levels[0])
    estimates = []
    for kept in [np.ones(groups, bool), *(~np.eye(groups, dtype=bool) if jackknife else ())]:
        density, log_z = log_density(excess, counts[kept].sum(0), samples[kept].sum(0), beta, log_z)
        density = density - np.logaddexp.reduce(density) + run.attrs["sites"] * np.log(2)
        estimates.append(DensityOfStates(levels, density))
    swaps = estimates[0].swap_acceptance(1 / beta[:-1], 1 / beta[1:])
    if (swaps < _LEAST_SWAP_RATE).any():
        warnings.warn(
            f"the energies of rung {np.argmin(swaps)} and the next hardly overlap, so reweighting "
            "across them is unreliable; add rungs there",
            stacklevel=3,
        )
    total = counts.sum(0)
    enough = max(_ENOUGH_SAMPLES, 0.01 * samples[:, 0].sum())
    return estimates, total, bool(_effective_samples(estimates[0], total, np.inf) >= enough)
