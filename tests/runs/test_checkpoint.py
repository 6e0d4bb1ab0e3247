"""Nothing may be lost."""

import errno
import resource
import signal

import netCDF4
import numpy as np
import pytest
import xarray as xr
from exact import assert_same_run
from workers import checkpointed_run, run_worker

import jaxpt
from jaxpt.storage import _netcdf


@pytest.fixture
def path(tmp_path):
    return tmp_path / "checkpoint.nc"


def test_a_finished_run_can_be_extended(path):
    checkpointed_run(700, checkpoint=path)
    assert_same_run(checkpointed_run(2500, checkpoint=path), checkpointed_run(2500))
    assert_same_run(checkpointed_run(2500, checkpoint=path), checkpointed_run(2500))


@pytest.mark.parametrize("kernel", ["packed", "popcount"])
def test_packed_states_and_targets_resume(key, path, kernel):
    def run(sweeps, **options):
        return jaxpt.sample(
            key,
            jaxpt.problems.sk(key, 7),
            [1, 2, 3, 4],
            sweeps,
            kernel=kernel,
            target=-99,
            **options,
        )

    run(101, checkpoint=path)
    assert_same_run(run(333, checkpoint=path), run(333))


@pytest.mark.slow
def test_twenty_kills_change_nothing(path):
    report = run_worker("killed", path).stdout.split()
    sweeps, progress = int(report[0]), list(map(int, report[1:]))
    assert len(progress) == 20
    assert len(set(progress)) > 10
    assert_same_run(checkpointed_run(sweeps, checkpoint=path), checkpointed_run(sweeps))
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.slow
def test_sigterm_leaves_a_checkpoint(path):
    assert run_worker("terminated", path, check=False).returncode == -signal.SIGTERM
    stored = jaxpt.load(path)
    assert stored.attrs["interrupted"] == 1
    sweeps = stored.attrs["sweeps"] + 50
    assert sweeps > 5000
    assert_same_run(checkpointed_run(sweeps, checkpoint=path), checkpointed_run(sweeps))


@pytest.mark.slow
def test_large_traces_stream_to_the_file_and_open_lazily(path, monkeypatch):
    expected = checkpointed_run(30_000)
    monkeypatch.setattr(_netcdf, "LARGE_BYTES", 1000)
    monkeypatch.setattr(_netcdf, "_SLAB_BYTES", 5000)
    checkpointed_run(10_000, checkpoint=path, checkpoint_every=1e-3).close()
    run = checkpointed_run(30_000, checkpoint=path, checkpoint_every=1e-3)
    assert not run.state.variable._in_memory
    assert_same_run(run, expected)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def cut_short(path):
    path.write_bytes(path.read_bytes()[:5000])


def flip_a_spin(path):
    with netCDF4.Dataset(path, "a") as file:
        file["resume_walkers_storage"][0, 0, 0] *= -1


def make_newer(path):
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99


@pytest.mark.parametrize(
    ("spoil", "changes", "reason"),
    [
        (None, {"seed": 1}, "another problem"),
        (None, {"swap_every": 2}, "swap_every=1, and this call 2"),
        (None, {"temperatures": [1, 2, 5]}, "other temperatures"),
        (None, {"target": -3.0}, "target"),
        (None, {"sweeps": 10}, "already holds 300 sweeps"),
        (cut_short, {}, "damaged"),
        (flip_a_spin, {}, "checksum"),
        (make_newer, {}, "newer format version 99"),
        (lambda path: jaxpt.save(xr.Dataset(), path), {}, "not a checkpoint"),
    ],
)
def test_a_wrong_checkpoint_is_refused_and_left_alone(path, spoil, changes, reason):
    checkpointed_run(300, checkpoint=path)
    if spoil:
        spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        checkpointed_run(**{"sweeps": 400} | changes, checkpoint=path)
    assert path.read_bytes() == before


def test_a_write_that_runs_out_of_room_keeps_the_last_checkpoint(path):
    checkpointed_run(300, checkpoint=path)
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=r"disk full.*earlier file is unchanged"):
            checkpointed_run(400, checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_a_full_disk_is_named(path, monkeypatch):
    def full(*args, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    jaxpt.save(xr.Dataset({"a": 1}), path)
    monkeypatch.setattr(xr.Dataset, "dump_to_store", full)
    with pytest.raises(OSError, match="the disk is full"):
        jaxpt.save(xr.Dataset({"a": 2}), path)
    np.testing.assert_array_equal(jaxpt.load(path).a, 1)


def test_a_missing_folder_is_refused_before_the_run(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        checkpointed_run(10**12, record=(), checkpoint=tmp_path / "none" / "run.nc")
