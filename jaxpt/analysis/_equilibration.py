"""Whether a run was in equilibrium while it measured."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from jaxpt._warnings import UnreliableWarning
from jaxpt.analysis._blocks import (
    FEWEST_GROUPS,
    GROUPS,
    Totals,
    energy_in_blocks,
    in_blocks,
    in_groups,
    independent,
    is_measured,
    jackknife,
    means_of,
    merged,
)
from jaxpt.analysis._traces import recorded
from jaxpt.storage._meanings import describe

_FALSE_ALARMS = 1e-3  # for each instance, and for the batch
_LARGEST_R_HAT = 1.1
# A few rare events can fill a stretch of fewer blocks than this, and look like a drift.
_FEWEST_BLOCKS = 4
# Smaller changes, relative to the value, are rounding: of energies, of float32 measurements, and
# of a constant that was added up in float32.
_ROUNDING, _MEASURED_ROUNDING, _SUMMED_ROUNDING = 1e-15, 2e-7, 1e-4


class _Change(NamedTuple):
    """The mean over the second half of a run, less that over an earlier stretch."""

    value: xr.DataArray
    error: xr.DataArray
    freedom: int  # the degrees of freedom of the error

    @property
    def score(self) -> xr.DataArray:
        return (self.value / self.error).where(self.value != 0, 0.0)

    def passes(self, tests: int) -> xr.DataArray:
        limit = scipy.stats.t.isf(_FALSE_ALARMS / 2 / tests, self.freedom)
        return (abs(self.score) <= limit).all(["rung", *_own_axes(self.value)])

    def pooled(self) -> "_Change":
        count, mean = self.value.sizes["instance"], self.value.mean("instance", skipna=False)
        thermal = (self.error**2).sum("instance") ** 0.5 / count
        if count < FEWEST_GROUPS:
            return _Change(mean, thermal, self.freedom)
        # The spread of the instances also holds whatever is slower than a block.
        spread = self.value.std("instance", ddof=1) / np.sqrt(count)
        return _Change(mean, spread.clip(min=thermal), count - 1)


def equilibration(run: xr.Dataset) -> xr.Dataset:
    """Test whether a run was in equilibrium, and warn if not.

    The second half of the measured sweeps is compared with the first half, and with the two
    logarithmic bins before it, for the energy and for every measured number or array entry. A run
    in equilibrium fails about once in a thousand. One that passes may still be trapped, so look at
    its round trips too.

    Args:
        run: A result of `sample` with `measure=` or `record="energy"`.

    Returns:
        By rung: `drift`, the change of the energy between the halves in standard errors;
        `bin_drift`, the largest such change of each `observable` between the last bins; and the
        energy's split `r_hat` and `effective_samples`. `is_equilibrated` is the verdict.
        A batch adds `pooled_drift` and `pooled_bin_drift` for the disorder averages, and one
        verdict, `is_batch_equilibrated`, without which no instance passes. For Gaussian couplings
        and `measure="spin_glass"`, that includes `link_identity`, the number of standard errors
        by which [⟨H⟩] = −[Σ J²] (1 − [⟨q_link⟩]) / T is missed.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record="energy")
        >>> jaxpt.analysis.equilibration(run).is_equilibrated.item()
        True

    Reference:
        Katzgraber, Palassini and Young, Phys. Rev. B 63, 184422 (2001), for the link identity.
    """
    series = _series(run)
    changes = {name: _changes(totals, name, floor) for name, (totals, floor) in series.items()}
    entries = sum(
        math.prod(change.value.sizes[axis] for axis in _own_axes(change.value))
        for each in changes.values()
        for change in each
    )
    tests = run.sizes.get("rung", 1) * (1 + entries)
    variables, passed = _judge(changes, tests)
    mixing, is_mixed = _mixing(run)
    variables |= mixing
    passed &= is_mixed
    if "instance" in passed.dims:
        pooled = {name: [change.pooled() for change in each] for name, each in changes.items()}
        drifts, batch_passed = _judge(pooled, tests)
        variables |= {f"pooled_{name}": drift for name, drift in drifts.items()}
        if (identity := _link_identity(run)) is not None:
            variables["link_identity"] = identity.score
            batch_passed &= identity.passes(tests)
        is_small = passed.size < FEWEST_GROUPS
        variables["is_batch_equilibrated"] = batch_passed & (passed.all() | (not is_small))
        passed &= batch_passed
    result = xr.Dataset(variables | {"is_equilibrated": passed})
    _warn(result)
    return describe(result)


def _own_axes(values: xr.DataArray) -> list[str]:
    return [str(dim) for dim in values.dims if "_axis_" in str(dim)]


def _series(run: xr.Dataset) -> dict[str, tuple[Totals, xr.DataArray]]:
    """Return the totals of each observable, by independent run and block, and its rounding."""
    if is_measured(run, "mean_energy"):
        # The link overlap of a problem without bonds is NaN.
        names = [
            str(name).removesuffix("_by_block")
            for name, values in run.items()
            if str(name).endswith("_by_block") and values.notnull().any()
        ]
        names = [name for name in names if name not in ("mean_energy", "heat_capacity")]
        count, least = run.sizes["block"], FEWEST_GROUPS
    else:
        count, least = recorded(run, "energy").sizes["sweep"], GROUPS
        names = [n for n, trace in (("q2", "overlap"), ("m2", "magnetisation")) if trace in run]
    if count < least:
        raise ValueError(f"the check needs at least {least} records or measurements, not {count}")
    energy, centre = energy_in_blocks(run)
    series = {"energy": (independent(run, merged(energy, GROUPS)), _ROUNDING * abs(centre))}
    for name in names:
        is_shared = name in ("q2", "q4", "q2_k", "link_overlap")
        totals = independent(run, merged(in_blocks(run, [name]), GROUPS), is_shared)
        means = means_of(totals, "block")[name]
        size = abs(means).max("run")
        is_constant = means.std("run") <= _MEASURED_ROUNDING * size
        series[name] = totals, size * xr.where(is_constant, _SUMMED_ROUNDING, _MEASURED_ROUNDING)
    return series


def _changes(totals: Totals, name: str, rounding: xr.DataArray) -> list[_Change]:
    """Compare the second half with the first, then with the second quarter and second eighth."""
    runs, half = totals.sizes["run"], totals.sizes["block"] // 2
    stretches = [(0, half), (half // 2, half), (half // 4, half // 2)]
    late = totals.isel(block=slice(half, None))
    return [
        _change(totals.isel(block=slice(start, stop)), late, name, rounding)
        for start, stop in stretches
        if runs * (stop - start) >= _FEWEST_BLOCKS
    ]


def _change(early: Totals, late: Totals, name: str, rounding: xr.DataArray) -> _Change:
    runs, both = early.sizes["run"], (early, late)
    before, after = (means_of(part, "block")[name] for part in both)
    if runs >= FEWEST_GROUPS:
        freedom, variance = runs - 1, (after - before).var("run", ddof=1)
    else:
        freedom = runs * sum(part.sizes["block"] - 1 for part in both)
        first, second = (
            (part["weight"] * (means_of(part)[name] - mean) ** 2).sum(["run", "block"])
            for part, mean in zip(both, (before, after), strict=True)
        )
        shares = [1 / part["weight"].sum("block").mean("run") for part in both]
        variance = (first + second) / freedom * (shares[0] + shares[1])
    value = (after - before).mean("run")
    is_rounding = abs(value) <= rounding
    return _Change(value.where(~is_rounding, 0.0), (variance / runs) ** 0.5, freedom)


def _judge(
    changes: dict[str, list[_Change]], tests: int
) -> tuple[dict[str, xr.DataArray], xr.DataArray]:
    def largest(each: list[_Change]) -> xr.DataArray:
        scores = xr.concat([change.score for change in each[1:] or each], "bin")
        high, low = (end(["bin", *_own_axes(scores)]) for end in (scores.max, scores.min))
        return high.where(high >= -low, low)

    bins = xr.concat(list(map(largest, changes.values())), "observable")
    drifts = {
        "drift": changes["energy"][0].score,
        "bin_drift": bins.assign_coords(observable=list(changes)).transpose(
            ..., "observable", "rung"
        ),
    }
    verdicts = [change.passes(tests) for each in changes.values() for change in each]
    return drifts, xr.concat(verdicts, "test").all("test")


def _mixing(run: xr.Dataset) -> tuple[dict[str, xr.DataArray], xr.DataArray]:
    """Return Gelman and Rubin's split R-hat, the effective sample size, and whether runs agree."""
    totals, centre = energy_in_blocks(run)
    whole, halves = means_of(totals, "run", "block"), merged(totals, 2)
    means, length = means_of(halves), halves["weight"].mean(["run", "block"])
    within = (means["square"] - (means["energy"] - whole["energy"]) ** 2).mean(["run", "block"])
    between = means["energy"].var(["run", "block"], ddof=1)
    floor = (_ROUNDING * centre) ** 2
    excess = (between / within.clip(min=floor)).where(between > floor, 0.0)
    # In a short run, even independent samples would exceed the usual limit.
    chains, tests = 2 * totals.sizes["run"], totals.sizes["rung"]
    freedom = chains - 1, chains * max(length.min().item() - 1, 1)
    chance = scipy.stats.f.isf(_FALSE_ALARMS / tests, *freedom) / (length - 1)
    is_mixed = ~(excess > _LARGEST_R_HAT**2 - 1 + chance).any("rung")

    groups = in_groups(independent(run, totals))
    error = jackknife(lambda means: {"energy": means["energy"]}, groups)["energy_error"]
    effective = (whole["square"] / error**2).clip(max=chains * length)
    return {
        "r_hat": (1 + excess) ** 0.5,
        "effective_samples": effective.where(whole["square"] > floor),
    }, is_mixed


def _link_identity(run: xr.Dataset) -> _Change | None:
    """Integration by parts over Gaussian couplings turns the energy into the link overlap."""
    count = run.sizes["instance"]
    if "squared_couplings" not in run or count < FEWEST_GROUPS or run["temperature"].ndim > 1:
        return None

    def residual(means: xr.Dataset) -> dict[str, xr.DataArray]:
        expected = -means["squared_couplings"] * (1 - means["link_overlap"]) / run["temperature"]
        return {"residual": means["energy"] - expected}

    means = means_of(in_blocks(run, ["link_overlap"]), "run", "block").assign(
        energy=energy_in_blocks(run)[1],
        squared_couplings=run["squared_couplings"],
        weight=xr.ones_like(run["squared_couplings"]),
    )
    found = jackknife(residual, means, "instance")
    return _Change(found["residual"], found["residual_error"], count - 1)


def _warn(result: xr.Dataset) -> None:
    passed = result["is_equilibrated"]
    failures = int((~passed).sum())
    by_chance = scipy.stats.binom.isf(_FALSE_ALARMS, passed.size, 2 * _FALSE_ALARMS)
    if failures <= (by_chance if passed.size >= FEWEST_GROUPS else 0):
        return
    is_batch_good = bool(result.get("is_batch_equilibrated", False))
    prefix = "pooled_" if passed.size >= FEWEST_GROUPS and not is_batch_good else ""
    drift, bins = (abs(result[prefix + name]).max().item() for name in ("drift", "bin_drift"))
    found = [
        f"the energy drifts by up to {drift:.1f} standard errors between the halves of the run",
        f"the last bins differ by up to {bins:.1f}",
        f"R-hat is up to {result['r_hat'].max().item():.3g}",
    ]
    if prefix and "link_identity" in result:
        missed = abs(result["link_identity"]).max().item()
        found.insert(2, f"the link-overlap identity is missed by up to {missed:.1f}")
    where = "over the batch as a whole" if prefix else f"in {failures} instance(s)"
    aside = ", although the averages over the batch pass" if is_batch_good else ""
    warnings.warn(
        f"{', '.join(found)}, {where}{aside}; raise burn_in and sweeps",
        UnreliableWarning,
        stacklevel=3,
    )
