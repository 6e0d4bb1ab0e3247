"""Thermodynamics and gradients against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.signal
import xarray as xr
from exact import all_states, assert_within_error, boltzmann, energies, log_z, small_systems

import jaxpt
from jaxpt import analysis

J, h = small_systems()["dense with fields"]
LADDER = jaxpt.schedules.inverse_linear(0.6, 1e9, 8)
BETWEEN = np.array([0.65, 1.0, 3.0, 20.0])
STATES = all_states(7)


@pytest.fixture(scope="module")
def run():
    return jaxpt.sample(
        jax.random.key(0), jaxpt.ising(J, h, 5.0), LADDER, 6000, 16, 100,
        record=("energy", "state", "overlap", "magnetisation"), thin=3,
    )  # fmt: skip


def assert_within_five_errors(result, name, truth):
    assert (abs(result[name] - truth) < 5 * result[f"{name}_error"]).all(), (result[name], truth)
    assert (result[f"{name}_error"] < 0.03).all()


@pytest.mark.parametrize("runs", [slice(None), 0], ids=["16 runs", "one run"])
def test_reweighting_matches_enumeration(run, runs):
    result = analysis.thermodynamics(run.isel(run=runs), BETWEEN)
    p, mean, capacity = boltzmann(J, h, BETWEEN)
    truths = {
        "log_z": [log_z(J, h, t) - 5 / t for t in BETWEEN],
        "mean_energy": mean + 5,
        "heat_capacity": capacity,
        "entropy": -(p * np.log(p)).sum(1),
    }
    for name, truth in truths.items():
        assert (abs(result[name] - truth) < 6 * result[f"{name}_error"] + 1e-9).all(), name
        assert (result[f"{name}_error"] < 0.05).all()


def test_many_distinct_energies_are_binned_without_harm(run, monkeypatch):
    whole = analysis.thermodynamics(run, BETWEEN)
    monkeypatch.setattr("jaxpt.analysis._reweighting._MOST_LEVELS", 100)
    xr.testing.assert_allclose(analysis.thermodynamics(run, BETWEEN).log_z, whole.log_z, atol=2e-3)


def test_the_density_of_states_is_differentiable_and_predicts_swaps(run):
    density = analysis.density_of_states(run)
    assert jax.grad(density.log_z)(1.3) == pytest.approx(
        density.mean_energy(1.3) / 1.3**2, rel=1e-4
    )
    assert jax.jit(jax.grad(density.mean_energy))(1.3) == pytest.approx(
        density.heat_capacity(1.3), rel=1e-4
    )
    assert jax.grad(density.swap_acceptance, 1)(1.0, 2.0) < 0
    predicted = density.swap_acceptance(LADDER[:-1], LADDER[1:])
    assert_within_error(run.swap_acceptance, predicted, floor=2e-3)


def test_log_z_is_withheld_if_the_ladder_is_too_cold(key):
    cold = jaxpt.sample(
        key, jaxpt.ising({}, np.ones(200), 0), [1.0, 1.1], 2000, 8, 50, record="energy"
    )
    with pytest.warns(UserWarning, match="does not reach high enough"):
        result = analysis.thermodynamics(cold, [1.05])
    assert result.log_z.isnull().all()
    assert abs(result.mean_energy + 200 * np.tanh(1 / 1.05)) < 5 * result.mean_energy_error
    with pytest.warns(UserWarning) as caught:
        analysis.thermodynamics(cold, [5.0])
    assert any("few samples" in str(warning.message) for warning in caught)


def test_order_parameters_match_enumeration(run):
    p = boltzmann(J, h, LADDER)[0]
    values = {"magnetisation": STATES.mean(1), "overlap": (STATES @ STATES.T).ravel() / 7}
    weights = {"magnetisation": p, "overlap": np.einsum("ra,rb->rab", p, p).reshape(8, -1)}
    for name, x in values.items():
        binder = (3 - (weights[name] @ x**4) / (weights[name] @ x**2) ** 2) / 2
        assert_within_five_errors(analysis.binder_ratio(run, name), "binder_ratio", binder)
        found = analysis.distribution(run, name)
        exact = weights[name] @ np.isclose(x[:, None], found[name].values)
        np.testing.assert_allclose(found, exact, atol=5 * np.sqrt(0.25 / 4000))
        xr.testing.assert_allclose(analysis.distribution(run.drop_vars(name), name), found)


def test_disorder_averages_take_their_error_over_instances(run):
    batch = xr.concat([run.isel(run=[i]).assign_coords(run=[0]) for i in range(16)], "instance")
    xr.testing.assert_allclose(
        analysis.binder_ratio(batch, "magnetisation", over_instances=True),
        analysis.binder_ratio(run, "magnetisation"),
    )
    assert analysis.thermodynamics(batch.isel(instance=[0, 1]), BETWEEN).log_z.dims == (
        "instance",
        "temperature",
    )


def synthetic(series):
    return xr.Dataset(
        {"energy": (("run", "sweep", "rung"), series[..., None])},
        {"sweep": 2 * np.arange(1, series.shape[1] + 1)},
    )


def test_autocorrelation_time_of_an_autoregressive_series():
    series = scipy.signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(8, 20_000)))
    # Sokal's error for a window of 54 records among 160,000 is 3.7%.
    assert analysis.autocorrelation_time(synthetic(series)).item() == pytest.approx(2 * 9, rel=0.15)
    with pytest.warns(UserWarning, match="shorter than 50"):
        analysis.autocorrelation_time(synthetic(series[:, :100]))


@pytest.mark.filterwarnings("error")
def test_equilibration(run):
    assert analysis.equilibration(run).is_equilibrated
    drifting = np.random.default_rng(0).normal(size=(8, 1000)) + np.exp(-np.arange(1000) / 300)
    with pytest.warns(UserWarning, match="raise burn_in"):
        assert not analysis.equilibration(synthetic(drifting)).is_equilibrated


@pytest.mark.filterwarnings("ignore:the energy drifts")
@pytest.mark.parametrize("runs", [1, 2, 8])
def test_few_runs_of_a_nearly_frozen_system_raise_no_false_alarms(runs):
    energy = np.random.default_rng(0).random((400, runs, 200, 4)) < 0.05
    data = xr.Dataset({"energy": (("instance", "run", "sweep", "rung"), energy * 1.0)})
    passed = analysis.equilibration(data.assign_coords(sweep=range(200))).is_equilibrated
    assert (~passed).sum() <= 4  # 0.4 are expected


@pytest.mark.filterwarnings("ignore:log Z")
def test_selections_can_be_analysed(run):
    xr.testing.assert_equal(
        analysis.distribution(run.isel(run=[1, 3])), analysis.distribution(run.isel(run=slice(4)))
    )
    assert analysis.equilibration(run.isel(rung=3)).is_equilibrated
    result = analysis.thermodynamics(run.isel(rung=3))
    assert result.mean_energy.item() == pytest.approx(run.energy.isel(rung=3).mean().item())


@pytest.mark.slow
def test_log_partition_and_its_gradients(key):
    def estimate(key, J, h, offset, temperature):
        return jaxpt.log_partition(
            key, jaxpt.ising(J, h, offset), temperature, sweeps=300, runs=4, rungs=8
        )

    both = jax.vmap(jax.value_and_grad(estimate, (1, 2, 3, 4)), (0, None, None, None, None))
    value, gradients = jax.jit(both)(jax.random.split(key, 24), np.triu(J), h, 2.0, 1.25)
    (p,), (mean,), _ = boltzmann(J, h, [1.25])
    pairs = np.triu_indices(7, 1)
    assert_within_error(value, log_z(J, h, 1.25) - 2 / 1.25)
    assert_within_error(gradients[0][:, *pairs], (STATES.T * p @ STATES)[pairs] / 1.25)
    assert_within_error(gradients[1], p @ STATES / 1.25)
    np.testing.assert_allclose(gradients[2], -1 / 1.25)
    assert_within_error(gradients[3], (mean + 2) / 1.25**2)


def test_log_partition_of_a_batch_of_qubos(key):
    Q = np.triu(J) + np.diag(h)
    x = (STATES + 1) / 2
    exact = np.log(np.exp(-np.einsum("si,ij,sj->s", x, Q, x) / 2).sum())
    batch = jaxpt.qubo(np.tile(1e30 * Q, (16, 1, 1)))
    assert_within_error(jaxpt.log_partition(key, batch, xr.DataArray(2e30), sweeps=100), exact)


def test_optax_recovers_a_model_from_its_samples(key):
    p = boltzmann(J, h, [2.0])[0][0]
    frequency = np.random.default_rng(0).multinomial(100_000, p) / 100_000
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))

    def loss(parameters, key):
        model = jaxpt.ising(jnp.triu(parameters[0], 1), parameters[1])
        return frequency @ model.energy(STATES) / 2 + jaxpt.log_partition(
            key, model, 2.0, sweeps=50, burn_in=10, runs=16, rungs=2
        )

    def step(carry, key):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], key), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    start = jnp.zeros((7, 7)), jnp.zeros(7)
    (fitted, fields), _ = jax.lax.scan(
        step, (start, optimizer.init(start)), jax.random.split(key, 200)
    )[0]
    # The data alone leave a standard error near 2 / sqrt(100,000) = 0.007, and sampling as much.
    np.testing.assert_allclose(fitted, np.triu(J), atol=0.05)
    np.testing.assert_allclose(fields, h, atol=0.05)
    assert (
        energies(J, h).argmin()
        == energies(np.asarray(fitted + fitted.T), np.asarray(fields)).argmin()
    )
