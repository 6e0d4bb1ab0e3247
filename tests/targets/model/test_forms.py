"""Models at extreme scales, with unusual states, and outside their support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import assert_same_run, assert_within_error

import jaxpt
from jaxpt import tempering
from jaxpt.storage import _netcdf

LADDER = np.array([1.0, 2.0])


def well(unit=1.0, shift=0.0):
    """A harmonic well, drawn exactly."""
    return jaxpt.Model(
        lambda key: 0.0,
        lambda x: unit * (x**2 / 2 + shift),
        lambda key, x, beta: jax.random.normal(key, (), np.float32) / jnp.sqrt(beta * unit),
    )


@pytest.mark.parametrize(
    ("unit", "shift", "x64"),
    [(1e-15, 3, False), (1e15, 3, False), (4e-21, 0, False), (1e25, 0, False), (1e-60, 1e9, True)],
)
@pytest.mark.slow
def test_a_scaled_shifted_and_resumed_model_keeps_its_averages(key, tmp_path, unit, shift, x64):
    path, model = tmp_path / "run.nc", well(unit, shift)
    with jax.enable_x64(x64):
        for sweeps in (700, 3000):
            jaxpt.sample(key, model, LADDER * unit, sweeps, 16, checkpoint=path)
    run = jaxpt.load(path)
    assert_within_error(run.mean_energy / unit - shift, LADDER / 2)
    assert_within_error(run.heat_capacity, 0.5)
    np.testing.assert_allclose(run.best_energy / unit - shift, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("date", "width", "x64"), [(2459000.37, 1e-3, True), (3000.375, 0.01, False)]
)
def test_a_measured_mean_keeps_its_digits(key, date, width, x64):
    def time(x):
        return date + width * x

    with jax.enable_x64(x64):
        run = jaxpt.sample(key, well(), LADDER, 3000, 16, measure={"t": time}, record="state")
    exact = time(run.state.astype(float)).mean("sweep")
    np.testing.assert_allclose(run.t, exact, rtol=0, atol=3e-3 * width)


def half_well(init):
    def energy(x):
        return jnp.where(x > 0, x * x / 2, jnp.inf)

    def move(key, x, beta):
        step, chance = jax.random.uniform(key, (2,))
        trial = x + 4 * step - 2
        return jnp.where(jnp.log(chance) < beta * (energy(x) - energy(trial)), trial, x)

    return jaxpt.Model(init, energy, move)


@pytest.mark.parametrize("start", [None, -1.99])
def test_a_start_outside_the_support_is_brought_inside(key, start):
    model = half_well(lambda key: 50 * jax.random.normal(key).clip(max=0.01))
    run = jaxpt.sample(key, model, LADDER, 3000, 16, initial_state=start)
    assert_within_error(run.mean_energy, LADDER / 2)


def test_a_start_that_cannot_reach_the_support_is_refused(key):
    with pytest.raises(ValueError, match="init gave only states of infinite energy"):
        jaxpt.sample(key, half_well(lambda key: -9.0), LADDER, 10, 16)


def test_the_prior_may_reach_where_the_energy_is_infinite(key):
    def move(key, x, beta):  # exact, under a flat prior on (-1, 1)
        return jax.random.uniform(key, minval=jnp.where(beta > 0, 0, -1))

    model = jaxpt.Model(lambda key: 0.5, lambda x: jnp.where(x >= 0, 0, jnp.inf), move)
    run = jaxpt.sample(key, model, [1, np.inf], 2000, 16, measure={"x": lambda x: x})
    assert_within_error(run.x, [0.5, 0])
    assert (run.mean_energy == [0, np.inf]).all() and (run.heat_capacity == 0).all()
    assert not run.mean_energy_by_block.isnull().any()
    assert (run.heat_capacity_by_bin == 0).all()


def test_a_wide_prior_gives_no_warning(key, recwarn):
    run = jaxpt.sample(key, well(), [1, 1e12], 3000, 16)
    assert_within_error(run.mean_energy / run.temperature, 0.5)
    assert not recwarn


def _motley_move(key, state, beta):
    z = jax.random.normal(state["key"], (2,), jnp.complex64) / jnp.sqrt(beta)
    return {"z": z, "key": key, "dense/kernel": z.real, "half": z[0].imag}


MOTLEY = jaxpt.Model(
    lambda key: {
        "z": jnp.zeros(2, jnp.complex64),
        "key": key,
        "dense/kernel": jnp.ones(2, jnp.bfloat16),
        "half": jnp.float16(0),
    },
    lambda state: (abs(state["z"]) ** 2).sum(),
    _motley_move,
)


@pytest.mark.parametrize("large_bytes", [100, 2**28])
def test_any_state_is_recorded_saved_and_resumed(key, tmp_path, monkeypatch, large_bytes):
    def run(sweeps, **options):
        measure = {"u": lambda state: jax.random.uniform(state["key"]) + 0 * state["half"]}
        return jaxpt.sample(
            key, MOTLEY, LADDER, sweeps, 16, record="state", measure=measure, **options
        )

    monkeypatch.setattr(_netcdf, "LARGE_BYTES", large_bytes)
    whole, path = run(300), tmp_path / "run.nc"
    assert_within_error(whole.mean_energy, 2 * LADDER)
    np.testing.assert_allclose(whole["state_dense/kernel"], whole.state_z.real, rtol=2**-8)
    run(77, checkpoint=path)
    assert_same_run(run(300, checkpoint=path), whole)
    jaxpt.save(whole, path)
    assert jaxpt.load(path).identical(whole)


def test_the_pure_layer_keeps_keys_as_keys(key):
    start = jax.tree.map(jnp.asarray, MOTLEY.init(key))
    state, info = tempering.step(key, tempering.init(key, MOTLEY, LADDER, 2, start))
    assert state.states["key"].dtype == key.dtype
    np.testing.assert_allclose(info.energy, (abs(state.states["z"]) ** 2).sum(-1), rtol=1e-5)
