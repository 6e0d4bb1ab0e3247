"""File systems without locks, and renames that last."""

import errno
import os
import stat

import netCDF4
import numpy as np
import pytest
import xarray as xr

import jaxpt
from jaxpt.storage import _handles, _netcdf
from jaxpt.storage._atomic import claiming

fcntl = pytest.importorskip("fcntl")
DATASET = xr.Dataset({"a": ("x", np.arange(100.0)), "b": "text"}, attrs={"long": "x" * 70_000})


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, 524])
@pytest.mark.parametrize("large_bytes", [100, 2**28])
def test_without_locks_all_goes_on_after_one_warning(tmp_path, monkeypatch, code, large_bytes):
    def flock(*arguments):
        raise OSError(code, "no locks")

    def open_file(path, mode, **options):
        """HDF5 opens a file before it fails to lock it."""
        if "memory" in options:
            return netCDF4.Dataset(path, mode, **options)
        path.open(mode).close()
        raise OSError(-101, "NetCDF: HDF error")

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(_handles, "_open_file", open_file)
    monkeypatch.setattr(_netcdf, "LARGE_BYTES", large_bytes)
    monkeypatch.setattr(_netcdf, "_SLAB_BYTES", large_bytes)
    path = tmp_path / "run.nc"
    (tmp_path / ".run.nc.lock").touch()  # as a killed run leaves it
    with pytest.warns(UserWarning, match="cannot be locked") as caught:
        for _ in range(2):
            with claiming(path):
                jaxpt.save(DATASET, path)
                assert jaxpt.load(path).identical(DATASET)
    assert len(caught) == 1
    assert list(tmp_path.iterdir()) == [path]


def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "run.nc", []

    def fsync(handle):
        synced.append((stat.S_ISDIR(os.fstat(handle).st_mode), path.exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    jaxpt.save(DATASET, path)
    assert synced == [(False, False), (True, True)]
