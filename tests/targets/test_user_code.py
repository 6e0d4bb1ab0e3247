"""A checkpoint knows the functions that made it."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import pytest
from workers import KEY

import jaxpt

MODEL = jaxpt.Model(
    lambda key: 0.0, lambda x: x**2 / 2, lambda key, x, beta: jax.random.normal(key) / beta**0.5
)


def run(path, sweeps, x=lambda x: x, **parts):
    model = dataclasses.replace(MODEL, **parts)
    return jaxpt.sample(KEY, model, [1, 1e5, 1e12], sweeps, 4, measure={"x": x}, checkpoint=path)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    run(path := tmp_path_factory.mktemp("original") / "run.nc", 20)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"energy": lambda x: x**2 / 2 + 0.3 * (x > 0)}, "another model"),
        ({"move": lambda key, x, beta: -MODEL.move(key, x, beta)}, "another model's move"),
        ({"init": lambda key: 1.0}, "another model's init"),
        ({"x": jnp.abs}, r"another measure\['x'\]"),
    ],
)
def test_another_function_is_refused(path, change, message):
    with pytest.raises(ValueError, match=message):
        run(path, 40, **change)


def test_a_change_that_no_state_shows_is_told(path):
    with pytest.warns(UserWarning, match="code of the model's energy has changed"):
        run(path, 40, energy=lambda x: jnp.where(x > 1e15, 0, x**2 / 2))


def test_the_same_code_resumes_in_silence(path, recwarn):
    assert run(path, 40, energy=lambda y: y**2 / 2).attrs["sweeps"] == 40
    assert not recwarn


def test_other_random_numbers_are_no_other_model(path):
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert run(path, 40).attrs["sweeps"] == 40
