"""Time to solution, studies and their plots."""

import copy
import signal
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from workers import STUDY, run_worker

import jaxpt
from jaxpt.runs._simulation import Simulation
from jaxpt.studies._config import load_config

TIMINGS = ["seconds_per_sweep", "tuning_seconds"]


def hits(first_hit, sweeps):
    first_hit = np.where(first_hit <= sweeps, first_hit, np.nan)
    return xr.Dataset({"first_hit": (("instance", "run"), first_hit)}, attrs={"sweeps": sweeps})


@pytest.mark.parametrize(("quantile", "confidence"), [(0.5, 0.99), (0.8, 0.9)])
def test_tts_of_memoryless_runs_is_known(quantile, confidence):
    rng = np.random.default_rng(0)
    rate = 1e-3 * np.exp(rng.normal(0, 0.5, 300))
    data = hits(rng.geometric(rate[:, None], (300, 1000)), 1000)
    exact = np.log(1 - confidence) / np.log1p(-1e-3 * np.exp(-0.5 * stats.norm.ppf(quantile)))
    for length in (None, [200, 500], "best"):
        result = jaxpt.tts(
            data, run_length=length, quantile=quantile, confidence=confidence, resamples=300
        )
        assert (abs(result.tts - exact) < 4 * result.tts_error).all()
        assert (result.tts_error < 0.08 * exact).all()
        assert not result.is_lower_bound.any()


def test_the_bootstrap_of_one_instance_follows_its_posterior():
    result = jaxpt.tts(hits(np.array([[1.0] * 30 + [np.inf] * 70]), 10))
    mean = integrate.quad(
        lambda t: stats.beta.pdf(t, 30.5, 70.5) * 10 * np.log(0.01) / np.log1p(-t), 0.01, 0.9
    )[0]
    assert abs(result.tts - mean) < 5 * result.tts_error / np.sqrt(5000)
    assert result.success_probability.item() == 0.3


def test_no_hits_and_all_hits():
    none, every = (jaxpt.tts(hits(np.full((9, 1000), first), 50)) for first in (np.inf, 3.0))
    assert (none.solved_fraction, none.is_lower_bound) == (0, True)
    assert 50 * 1000 < none.tts < np.inf
    assert (every.solved_fraction, every.is_lower_bound) == (1, False)
    assert every.tts == pytest.approx(50, rel=1e-3)


def test_no_instance_chooses_its_own_run_length():
    first_hit = np.tile([[10.0], [300.0]], (4, 50))
    lengths = jaxpt.tts(hits(first_hit, 1000), run_length="best").run_length.values
    assert (lengths[::2] >= 300).all()
    assert (lengths[1::2] < 20).all()


def test_tts_of_a_run_in_every_unit(key):
    problem, ladder = jaxpt.problems.wishart(key, 20, instances=3), [0.1, 0.2, 0.5, 1.0]
    tuned = jaxpt.tune(key, problem, ladder, "band", runs=2)
    run = jaxpt.sample(key, problem, ladder, 500, 2)
    sweeps = jaxpt.tts(run, problem).tts.item()
    assert jaxpt.tts(run, problem, unit="flips").tts == pytest.approx(80 * sweeps)
    assert jaxpt.tts(run, problem, unit="seconds").tts == pytest.approx(
        sweeps * run.attrs["seconds"] / 3000
    )
    assert jaxpt.tts(run, problem, tuning=tuned).tts == pytest.approx(sweeps + 2000)
    with pytest.warns(UserWarning, match="beat the reference energy of 3"):
        assert jaxpt.tts(run, problem.ground_energy + 1).tts == sweeps
    missed = jaxpt.tts(run, problem.ground_energy - 1e-6)
    assert missed.solved_fraction == 0
    assert missed.residual_energy == pytest.approx(1e-6)
    with pytest.raises(ValueError, match="the 500 sweeps that ran"):
        jaxpt.tts(run, problem, run_length=501)


def test_one_instance_chooses_its_run_length_on_runs_that_are_not_reported():
    result = jaxpt.tts(hits(np.array([[10.0, 300.0] * 50]), 1000), run_length="best")
    assert 10 <= result.run_length.item() < 20
    assert result.success_probability.item() == 0


def test_tts_of_selected_and_stopped_runs(key):
    problem, ladder = jaxpt.problems.wishart(key, 20, instances=3), [0.1, 0.2, 0.5, 1.0]
    ground = xr.DataArray(problem.ground_energy, {"instance": range(3)})
    run, stopped = (jaxpt.sample(key, problem, ladder, 5000, 2, target=t) for t in (None, ground))
    assert stopped.attrs["sweeps"] < 4000
    assert stopped.attrs["total_sweeps"] == stopped.measured_sweeps.sum()
    for length in (None, 4000):
        assert jaxpt.tts(stopped, ground, run_length=length).equals(
            jaxpt.tts(run, ground, run_length=length)
        )
    one = run.isel(instance=1)
    sweeps = jaxpt.tts(one, problem.ground_energy[1]).tts.item()
    assert jaxpt.tts(one, ground, unit="seconds").tts.item() == pytest.approx(
        sweeps * run.attrs["seconds"] / 30_000
    )
    with pytest.raises(ValueError, match="varies over 'run'"):
        jaxpt.tts(run, run.best_energy)
    loose = jaxpt.sample(key, problem, [50, 60, 70, 80], 5000, 2, target=[0, 0, -1e9])
    with pytest.warns(UserWarning, match="4 run.* stopped at a target short of the reference"):
        jaxpt.tts(loose, ground)


def test_a_cut_weight_is_not_taken_for_an_energy(key):
    run = jaxpt.sample(key, jaxpt.maxcut({(0, 1): 3}), [2.0, 4.0], 50)
    assert jaxpt.tts(run, -3).solved_fraction == 1
    with pytest.raises(ValueError, match="looks like a cut weight"):
        jaxpt.tts(run, 3)


def test_solved_is_exact_for_integers(key):
    run = jaxpt.sample(key, jaxpt.ising({(0, 1): 2**40}), [2.0**38, 2.0**39], 50)
    assert [jaxpt.tts(run, -(2**40) - miss).solved_fraction for miss in (0, 1)] == [1, 0]


@pytest.fixture(scope="module")
def undisturbed():
    return jaxpt.study(STUDY, progress=False)


@pytest.mark.slow
def test_a_killed_study_goes_on_to_the_same_counts(undisturbed, tmp_path, capsys):
    path = tmp_path / "study.nc"
    assert run_worker("killed_study", path, check=False).returncode == -signal.SIGKILL
    finished = {file: file.stat().st_mtime_ns for file in tmp_path.glob("*.parts/*.nc")}
    assert len(finished) == 2
    resumed = jaxpt.study(STUDY, path)
    assert "should take" in capsys.readouterr().err
    assert resumed.drop_vars(TIMINGS).identical(undisturbed.drop_vars(TIMINGS))
    assert finished == {file: file.stat().st_mtime_ns for file in finished}
    assert jaxpt.load(path).identical(resumed)


def test_an_interrupted_study_goes_on_within_its_tuning(undisturbed, tmp_path, monkeypatch):
    advance, tuned = Simulation.advance, []

    def advance_and_interrupt(self, count):
        if not any(tmp_path.glob("*.parts/tune*.nc")) and self.options.runs == 1:
            tuned.append(count)
            if len(tuned) == 3:
                signal.raise_signal(signal.SIGINT)
        return advance(self, count)

    monkeypatch.setattr(Simulation, "advance", advance_and_interrupt)
    monkeypatch.setattr("jaxpt.runs._signals.Signals._last_interrupt", -np.inf)
    with pytest.raises(KeyboardInterrupt):
        jaxpt.study(STUDY, tmp_path / "study.nc", progress=False)
    resumed = jaxpt.study(STUDY, tmp_path / "study.nc", progress=False)
    assert sum(tuned) == undisturbed.tuning_sweeps.max()  # no sweep was done twice
    assert resumed.drop_vars(TIMINGS).identical(undisturbed.drop_vars(TIMINGS))
    assert not any(tmp_path.glob("*.parts/*.checkpoint"))


@pytest.mark.parametrize(("sweeps", "is_trusted"), [(1, 0), (1000, 1)])
def test_a_study_says_which_tunings_were_trusted(monkeypatch, sweeps, is_trusted):
    monkeypatch.setattr(jaxpt.schedules.feedback, "SWEEPS", sweeps)
    config = copy.deepcopy(STUDY) | {"tuning": {"feedback": {"sweeps": "auto"}}}
    config["problems"][0] |= {"t_min": 0.3, "methods": ["geometric", "feedback"]}
    verdicts = jaxpt.study(config, progress=False).tuning_is_trusted
    assert (verdicts.sel(schedule="feedback") == is_trusted).all()
    assert verdicts.sel(schedule="geometric").isnull().all()


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"sweeps": 3}, {"tuning": {"band": {"sweeps": 9}}}]
)
def test_a_changed_study_uses_no_stale_part(undisturbed, tmp_path, change):
    jaxpt.study(STUDY, tmp_path / "study.nc", progress=False)
    over, fresh = (
        jaxpt.study(STUDY | change, path, progress=False) for path in (tmp_path / "study.nc", None)
    )
    assert over.drop_vars(TIMINGS).identical(fresh.drop_vars(TIMINGS))
    assert not over.first_hit.equals(undisturbed.first_hit)


def test_a_study_of_files_lowers_a_poor_reference(key, tmp_path):
    batch = jaxpt.problems.wishart(key, 20, instances=2)
    for i, problem in enumerate(batch):
        jaxpt.write(problem, tmp_path / f"w{i}.coo")
    (tmp_path / "study.toml").write_text(
        'runs = 2\nsweeps = 2000\nreference_sweeps = 1\nmethods = ["geometric"]\n'
        '[[problems]]\nfiles = "w*.coo"\nt_min = 0.1\nt_max = 1\nrungs = 4\n'
    )
    with pytest.warns(UserWarning, match="beat the reference"):
        result = jaxpt.study(tmp_path / "study.toml", progress=False)
    assert (result.reference_energy >= batch.ground_energy - 1e-9).all()
    assert (result.residual_energy.min("run") == 0).all()
    jaxpt.save(result, tmp_path / "study.nc")
    assert jaxpt.load(tmp_path / "study.nc").file.values.tolist() == [["w0.coo", "w1.coo"]]


def test_an_entry_inherits_the_tuning_that_it_does_not_set():
    config = copy.deepcopy(STUDY) | {"tuning": {"band": {"runs": 3, "sweeps": 7}}}
    config["problems"][0] |= {"tuning": {"band": {"sweeps": 9}}, "rungs": np.arange(4, 6)}
    (group,) = load_config(config)[1]
    assert (group.tuning["band"]["runs"], group.tuning["band"]["sweeps"]) == (3, 9)
    assert group.rungs == (4, 5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sweps": 5}, "no setting 'sweps'"),
        ({"methods": ["best"]}, "entry 1.*not 'best'"),
        ({"class": "3d-bimodal"}, "the nearest has 27"),
        ({"t_min": None}, "no preset for wishart of size 20; set t_min"),
        ({"rungs": [4, 4]}, "twice"),
        ({"tuning": {"feedback": {"epsilon": -1}}}, "epsilon must be a positive number"),
        ({"tuning": {"energy": {"epsilon": 1}}}, "no setting 'epsilon'"),
    ],
)
def test_a_bad_configuration_is_refused_at_once(change, message):
    config = copy.deepcopy(STUDY)
    config["problems"][0] |= change
    with pytest.raises(ValueError, match=message):
        jaxpt.study(config)


def test_the_papers_configuration_is_its_table():
    groups = load_config(Path(__file__).parents[2] / "benchmarks" / "study_paper.toml")[1]
    assert {(g.name, g.size): (*g.ends, g.rungs[0]) for g in groups} == jaxpt.studies.PRESETS


def test_the_search_avoids_a_ladder_that_is_too_hot(key):
    problem = jaxpt.problems.wishart(key, 20, instances=3)
    found = jaxpt.studies.search(key, problem, [0.1, 30], [40], [12], sweeps=200, runs=2)
    assert found.solved_fraction.sel(t_min=0.1) > found.solved_fraction.sel(t_min=30)
    np.testing.assert_allclose(found.temperature, np.geomspace(0.1, 40, 12))


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "variable"),
    [("tts_by_size", "tts"), ("tts_by_rungs", "tts"), ("solved_by_rungs", "solved_fraction")],
)
def test_study_plots_show_the_data(undisturbed, ax, name, variable):
    assert getattr(jaxpt.plot, name)(undisturbed, ax) is ax
    drawn = [bars.lines[0].get_ydata()[0] for bars in ax.containers]
    np.testing.assert_allclose(drawn, undisturbed[variable][0])


def test_tts_takes_the_lengths_of_a_padded_study():
    first_hit = xr.DataArray([[[3.0, 5.0]], [[np.nan, np.nan]]], dims=("case", "instance", "run"))
    hits = xr.Dataset({"first_hit": first_hit, "sweeps": first_hit * 0 + 10})
    score = jaxpt.tts(hits, run_length=xr.DataArray([[4], [np.nan]], dims=("case", "instance")))
    assert score.success_probability[0, 0] == 0.5
    assert score.tts.isnull().values.tolist() == [False, True]
