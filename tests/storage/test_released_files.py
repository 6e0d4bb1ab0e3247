"""Files that earlier releases wrote must open whole. Never regenerate a fixture; add a version."""

import shutil
from pathlib import Path

import jax
import netCDF4
import numpy as np
import pytest
import xarray as xr
from exact import all_states
from scipy.optimize import LinearConstraint
from workers import KEY, TWO_LEVELS

import jaxpt
from jaxpt.problems._problem import fingerprint

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
PROBLEM = jaxpt.ising({((0, 1), "a"): 1.0, ("a", 1): -2.0, (1, "1"): 3.0}, {"a": 0.5}, 4.0)
Q = np.array([[1, -3, 0, 2], [0, 2, 5, 0], [0, 0, -1, 4], [0, 0, 0, 3]])
MAXIMISED = jaxpt.qubo(Q, 1.0, maximize=True)
CONSTRAINED = jaxpt.qubo(Q, constraints=LinearConstraint(np.ones(4), 2, 2))


@pytest.mark.parametrize("name", ["run", "checkpoint", "solution", "tuning", "study"])
def test_every_variable_opens_and_saves_again(name, tmp_path):
    stored = jaxpt.load(FIXTURES / f"{name}.nc")
    with netCDF4.Dataset(FIXTURES / f"{name}.nc") as raw:
        assert set(raw.variables) == set(stored.variables)
        assert raw.format_version == 1
    jaxpt.save(stored, tmp_path / "again.nc")
    assert jaxpt.load(tmp_path / "again.nc").identical(stored)


def test_the_problem_and_its_results_agree():
    problem = jaxpt.read(FIXTURES / "problem.npz")
    assert fingerprint(problem) == fingerprint(PROBLEM)
    for name in ("run", "solution"):
        run = jaxpt.load(FIXTURES / f"{name}.nc")
        assert list(run.site.values) == list(problem.labels) == [1, "1", "a", (0, 1)]
        assert run.attrs["problem_fingerprint"] == fingerprint(problem)
        np.testing.assert_array_equal(problem.energy(run.best_state.values), run.best_energy)
        assert (run.best_energy == -2.5).all()


@pytest.mark.parametrize(("version", "expected"), [(2, MAXIMISED), (3, CONSTRAINED)])
def test_later_problems_keep_their_sense_and_constraints(version, expected):
    path = FIXTURES.with_name(f"v{version}") / "problem.npz"
    problem, states = jaxpt.read(path), all_states(4)
    assert np.load(path)["jaxpt_format_version"] == version
    np.testing.assert_array_equal(problem.objective(states), expected.objective(states))
    np.testing.assert_array_equal(problem.energy(states), expected.energy(states))
    np.testing.assert_array_equal(problem.is_feasible(states), expected.is_feasible(states))


def test_the_checkpoint_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint.nc", tmp_path)
    before = jaxpt.load(path)
    run = jaxpt.sample(
        KEY, PROBLEM, [1, 2, 4], 60, 2, 5, record=("energy", "state"), thin=10, checkpoint=path
    )
    assert run.attrs["sweeps"] == 60
    np.testing.assert_array_equal(run.state.isel(sweep=slice(4)), before.state)


@pytest.mark.parametrize(
    ("name", "system", "measure"),
    [
        ("measuring", PROBLEM, "magnet"),
        ("model", TWO_LEVELS, None),
        ("constrained", CONSTRAINED, "magnet"),
    ],
    ids=["measuring", "model", "constrained"],
)
def test_the_checkpoints_of_version_2_resume(name, system, measure, tmp_path):
    path = shutil.copy(FIXTURES.with_name("v2") / f"{name}.nc", tmp_path)
    before = jaxpt.load(path)
    assert before.attrs["format_version"] == 2
    options = {"record": "energy", "measure": measure, "thin": 10, "checkpoint": path}
    run = jaxpt.sample(KEY, system, [1, 2, 4], 60, 2, 5, **options)
    assert run.attrs["sweeps"] == 60
    np.testing.assert_array_equal(run.energy.isel(sweep=slice(4)), before.energy)
    if measure:
        np.testing.assert_array_equal(run.m2_by_block.isel(block=slice(4)), before.m2_by_block)


def test_a_checkpoint_of_version_1_has_measured_nothing(tmp_path):
    path = shutil.copy(FIXTURES / "checkpoint.nc", tmp_path)
    options = {"record": ("energy", "state"), "thin": 10, "checkpoint": path}
    with pytest.raises(ValueError, match="it has measure=None, and this call magnet"):
        jaxpt.sample(KEY, PROBLEM, [1, 2, 4], 60, 2, 5, measure="magnet", **options)


def test_a_checkpoint_from_a_labelled_state_in_another_order_resumes(tmp_path):
    path = shutil.copy(FIXTURES / "labelled_start.nc", tmp_path)
    start = xr.DataArray([1, -1, -1], {"site": ["c", "a", "b"]})
    problem = jaxpt.ising({("a", "b"): 1.0, ("b", "c"): -2.0})
    run = jaxpt.sample(KEY, problem, [1, 2], 20, initial_state=start, checkpoint=path)
    assert run.equals(jaxpt.sample(KEY, problem, [1, 2], 20, initial_state=start))


def test_the_study_still_gives_its_time_to_solution():
    study = jaxpt.load(FIXTURES / "study.nc")
    again = jaxpt.tts(study, run_length=study.run_length)
    assert (abs(again.tts - study.tts) < 5 * study.tts_error * np.sqrt(2 / 5000)).all()


def _calls_of_version_4():
    """Each takes a path and a length."""
    formula = jaxpt.maxsat([[-1], [-2, 3], [2, -3, 4], [-4]], [3, 1, 2, 2], hard=[[1, 2, 4]])
    ring = jaxpt.ising({(i, (i + k) % 24): i * k % 7 - 2.5 for i in range(24) for k in (1, 5)})
    magnet = jaxpt.problems.lattice(KEY, (3, 3), "ferromagnet")
    posterior = jaxpt.Posterior(
        sample_prior=jax.random.normal,
        log_prior=lambda x: -(x**2) / 2,
        log_likelihood=lambda x: -((x - 1) ** 2) / 2,
    )

    def sample(problem, **options):
        return lambda path, n: jaxpt.sample(
            KEY, problem, [1, 2], 20 * n, checkpoint=path, **options
        )

    return {
        "formula": sample(formula),
        "swendsen_wang": sample(magnet, cluster="swendsen_wang"),
        "own_measure": sample(PROBLEM, measure={"first": lambda spins: spins[0]}),
        "solving": lambda path, n: jaxpt.solve(KEY, ring, sweeps=200 * n, runs=2, checkpoint=path),
        "tuning": lambda path, n: jaxpt.tune(
            KEY, PROBLEM, [1, 2, 4], iterations=2, sweeps=200, checkpoint=path,
            time_limit=1e-9 if n == 1 else None,
        ),
        "inferring": lambda path, n: jaxpt.infer(
            KEY, posterior, checkpoint=path, time_limit=1e-9 if n == 1 else 300
        ),
    }  # fmt: skip


CALLS = _calls_of_version_4()


@pytest.mark.parametrize("name", ["formula", "swendsen_wang", "own_measure", "tuning"])
def test_a_checkpoint_of_0_3_goes_on_to_the_unbroken_result(name, tmp_path):
    path, call = shutil.copy(FIXTURES.with_name("v4") / f"{name}.nc", tmp_path), CALLS[name]
    xr.testing.assert_allclose(call(path, 2), call(None, 2))


def test_a_search_of_version_4_goes_on(tmp_path):
    path = shutil.copy(FIXTURES.with_name("v4") / "solving.nc", tmp_path)
    before, after = jaxpt.load(path), CALLS["solving"](path, 2)
    assert (before.attrs["sweeps"], after.attrs["sweeps"]) == (200, 400)
    assert after.trace_objective[0] == before.trace_objective[0]
    assert after.best_energy <= before.best_energy


def test_an_inference_of_version_4_opens_and_goes_on(tmp_path):
    path = shutil.copy(FIXTURES.with_name("v4") / "inferring.nc", tmp_path)
    stored = jaxpt.load(FIXTURES.with_name("v4") / "inference.nc")
    assert set(stored.children) == {"posterior", "sample_stats", "tempering"}
    for found in (stored["tempering"], CALLS["inferring"](path, 2)["tempering"]):
        assert abs(found["log_evidence"] + np.log(2) / 2 + 1 / 4) < 5 * found["log_evidence_error"]


def test_stand_ins_of_version_4_are_turned_back():
    stored = jaxpt.load(FIXTURES.with_name("v4") / "stand_ins.nc")
    assert stored["dense/kernel"].values.tolist() == [1 + 2j, -3j]
    assert stored["half"].dtype == np.float16 and stored["half"].values.tolist() == [0.5, 2]
