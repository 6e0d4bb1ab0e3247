"""Error bars cover the truth at their stated rate, and the verdicts on equilibrium are right."""

import jax
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from exact import all_states, assert_within_error, boltzmann, small_systems
from scipy import stats

import jaxpt
from jaxpt import analysis

J, h = small_systems()["dense with fields"]
LADDER = jaxpt.schedules.inverse_linear(1.0, 1e9, 4)
STATES = all_states(7)
M, Q = STATES.mean(1), STATES @ STATES.T / 7


@pytest.fixture(scope="module")
def run():
    problem, record = jaxpt.ising(J, h), ("energy", "magnetisation", "overlap")
    return jaxpt.sample(jax.random.key(0), problem, LADDER, 1200, 64, 50, record=record, thin=2)


def test_reweighted_observables_match_enumeration(run):
    grid = [1.1, 2.0, 5.0]
    p = boltzmann(J, h, grid)[0]
    for observable, truth in [
        ("magnetisation", p @ M),
        (run.magnetisation * run.magnetisation, p @ M**2),
        (run.overlap**2, np.einsum("ta,ab,tb->t", p, Q**2, p)),
    ]:
        found = analysis.reweight(run, observable, grid)
        assert (abs(found.average - truth) < stats.t.isf(1e-5, 15) * found.average_error).all()
        assert (found.average_error < 0.01).all() and found.is_reliable.all()
    with pytest.raises(ValueError, match="one number for each recorded energy"):
        analysis.reweight(run, run.overlap.mean("sweep"))
    with pytest.raises(ValueError, match="whole pairs"):
        analysis.reweight(run.isel(run=slice(0, None, 2)), "overlap")


def test_log_z_is_withheld_across_a_gap(key):
    def sampled(ladder):
        spins = jaxpt.ising({}, np.ones(200))
        return jaxpt.sample(key, spins, ladder, 500, 8, 50, record="energy")

    run = sampled([0.5, 0.55, 20.0, 1e9])
    with pytest.warns(UserWarning) as caught:
        found = analysis.thermodynamics(run, [0.5, 19.9, 25.0])
        assert np.isnan(analysis.density_of_states(run).log_z(0.5))
    assert any("rung 1 and the next hardly overlap" in str(one.message) for one in caught)
    assert found.log_z.isnull().values.tolist() == [True, True, False]
    assert found.is_reliable.values.tolist() == [True, False, True]
    limit = stats.t.isf(1e-5, 15)
    assert abs(found.log_z[2] - 200 * np.log(2 * np.cosh(1 / 25))) < limit * found.log_z_error[2]
    assert abs(found.mean_energy[0] + 200 * np.tanh(2)) < limit * found.mean_energy_error[0]


def test_the_pooled_heat_capacity_of_short_runs_is_right(key):
    batch = jaxpt.ising(np.tile(J, (64, 1, 1)), h)
    run = jaxpt.sample(key, batch, LADDER, 10, 16, 100)
    truth = boltzmann(J, h, LADDER)[2]
    assert_within_error(analysis.heat_capacity(run).heat_capacity, truth)
    with pytest.raises(AssertionError):
        assert_within_error(run.heat_capacity.mean("run"), truth)
    with pytest.warns(UserWarning, match="errors are NaN"):
        few = analysis.heat_capacity(run.isel(run=[0, 1]))
    assert few.heat_capacity.notnull().all() and few.heat_capacity_error.isnull().all()


def as_run(energy):
    dims = ("instance", "run", "sweep", "rung")[-energy.ndim :]
    return xr.Dataset({"energy": (dims, energy)}, {"sweep": np.arange(energy.shape[-2]) + 1})


@pytest.mark.filterwarnings("error")
def test_effective_samples_and_r_hat_of_an_autoregressive_series():
    noise = np.random.default_rng(0).normal(size=(16, 4000, 50))
    series = scipy.signal.lfilter([1], [1, -0.8], noise, axis=1)
    found = analysis.equilibration(as_run(series))
    assert_within_error(16 * 4000 / found.effective_samples, 9)
    assert (abs(found.r_hat - 1) < 0.01).all()


def test_runs_that_are_stuck_apart_fail():
    energy = np.random.default_rng(0).normal(size=(2, 400, 1)) + np.array([0, 4])[:, None, None]
    with pytest.warns(UserWarning, match="R-hat is up to 2"):
        found = analysis.equilibration(as_run(energy))
    assert not found.is_equilibrated
    assert found.effective_samples < 20


def test_a_drift_too_small_for_any_instance_fails_the_batch():
    energy = np.random.default_rng(0).normal(size=(256, 2, 64, 3))
    assert analysis.equilibration(as_run(energy)).is_batch_equilibrated
    with pytest.warns(UserWarning, match="over the batch as a whole"):
        found = analysis.equilibration(as_run(energy - 0.005 * np.arange(64)[:, None]))
    assert (abs(found.drift) < 4).mean() > 0.98
    assert not found.is_batch_equilibrated and not found.is_equilibrated.any()


def test_the_crossing_of_two_lines():
    def line(slope):
        ladder = np.array([0.8, 1.0, 1.3, 1.5])
        values = {"binder_ratio": 0.7 - slope * (ladder - 1.1), "binder_ratio_error": [0.01] * 4}
        return xr.Dataset(
            {n: ("rung", x) for n, x in values.items()}, {"temperature": ("rung", ladder)}
        )

    results = {8: line(1.0), 4: line(0.5), 16: line(0.9)}
    found = analysis.crossings(results, "binder_ratio")
    np.testing.assert_allclose(found.crossing_temperature, [1.1, np.nan])
    np.testing.assert_allclose(found.crossing_temperature_error[0], 0.01 * 2**0.5 / 0.5)
    legend = jaxpt.plot.crossing(results, of="binder_ratio").get_legend()
    assert "4 and 8: 1.100 ± 0.028" in [text.get_text() for text in legend.get_texts()]
