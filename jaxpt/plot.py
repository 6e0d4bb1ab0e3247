"""Figures. Each function draws on `ax`, or on a new figure, and returns the axis.

Averages are over any runs and instances in the dataset; select one first to see it alone.
Functions that compare ladders also take a dict {label: dataset}.
"""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, NullFormatter, ScalarFormatter

from jaxpt._checks import one_of
from jaxpt.analysis._averages import crossings, heat_capacity
from jaxpt.analysis._health import complaints

__all__ = [
    "best_over_time",
    "crossing",
    "cumulative_rungs",
    "flip_acceptance",
    "flow",
    "ladder_history",
    "replica_walk",
    "solved_by_rungs",
    "summary",
    "swap_acceptance",
    "tts_by_rungs",
    "tts_by_size",
]

Datasets = xr.Dataset | Mapping[str, xr.Dataset]
_METHODS = ("geometric", "inverse_linear", "energy", "feedback", "rejection", "gradient", "band")
_MARKERS = "osD^vPX"


def best_over_time(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the best objective of `solve` against the seconds, or the sweeps if it has none."""
    curves = list(_each(data))
    unit = "seconds" if all("trace_seconds" in dataset for _, dataset in curves) else "sweep"
    ax = _axis(ax, unit, "best objective")
    for style, dataset in curves:
        best, when = (
            _average(_get(dataset, f"trace_{name}", "solve"), "improvement")
            for name in ("objective", unit)
        )
        ax.step(when, best, where="post", **style)
    return _with_legend(ax)


def ladder_history(tuned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each rung's temperature against the iteration of `tune`."""
    ladder = _average(_get(tuned, "ladder", "tune"), "iteration", "rung")
    ax = _axis(ax, "iteration", "temperature", yscale="log")
    ax.plot(ladder["iteration"], ladder.transpose("iteration", "rung"), color="C0", linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def cumulative_rungs(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw how many rungs lie at or below each temperature. One case of a study works too."""
    ax = _axis(ax, "temperature", "rungs at or below", xscale="log")
    for style, dataset in _each(data):
        dataset = dataset if "iteration" in dataset.dims else _measured(dataset)
        ladder = _average(dataset["temperature"], "rung").dropna("rung")
        ax.plot(ladder, np.arange(len(ladder)) + 1, **style)
    return _with_legend(ax)


def swap_acceptance(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the acceptance of exchanges, halfway between the two rungs of each pair."""
    return _by_temperature(data, "swap_acceptance", ax, ylim=(0, 1.02))


def flip_acceptance(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the share of single-spin flips that were accepted."""
    return _by_temperature(data, "flip_acceptance", ax)


def flow(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the flow against the ideal straight line."""
    ax = _axis(ax, "position on the ladder, from cold to hot", "flow", ylim=(-0.02, 1.02))
    ax.plot([0, 1], [1, 0], "--", color="grey", label="ideal")
    for style, dataset in _each(data):
        values = _average(_get(_measured(dataset), "flow"), "rung")
        ax.plot(np.linspace(0, 1, len(values)), values, **style)
    return _with_legend(ax)


def replica_walk(run: xr.Dataset, ax: Axes | None = None, *, replica: int = 0) -> Axes:
    """Draw the walk of the replica that began on rung `replica`, in the first run."""
    order = _get(run, "replica", 'sample with record="replica"')
    order = order.isel({dim: 0 for dim in order.dims if dim not in ("sweep", "rung")})
    if not 0 <= replica < order.sizes["rung"]:
        raise ValueError(f"replica must be from 0 to {order.sizes['rung'] - 1}, not {replica}")
    here = order == replica
    ax = _axis(ax, "sweep", "rung")
    ax.plot(order["sweep"], order["rung"].where(here).max("rung"), linewidth=0.6)
    return ax


def crossing(
    results: Mapping[int, xr.Dataset], ax: Axes | None = None, *, of: str = "correlation_ratio"
) -> Axes:
    """Draw {size: result of `analysis.spin_glass` or `magnet`}, and where the sizes cross.

    `of` is "correlation_ratio" or "binder_ratio".
    """
    found = crossings(results, of)
    ax = ax or _page(1)[1][0]
    ax.set(xlabel="temperature", ylabel="ξ / L" if of == "correlation_ratio" else "Binder ratio")
    for style, result in _each({f"L = {size}": results[size] for size in sorted(results)}):
        ax.errorbar(result["temperature"], result[of], result[f"{of}_error"], **style)
    for number, size in enumerate(found["size"].values):
        one = found.sel(size=size)
        temperature, error = (one[f"crossing_temperature{end}"].item() for end in ("", "_error"))
        if np.isfinite(temperature):
            label = f"{size} and {one['next_size'].item()}: {temperature:.3f} ± {error:.3f}"
            ax.axvline(temperature, color=f"C{number + 1}", linestyle=":", label=label)
    return _with_legend(ax)


def tts_by_size(study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None) -> Axes:
    """Draw TTS against N for one class of a study, at the first M of each size.

    It takes the result of `study`, or of `tts` on it. Open markers are lower bounds.
    """
    cases = _one_problem(study, problem)
    cases = cases.isel(case=np.unique(cases["sites"], return_index=True)[1])
    return _by_case(cases, "sites", "tts", ax)


def tts_by_rungs(study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None) -> Axes:
    """Draw TTS against M, at the size of the class that has the most values of M."""
    return _by_case(_scan(study, problem), "rungs", "tts", ax)


def solved_by_rungs(
    study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None
) -> Axes:
    """Draw the solved fraction against M, like `tts_by_rungs`."""
    return _by_case(_scan(study, problem), "rungs", "solved_fraction", ax)


def summary(data: xr.Dataset) -> Figure:
    """Return one page on the health of a run or a tuning, and warn of what to change.

    For a study, the page compares the methods on each class.
    """
    if "case" in data.dims:
        names = list(dict.fromkeys(data["problem"].values.tolist()))
        figure, axes = _page(len(names))
        for name, ax in zip(names, axes, strict=True):
            tts_by_size(data, ax, problem=name)
        return figure
    figure, axes = _page(6)
    for draw, ax in zip((swap_acceptance, flow, flip_acceptance), axes, strict=False):
        draw(data, ax)
    _by_temperature(data, "mean_energy", axes[3])
    if "iteration" in data.dims:
        ladder_history(data, axes[4])
    elif "ladder" in data:
        cumulative_rungs(data, axes[4])
    else:
        with warnings.catch_warnings(action="ignore"):  # of error bars, which are not drawn
            _by_temperature(heat_capacity(data), "heat_capacity", axes[4])
    trips = _measured(data)["round_trips"].values.ravel()
    width = np.ptp(trips) // 20 + 1
    edges = np.arange(trips.min(), trips.max() + width + 1, width) - 0.5
    _axis(axes[5], "round trips", "runs").hist(trips, edges.tolist(), rwidth=0.9)
    axes[5].locator_params(integer=True, min_n_ticks=1)
    found = complaints(_measured(data))
    for complaint in found:
        warnings.warn(complaint, stacklevel=2)
    title = "\n".join(found) or "Replicas cross the whole ladder, and no pair is a bottleneck"
    figure.suptitle(title, color="firebrick" if found else "darkgreen", fontsize=10, wrap=True)
    return figure


def _page(panels: int) -> tuple[Figure, list[Axes]]:
    columns = min(panels, 3)
    rows = -(-panels // columns)
    figure = plt.figure(figsize=(4 * columns, 3.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def _axis(ax: Axes | None, xlabel: str, ylabel: str, **settings: Any) -> Axes:
    ax = ax or _page(1)[1][0]
    ax.set(xlabel=xlabel, ylabel=ylabel, **settings)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_label_text() == "temperature":
            axis.set_major_formatter(_Plain())
            axis.set_minor_formatter(_Plain(minor_thresholds=(2, 0.4)))
    return ax


class _Plain(LogFormatter):
    """Labels such as 0.2, which fit where 2×10⁻¹ would collide."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:.3g}".replace("e+0", "e")


def _with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", frameon=False)
    return ax


def _get(dataset: xr.Dataset, name: str, source: str = "sample, solve or tune") -> xr.DataArray:
    if not isinstance(dataset, xr.Dataset) or name not in dataset.variables:
        raise ValueError(f"this plot needs {name!r}, which is in the result of {source}")
    return dataset[name]


def _average(array: xr.DataArray, *kept: str) -> xr.DataArray:
    if array.sizes.get("case", 1) > 1:
        raise ValueError("select one case of the study first, with study.sel(case=...)")
    return array.mean([dim for dim in array.dims if dim not in kept])


def _measured(dataset: xr.Dataset) -> xr.Dataset:
    """Of a tuning, return the selected iteration, or the one nearest the result."""
    if not isinstance(dataset, xr.Dataset) or "ladder" not in dataset:
        return dataset
    if "iteration" in dataset.dims:
        distance = abs(dataset["ladder"] / dataset["temperature"] - 1).sum("rung")
        dataset = dataset.isel(iteration=distance.argmin("iteration"))
    return dataset.assign_coords(temperature=dataset["ladder"].variable)


def _each(data: Datasets) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """Yield each curve's style and dataset. A method has the same colour in every figure."""
    named: Mapping[Any, xr.Dataset] = {None: data} if isinstance(data, xr.Dataset) else data
    if isinstance(data, xr.Dataset) and "schedule" in data.dims:
        parts = {name: data.sel(schedule=name) for name in data["schedule"].values.tolist()}
        named = {name: part for name, part in parts.items() if part["instances"].any()}
    for number, (label, dataset) in enumerate(named.items()):
        number = _METHODS.index(label) if set(named) <= set(_METHODS) else number
        marker = _MARKERS[number % len(_MARKERS)]
        style = {"label": label, "marker": marker, "markersize": 3.5, "linewidth": 1}
        yield style | ({"color": f"C{number}"} if label else {}), dataset


def _by_temperature(data: Datasets, name: str, ax: Axes | None, **settings: Any) -> Axes:
    ax = _axis(ax, "temperature", name.replace("_", " "), xscale="log", **settings)
    for style, dataset in _each(data):
        dataset = _measured(dataset)
        values = _average(_get(dataset, name), "rung", "pair")
        ladder = _average(dataset["temperature"], "rung").values
        ax.plot(
            ladder if "rung" in values.dims else np.sqrt(ladder[1:] * ladder[:-1]), values, **style
        )
    return _with_legend(ax)


def _one_problem(study: xr.Dataset, problem: str | None) -> xr.Dataset:
    names = list(dict.fromkeys(_get(study, "problem", "study").values.tolist()))
    name = one_of("problem", names[0] if problem is None and len(names) == 1 else problem, names)
    return study.isel(case=study["problem"] == name)


def _scan(study: xr.Dataset, problem: str | None) -> xr.Dataset:
    cases = _one_problem(study, problem)
    sizes, counts = np.unique(cases["sites"], return_counts=True)
    return cases.isel(case=cases["sites"] == sizes[np.argmax(counts)]).sortby("rungs")


def _by_case(cases: xr.Dataset, x: str, y: str, ax: Axes | None) -> Axes:
    title = f"{cases['problem'].values[0]}" + (
        f", N = {cases['sites'].values[0]}" if x == "rungs" else ""
    )
    unit = cases["tts"].attrs.get("units", "sweeps")
    label = f"time to solution ({unit})" if y == "tts" else "solved fraction"
    ax = _axis(ax, "sites N" if x == "sites" else "rungs M", label, title=title, xscale="log")
    curves = list(_each(cases))
    for number, (style, one) in enumerate(curves):
        one = one.isel(case=one["instances"] > 0)
        # A small shift keeps the methods' error bars apart.
        places = one[x] * 1.015 ** (number - (len(curves) - 1) / 2)
        style |= {"markersize": 5}
        ax.errorbar(places, one[y], one["tts_error"] if y == "tts" else None, **style)
        bounds = one["is_lower_bound"] & (y == "tts")
        style |= {"label": None, "linestyle": "", "markerfacecolor": "white", "zorder": 3}
        ax.plot(places[bounds], one[y][bounds], **style)
    ax.set(yscale="log") if y == "tts" else ax.set(ylim=(0, 1.05))
    ax.set(xticks=cases[x], xlim=(cases[x].min() / 1.2, cases[x].max() * 1.2))
    ax.xaxis.set_major_formatter(ScalarFormatter())
    ax.xaxis.set_minor_formatter(NullFormatter())
    return _with_legend(ax)
