"""A bounded folder of files that only this user can have written.

Trouble with the disk is never an error here: it only costs the time to compile.
"""

import contextlib
import hashlib
import os
import re
import stat
import tempfile
import warnings
from pathlib import Path

import jax

from jaxpt._warnings import SpeedWarning

_MOST_BYTES = 2**28
_OFF = ("off", "0", "false", "no")
# Entries, and the scratch files of writers that were killed. Nothing else is ever deleted.
_OWN_NAME = re.compile(r"[0-9a-f]{64}(\.\w+\.partial)?")
_CHECKSUM_BYTES = 32


class Store:
    """Bytes under names of 64 hexadecimal digits. Any number of processes may share one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @property
    def is_writable(self) -> bool:
        return os.access(self._folder, os.W_OK)

    def read(self, name: str) -> bytes | None:
        """Return exactly what was written under this name, or None."""
        path = self._folder / name
        try:
            with open(path, "rb", opener=_open_plainly) as file:
                # Asked of the open file, so that it cannot be exchanged after the check.
                status = os.fstat(file.fileno())
                is_plain = stat.S_ISREG(status.st_mode) and status.st_size <= _MOST_BYTES
                if not (is_plain and _is_private(path, status)):
                    return None
                checksum, content = file.read(_CHECKSUM_BYTES), file.read()
        except OSError:
            return None
        if checksum != _checksum(name, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def write(self, name: str, content: bytes) -> None:
        """Nothing is synced, since the checksum shows what a crash has torn."""
        with contextlib.suppress(OSError):
            handle, scratch = tempfile.mkstemp(".partial", f"{name}.", self._folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(scratch, self._folder / name)
            finally:
                Path(scratch).unlink(missing_ok=True)
            self._drop_least_used()

    def _drop_least_used(self) -> None:
        files = []
        for entry in os.scandir(self._folder):
            with contextlib.suppress(FileNotFoundError):  # another process was quicker
                if _OWN_NAME.fullmatch(entry.name) and entry.is_file():
                    files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > _MOST_BYTES:
                Path(path).unlink(missing_ok=True)


def open_store() -> Store | None:
    """Return the store of compiled code, unless it is turned off or cannot be trusted."""
    try:
        if (parent := _chosen_folder()) is None:
            return None
        # A folder of its own, since the parent may be shared or hold other things.
        folder = parent / "compiled"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return Store(folder)
    except (OSError, RuntimeError):  # the second says that there is no home
        return None
    warnings.warn(
        f"compiled code is not kept, since other users may be able to write to {folder}; delete "
        "that folder, or set JAXPT_CACHE to one of your own or to 'off'",
        SpeedWarning,
        stacklevel=1,
    )
    return None


def _chosen_folder() -> Path | None:
    if chosen := os.environ.get("JAXPT_CACHE"):
        return None if chosen.lower() in _OFF else Path(chosen).expanduser()
    # Whoever has turned off or moved JAX's own cache wants the same of this one.
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    beside = jax.config.values["jax_compilation_cache_dir"]
    if beside and "://" not in str(beside):
        return Path(beside).expanduser() / "jaxpt"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpt"


def _is_private(path: Path, status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such bits, but keeps a home to its user
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _open_plainly(path: str, flags: int) -> int:
    """Follow no link, and wait for no pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
