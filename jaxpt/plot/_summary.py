"""One page on a run, a tuning, a search, a study or an inference."""

import warnings

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpt._warnings import UnreliableWarning
from jaxpt.analysis._health import bottleneck, complaints, praise
from jaxpt.plot import _ladders, _physics, _posteriors, _studies
from jaxpt.plot._canvas import page, panel, wrapped
from jaxpt.plot._captions import caption
from jaxpt.plot._data import average, get, is_search, measured, spins
from jaxpt.plot._errors import is_batch, obstacle
from jaxpt.plot._search import best_over_time
from jaxpt.storage._meanings import OBJECTIVES


def summary(
    data: xr.Dataset | xr.DataTree, *, per_spin: bool = False, name: str | None = None
) -> Figure:
    """Return one page on the health of a ladder, and warn of what to change.

    The verdict is the figure's `suptitle`, and the caption its `supxlabel`. It judges how
    replicas move; `analysis.equilibration` tests the averages.

    Args:
        data: A result of `sample` or `tune`. For one of `solve`, the page shows the progress in
            place of thermal averages. For a study, it compares the methods on each class.
            For a result of `infer`, it shows the barrier, the round trips and the evidence.
        per_spin: Divide energies and heat capacities by the number of spins.
        name: What the caption calls the problem, such as "3D ±J spin glass".

    Returns:
        The figure.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> glass = jaxpt.problems.lattice(key, (4, 4))
        >>> run = jaxpt.sample(key, glass, [1.5, 3, 1e9], 1000, 8, 100)
        >>> verdict = jaxpt.plot.summary(run).get_suptitle()
    """
    if isinstance(data, xr.DataTree):
        return _judged(*_posteriors.of_inference(data, name), "darkgreen")
    if isinstance(data, xr.Dataset) and "case" in data.coords:
        return _of_study(data if "case" in data.dims else _as_one_case(data), name)
    get(data, "swap_acceptance", "sample, solve, tune or study")
    if per_spin:
        spins(data)
    if is_search(data):
        return _of_search(data, per_spin, name)
    run = measured(data)
    if "ladder" in data:
        figure = _of_tuning(data, run, per_spin, name)
    else:
        figure = _of_run(run, per_spin, name)
    if run.sizes["rung"] < 2:
        return _judged(figure, [], "One rung, so there are no exchanges to judge.", "black")
    return _judged(figure, complaints(run), praise(run), "darkgreen")


def _of_run(run: xr.Dataset, per_spin: bool, name: str | None) -> Figure:
    averages = _physics.pooled(run)
    reason = None if is_batch(run) else obstacle(run)
    is_blocked = bool(reason and averages["mean_energy_error"].notnull().any())
    text = caption(run, errors=not is_blocked, name=name)
    if is_blocked:
        text += " Bars in (e) and (f) are one standard error over blocks of sweeps."
        text += f" The rates have none, as {reason}."
    figure, axes = page(6, text)
    _ladders.cumulative_rungs(run, axes[0])
    _moves(run, axes[1:4])
    for quantity, ax in zip(("mean_energy", "heat_capacity"), axes[4:], strict=True):
        _physics.thermal(run, averages, quantity, ax, per_spin)
    return figure


def _of_tuning(tuned: xr.Dataset, run: xr.Dataset, per_spin: bool, name: str | None) -> Figure:
    has_history = "iteration" in tuned.dims
    text = caption(tuned, errors=True, name=name)
    if has_history:
        text += " Panels (b) to (e) show the measured ladder that is nearest the result."
    figure, axes = page(5 + has_history, text)
    (_ladders.ladder_history if has_history else _ladders.cumulative_rungs)(tuned, axes[0])
    _moves(run, axes[1:4])
    _physics.thermal(run, run, "mean_energy", axes[4], per_spin)
    if has_history:
        sweeps = tuned.get("iteration_sweeps", tuned.attrs.get("sweeps_per_iteration"))
        runs = tuned.attrs["runs"] * (tuned.attrs["instances"] if tuned.attrs["pool"] else 1)
        rate = average(1000 * tuned["round_trips"] / (sweeps * runs), "iteration")
        ax = panel(axes[5], "iteration", "round trips per 1,000 sweeps")
        ax.plot(rate["iteration"], rate, marker="o", markersize=3, linewidth=1)
        ax.set_ylim(0, 1.1 * float(rate.max()) or 1)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return figure


def _of_search(best: xr.Dataset, per_spin: bool, name: str | None) -> Figure:
    """A search may cool its replicas, so neither round trips nor thermal averages are its aim."""
    has_trace, has_swept = "trace_objective" in best, bool(best["flip_acceptance"].notnull().any())
    text = caption(best, name=name)
    if has_swept:
        text += " Rates are those of its last ladder, with no error bars as its runs may interact."
    figure, axes = page(max(1, has_trace + 2 * has_swept), text)
    if has_trace:
        best_over_time(best, axes[0], per_spin=per_spin)
    if has_swept:
        _ladders.swap_acceptance(best, axes[-2])
        _ladders.flip_acceptance(best, axes[-1])
    objective = OBJECTIVES[best.attrs["problem_kind"]]
    verdict = f"{'Mean best' if is_batch(best) else 'Best'} {objective}: "
    verdict += f"{best['best_objective'].mean().item():.12g}"
    if reason := best.attrs.get("stop_reason"):
        verdict += f"; stopped by {reason}"
    return _judged(figure, _infeasibility(best) + bottleneck(best), f"{verdict}.", "black")


def _infeasibility(best: xr.Dataset) -> list[str]:
    if "feasible" not in best or best["feasible"].all():
        return []
    which = f" for {int((~best['feasible']).sum()):,} of the instances" if is_batch(best) else ""
    return [f"No feasible state was found{which}."]


def _as_one_case(study: xr.Dataset) -> xr.Dataset:
    names = [name for name in ("problem", "sites", "rungs") if name in study.coords]
    return study.reset_coords(names).expand_dims("case").set_coords(names)


def _of_study(study: xr.Dataset, name: str | None) -> Figure:
    names = _studies.problems(study)
    figure, axes = page(len(names), f"{name}. " * bool(name) + _studies.tts_caption(study))
    for problem, ax in zip(names, axes, strict=True):
        _studies.tts_by_size(study, ax, problem=problem)
    return figure


def _moves(run: xr.Dataset, axes: list[Axes]) -> None:
    plots = _ladders.swap_acceptance, _ladders.flow, _ladders.flip_acceptance
    for plot, ax in zip(plots, axes, strict=True):
        plot(run, ax)


def _judged(figure: Figure, found: list[str], otherwise: str, colour: str) -> Figure:
    for complaint in found:
        warnings.warn(complaint, UnreliableWarning, stacklevel=3)
    lines = [wrapped(line, 0.85 * figure.get_figwidth()) for line in found or [otherwise]]
    figure.suptitle("\n".join(lines), color="firebrick" if found else colour, fontsize="medium")
    return figure
