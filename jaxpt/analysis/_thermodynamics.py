"""Averages at any temperature, from the records of all rungs together."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import finite_array
from jaxpt._options import exchanges_clusters
from jaxpt._warnings import UnreliableWarning
from jaxpt.analysis._blocks import FEWEST_GROUPS, GROUPS, blocks_per_run
from jaxpt.analysis._density import DensityOfStates, Unanchored, level_weights, warn_unanchored
from jaxpt.analysis._reweighting import count_levels, first_guess, log_density
from jaxpt.analysis._traces import independent_runs, recorded
from jaxpt.analysis._trust import MOST_ERRORS, has_thawed, is_uncounted, unsettled_rungs
from jaxpt.storage._meanings import describe

# Reweighting from fewer effective samples than this is not to be trusted. The second number is
# for those that carry the energy's variance, which are rare in a nearly frozen system.
_ENOUGH_SAMPLES, _ENOUGH_EXCITATIONS = 50, 15
# Two rungs have a gap between them if fewer of their records than this could have exchanged,
# within these limits on the rate.
_ENOUGH_SWAPS, _SWAP_RATES = 10, (0.002, 0.1)
# What is frozen on the hottest rung is still nearly so at this multiple of its temperature.
_REACH = 1.1


class _Estimate(NamedTuple):
    density: DensityOfStates  # with the lowest energy as zero, which keeps the digits of errors
    counts: np.ndarray  # (level,)
    observable: np.ndarray  # (level,): its mean at that energy
    plain: np.ndarray  # (rung,): its mean on that rung

    def average(self, temperatures: np.ndarray) -> np.ndarray:
        return np.asarray(level_weights(self.density, temperatures)[0]) @ self.observable


class _Fit(NamedTuple):
    whole: _Estimate
    left_out: list[_Estimate]  # each without one group
    lowest: float
    ladder: np.ndarray
    gaps: np.ndarray  # (gap, 2): the temperatures on either side
    is_anchored: bool = False  # the hot end counts all states
    settled_from: float = 0.0  # below this temperature, records conflict; NaN if they do at all

    def with_error(self, value: Callable[[_Estimate], ArrayLike]) -> tuple[np.ndarray, np.ndarray]:
        spread = np.std([np.asarray(value(one)) for one in self.left_out], axis=0)
        return np.asarray(value(self.whole)), spread * np.sqrt(len(self.left_out) - 1)

    def table(
        self, name: str, value: Callable[[_Estimate], ArrayLike], shift: np.ndarray | float = 0.0
    ) -> dict[str, np.ndarray]:
        found, error = self.with_error(value)
        return {name: found + shift, f"{name}_error": error}

    def support(self, temperatures: np.ndarray) -> dict[str, np.ndarray]:
        density = self.whole.density
        weights = np.asarray(level_weights(density, temperatures)[0])
        count = _effective_samples(self.whole, weights)
        variance = weights * (density.energy - (weights @ density.energy)[:, None]) ** 2
        is_excited = _effective_samples(self.whole, variance) >= _ENOUGH_EXCITATIONS
        is_sampled = (count >= _ENOUGH_SAMPLES) & np.where(
            variance.any(-1), is_excited, self.is_anchored
        )
        is_sampled &= self.is_anchored | (temperatures <= _REACH * self.ladder[-1])
        if not is_sampled.all():
            warnings.warn(
                f"few samples bear on some temperatures, such as {temperatures[~is_sampled][0]:.4g}"
                ", so the values there are unreliable; stay within the ladder, add hotter rungs "
                "if it is frozen, or record more sweeps",
                UnreliableWarning,
                stacklevel=5,
            )
        in_gap = (self.gaps[:, :1] < temperatures) & (temperatures < self.gaps[:, 1:])
        is_reliable = is_sampled & ~in_gap.any(0) & (temperatures >= self.settled_from)
        return {"effective_samples": count, "is_reliable": is_reliable}


def density_of_states(run: xr.Dataset) -> DensityOfStates:
    """Reweight a run of one instance, made with `record="energy"`, by MBAR.

    The density is scaled to hold 2^N states. That needs a ladder of overlapping rungs, up to one
    on which nothing is frozen; else `log_z` and `entropy` are NaN, with a warning.

    Args:
        run: A result of `sample`. Of a batch, select one instance first.

    Returns:
        A `DensityOfStates`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record="energy")
        >>> entropy = jaxpt.analysis.density_of_states(run).entropy(1e9)
        >>> round(float(entropy), 1)  # 16 log 2
        11.1

    Reference:
        Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008).
    """
    if "instance" in recorded(run, "energy").dims:
        raise ValueError("density_of_states takes one instance; pass run.isel(instance=i)")
    fit = _fit(run)
    density = fit.whole.density._replace(energy=fit.whole.density.energy + fit.lowest)
    return density if fit.is_anchored and not len(fit.gaps) else Unanchored(*density)


def thermodynamics(run: xr.Dataset, temperatures: ArrayLike | None = None) -> xr.Dataset:
    """Return `log_z`, `mean_energy`, `heat_capacity` and `entropy` at any temperatures.

    Args:
        run: A result of `sample` with `record="energy"`, for one instance or a batch.
        temperatures: Where to evaluate. The default is 100 steps over the ladder's finite range.

    Returns:
        Each quantity with its `_error`, by the jackknife over runs and blocks of them; the
        `swap_acceptance` predicted for each temperature and the next; `effective_samples`; and
        `is_reliable`, which is False where those are few, within a gap of the ladder, and where
        the runs disagree or drift.
        `log_z` and `entropy` are NaN unless overlapping rungs lead up to infinite temperature.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record="energy")
        >>> jaxpt.analysis.thermodynamics(run, [2.0, 2.5]).is_reliable.values.tolist()
        [True, True]

    Reference:
        Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008).
    """

    def tabulate(single: xr.Dataset, grid: np.ndarray) -> dict[str, np.ndarray]:
        fit = _fit(single)
        is_known = fit.is_anchored & (grid >= fit.gaps.max(initial=0))
        known = np.where(is_known, 1.0, np.nan)
        swaps = fit.whole.density.swap_acceptance(grid[:-1], grid[1:])
        return {
            **fit.table("log_z", lambda one: known * one.density.log_z(grid), -fit.lowest / grid),
            **fit.table("mean_energy", lambda one: one.density.mean_energy(grid), fit.lowest),
            **fit.table("heat_capacity", lambda one: one.density.heat_capacity(grid)),
            **fit.table("entropy", lambda one: known * one.density.entropy(grid)),
            "swap_acceptance": np.append(swaps, np.nan),
            **fit.support(grid),
        }

    result = _by_temperature(run, temperatures, tabulate)
    if result["log_z"].isnull().any() and not is_uncounted(run):
        warn_unanchored()
    return result


def reweight(
    run: xr.Dataset, observable: str | xr.DataArray, temperatures: ArrayLike | None = None
) -> xr.Dataset:
    """Return the thermal `average` of a recorded observable at any temperatures, by MBAR.

    Args:
        run: A result of `sample` that recorded "energy" too, for one instance or a batch.
        observable: The name of a trace, or numbers made from traces, such as `run.overlap**2`.
            It may depend on the replicas of runs 2k and 2k + 1, but not on the temperature.
        temperatures: As in `thermodynamics`.

    Returns:
        `average` and `average_error`, with `effective_samples` and `is_reliable`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> traces = "energy", "overlap", "replica"
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record=traces)
        >>> jaxpt.analysis.reweight(run, run.overlap**2, [2.0, 2.5]).average.shape
        (2,)

    Reference:
        Shirts and Chodera, J. Chem. Phys. 129, 124105 (2008).
    """
    energy = recorded(run, "energy")
    values = recorded(run, observable) if isinstance(observable, str) else observable
    if not isinstance(values, xr.DataArray) or dict(values.sizes) != dict(energy.sizes):
        found = dict(values.sizes) if isinstance(values, xr.DataArray) else type(values).__name__
        raise ValueError(
            f"observable must be a DataArray with one number for each recorded energy, "
            f"{dict(energy.sizes)}, not {found}"
        )
    xr.align(energy, values, join="exact")

    def tabulate(single: xr.Dataset, grid: np.ndarray) -> dict[str, np.ndarray]:
        first = single["observable"].values.flat[0]
        fit = _fit(single.assign(observable=single["observable"] - first), "observable")
        return fit.table("average", lambda one: one.average(grid), first) | fit.support(grid)

    hot_end = [
        x for x in ("uniform_energy", "uniform_energy_spread", "flip_acceptance") if x in run
    ]
    records = run[["energy", *hot_end]].assign(observable=values.astype(float))
    if _may_be_of_pairs(run, values):
        records = _as_pairs(records)
    elif values.name == "overlap":
        raise ValueError("an overlap is reweighted by both of its runs, so select whole pairs")
    return _by_temperature(records, temperatures, tabulate)


def _may_be_of_pairs(run: xr.Dataset, values: xr.DataArray) -> bool:
    """Numbers do not show what they were made from, but weighting by pairs is never wrong."""
    if "run" not in values.dims:
        return False
    first, second = (values.isel(run=slice(member, None, 2)) for member in (0, 1))
    if first.variable.equals(second.variable):
        return True
    is_own = values.name != "overlap" and values.name in run and values.equals(run[values.name])
    is_whole = np.array_equal(first["run"] // 2, second["run"] // 2) or "run" not in values.coords
    has_partners = ("overlap" in run or "state" in run) and first.shape == second.shape
    return has_partners and is_whole and not is_own


def _as_pairs(records: xr.Dataset) -> xr.Dataset:
    """Return the records of systems that each consist of runs 2k and 2k + 1."""
    pairs = records.drop_vars("run", errors="ignore").coarsen(run=2).reduce(np.mean)
    factors = {"energy": 2, "uniform_energy": 2, "uniform_energy_spread": np.sqrt(2)}
    pairs = pairs.assign({name: pairs[name] * x for name, x in factors.items() if name in pairs})
    pairs.attrs = {name: x for name, x in records.attrs.items() if name != "cluster_every"}
    return pairs


def _by_temperature(
    run: xr.Dataset,
    temperatures: ArrayLike | None,
    tabulate: Callable[[xr.Dataset, np.ndarray], dict[str, np.ndarray]],
) -> xr.Dataset:
    batched = "instance" in recorded(run, "energy").dims
    if temperatures is None:
        ladder = np.unique(run["temperature"])
        finite = ladder[np.isfinite(ladder)]
        steps = np.geomspace(finite[0], finite[-1], 100) if len(finite) else finite
        temperatures = np.union1d(steps, ladder[len(finite) :])
    is_infinite = np.asarray(temperatures, object) == np.inf
    grid = finite_array("temperatures", np.where(is_infinite, 1.0, temperatures))
    grid = np.atleast_1d(np.where(is_infinite, np.inf, grid))
    if grid.ndim != 1:
        raise ValueError(f"temperatures has shape {grid.shape}; give a flat list")
    singles = [run.isel(instance=i) for i in range(run.sizes["instance"])] if batched else [run]
    parts = [
        xr.Dataset({name: ("temperature", x) for name, x in tabulate(single, grid).items()})
        for single in singles
    ]
    result = xr.concat(parts, run["instance"]) if batched else parts[0]
    return describe(result.assign_coords(temperature=grid))


def _effective_samples(estimate: _Estimate, shares: np.ndarray) -> np.ndarray:
    """Return how many equal samples would do as well, for a sum with these `shares` by level."""
    with np.errstate(invalid="ignore"):
        return 1 / ((shares / shares.sum(-1, keepdims=True)) ** 2 / estimate.counts).sum(-1)


def _in_sequence(run: xr.Dataset, name: str) -> tuple[np.ndarray, int]:
    """Return a trace as (record, rung), one independent run after another, and their number."""
    trace = independent_runs(run, name).transpose("run", "sweep", "rung").values
    runs, records, rungs = trace.shape
    if np.isnan(trace).any():
        cause = (
            "some runs stopped at their target" if name == "energy" else "the observable has NaN"
        )
        raise ValueError(f"{cause}; reweighting needs whole runs")
    if records < FEWEST_GROUPS:
        raise ValueError(f"reweighting needs at least {FEWEST_GROUPS} records, not {records}")
    together = 2 if exchanges_clusters(run.attrs) and runs % 2 == 0 else 1
    interleaved = trace.reshape(-1, together, records, rungs).swapaxes(1, 2)
    return interleaved.reshape(-1, rungs), runs // together


def _fit(run: xr.Dataset, observable: str | None = None) -> _Fit:
    energy, runs = _in_sequence(run, "energy")
    groups = min(GROUPS if runs > GROUPS else runs * blocks_per_run(runs), len(energy))
    lowest, ladder = float(energy.min()), np.atleast_1d(run["temperature"])
    energy = energy.astype(float) - lowest
    values = energy if observable is None else _in_sequence(run, observable)[0]
    levels, counts, samples, observed, by_rung = count_levels(energy, groups, values)
    log_z = first_guess(1 / ladder, energy)
    estimates = []
    for kept in [np.ones(groups, bool), *~np.eye(groups, dtype=bool)]:
        count, drawn = counts[kept].sum(0), samples[kept].sum(0)
        density, log_z = log_density(levels, count, drawn, 1 / ladder, log_z)
        density = density - np.logaddexp.reduce(density) + run.attrs["sites"] * np.log(2)
        means = observed[kept].sum(0) / np.maximum(count, 1), by_rung[kept].sum(0) / drawn
        estimates.append(_Estimate(DensityOfStates(levels, density), count, *means))
    whole = estimates[0]
    swaps = whole.density.swap_acceptance(ladder[:-1], ladder[1:])
    gaps = np.flatnonzero(swaps < np.clip(_ENOUGH_SWAPS / len(energy), *_SWAP_RATES))
    if len(gaps):
        warnings.warn(
            f"the energies of rung {gaps[0]} and the next hardly overlap, so reweighting "
            "across them is unreliable; add rungs there",
            UnreliableWarning,
            stacklevel=3,
        )
    fit = _Fit(whole, estimates[1:], lowest, ladder, np.stack([ladder[gaps], ladder[gaps + 1]], 1))
    fit = fit._replace(is_anchored=not is_uncounted(run) and _is_hot(run, fit, len(energy)))
    return fit._replace(settled_from=_settled_from(fit, runs, energy, values))


def _is_hot(run: xr.Dataset, fit: _Fit, records: int) -> bool:
    weights = np.asarray(level_weights(fit.whole.density, np.inf)[0])
    if _effective_samples(fit.whole, weights) < max(_ENOUGH_SAMPLES, 0.01 * records):
        return False
    mean, error = map(float, fit.with_error(lambda one: one.density.mean_energy(np.inf)))
    spread = np.sqrt(weights @ (fit.whole.density.energy - mean) ** 2)
    return bool(has_thawed(run, fit.lowest + mean, error, spread))


def _settled_from(fit: _Fit, runs: int, energy: np.ndarray, values: np.ndarray) -> float:
    """Return the temperature of the rung above all whose records contradict each other."""
    shape = runs, -1, len(fit.ladder)
    failed = unsettled_rungs(energy.reshape(shape)) | unsettled_rungs(values.reshape(shape))
    if not failed.any() and values is not energy:
        excess, error = fit.with_error(lambda one: one.average(fit.ladder) - one.plain)
        # A rung may lack rare values that the others have supplied.
        if (abs(excess) > MOST_ERRORS * error + 20 * np.ptp(values) / len(values)).any():
            warnings.warn(
                "reweighting does not give back the rungs' own means, so it is unreliable; the "
                "observable may depend only on one replica, or on those of runs 2k and 2k + 1 if "
                'the run has them and its "overlap", and not on the temperature',
                UnreliableWarning,
                stacklevel=6,
            )
            return np.nan
    if not failed.any():
        return 0.0
    # Unless the hot end thaws everything, what is trapped stays so, hidden by the greater noise.
    last = np.flatnonzero(failed)[-1] if fit.is_anchored else len(failed) - 1
    warnings.warn(
        f"the runs disagree or drift up to rung {last}, so the values there are unreliable; "
        "raise burn_in and sweeps, or add hotter rungs",
        UnreliableWarning,
        stacklevel=6,
    )
    return np.append(fit.ladder, np.nan)[last + 1]
