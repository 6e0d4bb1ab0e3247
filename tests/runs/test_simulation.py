"""The dataset, and what must not change it."""

import os
import signal
import threading
import time
import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from exact import assert_same_run, assert_within_error

import jaxpt
from jaxpt._options import Options
from jaxpt.engine import _devices
from jaxpt.runs import _loop
from jaxpt.runs._pace import Pace
from jaxpt.runs._signals import Signals
from jaxpt.runs._simulation import Simulation
from jaxpt.targets import target_of

LADDER = np.array([0.8, 1.5, 3.0, 6.0])


@pytest.fixture
def batch(key):
    return jaxpt.problems.sk(key, 12, "gaussian", instances=2)


@pytest.fixture
def ctrl_c(monkeypatch):
    """Send SIGINT once the third chunk has run."""
    advance, chunks = Simulation.advance, []

    def advance_and_interrupt(self, count):
        chunks.append(count)
        if len(chunks) % 3 == 0:
            os.kill(os.getpid(), signal.SIGINT)
        return advance(self, count)

    monkeypatch.setattr(Simulation, "advance", advance_and_interrupt)
    monkeypatch.setattr(Signals, "_last_interrupt", -np.inf)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield chunks
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


def test_the_dataset_keeps_the_contract(key, batch, tmp_path):
    run = jaxpt.sample(key, batch, LADDER, 100, 4, 7, record=("energy", "state"), thin=10)
    dims = {
        **dict.fromkeys(["best_energy", "best_objective", "best_sweep", "round_trips"], "run"),
        **dict.fromkeys(["mean_energy", "heat_capacity", "flip_acceptance", "flow"], "run rung"),
        "best_state": "run site",
        "swap_acceptance": "run pair",
        "energy": "run sweep rung",
        "state": "run sweep rung site",
    }
    for name, expected in dims.items():
        assert run[name].dims == ("instance", *expected.split())
    assert run.temperature.dims == ("rung",)
    assert run.sweep.values.tolist() == list(range(10, 101, 10))
    assert run.best_state.dtype == np.int8
    assert all(
        variable.attrs["long_name"] != name
        for name, variable in run.drop_vars(["temperature", "energy"]).items()
    )
    assert (run.attrs["sweeps"], run.attrs["format_version"]) == (100, 1)
    np.testing.assert_array_equal(run.best_energy, batch.energy(run.best_state.values))
    jaxpt.save(run, tmp_path / "run.nc")
    assert jaxpt.load(tmp_path / "run.nc").identical(run)
    with xr.open_dataset(tmp_path / "run.nc") as plain:
        assert plain.equals(run)


def test_the_traces_agree_with_the_statistics(key, batch):
    run = jaxpt.sample(key, batch[0], LADDER, 2500, 4, record=("energy", "state"))
    assert "instance" not in run.dims
    np.testing.assert_allclose(run.mean_energy, run.energy.mean("sweep"), atol=1e-4)
    np.testing.assert_allclose(run.heat_capacity, run.energy.var("sweep") / LADDER**2, rtol=1e-3)
    np.testing.assert_array_equal(run.best_sweep, run.energy.min("rung").idxmin("sweep"))


@pytest.mark.parametrize("disorder", ["dense", "gaussian"])
def test_chunks_threads_and_progress_change_nothing(key, batch, monkeypatch, capsys, disorder):
    problem = batch[0] if disorder == "dense" else jaxpt.problems.lattice(key, (5, 5), disorder)

    def run(cores, **options):
        monkeypatch.setattr(_devices, "cores", lambda: cores)
        return jaxpt.sample(key, problem, LADDER, 1500, 24, 33, record="energy", thin=7, **options)

    usual = run(1)
    monkeypatch.setattr(_loop, "_CHUNK_SECONDS", 1e-3)
    assert_same_run(run(3, progress=True), usual)
    assert "sweeps" in capsys.readouterr().err


@pytest.mark.parametrize("kernel", ["dense", "sparse", "packed", "popcount"])
def test_x64_changes_nothing(key, kernel):
    problem = jaxpt.problems.sk(key, 7)
    usual = jaxpt.sample(key, problem, LADDER, 50, kernel=kernel)
    with jax.enable_x64():
        assert_same_run(jaxpt.sample(key, problem, LADDER, 50, kernel=kernel), usual)


def test_a_run_stops_at_its_target(key, batch):
    whole = jaxpt.sample(key, batch, LADDER, 2000, 4)
    stopped = jaxpt.sample(key, batch, LADDER, 10**9, 4, target=whole.best_energy.min("run"))
    np.testing.assert_array_equal(stopped.best_sweep, whole.best_sweep)
    assert stopped.attrs["sweeps"] <= 9 / 8 * whole.best_sweep.max() + 32


def test_a_time_limit_stops_a_run(key, batch):
    run = jaxpt.sample(key, batch, LADDER, 10**12, 4, time_limit=0.2)
    assert 0 < run.attrs["sweeps"] < 10**9
    assert run.attrs["interrupted"] == 0


def test_an_initial_state_is_where_a_run_starts(key, batch):
    run = jaxpt.sample(key, batch, LADDER, 2000, 4)
    again = jaxpt.sample(key, batch, LADDER * 100, 1, 4, initial_state=run.best_state)
    np.testing.assert_array_equal(again.best_energy, run.best_energy)


def test_ctrl_c_returns_the_run_so_far(key, batch, ctrl_c):
    run = jaxpt.sample(key, batch, LADDER, 10**12, 4)
    assert (run.attrs["interrupted"], run.attrs["sweeps"], len(ctrl_c)) == (1, sum(ctrl_c), 3)
    assert np.isfinite(run.mean_energy).all()


def test_ctrl_c_stops_tune(key, batch, ctrl_c):
    tuned = jaxpt.tune(key, batch, LADDER, "energy", runs=4)
    assert (tuned.attrs["interrupted"], len(ctrl_c)) == (1, 3)
    assert (tuned.temperature.diff("rung") > 0).all()


def test_ctrl_c_stops_solve(key, batch, ctrl_c):
    best = jaxpt.solve(key, batch, 1e6, temperatures=LADDER, runs=4)
    assert (best.attrs["interrupted"], len(ctrl_c)) == (1, 3)
    np.testing.assert_array_equal(best.best_energy, batch.energy(best.best_state.values))


def test_a_second_ctrl_c_stops_a_loop_of_calls(key, batch, ctrl_c, monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: 0.0)
    done = []
    with pytest.raises(KeyboardInterrupt):
        done.extend(jaxpt.sample(key, batch, LADDER, 10**12, 4) for _ in range(5))
    assert len(done) == 1


def test_a_run_works_outside_the_main_thread(key, batch):
    results = []
    thread = threading.Thread(
        target=lambda: results.append(jaxpt.sample(key, batch, LADDER, 50, 4))
    )
    thread.start()
    thread.join()
    assert_same_run(results[0], jaxpt.sample(key, batch, LADDER, 50, 4))


@pytest.mark.parametrize("start", [2**31 - 2, 2**32 - 2])
def test_counters_pass_the_range_of_32_bits(key, batch, start):
    """Begin from totals as they would stand after `start` sweeps in which every swap succeeded."""
    simulation = Simulation(key, target_of(batch), 1e9 * LADDER, Options(runs=4))
    simulation.position = simulation.segment_start = start
    before = simulation.ledger.statistics
    before = before._replace(
        sweeps=before.sweeps + start,
        attempted=before.attempted + start,
        accepted=before.accepted + start,
        flips=before.flips + 10.5 * start,
    )
    simulation.ledger = simulation.ledger._replace(statistics=before)
    with _loop.Loop(None) as loop:
        loop.run(simulation, start + 4096)
    after, found, *_ = simulation.snapshot()
    assert (after.sweeps == start + 4096).all()
    assert (after.attempted[:, :-1] == start + 2048).all()
    assert (after.accepted[:, :-1] == start + 2048).all()
    assert ((start < found.sweep) & (found.sweep <= start + 4096)).all()
    assert found.sweep.max() > start + 2
    assert_within_error((after.flips - before.flips) / (12 * 4096), 7 / 8)


def test_a_star_needs_memory_for_its_edges_alone(key):
    sites = 100_000
    star = jaxpt.ising({(0, leaf): 1.0 for leaf in range(1, sites)})
    simulation = Simulation(key, target_of(star), np.array([0.05, 0.1]), Options())
    tables = jax.tree.leaves((simulation._engine._tables, simulation._engine._weights))
    assert sum(table.nbytes for table in tables) < 400 * sites  # the hub has a vector to itself
    assert jaxpt.sample(key, star, [0.05, 0.1], 3).best_energy == 1 - sites


def test_energies_too_coarse_for_the_ladder_warn(key, batch):
    with pytest.warns(UserWarning, match="float32 resolves"):
        jaxpt.sample(key, batch, LADDER * 1e-7, 10, 4)


def test_tiles_that_share_a_call_give_the_same_run(key, monkeypatch):
    options = {"record": "energy", "thin": 7, "target": [-1e3, -3] * 20}
    problem = jaxpt.problems.sk(key, 12, "gaussian", instances=40)
    monkeypatch.setattr(_devices, "cores", lambda: 3)
    alone = jaxpt.sample(key, problem, LADDER, 100, 2, **options)
    monkeypatch.setattr(_devices, "cores", lambda: 1)
    assert_same_run(jaxpt.sample(key, problem, LADDER, 100, 2, **options), alone)


def test_a_stopped_tile_is_skipped_within_its_wave(key, monkeypatch):
    monkeypatch.setattr(_devices, "cores", lambda: 1)
    problem = jaxpt.problems.sk(key, 12, "gaussian", instances=40)
    simulation = Simulation(
        key, target_of(problem), 1e3 * LADDER, Options(runs=2, record=("energy",))
    )
    assert len(simulation._engine._states) == 1
    before, is_held = simulation.states(), np.arange(40) % 3 == 0
    simulation.pause(is_held)
    with warnings.catch_warnings(action="error"):  # the audit must not look at a held tile
        simulation.advance(1)
    np.testing.assert_array_equal((simulation.states() == before).all((1, 2, 3)), is_held)


def test_timing_the_overhead_changes_nothing(key, monkeypatch):
    monkeypatch.setattr(_devices, "cores", lambda: 3)
    problem = jaxpt.problems.sk(key, 12, "gaussian", instances=40)
    simulation = Simulation(key, target_of(problem), LADDER, Options(runs=2, record=("energy",)))
    simulation.advance(1)
    before = simulation.save()
    assert simulation.chunk_overhead() > 0
    jax.tree.map(np.testing.assert_array_equal, simulation.save(), before)


def chunks_of(overhead, sweep, remaining=np.inf, stalls=(), misjudged=1):
    """Return the seconds of 12 chunks on a pretended clock."""
    pace, seconds = Pace(lambda: misjudged * overhead), []
    for chunk in range(12):
        count = pace.next_sweeps(0.25, remaining)
        seconds.append(overhead + count * sweep)
        pace.note(count, seconds[-1] + 5 * (chunk in stalls))
    return np.array(seconds)


@pytest.mark.parametrize("stalls", [(), (0,), (1, 2, 6)], ids=str)
@pytest.mark.parametrize("overhead", [1e-4, 0.1, 0.3])
def test_overhead_is_not_taken_for_sweeps(overhead, stalls):
    seconds = chunks_of(overhead, 0.02, stalls=stalls)
    assert seconds[-1] > 5 * overhead
    assert seconds.max() <= max(0.26, 7.01 * overhead)


def test_slow_sweeps_and_time_limits_keep_chunks_short():
    assert chunks_of(0, 0.4).max() == 0.4
    assert chunks_of(1e-3, 1e-3, stalls=[0], misjudged=1e4).max() <= 2 * 0.25
    assert chunks_of(0.3, 0.02, remaining=0.5).max() <= 0.5
