"""Arguments are read by their labels, and a wrong one is named."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from exact import assert_same_run
from workers import finish, start_worker

import jaxpt

PAIR = jaxpt.ising({(0, 1): 1.0})


@pytest.mark.slow
def test_the_hash_seed_changes_nothing():
    first, second = map(finish, [start_worker("labels", PYTHONHASHSEED=seed) for seed in "12"])
    assert first.stdout == second.stdout != ""


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda key: jaxpt.ising([[0, np.nan], [0, 0]]), r"J\[0, 1\] is nan"),
        (lambda key: jaxpt.ising({("a", "b"): np.inf}), r"J\[\('a', 'b'\)\] is inf"),
        (lambda key: jaxpt.ising({}, {"a": -np.inf}), r"h\['a'\] is -inf"),
        (
            lambda key: jaxpt.qubo(scipy.sparse.csr_array([[0, 0], [np.nan, 0]])),
            r"Q\[1, 0\] is nan",
        ),
        (lambda key: jaxpt.qubo([[1]], np.nan), "offset is nan"),
        (lambda key: jaxpt.sample(key, PAIR, [2, 1]), r"temperatures\[1\] is 1.0 after 2.0"),
        (lambda key: jaxpt.sample(key, PAIR, [1, 1]), r"temperatures\[1\] is 1.0 after 1.0"),
        (lambda key: jaxpt.sample(key, PAIR, [0, 1]), r"temperatures\[0\] is 0.0"),
        (lambda key: jaxpt.tune(key, PAIR, [-3, 1]), r"temperatures\[0\] is -3.0"),
        (
            lambda key: jaxpt.sample(key, PAIR, [1], initial_state=[1, 10]),
            r"initial_state\[1\] is 10",
        ),
        (
            lambda key: jaxpt.sample(key, PAIR, [1], sweeps=2.5),
            "sweeps must be a whole number.*2.5",
        ),
        (lambda key: jaxpt.solve(key, PAIR, time_limit=-1), "time_limit must be a positive.*-1"),
        (lambda key: jaxpt.solve(key, PAIR, schedule="best"), "'auto'.*not 'best'"),
        (lambda key: jaxpt.sample(key, PAIR, [1], record="overlap"), "runs must be even"),
    ],
)
def test_an_error_names_the_value(key, call, message):
    with pytest.raises(ValueError, match=message):
        call(key)


def test_keys(key):
    for call in (jaxpt.solve, jaxpt.problems.sk, lambda k, p: jaxpt.tune(k, p, [1, 2])):
        with pytest.raises(TypeError, match=r"pass jax\.random\.key\(42\)"):
            call(42, PAIR if call is not jaxpt.problems.sk else 4)
    assert_same_run(*(jaxpt.sample(k, PAIR, [1, 2], 50) for k in (key, jax.random.PRNGKey(0))))


def test_labelled_arrays_are_read_by_their_labels(key):
    problem = jaxpt.ising({("a", "b"): 1, ("b", "c"): -2}, pd.Series({"c": 4, "a": 8, "b": 0}))
    assert problem.fields.tolist() == [8, 0, 4]
    state = xr.DataArray([-1, -1, 1], {"site": ["c", "b", "a"]})
    assert problem.energy(state) == problem.energy(state.to_series()) == 1 + 2 - 8 + 4
    assert problem.energy(state.expand_dims(run=3, axis=1)).tolist() == [-1] * 3
    ground = xr.DataArray([1, -1, 1], {"site": ["c", "b", "a"]}).roll(site=1, roll_coords=True)
    run = jaxpt.sample(key, problem, [1e-3], 1, initial_state=ground)
    assert (run.best_energy, run.best_sweep) == (-13, 0)
    with pytest.raises(ValueError, match="none for the site 'a'"):
        problem.energy(state.assign_coords(site=["c", "b", "x"]))
    Q = pd.DataFrame([[3, -1], [-2, 0]], index=["x", "y"], columns=["y", "x"])
    assert jaxpt.qubo(Q).objective([[1, -1], [-1, 1], [1, 1]]).tolist() == [-1, -2, 0]
    assert jaxpt.ising(np.zeros((2, 2)), pd.Series([5, 6], [1, 0])).fields.tolist() == [6, 5]


def test_another_dimension_is_not_taken_for_the_instances(key):
    batch = jaxpt.problems.sk(key, 4, instances=2)
    with pytest.raises(ValueError, match="temperatures varies over 'iteration'"):
        jaxpt.sample(key, batch, xr.DataArray([[1, 2], [1, 3]], dims=("iteration", "rung")))
    with pytest.raises(ValueError, match="target varies over 'run'"):
        jaxpt.sample(key, batch, [1, 2], target=xr.DataArray([0, 0], dims="run"))


def test_importing_leaves_the_slow_libraries_for_later():
    code = "import sys, jaxpt; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    slow = {"matplotlib", "netCDF4", "optax", "scipy.io", "scipy.optimize", "scipy.stats"}
    assert {"jaxpt", *slow} & set(loaded.split()) == {"jaxpt"}
