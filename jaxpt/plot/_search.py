"""The progress of a search."""

from matplotlib.axes import Axes

from jaxpt.plot._canvas import curves, few_ticks, panel, with_legend
from jaxpt.plot._captions import caption
from jaxpt.plot._data import Datasets, average, get, spins
from jaxpt.storage._meanings import OBJECTIVES


def best_over_time(data: Datasets, ax: Axes | None = None, *, per_spin: bool = False) -> Axes:
    """Draw the best objective so far against the seconds, or the sweeps if a result has none.

    Args:
        data: A result of `solve`, or a dict {label: result} to compare.
        ax: The axis to draw on. The default is a new figure.
        per_spin: Divide by the number of spins.

    Returns:
        The axis.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> best = jaxpt.solve(key, jaxpt.problems.sk(key, 32), sweeps=200)
        >>> ax = jaxpt.plot.best_over_time(best)
    """
    searches = list(curves(data))
    unit = "seconds" if all("trace_seconds" in dataset for _, dataset in searches) else "sweep"
    kinds = {OBJECTIVES.get(one.attrs.get("problem_kind", ""), "objective") for _, one in searches}
    label = f"best {kinds.pop() if len(kinds) == 1 else 'objective'}" + " / $N$" * per_spin
    ax = panel(ax, unit, label, caption(data))
    for style, dataset in searches:
        best, when = (
            average(get(dataset, f"trace_{name}", "solve"), "improvement")
            for name in ("objective", unit)
        )
        ax.step(when, best / (spins(dataset) if per_spin else 1), where="post", **style)
    few_ticks(ax)
    return with_legend(ax)
