"""Faults that users of other solvers have met."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from exact import assert_same_run, energies
from workers import finish, start_worker

import jaxpt

PAIR = jaxpt.ising({(0, 1): 1.0})
FRUSTRATED = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (14, 14)), 1)
MINIMUM = energies(FRUSTRATED + FRUSTRATED.T, np.zeros(14)).min()
ASYMMETRIC = np.array([[-1, 3], [0, -1]])


@pytest.mark.parametrize(
    ("problem", "minimum"),
    [
        (jaxpt.ising({}, offset=1.5), 1.5),
        (jaxpt.qubo(np.zeros((0, 0)), 1.5), 1.5),
        (jaxpt.ising(np.zeros((3, 3))), 0),
        (jaxpt.ising([[0]], [1]), -1),
        (jaxpt.ising({}, 0.001 * (-1) ** np.arange(100)), pytest.approx(-0.1, rel=1e-14)),
        (jaxpt.ising({(0, 1): 1e-40, (1, 2): 1.0}), -1),
        (jaxpt.ising(1e30 * FRUSTRATED), pytest.approx(1e30 * MINIMUM, rel=1e-14)),
        (jaxpt.ising(1e-200 * FRUSTRATED), pytest.approx(1e-200 * MINIMUM, rel=1e-14, abs=0)),
        (jaxpt.qubo(np.diag([-(2**24), -1])), -16777217),
        *((jaxpt.qubo(Q), -1) for Q in (ASYMMETRIC, ASYMMETRIC.T, (ASYMMETRIC + ASYMMETRIC.T) / 2)),
        (jaxpt.ising({(0, 0): 2.0, (0, 1): 1.0}), -3),
        (jaxpt.qubo({(0, 0): -2.0, (0, 1): 1.0}), -2),
        (jaxpt.maxcut({(0, 0): 5.0, (0, 1): 1.0}), 1),
        (jaxpt.ising({("a", "b"): 1.0, ("b", "a"): 2.0}), -3),
    ],
    ids=str,
)
def test_the_minimum_is_found_with_a_finite_ladder(key, problem, minimum):
    best = jaxpt.solve(key, problem, sweeps=200)
    assert best.best_objective.item() == minimum
    assert problem.objective(best.best_state.values) == minimum
    assert np.isfinite(best.temperature).all()
    assert (np.diff(best.temperature, prepend=0) > 0).all()


def test_a_tiny_coupling_is_satisfied_too(key):
    best = jaxpt.solve(key, jaxpt.ising({(0, 1): -1e-40, (1, 2): 1.0}))
    assert best.best_state[0] != best.best_state[1] == best.best_state[2]
    assert best.attrs["sweeps"] < 100


def test_labels_stay_distinct_through_a_file(key, tmp_path):
    problem = jaxpt.ising({((0, 1), "a"): 1.0, (1, "1"): -1.0})
    best = jaxpt.solve(key, problem)
    jaxpt.save(best, tmp_path / "run.nc")
    again = jaxpt.load(tmp_path / "run.nc")
    assert again.identical(best)
    state = dict(zip(again.site.values, again.best_state.values, strict=True))
    assert state[0, 1] == state["a"]
    assert state[1] == -state["1"]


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


def test_attributes_survive_a_file(tmp_path):
    run = jaxpt.sample(
        jax.random.wrap_key_data(np.full(2, 4294967295, np.uint32)), PAIR, [1, 2], 50
    )
    extra = {"flag": True, "nothing": None, "text": "", "nested": {"a": (1, [2.5])}, "big": 2**70}
    jaxpt.save(run.assign_attrs(extra), tmp_path / "run.nc")
    attrs = jaxpt.load(tmp_path / "run.nc").attrs
    assert attrs["key"].tolist() == [4294967295] * 2
    assert repr({name: attrs[name] for name in extra}) == repr(extra)
    assert_same_run(jaxpt.sample(attrs["key"], PAIR, [1, 2], attrs["sweeps"]), run)


def test_saving_over_an_open_file_and_joining_runs(key, tmp_path):
    short, long = (
        jaxpt.sample(key, jaxpt.ising({pair: 1.0}), [1, 2], 50)
        for pair in (("a", "b"), ("ä longer", "name"))
    )
    path = tmp_path / "run.nc"
    jaxpt.save(short, path)
    with xr.open_dataset(path) as in_a_notebook:
        joined = xr.concat([jaxpt.load(path).isel(site=[0]), long], "site", data_vars="minimal")
        jaxpt.save(joined, path)
        assert in_a_notebook.equals(short)
    assert jaxpt.load(path).site.values.tolist() == ["a", "name", "ä longer"]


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
