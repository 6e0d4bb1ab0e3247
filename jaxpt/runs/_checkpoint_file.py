"""The file behind `checkpoint=`: claiming it, when to write it, and refusing another's."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from jaxpt._checks import positive_number
from jaxpt.engine import agree, failing_together, is_writer, require_same
from jaxpt.runs._loop import Loop
from jaxpt.storage._atomic import PathLike, check_writable, claiming, remove_leftovers
from jaxpt.storage._netcdf import load, save

PREFIX = "resume_"  # of the variables and attributes that only serve to resume
CHECKSUM, _CALL = f"{PREFIX}checksum", f"{PREFIX}call"
_Taken = TypeVar("_Taken")


class CheckpointFile:
    """A path that one `call` has claimed, and when to write to it."""

    def __init__(self, call: str, path: PathLike, every: float | None, loop: Loop) -> None:
        """Claim `path` until `loop` ends."""
        self._every = None if every is None else positive_number("checkpoint_every", every)
        require_same(checkpoint_every=self._every)
        with failing_together(f"use {path}"):
            self.path = check_writable(path)
            if is_writer():
                loop.enter_context(claiming(self.path))
        self._call, self._loop = call, loop
        self._last, self._cost = -math.inf, 0.0

    def is_due(self) -> bool:
        # By default: often at first, then every five minutes, within a twentieth of the time.
        usual = max(min(max(self._loop.elapsed / 4, 1.0), 300.0), 20 * self._cost)
        return self._loop.elapsed - self._last >= (self._every or usual)

    def store(self, make: Callable[[], xr.Dataset]) -> None:
        """All hosts `make` the dataset, and the first saves it."""
        start, dataset = time.perf_counter(), make()
        if self._call != "sample":
            dataset.attrs |= {_CALL: self._call, "format_version": 4}
        with failing_together(f"write {self.path}"):
            if is_writer():
                save(dataset, self.path)
        self._cost = agree(time.perf_counter() - start)[0]
        self._last = self._loop.elapsed + self._cost

    def read(self, fingerprint: str, take: Callable[[xr.Dataset], _Taken]) -> _Taken | None:
        """If there is a checkpoint of this problem, `take` it. Any other file is refused."""
        # Every host has read the file before the first replaces it.
        with failing_together(f"resume from {self.path}"):
            exists = self.path.exists()
            taken = self._read(fingerprint, take) if exists else None
        if agree(exists)[0] != -agree(-exists)[0]:
            raise OSError(f"the hosts do not see the same {self.path}; all must share its folder")
        if is_writer():
            remove_leftovers(self.path)
        return taken

    def _read(self, fingerprint: str, take: Callable[[xr.Dataset], _Taken]) -> _Taken:
        try:
            with load(self.path) as stored:
                if CHECKSUM not in stored.attrs:
                    raise ValueError("it is not a checkpoint")
                if (call := stored.attrs.get(_CALL, "sample")) != self._call:
                    raise ValueError(f"it is a checkpoint of {call}, not of {self._call}")
                if stored.attrs["problem_fingerprint"] != fingerprint:
                    raise ValueError("it belongs to another problem")
                return take(stored)
        except (ValueError, KeyError) as error:
            reason = error if isinstance(error, ValueError) else f"it is damaged: no {error}"
            raise ValueError(
                f"cannot resume from {self.path}: {reason}. The file is unchanged; "
                "pass another path to start afresh"
            ) from None


def require_settings(stored: xr.Dataset, wanted: dict[str, Any]) -> None:
    for name, value in wanted.items():
        if not np.array_equal(stored.attrs.get(name), value):  # type: ignore[arg-type]
            raise ValueError(f"it has {name}={stored.attrs.get(name)}, and this call {value}")
