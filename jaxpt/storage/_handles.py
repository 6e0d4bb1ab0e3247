"""Open NetCDF files: one thread in the library at a time, and no file mistaken for another."""

import contextlib
import mmap
import os
import sys
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from jaxpt._checks import require_memory
from jaxpt.storage._atomic import lacks_locks, lock_error

if TYPE_CHECKING:
    from netCDF4 import Dataset

# netcdf-c is not thread-safe, and xarray locks only some of its calls to it. Hold this around
# xarray's, but not while computing data, which may need it in another thread.
ONE_THREAD = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=ONE_THREAD.acquire,
        after_in_parent=ONE_THREAD.release,
        after_in_child=ONE_THREAD.release,
    )

_readers: weakref.WeakKeyDictionary[CachingFileManager, Path] = weakref.WeakKeyDictionary()


class ReplacedError(OSError):
    """The path no longer leads to the file that was loaded."""


class LibraryLock:
    """Our lock and then xarray's, which other readers hold. Unlike a lock, it can be pickled."""

    def acquire(self, blocking: bool = True) -> bool:
        if not ONE_THREAD.acquire(blocking):
            return False
        is_held = False
        try:
            is_held = NETCDF4_PYTHON_LOCK.acquire(blocking)
        finally:
            if not is_held:
                ONE_THREAD.release()
        return is_held

    def release(self) -> None:
        NETCDF4_PYTHON_LOCK.release()
        ONE_THREAD.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *details: object) -> None:
        self.release()


def open_store(path: Path, group: str | None = None) -> NetCDF4DataStore:
    """Open the file that is at this real path now. Hold `ONE_THREAD`.

    xarray opens a file again by its path after `close`, pickling, or opening many others.
    """
    lock = LibraryLock()
    while True:
        manager = CachingFileManager(_open_version, path, _version(path), mode="r", lock=lock)  # type: ignore[type-var]
        _readers[manager] = path
        with contextlib.suppress(ReplacedError):  # a run has just written its next checkpoint
            return NetCDF4DataStore(manager, group, mode="r", lock=lock)


def close_readers(path: Path) -> None:
    """Close the handles of the datasets that were loaded from this real path."""
    with ONE_THREAD:
        for manager, source in list(_readers.items()):
            if source == path:
                manager.close()


def is_being_written(path: Path) -> bool:
    """Whether some program holds the lock that HDF5 takes for writing."""
    refusal = PermissionError if sys.platform == "win32" else BlockingIOError
    return isinstance(lock_error(path), refusal)


@contextlib.contextmanager
def creating(path: Path, size: int) -> Iterator["Dataset"]:
    """Yield a new file for about `size` bytes of data. Hold a `LibraryLock` to use it.

    HDF5 cannot be told to do without locks once it is loaded, but it takes none in memory.
    """
    lock, in_memory = LibraryLock(), False
    with lock:
        try:
            file = _open_file(path, "w")
        except OSError:
            if not (in_memory := lacks_locks(path)):
                raise
            advice = "set HDF5_USE_FILE_LOCKING=FALSE before starting Python"
            require_memory(size, f"writing in {path.parent}, which has no locks,", advice)
            file = _open_file(path, "w", memory=size)
    try:
        yield file
    finally:
        with lock:
            content = file.close()
    if in_memory:
        path.write_bytes(content)


def _open_file(path: Path | str, mode: Literal["r", "w"], **options: Any) -> "Dataset":
    import netCDF4  # slow to import

    return netCDF4.Dataset(path, mode, **options)


def _open_to_read(path: Path) -> "Dataset":
    try:
        return _open_file(path, "r")
    except OSError:
        if not path.stat().st_size or not lacks_locks(path):
            raise
    with path.open("rb") as file:
        content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    # Given a path that exists, the library would open it too.
    return _open_file("mapped", "r", memory=content)


def _version(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _open_version(path: Path, version: tuple[int, int, int], mode: str) -> "Dataset":
    if _version(path) == version:
        file = _open_to_read(path)
        if _version(path) == version:
            return file
        file.close()
    raise ReplacedError(
        f"{path} has been replaced since this dataset was loaded from it; load it again, or "
        "next time call .load() on the dataset first"
    )
