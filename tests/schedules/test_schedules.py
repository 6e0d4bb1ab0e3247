"""Ladders: closed forms, fixed points, and what tuning does to real problems."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import isotonic_regression
from scipy.special import erfc

import jaxpt
from jaxpt import schedules
from jaxpt.runs._adapt import METHODS, _Schedule, make_tuning
from jaxpt.schedules._curves import rising, steffen

START = schedules.geometric(0.5, 4.0, 8)
UPDATES = {name: jax.jit(module.update) for name, module in METHODS.items()}
rates = arrays(np.float32, 8, elements=st.sampled_from([0, 1, np.nan]) | st.floats(0, 1, width=32))


def test_static_ladders():
    np.testing.assert_allclose(schedules.geometric(1, 8, 4), [1, 2, 4, 8])
    np.testing.assert_allclose(schedules.inverse_linear(0.25, 1, 4), [1 / 4, 1 / 3, 1 / 2, 1])
    with pytest.raises(ValueError, match="t_min must be below t_max"):
        schedules.geometric(2, 1, 4)


@given(arrays(np.float32, 8, elements=st.floats(-4, 4, width=32)), arrays(bool, 8))
def test_smoothing_is_the_nearest_monotone_curve(y, keep):
    keep[[0, -1]] = True
    fitted = np.asarray(jax.jit(rising)(y, keep))
    np.testing.assert_allclose(fitted[keep], isotonic_regression(y[keep]).x, atol=1e-5)
    curve = np.asarray(_on_a_fine_grid(fitted, keep))
    assert (np.diff(curve) > -1e-5).all()
    np.testing.assert_allclose(curve[::10][keep], fitted[keep], atol=1e-5)


@jax.jit
def _on_a_fine_grid(y, keep):
    return steffen(jnp.arange(8.0), y, keep)(jnp.linspace(0, 7, 71))


@pytest.mark.parametrize("method", METHODS)
@given(measured=rates)
def test_any_measurement_gives_an_ascending_ladder_with_the_same_ends(method, measured):
    module = METHODS[method]
    state = module.init(START)
    for _ in range(3):
        state = UPDATES[method](
            state, *(measured[name == "swap_acceptance" :] for name in module.INPUTS)
        )
    for ladder in (state.temperature, state.result):
        assert (np.diff(ladder) > 0).all()
        np.testing.assert_allclose(ladder[np.array([0, -1])], [0.5, 4.0], rtol=1e-6)


@pytest.mark.parametrize("density", ["derived", "printed"])
def test_feedback_follows_its_formula(density):
    flow, gap = np.array([1, 0.9, 0.85, 0.5, 0.3, 0.2, 0.1, 0]), np.diff(START)
    eta = np.sqrt(-np.diff(flow) / gap / (gap if density == "derived" else 1))
    mass = np.append(0, np.cumsum(eta * gap))
    state = jax.jit(schedules.feedback.update, static_argnames="density")(
        schedules.feedback.init(START), flow, density=density
    )
    np.testing.assert_allclose(
        state.temperature, np.interp(np.linspace(0, mass[-1], 8), mass, START), rtol=1e-5
    )
    worse = UPDATES["feedback"](state, np.array([1.0, 0, 0, 0, 0, 0, 0, 0]))
    np.testing.assert_allclose(worse.result, START, rtol=1e-6)


def _energies_with_equal_swaps(ladder):
    return np.append(0, np.cumsum(-1 / np.diff(1 / ladder)))


@pytest.mark.parametrize(
    ("method", "ideal"),
    [
        ("feedback", lambda ladder: np.linspace(1, 0, 8)),
        ("rejection", lambda ladder: np.full(7, 0.4)),
        ("energy", _energies_with_equal_swaps),
    ],
)
@given(gaps=arrays(float, 7, elements=st.floats(0.01, 1)))
def test_the_ideal_measurement_leaves_any_ladder_in_place(method, ideal, gaps):
    ladder = 0.3 * np.exp(np.append(0, np.cumsum(gaps)))
    state = UPDATES[method](METHODS[method].init(ladder), ideal(ladder))
    np.testing.assert_allclose(state.temperature, ladder, rtol=1e-4)


def test_feedback_finds_the_optimum_of_a_known_diffusivity():
    """With D = T⁴ the best density is T⁻², which is the inverse-linear ladder."""
    state = schedules.feedback.init(START)
    for _ in range(30):
        ladder = np.asarray(state.temperature, float)
        # Fick's law with η = 1 / ΔT: the flow drops by ΔT² / D over an interval.
        drop = np.diff(ladder) ** 2 / (ladder[1:] * ladder[:-1]) ** 2
        state = UPDATES["feedback"](state, 1 - np.append(0, np.cumsum(drop)) / drop.sum())
    np.testing.assert_allclose(state.result, schedules.inverse_linear(0.5, 4, 8), rtol=1e-3)


def test_the_gradient_method_stays_at_its_optimum():
    state = UPDATES["gradient"](schedules.gradient.init(START), np.full(7, 0.6), np.full(8, 0.3))
    np.testing.assert_allclose(state.temperature, START, rtol=0.01)


@pytest.mark.parametrize("method", ["energy", "rejection"])
def test_a_constant_heat_capacity_leads_to_the_geometric_ladder(method):
    module = METHODS[method]

    def iterate(state, _):
        ladder = state.temperature
        measured = 10 * ladder if method == "energy" else erfc_of(2 * jnp.diff(jnp.log(ladder)))
        return module.update(state, measured), None

    erfc_of = jax.scipy.special.erfc
    state = jax.lax.scan(iterate, module.init(np.linspace(0.5, 4, 8)), length=500)[0]
    np.testing.assert_allclose(state.result, START, rtol=5e-3)


@pytest.mark.slow
def test_the_gradient_method_takes_any_optimiser_and_objective():
    def uneven(prediction):
        return jnp.diff(prediction.temperature).var()

    optimizer = optax.adamw(0.02, weight_decay=0)
    state = schedules.gradient.init(START, optimizer)
    state = schedules.gradient.update(state, np.full(7, 0.5), np.full(8, 0.3), optimizer, uneven)
    np.testing.assert_allclose(state.temperature, np.linspace(0.5, 4, 8), rtol=0.01)


def test_the_gradient_method_evens_out_a_uniform_problem():
    ladder = np.linspace(0.5, 4, 8)
    swaps = erfc(np.diff(np.log(ladder)))
    state = UPDATES["gradient"](schedules.gradient.init(ladder), swaps, np.full(8, 0.3))
    np.testing.assert_allclose(state.temperature, START, rtol=0.01)


def test_the_band_lies_where_the_flip_acceptance_says():
    ladder = schedules.geometric(1, 10, 41)
    state = UPDATES["band"](schedules.band.init(ladder), 0.1 + 0.1 * np.log(ladder))
    np.testing.assert_allclose(np.log(state.temperature[np.array([1, 34])]), [0.15, 0.7], rtol=1e-4)
    again = UPDATES["band"](state, 0.1 + 0.1 * np.log(state.temperature))
    np.testing.assert_allclose(again.temperature, state.temperature, rtol=1e-4)


@pytest.mark.slow
def test_the_energy_method_evens_out_swap_rates_on_sk(key):
    problem = jaxpt.problems.sk(key, 256)
    tuned = jaxpt.tune(
        key, problem, schedules.geometric(6, 80, 16), "energy", iterations=150, runs=2
    )
    rates = tuned.swap_acceptance
    assert rates[-15:].mean("iteration").std() < 0.25 * rates[0].std()


@pytest.mark.filterwarnings("ignore:feedback tuning")
@pytest.mark.slow
def test_feedback_straightens_the_flow_of_each_wishart_instance(key):
    problem, start = (
        jaxpt.problems.wishart(key, 64, instances=2),
        schedules.geometric(0.115, 1.4, 30),
    )
    tuned = jaxpt.tune(key, problem, start, "feedback")
    assert tuned.temperature.dims == ("instance", "rung")
    assert (tuned.temperature[0] != tuned.temperature[1]).any()
    assert tuned.flow_distance.min("iteration").median() < 0.3
    assert ((tuned.temperature <= 0.25).sum("rung") > 2 * (start <= 0.25).sum()).all()
    best = tuned.ladder.isel(iteration=tuned.flow_distance.argmin("iteration"))
    np.testing.assert_array_equal(best, tuned.temperature)
    run = jaxpt.sample(key, problem, tuned.temperature, 10_000, target=problem.ground_energy)
    np.testing.assert_array_equal(
        abs((run.best_state[:, 0] * problem.planted_state).sum("site")), 64
    )


@pytest.mark.slow
def test_feedback_gathers_the_rungs_of_a_ferromagnet_at_its_transition(key):
    problem = jaxpt.problems.lattice(key, (20, 20), "ferromagnet")
    tuned = jaxpt.tune(key, problem, schedules.geometric(0.1, 10, 21))
    ladder, critical = tuned.temperature.values, 2 / np.arcsinh(1)
    assert ladder[np.argmin(np.diff(ladder))] == pytest.approx(critical, rel=0.1)
    assert (abs(ladder / critical - 1) < 0.25).sum() >= 8
    assert tuned.round_trips[tuned.flow_distance.argmin("iteration")] > 10 * tuned.round_trips[0]


@pytest.mark.slow
def test_a_flow_from_before_the_planted_state_does_not_win(key):
    problem = jaxpt.problems.wishart(key, 128, instances=8)
    start = schedules.geometric(0.115, 1.4, 30)
    with warnings.catch_warnings(action="ignore"):
        tuned = jaxpt.tune(key, problem, start, iterations=8, sweeps=2000)
    # Undercooled states lie about 5 above the planted one, and none is within 3.
    excess = tuned.mean_energy.isel(rung=0) - problem.ground_energy[:, None]
    undercooled = (excess > 4.5).cumprod("iteration").astype(bool)
    # The last of them may have found it in time for one block.
    deceptive = undercooled.shift(iteration=-1, fill_value=False) & (excess.min("iteration") < 3)
    assert deceptive.sum() >= 3
    assert np.isinf(tuned.flow_distance.values[deceptive.values]).all()
    winner = tuned.ladder.isel(iteration=tuned.flow_distance.argmin("iteration"))
    np.testing.assert_array_equal(tuned.temperature, winner)


def test_a_flow_that_does_not_count_leaves_the_ladder_alone():
    schedule = _Schedule(make_tuning("feedback"), np.stack([START, START]))
    flow = np.array([[1, 0.9, 0.85, 0.5, 0.3, 0.2, 0.1, 0], [np.nan] * 8])
    steered = np.stack([np.linspace(0.5, 4, 8)] * 2)
    schedule.replay([{"ladder": steered, "flow": flow, "mean_energy": np.zeros((2, 8))}])
    np.testing.assert_allclose(schedule.ladder("result"), [steered[0], START], rtol=1e-6)
    np.testing.assert_array_equal(schedule.ladder("temperature")[1], START)


@pytest.mark.slow
def test_auto_waits_for_each_instance_and_says_so(key, monkeypatch):
    monkeypatch.setattr(schedules.feedback, "SWEEPS", 1000)
    problem = jaxpt.problems.wishart(key, 64, instances=4)
    start = schedules.geometric(0.115, 1.4, 30)
    with warnings.catch_warnings(action="ignore"):
        tuned = jaxpt.tune(key, problem, start, sweeps="auto")
        alone = jaxpt.tune(key, problem[:1], start, sweeps="auto")
    assert tuned.attrs["runs"] == 2
    assert tuned.is_trusted.all()
    assert (tuned.iteration_sweeps >= 1000).all()
    assert len(np.unique(tuned.iteration_sweeps)) > 2
    assert (tuned.mean_energy[:, -1, 0] - problem.ground_energy < 0.5).all()
    assert alone.iteration_sweeps[0, 0] == tuned.iteration_sweeps[0, 0]


def test_auto_warns_when_its_time_runs_out(key):
    problem, start = jaxpt.problems.wishart(key, 64), schedules.geometric(0.115, 1.4, 30)
    with pytest.warns(UserWarning, match="could not be trusted"):
        tuned = jaxpt.tune(key, problem, start, sweeps="auto", time_limit=1e-6)
    assert not tuned.is_trusted
    np.testing.assert_array_equal(tuned.temperature, start)
    with pytest.raises(ValueError, match="which the energy method ignores"):
        jaxpt.tune(key, problem, start, "energy", sweeps="auto")
    with pytest.raises(ValueError, match="density must be one of"):
        jaxpt.tune(key, problem, start, density="box")


def test_rejection_finds_the_barrier_of_free_spins(key):
    # For N spins in unit fields, the barrier is the integral of sd(E) / sqrt(pi) over beta.
    problem = jaxpt.ising({}, np.ones(400))
    tuned = jaxpt.tune(key, problem, schedules.geometric(1, 100, 64), "rejection", sweeps=2000)
    barrier = 20 / np.sqrt(np.pi) * 2 * (np.arctan(np.e) - np.arctan(np.exp(0.01)))
    assert tuned.barrier == pytest.approx(barrier, rel=0.03)
    assert tuned.swap_acceptance[-1].std() < 0.02
    # The recommended number of rungs is that at which about half of the swaps succeed.
    places = np.linspace(0, 63, int(tuned.recommended_rungs))
    run = jaxpt.sample(key, problem, np.interp(places, range(64), tuned.temperature), 2000)
    assert run.swap_acceptance.mean() == pytest.approx(0.55, abs=0.07)


def test_a_hopeless_ladder_warns_and_stays_finite(key):
    problem = jaxpt.problems.wishart(key, 64, instances=2)
    with pytest.warns(UserWarning, match="no replica made a round trip"):
        tuned = jaxpt.tune(key, problem, schedules.geometric(1e-4, 1.4, 30), sweeps=10, pool=True)
    assert tuned.temperature.dims == ("rung",)
    assert (np.diff(tuned.temperature) > 0).all()


def test_a_setting_of_another_method_is_refused(key):
    with pytest.raises(TypeError, match="no setting 'epsilon'"):
        jaxpt.tune(key, jaxpt.problems.sk(key, 4), START, "energy", epsilon=0.1)


def test_no_barrier_is_reported_before_one_is_measured(key):
    tuned = jaxpt.tune(key, jaxpt.problems.sk(key, 12), [1, 2, 4], "rejection", time_limit=1e-9)
    assert tuned.barrier.isnull()
    assert tuned.recommended_rungs.isnull()
