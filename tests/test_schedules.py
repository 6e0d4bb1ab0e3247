"""Ladders: closed forms, fixed points, and what tuning does to real problems."""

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
from jaxpt.runs._tune import METHODS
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


def test_feedback_follows_its_formula():
    flow = np.array([1, 0.9, 0.85, 0.5, 0.3, 0.2, 0.1, 0])
    mass = np.append(0, np.cumsum(np.sqrt(-np.diff(flow) * np.diff(START))))
    state = UPDATES["feedback"](schedules.feedback.init(START), flow)
    np.testing.assert_allclose(
        state.temperature, np.interp(np.linspace(0, mass[-1], 8), mass, START), rtol=1e-5
    )
    worse = UPDATES["feedback"](state, np.array([1.0, 0, 0, 0, 0, 0, 0, 0]))
    np.testing.assert_allclose(worse.result, START, rtol=1e-6)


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
    state = schedules.band.update(schedules.band.init(ladder), 0.1 + 0.1 * np.log(ladder))
    np.testing.assert_allclose(np.log(state.temperature[np.array([1, 34])]), [0.15, 0.7], rtol=1e-4)


def test_the_energy_method_evens_out_swap_rates_on_sk(key):
    problem = jaxpt.problems.sk(key, 256)
    tuned = jaxpt.tune(
        key, problem, schedules.geometric(6, 80, 16), "energy", iterations=150, runs=2
    )
    rates = tuned.swap_acceptance
    assert rates[-15:].mean("iteration").std() < 0.25 * rates[0].std()


@pytest.mark.filterwarnings("ignore:feedback tuning")
def test_feedback_straightens_the_flow_of_each_wishart_instance(key):
    problem, start = (
        jaxpt.problems.wishart(key, 64, instances=2),
        schedules.geometric(0.115, 1.4, 30),
    )
    tuned = jaxpt.tune(key, problem, start, "feedback")
    assert tuned.temperature.dims == ("instance", "rung")
    assert (tuned.temperature[0] != tuned.temperature[1]).any()
    assert (tuned.flow_distance.min("iteration") < 0.75 * tuned.flow_distance[:, 0]).all()
    assert ((tuned.temperature <= 0.3).sum("rung") > 1.4 * (start <= 0.3).sum()).all()
    best = tuned.ladder.isel(iteration=tuned.flow_distance.argmin("iteration"))
    np.testing.assert_array_equal(best, tuned.temperature)
    run = jaxpt.sample(key, problem, tuned.temperature, 10_000, target=problem.ground_energy)
    np.testing.assert_array_equal(
        abs((run.best_state[:, 0] * problem.planted_state).sum("site")), 64
    )


def test_rejection_finds_the_barrier_of_free_spins(key):
    # For N spins in unit fields, the barrier is the integral of sd(E) / sqrt(pi) over beta.
    problem = jaxpt.ising({}, np.ones(400))
    tuned = jaxpt.tune(key, problem, schedules.geometric(1, 100, 64), "rejection", sweeps=2000)
    barrier = 20 / np.sqrt(np.pi) * 2 * (np.arctan(np.e) - np.arctan(np.exp(0.01)))
    assert tuned.barrier == pytest.approx(barrier, rel=0.03)
    assert tuned.recommended_rungs == np.ceil(2 * tuned.barrier) + 1
    assert tuned.swap_acceptance[-1].std() < 0.02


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
