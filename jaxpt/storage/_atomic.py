"""Replacing a file all at once, and keeping other writers from it."""

import contextlib
import errno
import glob
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

PathLike = str | os.PathLike[str]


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
    lock = filelock.FileLock(marker, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise BlockingIOError(
            f"{path} is in use by another run, which holds {marker.name}; wait for it to end, "
            "or pass another path"
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOTSUP):
            raise
        warnings.warn(f"{path} cannot be locked here, so keep other runs from it", stacklevel=2)
    try:
        yield
    finally:
        # While it is held, or it might be the next run's. On Windows the release removes it.
        if os.name == "posix":
            with contextlib.suppress(OSError):
                marker.unlink()
        lock.release()


def remove_leftovers(path: Path) -> None:
    """Delete the scratch files of writers that were killed."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        leftover.unlink(missing_ok=True)
