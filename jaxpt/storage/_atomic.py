"""Replacing a file all at once, and keeping other writers from it."""

import contextlib
import errno
import functools
import glob
import os
import shutil
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from jaxpt._warnings import FileWarning

PathLike = str | os.PathLike[str]

# How file systems say that they have no locks. 524 is the Linux kernel's own ENOTSUPP.
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, 524}


def check_writable(path: PathLike) -> Path:
    """Return the real path, or raise now what writing to it would raise after a long run."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: no permission for {target.parent}")
    return target


@contextlib.contextmanager
def replacing(
    path: PathLike, close_readers: Callable[[Path], None] = lambda target: None
) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` on success. A failure leaves `path` whole.

    `close_readers` is called where an open file cannot be replaced, as on Windows.
    """
    target = check_writable(path)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        try:
            os.replace(scratch, target)
        except PermissionError:
            close_readers(target)
            os.replace(scratch, target)
        _sync_folder(target.parent)
    except (OSError, RuntimeError) as error:
        # HDF5 reports a full disk as an unspecified error, so look at the disk itself.
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        full = full or shutil.disk_usage(target.parent).free < 2**20
        cause = "the disk is full" if full else f"{error} (is the disk full, or a quota reached?)"
        if isinstance(error, PermissionError) and not full:
            cause = f"{error} (does another program have it open?)"
        kept = "; the earlier file is unchanged" if target.exists() else ""
        raise OSError(f"could not write {path}: {cause}{kept}") from error
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def claiming(path: Path) -> Iterator[None]:
    """Refuse `path` to other runs. The system ends the claim of a process that is killed."""
    marker = path.with_name(f".{path.name}.lock")
    # A marker without a lock would outlive a run that is killed, and keep it from resuming.
    lock = filelock.FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(
            f"{path} is in use by another run, which holds {marker.name}; wait for it to end, "
            "or pass another path"
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        _warn_of_no_locks(path.parent)
    try:
        yield
    finally:
        # While it is held, or it might be the next run's. On Windows the release removes it.
        if os.name == "posix":
            with contextlib.suppress(OSError):
                marker.unlink()
        lock.release()


def lock_error(path: Path) -> OSError | None:
    """Return what taking a reader's lock on this file raises, as HDF5 would take it."""
    try:
        with path.open("rb") as file:
            if sys.platform == "win32":
                file.read(1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error
    return None


def lacks_locks(path: Path) -> bool:
    """Whether the file system of this file has no locks. If so, the user is told."""
    if (error := lock_error(path)) is None or error.errno not in _NO_LOCKS:
        return False
    _warn_of_no_locks(path.parent)
    return True


@functools.cache
def _warn_of_no_locks(folder: Path) -> None:
    warnings.warn(
        f"files in {folder} cannot be locked, so jaxpt goes on without; keep two runs from "
        "sharing a file there",
        FileWarning,
        stacklevel=3,
    )


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut. Windows and some file systems cannot."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def remove_leftovers(path: Path) -> None:
    """Delete the scratch files of writers that were killed."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        leftover.unlink(missing_ok=True)
