"""Other hosts, threads, processes, signals and compilers never make a run silently wrong."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scenes
from scenes import small_run

import jaxpt


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the scenes fork, and read /proc")
    folder = tmp_path_factory.mktemp("scenes")
    subprocess.run([sys.executable, scenes.__file__, folder], check=True)
    return folder


@pytest.fixture
def seen(folder):
    return lambda name: json.loads((folder / f"{name}.json").read_text())


@pytest.mark.parametrize("host", range(2))
@pytest.mark.slow
def test_hosts_that_make_different_calls_are_told_how_they_differ(seen, host):
    outcomes = seen(f"differing{host}")
    assert len(outcomes) == 7
    for name, outcome in outcomes.items():
        assert outcome.startswith(f"ValueError: hosts 0 and 1 differ in this call's {name}.")


@pytest.mark.parametrize("host", range(2))
@pytest.mark.slow
def test_a_call_under_a_default_device_is_the_hosts_own(seen, folder, host):
    expected = small_run(seed=host).mean_energy
    np.testing.assert_array_equal(seen(f"local{host}"), expected)
    np.testing.assert_array_equal(jaxpt.load(folder / f"own{host}.nc").mean_energy, expected)


@pytest.mark.slow
def test_an_error_on_one_host_is_raised_on_all(seen):
    assert "host 1 could not use" in seen("unwritable0")
    assert "does not exist" in seen("unwritable1")


@pytest.mark.slow
def test_sigterm_to_one_host_checkpoints_and_ends_all(seen, folder):
    assert seen("two_hosts") == [-signal.SIGTERM] * 2
    assert jaxpt.load(folder / "shared.nc").attrs["interrupted"] == 1


@pytest.mark.slow
def test_jaxs_handler_survives_a_call_but_swallows_no_sigterm_during_one(seen):
    assert seen("preemption") == "noticed"
    assert seen("one_host") == -signal.SIGTERM


@pytest.mark.slow
def test_sigterm_checkpoints_and_ends_process_one(seen, folder):
    if seen("container") == "not allowed":
        pytest.skip("this system gives users no process namespaces")
    assert seen("container") == 128 + signal.SIGTERM
    assert jaxpt.load(folder / "container.nc").attrs["interrupted"] == 1


@pytest.mark.parametrize(("tasks", "joins"), [(None, False), ("1", False), ("8", True)])
def test_the_slurm_example_joins_hosts_only_under_srun(monkeypatch, tasks, joins):
    page = (Path(jaxpt.__file__).parents[1] / "docs" / "large-runs.md").read_text("utf-8")
    opening = re.search(r"```python\n(.*?)\nkey = ", page, re.S)[1]
    step = {"SLURM_STEP_NUM_TASKS": tasks} if tasks else {}
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "8", **step})
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda: calls.append(1))
    exec(opening, {})
    assert len(calls) == joins


@pytest.mark.slow
def test_four_threads_save_and_load(seen):
    assert seen("threads") == [True] * 40


@pytest.mark.slow
def test_a_second_process_is_refused_the_checkpoint(seen):
    assert re.match(r"BlockingIOError: .*contested.nc is in use by another run", seen("rival"))
    assert seen("first") == 3000


@pytest.mark.slow
def test_a_forked_worker_is_told_to_spawn(seen):
    outcomes = seen("forked")
    assert outcomes.pop("problem") == "returned"
    assert len(outcomes) == 3
    assert all(re.match('RuntimeError: .*"spawn"', outcome) for outcome in outcomes.values())


@pytest.mark.slow
def test_xla_flags_cannot_turn_on_the_analysis_that_miscompiles(seen):
    assert seen("flagged") < 1e-4
