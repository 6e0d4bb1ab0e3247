"""The standard averages on each rung, with their errors."""

import itertools
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxpt._checks import one_of
from jaxpt._warnings import UnreliableWarning
from jaxpt.analysis._blocks import (
    FEWEST_GROUPS,
    Estimator,
    Totals,
    energy_in_blocks,
    in_blocks,
    in_groups,
    independent,
    is_measured,
    jackknife,
    means_of,
)
from jaxpt.analysis._crossing import crossing
from jaxpt.analysis._traces import ORDER_PARAMETERS
from jaxpt.storage._meanings import describe

_Estimates = dict[str, xr.DataArray]


def spin_glass(run: xr.Dataset) -> xr.Dataset:
    """Return the disorder averages of a spin glass on each rung, each with an `_error`.

    With q the overlap, they are the `binder_ratio` (3 − [⟨q⁴⟩] / [⟨q²⟩]²) / 2, the
    `susceptibility` χ = N [⟨q²⟩], the `correlation_ratio` ξ / L, and the `link_overlap`.
    ξ = √(χ / χ(k) − 1) / (2 sin(k / 2)) at k = 2π / L; it is NaN unless the problem is a lattice.

    Args:
        run: A result of `sample` with `measure="spin_glass"`. Recorded overlaps give the first
            two. Errors are over the instances of a batch, or else over runs and blocks.

    Returns:
        A dataset of those averages, by rung.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, measure="spin_glass")
        >>> jaxpt.analysis.spin_glass(run).correlation_ratio.dims
        ('rung',)
    """

    def estimate(means: xr.Dataset) -> _Estimates:
        return {
            "binder_ratio": _binder(means["q2"], means["q4"]),
            "susceptibility": run.attrs["sites"] * means["q2"],
            "correlation_ratio": _correlation_ratio(run, means, "q2"),
            **{name: means[name] for name in ["link_overlap"] if name in means},
        }

    totals = _totals(run, "spin_glass", "overlap", ["q2", "q4"], ["q2_k", "link_overlap"])
    return _averaged(run, totals, estimate, _is_batch(run))


def magnet(run: xr.Dataset) -> xr.Dataset:
    """Return the disorder averages of a magnet on each rung, each with an `_error`.

    With m the magnetisation per spin, they are the `magnetisation` [⟨|m|⟩], the `susceptibility`
    N [⟨m²⟩ − ⟨|m|⟩²] / T, and the `binder_ratio` and `correlation_ratio` as in `spin_glass`.

    Args:
        run: A result of `sample` with `measure="magnet"`. A recorded magnetisation gives all but
            the last. Errors are over the instances of a batch, or else over runs and blocks.

    Returns:
        A dataset of those averages, by rung.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, measure="magnet")
        >>> jaxpt.analysis.magnet(run).susceptibility.dims
        ('rung',)
    """

    def estimate(means: xr.Dataset) -> _Estimates:
        variance = means["m2"] - means.get("abs_m_squared", means["abs_m"] ** 2)
        return {
            "magnetisation": means["abs_m"],
            "binder_ratio": _binder(means["m2"], means["m4"]),
            "susceptibility": run.attrs["sites"] * variance / run["temperature"],
            "correlation_ratio": _correlation_ratio(run, means, "m2"),
        }

    totals = _totals(run, "magnet", "magnetisation", ["abs_m", "m2", "m4"], ["m2_k"])
    if is_batch := _is_batch(run):
        # The thermal mean is squared within each instance, before the disorder average.
        squared = means_of(totals, "run", "block")["abs_m"] ** 2
        totals = totals.assign(abs_m_squared=squared * totals["weight"])
    return _averaged(run, totals, estimate, is_batch)


def binder_ratio(
    run: xr.Dataset, of: str = "overlap", *, over_instances: bool = False
) -> xr.Dataset:
    """Return g = (3 − ⟨x⁴⟩ / ⟨x²⟩²) / 2 at each rung, with a jackknife error.

    Args:
        run: A result of `sample` that measured or recorded `of`, or recorded the states.
        of: "overlap" or "magnetisation".
        over_instances: Average the moments over the batch first, as is usual for spin glasses,
            and take the error over instances. Otherwise it is taken over runs and blocks.

    Returns:
        `binder_ratio` and `binder_ratio_error`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> traces = "energy", "overlap", "replica"
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record=traces)
        >>> sorted(jaxpt.analysis.binder_ratio(run))
        ['binder_ratio', 'binder_ratio_error']

    Reference:
        Binder, Z. Phys. B 43, 119 (1981).
    """
    is_overlap = one_of("of", of, ORDER_PARAMETERS) == "overlap"
    second, fourth = ("q2", "q4") if is_overlap else ("m2", "m4")
    other, moment = ("magnetisation", "m2") if is_overlap else ("overlap", "q2")
    if not _has(run, second, of) and (is_measured(run, moment) or other in run):
        raise ValueError(f'this run has the {other}, but not the {of}; pass of="{other}"')
    totals = independent(run, in_blocks(run, [second, fourth]), paired=is_overlap)
    if over_instances and not _is_batch(run):
        raise ValueError("over_instances needs a batch of two or more that shares one ladder")
    return _averaged(
        run, totals, lambda x: {"binder_ratio": _binder(x[second], x[fourth])}, over_instances
    )


def heat_capacity(run: xr.Dataset) -> xr.Dataset:
    """Return the `heat_capacity` and `mean_energy` of all runs pooled, each with an `_error`.

    A run's own heat capacity misses the fluctuations that are slower than the run, so
    `run.heat_capacity.mean("run")` is too low. This adds the spread between the runs.
    With fewer than eight runs, the errors need `measure=` or `record="energy"`.

    Args:
        run: A result of `sample`. A batch gives values for each instance.

    Returns:
        A dataset of those four, by rung.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record="energy")
        >>> jaxpt.analysis.heat_capacity(run).heat_capacity_error.dims
        ('rung',)
    """

    def estimate(means: xr.Dataset) -> _Estimates:
        capacity = (means["square"] - means["energy"] ** 2) / run["temperature"] ** 2
        is_finite = run["temperature"] < np.inf
        return {"heat_capacity": capacity.where(is_finite, 0.0), "mean_energy": means["energy"]}

    totals, centre = energy_in_blocks(run)
    groups = in_groups(independent(run, totals))
    result = jackknife(estimate, groups)
    result["mean_energy"] += centre
    # The pooled mean fluctuates too, and takes that much from the variance about it.
    result["heat_capacity"] += (result["mean_energy_error"].fillna(0) / run["temperature"]) ** 2
    return describe(_unless_too_few(result, groups))


def crossings(results: Mapping[int, xr.Dataset], of: str = "correlation_ratio") -> xr.Dataset:
    """Return where the curves of each size and the next cross, by linear interpolation.

    Args:
        results: {size: a result of `spin_glass` or `magnet`}, all on one ladder.
        of: "correlation_ratio" or "binder_ratio".

    Returns:
        `crossing_temperature` with its `_error`, over the `size` of the smaller system. It is NaN
        unless the larger system is above on the cold side and below on the hot side. Of several
        crossings it is the one that best divides the ladder in this way. The error covers the
        noise and the interpolation, which dominates where the curves bend between rungs.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> def averages(side):
        ...     magnet = jaxpt.problems.lattice(key, (side, side), "ferromagnet")
        ...     ladder = [1.9, 2.1, 2.3, 2.5]
        ...     run = jaxpt.sample(key, magnet, ladder, 4000, 8, 200, measure="magnet")
        ...     return jaxpt.analysis.magnet(run)
        >>> found = jaxpt.analysis.crossings({4: averages(4), 8: averages(8)}, "binder_ratio")
        >>> 1.9 < found.crossing_temperature.item() < 2.5
        True
    """
    one_of("of", of, ("correlation_ratio", "binder_ratio"))
    sizes = sorted(results)
    hint = ""
    if of != "binder_ratio" and all("binder_ratio" in results[size] for size in sizes):
        hint = '; for the Binder ratio, pass of="binder_ratio"'
    if len(sizes) < 2:
        raise ValueError(f"crossings needs {of} for two or more sizes, as {{size: result}}")
    for size in sizes:
        if of not in results[size]:
            raise ValueError(f"the result for size {size} has no {of}{hint}")
        if results[size][of].isnull().all():
            warnings.warn(
                f"the {of} of size {size} is NaN on every rung{hint}",
                UnreliableWarning,
                stacklevel=2,
            )
    found = [_crossing(results[a], results[b], of) for a, b in itertools.pairwise(sizes)]
    temperature, error = zip(*found, strict=True)
    variables = {"crossing_temperature": temperature, "crossing_temperature_error": error}
    coords = {"size": sizes[:-1], "next_size": ("size", sizes[1:])}
    return describe(xr.Dataset({n: ("size", list(x)) for n, x in variables.items()}, coords))


def _crossing(small: xr.Dataset, large: xr.Dataset, of: str) -> tuple[float, float]:
    ladder = small["temperature"].values
    if small[of].dims != ("rung",) or not np.array_equal(ladder, large["temperature"]):
        raise ValueError("crossings needs one curve for each size, all on the same ladder")
    gap = (large[of] - small[of]).values
    error = np.hypot(large[f"{of}_error"].values, small[f"{of}_error"].values)
    is_known = np.isfinite(ladder) & np.isfinite(gap)
    return crossing(ladder[is_known], gap[is_known], error[is_known])


def _has(run: xr.Dataset, moment: str, trace: str) -> bool:
    return is_measured(run, moment) or trace in run or "state" in run


def _totals(
    run: xr.Dataset, measure: str, trace: str, needed: list[str], optional: Sequence[str]
) -> Totals:
    if not _has(run, needed[0], trace):
        raise ValueError(f'this run did not measure the {trace}; sample with measure="{measure}"')
    names = needed + [name for name in optional if is_measured(run, name)]
    return independent(run, in_blocks(run, names), paired=trace == "overlap")


def _is_batch(run: xr.Dataset) -> bool:
    if run.sizes.get("instance", 1) < 2:
        return False
    if "instance" in run["temperature"].dims:
        raise ValueError("an average over instances needs a batch that shares one ladder")
    return True


def _averaged(
    run: xr.Dataset, totals: Totals, estimate: Estimator, over_instances: bool
) -> xr.Dataset:
    if over_instances:
        means = means_of(totals, "run", "block")
        each = means.assign(weight=xr.ones_like(means["instance"], float))
        return describe(jackknife(estimate, each, "instance"))
    groups = in_groups(totals)
    return describe(_unless_too_few(jackknife(estimate, groups), groups))


def _unless_too_few(result: xr.Dataset, groups: Totals) -> xr.Dataset:
    if groups.sizes["group"] >= FEWEST_GROUPS:
        return result
    warnings.warn(
        f"the errors are NaN, as they need {FEWEST_GROUPS} independent runs or blocks and there "
        f"are {groups.sizes['group']}; use more runs, or measure or record more sweeps",
        UnreliableWarning,
        stacklevel=3,
    )
    return result.assign({n: x * np.nan for n, x in result.items() if str(n).endswith("_error")})


def _binder(second: xr.DataArray, fourth: xr.DataArray) -> xr.DataArray:
    return (3 - fourth / second**2) / 2


def _correlation_ratio(run: xr.Dataset, means: xr.Dataset, name: str) -> xr.DataArray:
    if f"{name}_k" not in means:
        return means[name] * np.nan
    side = np.max(run.attrs["lattice_shape"])
    return (means[name] / means[f"{name}_k"] - 1) ** 0.5 / (2 * side * np.sin(np.pi / side))
