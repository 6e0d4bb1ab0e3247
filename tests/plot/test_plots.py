"""Figures show the data, with error bars that are right or absent, and a fair verdict."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxpt
from jaxpt import plot
from jaxpt.analysis._health import complaints

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return plt.subplots()[1]


def made_up(
    ladder=(1.0, 1.5, 2.0, 3.0, 4.0), runs=8, instances=None, flow=None, swaps=0.5, **attrs
):
    """Return a healthy run, unless `flow` or `swaps` say otherwise."""
    rng, rungs = np.random.default_rng(0), len(ladder)
    sizes = ({"instance": instances} if instances else {}) | {"run": runs}

    def noisy(mean, **last):
        return [*sizes, *last], mean + rng.normal(0, 0.002, [*sizes.values(), *last.values()])

    variables = {
        "flow": noisy(np.linspace(1, 0, rungs) if flow is None else np.array(flow), rung=rungs),
        "swap_acceptance": noisy(swaps, pair=rungs - 1),
        "flip_acceptance": noisy(0.3, rung=rungs),
        "mean_energy": noisy(-10 / np.array(ladder), rung=rungs),
        "heat_capacity": noisy(2.0, rung=rungs),
        "round_trips": (list(sizes), np.full(list(sizes.values()), 20)),
    }
    coords = {dim: np.arange(size) for dim, size in sizes.items()}
    attrs = {"problem_kind": "ising", "sites": 16, "sweeps": 1000} | attrs
    return xr.Dataset(variables, coords | {"temperature": ("rung", list(ladder))}, attrs)


def caption(ax):
    return " ".join(ax.figure.get_supxlabel().split())


def bars(ax):
    """Return the lower and upper ends of the first set of error bars."""
    return np.array(ax.collections[0].get_segments())[:, :, 1].T


def test_run_plots_show_the_data(key, ax):
    problem, ladder = jaxpt.problems.wishart(key, 20), [0.2, 0.3, 0.5, 0.8]
    run = jaxpt.sample(key, problem, ladder, 3000, record="replica")
    for name in ("flow", "swap_acceptance", "flip_acceptance"):
        np.testing.assert_array_equal(
            getattr(jaxpt.plot, name)(run, ax).lines[-1].get_ydata(), run[name][0]
        )
    np.testing.assert_array_equal(
        jaxpt.plot.cumulative_rungs({"a": run}, ax).lines[-1].get_xdata(), ladder
    )
    walk = jaxpt.plot.replica_walk(run, ax, replica=2).lines[-1].get_ydata()
    np.testing.assert_array_equal(walk, (run.replica[0] == 2).argmax("rung"))
    tuned = jaxpt.tune(key, problem, ladder, "band")
    np.testing.assert_array_equal(
        jaxpt.plot.ladder_history(tuned, ax).lines[-2].get_ydata(), tuned.ladder[:, -2]
    )
    for data, drawn in ((tuned, tuned.temperature), (tuned.isel(iteration=0), ladder)):
        np.testing.assert_allclose(
            jaxpt.plot.cumulative_rungs(data, ax).lines[-1].get_xdata(), drawn
        )
    first = jaxpt.plot.summary(tuned.isel(iteration=0))
    np.testing.assert_allclose(first.axes[3].lines[0].get_xdata(), ladder)
    assert "no pair is a bottleneck" in jaxpt.plot.summary(run).get_suptitle()
    with pytest.warns(UserWarning) as caught:
        jaxpt.plot.summary(
            jaxpt.sample(key, problem, [0.01, 0.011, 50, 60], 300, burn_in=50, record="replica")
        )
    assert "between T = 0.011 and 50" in str(caught[0].message)
    assert "No round trips" in str(caught[1].message)


@pytest.mark.parametrize(
    ("run", "groups", "words"),
    [
        (made_up(), lambda x: x, "over the runs"),
        (made_up(runs=16, cluster_every=1), lambda x: (x[::2] + x[1::2]) / 2, "pairs of runs"),
        (made_up(runs=2, instances=9), lambda x: x.mean(1), "over the instances"),
    ],
)
def test_bars_are_errors_over_what_is_independent(run, groups, words):
    ax = plot.flip_acceptance(run)
    values = groups(run.flip_acceptance.values)
    np.testing.assert_allclose(bars(ax), values.mean(0) + np.outer([-1, 1], stats.sem(values)))
    assert words in caption(ax)


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (made_up(runs=7), "need 8 runs"),
        (made_up(cluster_every=1), "need 16 runs"),
        (made_up(instances=3), "need 8 instances"),
        (made_up(instances=32, shared_bits=1), "shared random bits"),
        (
            made_up(instances=8).pipe(
                lambda x: x.assign_coords(temperature=(1 + x.instance) * x.temperature)
            ),
            "different ladders",
        ),
    ],
)
def test_bars_that_would_mislead_are_left_out_with_the_reason(run, reason):
    ax = plot.flow(run)
    assert not ax.collections and reason in caption(ax)


def test_the_summary_has_blocked_errors_per_spin_and_names_the_problem():
    run = jaxpt.load(ROOT / "tests/fixtures/v1/run.nc")
    figure = plot.summary(run, per_spin=True, name="A ring")
    pooled = jaxpt.analysis.heat_capacity(run) / run.attrs["sites"]
    for name, ax in zip(["mean_energy", "heat_capacity"], figure.axes[4:], strict=True):
        expected = pooled[name].values + np.outer([-1, 1], pooled[f"{name}_error"])
        np.testing.assert_allclose(bars(ax), expected)
    assert figure.get_supxlabel().startswith("A ring, N = 4.")
    with pytest.raises(ValueError, match="a Model has none"):
        plot.summary(jaxpt.load(ROOT / "tests/fixtures/v2/model.nc"), per_spin=True)


def test_a_rung_at_infinity_leaves_the_axis_to_the_others(ax):
    ladder = jaxpt.schedules.inverse_linear(0.3, 1e9, 16)
    plot.flip_acceptance(made_up(ladder), ax).figure.draw_without_rendering()
    points = ax.lines[0].get_xydata()
    np.testing.assert_allclose(points[:, 0], ladder)
    pixels = ax.transData.transform(points)
    np.testing.assert_allclose(ax.transData.inverted().transform(pixels), points)
    assert (np.diff(pixels[:, 0]) > 0).all()
    assert pixels[-2, 0] - pixels[0, 0] > 0.75 * ax.bbox.width
    *ticks, last = ax.get_xticks()
    assert last == pytest.approx(1e9) and len(ticks) >= 3 and max(ticks) <= ladder[-2]


def test_a_flow_far_from_the_line_is_not_called_healthy():
    assert not complaints(made_up())
    stepped = made_up(flow=[1, 0.95, 0.05, 0.02, 0])
    with pytest.warns(UserWarning, match="up to 0.45 from the line.* T = 1.5 and 2. "):
        assert plot.summary(stepped).get_suptitle().startswith("The flow is")
    (found,) = complaints(xr.concat([made_up(), stepped, made_up()], "instance"))
    assert "1 of 3 instances" in found
    (found,) = complaints(made_up(range(1, 13), flow=[1, *[0.5] * 10, 0], swaps=0.99))
    assert "Fewer rungs" in found
    (found,) = complaints(made_up().assign(flow_distance=np.inf))
    assert "before the lowest states" in found


def test_the_solved_fraction_has_wilsons_interval(ax):
    study = jaxpt.load(ROOT / "tests/fixtures/v1/study.nc").isel(case=[0], schedule=[0])
    study["instances"][:], study["solved_fraction"][:] = 20, 0.85
    interval = stats.binomtest(17, 20).proportion_ci(2 * stats.norm.cdf(1) - 1, "wilson")
    np.testing.assert_allclose(bars(plot.solved_by_rungs(study, ax))[:, 0], interval)


@pytest.mark.parametrize("ladder", [(1.0, 1.5, 2.0, 3.0, np.inf), (1.0, np.inf)])
def test_infinite_temperature_is_drawn_beyond_a_break(ladder):
    figure = plot.summary(made_up(ladder))
    figure.canvas.draw()
    for ax in (figure.axes[i] for i in (0, 3, 4, 5)):
        labels = [label.get_text() for label in ax.get_xticklabels()]
        assert labels.index("∞") == len(labels) - 1 > 0
        assert ax.lines[-1].get_xdata()[-1] == ax.get_xticks()[-1] < ax.get_xlim()[1]


def test_the_mark_of_a_crossing_misses_the_legend():
    ladder = np.linspace(1, 1.5, 6)
    results = {
        size: xr.Dataset(
            {"binder_ratio": ("rung", 0.7 - size * (ladder - 1.43) / 16)},
            {"temperature": ("rung", ladder)},
        ).assign(binder_ratio_error=("rung", [0.001] * 6))
        for size in (4, 8, 16)
    }
    ax = plot.crossing(results, of="binder_ratio")
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert all(line.get_window_extent().x1 < legend.x0 for line in ax.lines)
    assert legend.x1 <= ax.figure.bbox.x1
