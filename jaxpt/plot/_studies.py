"""Comparing the methods of a study."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, StrMethodFormatter

from jaxpt._checks import one_of
from jaxpt.plot import _log_axis
from jaxpt.plot._canvas import curves, panel, with_legend
from jaxpt.plot._data import get


def tts_by_size(study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None) -> Axes:
    """Draw the time to solution against the sites N, at the first number of rungs of each size.

    Bars are the bootstrap errors of `jaxpt.tts`. Open markers are lower bounds.

    Args:
        study: A result of `study`, or of `tts` on it.
        ax: The axis to draw on. The default is a new figure.
        problem: The class or name to show, if the study has several.

    Returns:
        The axis.

    Example:
        >>> import jaxpt
        >>> problem = {"class": "wishart", "sizes": [64], "rungs": [4, 8]}
        >>> settings = {"instances": 2, "sweeps": 100, "methods": ["geometric"]}
        >>> study = jaxpt.study(settings | {"problems": [problem]}, progress=False)
        >>> ax = jaxpt.plot.tts_by_size(study)
    """
    cases = _one_problem(study, problem)
    cases = cases.isel(case=np.unique(cases["sites"], return_index=True)[1])
    return _by_case(cases, "sites", "tts", ax)


def tts_by_rungs(study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None) -> Axes:
    """Draw the time to solution against the rungs M, at the size that has the most values of M.

    Args:
        study, ax, problem: As in `tts_by_size`.

    Returns:
        The axis.

    Example:
        >>> import jaxpt
        >>> problem = {"class": "wishart", "sizes": [64], "rungs": [4, 8]}
        >>> settings = {"instances": 2, "sweeps": 100, "methods": ["geometric"]}
        >>> study = jaxpt.study(settings | {"problems": [problem]}, progress=False)
        >>> ax = jaxpt.plot.tts_by_rungs(study)
    """
    return _by_case(_scan(study, problem), "rungs", "tts", ax)


def solved_by_rungs(
    study: xr.Dataset, ax: Axes | None = None, *, problem: str | None = None
) -> Axes:
    """Draw the solved fraction against the rungs M. Bars are Wilson's 68% intervals.

    Args:
        study, ax, problem: As in `tts_by_size`.

    Returns:
        The axis.

    Example:
        >>> import jaxpt
        >>> problem = {"class": "wishart", "sizes": [64], "rungs": [4, 8]}
        >>> settings = {"instances": 2, "sweeps": 100, "methods": ["geometric"]}
        >>> study = jaxpt.study(settings | {"problems": [problem]}, progress=False)
        >>> ax = jaxpt.plot.solved_by_rungs(study)
    """
    return _by_case(_scan(study, problem), "rungs", "solved_fraction", ax)


def problems(study: xr.Dataset) -> list[str]:
    return list(dict.fromkeys(get(study, "problem", "study").values.tolist()))


def tts_caption(study: xr.Dataset) -> str:
    text = "Bars are bootstrap errors."
    quantile, confidence = (study.attrs.get(name) for name in ("quantile", "confidence"))
    if quantile is None or confidence is None:
        return text
    which = "Median" if quantile == 0.5 else f"Quantile {quantile:g}"
    return f"{which} over the instances, at {100 * confidence:g}% confidence. {text}"


def _one_problem(study: xr.Dataset, problem: str | None) -> xr.Dataset:
    names = problems(study)
    name = one_of("problem", names[0] if problem is None and len(names) == 1 else problem, names)
    return study.isel(case=study["problem"] == name)


def _scan(study: xr.Dataset, problem: str | None) -> xr.Dataset:
    cases = _one_problem(study, problem)
    sizes, counts = np.unique(cases["sites"], return_counts=True)
    return cases.isel(case=cases["sites"] == sizes[np.argmax(counts)]).sortby("rungs")


def _by_case(cases: xr.Dataset, x: str, y: str, ax: Axes | None) -> Axes:
    if y == "tts":
        label = f"time to solution ({cases['tts'].attrs.get('units', 'sweeps')})"
        caption = tts_caption(cases)
    else:
        label, caption = "solved fraction", "Bars are Wilson's 68% intervals over the instances."
    ax = panel(ax, "sites $N$" if x == "sites" else "rungs $M$", label, caption)
    size = f", N = {cases['sites'].values[0]}" if x == "rungs" else ""
    ax.set_title(f"{cases['problem'].values[0]}{size}", fontsize="medium")
    methods = list(curves(cases))
    for number, (style, one) in enumerate(methods):
        one = one.isel(case=one["instances"] > 0)
        # A small shift keeps the methods' error bars apart.
        places = one[x] * 1.015 ** (number - (len(methods) - 1) / 2)
        style |= {"markersize": 5}
        error = one["tts_error"] if y == "tts" else _wilson(one[y].values, one["instances"].values)
        ax.errorbar(places, one[y], error, **style)
        bounds = one["is_lower_bound"] & (y == "tts")
        style |= {"label": None, "linestyle": "", "markerfacecolor": "white", "zorder": 3}
        ax.plot(places[bounds], one[y][bounds], **style)
    if y == "tts" and (cases["is_lower_bound"] & (cases["instances"] > 0)).any():
        ax.plot([], [], "o", color="grey", markerfacecolor="white", label="lower bound")
    if y == "tts":
        ax.set_yscale("log")
        _log_axis.set_ticks(ax.yaxis)
    else:
        ax.set_ylim(0, 1.05)
    ax.set(xscale="log", xticks=cases[x], xlim=(cases[x].min() / 1.2, cases[x].max() * 1.2))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_minor_locator(NullLocator())
    return with_legend(ax)


def _wilson(share: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Return the reach down and up. Unlike √(p(1 − p) / n), it does not vanish at 0 and 1."""
    centre = (count * share + 0.5) / (count + 1)
    half = np.sqrt(count * share * (1 - share) + 0.25) / (count + 1)
    return np.maximum([share - centre + half, centre + half - share], 0)
