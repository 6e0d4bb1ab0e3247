"""A logarithmic axis with round ticks, which is broken where a ladder leaps, as to 10⁹."""

import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

Leaps = Sequence[tuple[float, float]]

# Neighbours further apart than this ratio get this share of the room that the others take.
_LEAP, _ROOM = 100, 0.15
_MOST_TICKS = 6
_BREAK = "break in the axis"
# Infinite temperature is drawn here, beyond a break.
_INFINITE = 1e100


def drawable(temperatures: ArrayLike) -> np.ndarray:
    return np.minimum(np.asarray(temperatures, float), _INFINITE)


def fit(ax: Axes, which: Literal["x", "y"] = "x") -> None:
    """Scale the axis for the lines drawn so far. Their data stay temperatures."""
    lines = [line for line in ax.lines if line.get_transform() is ax.transData]
    points = np.concatenate([np.empty((0, 2)), *(line.get_xydata() for line in lines)])
    values = points[:, "xy".index(which)]
    logs = np.unique(np.log(values[np.isfinite(values) & (values > 0)]))
    gaps = np.diff(logs)
    rest = gaps[gaps <= np.log(_LEAP)].sum() or float(_INFINITE in values)
    saved = np.where((gaps > np.log(_LEAP)) & (rest > 0), np.maximum(gaps - _ROOM * rest, 0), 0)
    leaps = [(np.exp(logs[i]), np.exp(logs[i + 1])) for i in np.flatnonzero(saved)]

    set_scale, axis = (ax.set_xscale, ax.xaxis) if which == "x" else (ax.set_yscale, ax.yaxis)
    if leaps:
        shift = np.append(0, np.cumsum(saved))
        forward = functools.partial(_place, logs, shift)
        set_scale("function", functions=(forward, functools.partial(_value, logs - shift, shift)))
    elif len(logs):
        set_scale("log")
    set_ticks(axis, leaps)
    _mark(ax, which, leaps)


def set_ticks(axis: Axis, leaps: Leaps = ()) -> None:
    axis.set_major_locator(_RoundNumbers(leaps))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_label))


def _place(logs: np.ndarray, shift: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    log = np.log(np.maximum(temperature, np.finfo(float).tiny))
    return log - np.interp(log, logs, shift)


def _value(places: np.ndarray, shift: np.ndarray, place: np.ndarray) -> np.ndarray:
    return np.exp(place + np.interp(place, places, shift))


def _mark(ax: Axes, which: str, leaps: Leaps) -> None:
    for old in [text for text in ax.texts if text.get_gid() == _BREAK]:
        old.remove()
    for low, high in leaps:
        middle = np.sqrt(low * high)
        ax.annotate(
            "//",
            (middle, 0) if which == "x" else (0, middle),
            xycoords=ax.get_xaxis_transform() if which == "x" else ax.get_yaxis_transform(),
            ha="center",
            va="center",
            rotation=0 if which == "x" else 90,
            bbox={"color": ax.get_facecolor(), "pad": 0},
            gid=_BREAK,
        ).set_in_layout(False)


class _RoundNumbers(Locator):
    """A few round ticks, and none within a leap."""

    def __init__(self, leaps: Leaps) -> None:
        self._leaps = leaps

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        ends = [
            low,
            *(x for leap in self._leaps if low < leap[0] < leap[1] < high for x in leap),
            high,
        ]
        parts = list(zip(ends[::2], ends[1::2], strict=True))
        widths = np.array([np.log(b / a) for a, b in parts]) if low > 0 else np.zeros(len(parts))
        ticks = []
        for (start, stop), width in zip(parts, widths, strict=True):
            if stop >= _INFINITE:
                ticks.append(_INFINITE)
            elif (most := int(_MOST_TICKS * width / (widths.sum() or 1))) > 1:
                ticks += _round_numbers(start, stop, most)
            else:
                ticks.append(stop if start == low else start)
        return ticks


def _round_numbers(low: float, high: float, most: int) -> list[float]:
    if high < 3 * low:
        even = np.array(MaxNLocator(most + 1, steps=[1, 2, 5, 10]).tick_values(low, high))
        return even[(low <= even) & (even <= high)].tolist()
    decades = 10 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    for leads in ([1, 1.5, 2, 3, 5, 7], [1, 2, 3, 5], [1, 2, 5], [1, 3], [1]):
        ticks = [tick for tick in np.outer(decades, leads).ravel() if low <= tick <= high]
        if len(ticks) <= most:
            break
    return ticks[:: max(1, -(-len(ticks) // most))]


def _label(value: float, position: int | None = None) -> str:
    if value >= _INFINITE:
        return "∞"
    if 1e-3 <= value < 1e6 or value <= 0:
        return f"{value:,.6g}"
    lead, power = f"{value:.2e}".split("e")
    factor = "" if float(lead) == 1 else rf"{float(lead):g}{{\times}}"
    return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"
