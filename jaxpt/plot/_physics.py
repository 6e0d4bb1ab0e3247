"""Thermal averages against temperature."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxpt.analysis._averages import crossings, heat_capacity
from jaxpt.plot import _log_axis
from jaxpt.plot._canvas import curves, draw, panel
from jaxpt.plot._data import average, get, spins
from jaxpt.plot._errors import is_batch, with_error
from jaxpt.plot._ladders import TEMPERATURE

_LABELS = {
    "correlation_ratio": r"correlation ratio $\xi / L$",
    "binder_ratio": "Binder ratio $g$",
    "mean_energy": "mean energy $E$",
    "heat_capacity": "heat capacity $C$",
}


def crossing(
    results: Mapping[int, xr.Dataset], ax: Axes | None = None, *, of: str = "correlation_ratio"
) -> Axes:
    """Draw a ratio for several sizes, and mark where each size crosses the next.

    Args:
        results: {size: a result of `analysis.spin_glass` or `magnet`}, all on one ladder.
        ax: The axis to draw on. The default is a new figure.
        of: "correlation_ratio" or "binder_ratio".

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> def averages(side):
        ...     magnet = jaxpt.problems.lattice(key, (side, side), "ferromagnet")
        ...     ladder = [1.9, 2.1, 2.3, 2.5]
        ...     run = jaxpt.sample(key, magnet, ladder, 4000, 8, 200, measure="magnet")
        ...     return jaxpt.analysis.magnet(run)
        >>> ax = jaxpt.plot.crossing({4: averages(4), 8: averages(8)}, of="binder_ratio")
    """
    found = crossings(results, of)
    ax = panel(ax, TEMPERATURE, _LABELS[of], "Bars are one standard error, by the jackknife.")
    for style, result in curves({f"L = {size}": results[size] for size in sorted(results)}):
        ladder = _log_axis.drawable(result["temperature"])
        draw(ax, ladder, result[of], result[f"{of}_error"], style)
    for number, size in enumerate(found["size"].values):
        one = found.sel(size=size)
        temperature, error = (one[f"crossing_temperature{end}"].item() for end in ("", "_error"))
        if np.isfinite(temperature):
            label = f"{size} and {one['next_size'].item()}: {temperature:#.4g} ± {error:.2g}"
            ax.axvline(temperature, color=f"C{number + 1}", linestyle=":", label=label)
    if np.ptp(np.log10(ladder)) > 1:
        _log_axis.fit(ax)
    # The marks span the axis, so the legend goes beside it.
    ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def pooled(run: xr.Dataset) -> xr.Dataset:
    """Return the energy and heat capacity of all runs. Errors that cannot be had are NaN."""
    with warnings.catch_warnings(action="ignore"):  # the caption says why
        return heat_capacity(run)


def thermal(run: xr.Dataset, source: xr.Dataset, name: str, ax: Axes, per_spin: bool) -> None:
    """Draw `name` from `source`, which is the run itself or its `pooled` averages."""
    scale = spins(run) if per_spin else 1
    if f"{name}_error" in source and not is_batch(run):
        mean, error = (average(source[x], "rung").values for x in (name, f"{name}_error"))
        bars = error / scale if np.isfinite(error).any() else None
        mean = mean / scale
    else:
        mean, bars = with_error(run, get(source, name) / scale)
    panel(ax, TEMPERATURE, _LABELS[name] + " / $N$" * per_spin)
    style, _ = next(curves(run))
    draw(ax, _log_axis.drawable(average(run["temperature"], "rung")), mean, bars, style)
    _log_axis.fit(ax)
