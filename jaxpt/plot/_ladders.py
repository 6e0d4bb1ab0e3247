"""Ladders, and how replicas move on them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxpt.plot import _log_axis
from jaxpt.plot._canvas import curves, draw, few_ticks, panel, with_legend
from jaxpt.plot._captions import caption, subject
from jaxpt.plot._data import Datasets, average, get, measured
from jaxpt.plot._errors import with_error

TEMPERATURE = "temperature $T$"


def ladder_history(tuned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw each rung's temperature against the iteration, from blue for cold to red for hot.

    Args:
        tuned: A result of `tune`.
        ax: The axis to draw on. The default is a new figure.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> ax = jaxpt.plot.ladder_history(tuned)
    """
    ladder = average(get(tuned, "ladder", "tune"), "iteration", "rung")
    ax = panel(ax, "iteration", f"{TEMPERATURE} of each rung", caption(tuned))
    colours = colormaps["turbo"](np.linspace(0.05, 0.95, ladder.sizes["rung"]))
    for rung, colour in zip(ladder.transpose("rung", "iteration").values, colours, strict=True):
        ax.plot(ladder["iteration"], _log_axis.drawable(rung), color=colour, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    _log_axis.fit(ax, "y")
    return ax


def cumulative_rungs(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw how many rungs lie at or below each temperature. The curve is steep where they gather.

    Args:
        data: A run, a tuning, one case of a study, or a dict {label: dataset} to compare.
        ax: The axis to draw on. The default is a new figure.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> ax = jaxpt.plot.cumulative_rungs(tuned)
    """
    ax = panel(ax, TEMPERATURE, "rungs at or below $T$", caption(data))
    for style, dataset in curves(data):
        dataset = dataset if "iteration" in dataset.dims else measured(dataset)
        ladder = average(get(dataset, "temperature"), "rung").dropna("rung")
        ax.plot(_log_axis.drawable(ladder), np.arange(len(ladder)) + 1, **style)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    _log_axis.fit(ax)
    return with_legend(ax)


def swap_acceptance(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the acceptance of exchanges, halfway in 1 / T between the two rungs of each pair.

    Args:
        data: A run, a tuning, or a dict {label: dataset} to compare.
        ax: The axis to draw on. The default is a new figure.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> ax = jaxpt.plot.swap_acceptance(tuned)
    """
    return _by_temperature(data, "swap_acceptance", ax, ylim=(0, 1.02))


def flip_acceptance(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the share of single-spin flips that were accepted.

    Args:
        data: A run, a tuning, or a dict {label: dataset} to compare.
        ax: The axis to draw on. The default is a new figure.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> ax = jaxpt.plot.flip_acceptance(tuned)
    """
    return _by_temperature(data, "flip_acceptance", ax)


def flow(data: Datasets, ax: Axes | None = None) -> Axes:
    """Draw the share of each rung's replicas that last touched the cold end, and the ideal line.

    Args:
        data: A run, a tuning, or a dict {label: dataset} to compare.
        ax: The axis to draw on. The default is a new figure.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> tuned = jaxpt.tune(key, glass, [1.5, 2, 4], "rejection")
        >>> ax = jaxpt.plot.flow(tuned)
    """
    position = "position on the ladder, from cold to hot"
    ax = panel(ax, position, "flow $f$", caption(data, errors=True), ylim=(-0.02, 1.02))
    if "ideal" not in ax.get_legend_handles_labels()[1]:
        ax.plot([0, 1], [1, 0], "--", color="grey", linewidth=1, label="ideal")
    for style, dataset in curves(data):
        dataset = measured(dataset)
        mean, error = with_error(dataset, get(dataset, "flow"))
        style["label"] = "measured" if style["label"] is None else style["label"]
        draw(ax, np.linspace(0, 1, len(mean)), mean, error, style)
    return with_legend(ax)


def replica_walk(run: xr.Dataset, ax: Axes | None = None, *, replica: int = 0) -> Axes:
    """Draw one replica's walk along the ladder, in the first run of the first instance.

    Args:
        run: A result of `sample` with `record="replica"`.
        ax: The axis to draw on. The default is a new figure.
        replica: The rung on which it began.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> traces = "energy", "overlap", "replica"
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100, record=traces)
        >>> ax = jaxpt.plot.replica_walk(run)
    """
    order = get(run, "replica", 'sample with record="replica"')
    run = run.isel({dim: 0 for dim in order.dims if dim not in ("sweep", "rung")})
    if not 0 <= replica < run.sizes["rung"]:
        raise ValueError(f"replica must be from 0 to {run.sizes['rung'] - 1}, not {replica}")
    text = f"{subject(run)}. The replica that began on rung {replica}."
    ax = panel(ax, "sweep", "rung, from cold to hot", text)
    ax.plot(run["sweep"], run["rung"].where(run["replica"] == replica).max("rung"), linewidth=0.6)
    few_ticks(ax)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def _by_temperature(data: Datasets, name: str, ax: Axes | None, **settings: Any) -> Axes:
    ax = panel(ax, TEMPERATURE, name.replace("_", " "), caption(data, errors=True), **settings)
    for style, dataset in curves(data):
        dataset = measured(dataset)
        values = get(dataset, name)
        ladder = average(dataset["temperature"], "rung").values
        places = ladder if "rung" in values.dims else 2 / (1 / ladder[1:] + 1 / ladder[:-1])
        draw(ax, _log_axis.drawable(places), *with_error(dataset, values), style)
    _log_axis.fit(ax)
    return with_legend(ax)
