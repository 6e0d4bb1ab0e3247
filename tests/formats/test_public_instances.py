"""Files that are open, locked or replaced while jaxpt uses them."""

import gc
import os
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from exact import assert_same_run
from scenes import glass
from workers import KEY

import jaxpt
from jaxpt.storage import _netcdf

SPINS = np.array([1, 1, -1, 1] * 3 + [-1] * 4)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(_netcdf, "LARGE_BYTES", 100)


def small_run(sweeps=20, **options):
    return jaxpt.sample(KEY, glass(), [1, 2], sweeps, 2, record="energy", **options)


def numbers(value):
    return xr.Dataset({"a": ("x", np.full(100, value))})


def test_a_locked_file_is_not_called_damaged(path):
    small_run(checkpoint=path)
    fcntl = pytest.importorskip("fcntl")
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does for a writer
        for call in (lambda: jaxpt.load(path), lambda: small_run(40, checkpoint=path)):
            with pytest.raises(BlockingIOError, match="locked by a program that has it open"):
                call()
    assert_same_run(small_run(40, checkpoint=path), small_run(40))


def close(dataset, path):
    dataset.close()
    return dataset


def crowd_out(dataset, path):
    with xr.set_options(file_cache_maxsize=1):
        jaxpt.save(numbers(0.0), other := path.with_name("other.nc"))
        jaxpt.load(other).close()
    return dataset


def send(dataset, path):
    message = pickle.dumps(dataset)
    dataset.close()
    return pickle.loads(message)


@pytest.mark.parametrize("let_go", [close, crowd_out, send])
def test_a_lazy_dataset_never_reads_the_file_that_replaced_its_own(
    path, everything_is_large, let_go
):
    jaxpt.save(numbers(1.0), path)
    assert (let_go(jaxpt.load(path), path).a == 1).all()
    lazy = jaxpt.load(path)
    jaxpt.save(numbers(2.0), path)
    assert (lazy.a == 1).all()
    with pytest.raises(OSError, match="has been replaced since this dataset was loaded"):
        let_go(lazy, path).load()


@pytest.fixture
def windows_rules(monkeypatch):
    """Forbid deleting or replacing a file that is open or mapped."""

    def forbidding(function):
        def call(*paths, **keywords):
            process = psutil.Process()
            busy = {file.path for file in process.open_files() + process.memory_maps()}
            if clash := [p for p in paths if str(p) in busy and Path(p).suffix != ".lock"]:
                raise PermissionError(13, "The file is in use", clash[0])
            return function(*paths, **keywords)

        return call

    if not hasattr(psutil.Process, "memory_maps"):
        pytest.skip("this system does not list mapped files")
    monkeypatch.setattr(os, "replace", forbidding(os.replace))
    monkeypatch.setattr(os, "unlink", forbidding(os.unlink))
    gc.disable()
    yield
    gc.enable()


def test_a_large_run_lets_go_of_files_before_replacing_them(
    path, everything_is_large, windows_rules
):
    first = small_run(20, checkpoint=path)
    longer = small_run(40, checkpoint=path)
    assert_same_run(longer, small_run(40))
    assert [file.name for file in path.parent.iterdir()] == [path.name]
    with pytest.raises(OSError, match="has been replaced"):
        first.load()
    longer.close()
    with netCDF4.Dataset(path), pytest.raises(OSError, match=r"have it open.*is unchanged"):
        jaxpt.save(numbers(1.0), path)
    path.unlink()


def test_a_checkpoint_knows_an_initial_state_by_its_labels(path):
    backwards = {"site": np.arange(16)[::-1]}
    run = small_run(initial_state=SPINS, checkpoint=path)
    # As the first release stored it.
    assert run.attrs["initial_state_fingerprint"] == "00101c20ad3f510ccfe1502c857cc2ce"
    with pytest.raises(ValueError, match="initial_state_fingerprint"):
        small_run(40, initial_state=xr.DataArray(SPINS, backwards), checkpoint=path)
    resumed = small_run(40, initial_state=xr.DataArray(SPINS[::-1], backwards), checkpoint=path)
    assert_same_run(resumed, small_run(40, initial_state=SPINS))


def test_a_checkpoint_tells_states_by_run_from_states_by_rung(path):
    def run(dim):
        states = xr.DataArray([SPINS, -SPINS], dims=(dim, "site"))
        return small_run(initial_state=states, checkpoint=path)

    first = run("run")
    with pytest.raises(ValueError, match="initial_state has other axes"):
        run("rung")
    with netCDF4.Dataset(path, "a") as file:
        file.delncattr("resume_initial_state_shape")  # which the first release did not store
    assert_same_run(run("run"), first)
