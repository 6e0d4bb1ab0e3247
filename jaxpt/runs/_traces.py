"""Recorded traces, kept in memory or, when large, spooled to disk beside the checkpoint."""

import os
import re
from pathlib import Path
from urllib.parse import quote

import numpy as np

from jaxpt._checks import require_memory
from jaxpt.engine import failing_together, is_writer
from jaxpt.storage import _netcdf


class Traces:
    """Arrays (record, chain, rung, ...) that only grow.

    A spool is a raw file that is only appended to. A checkpoint notes how many records were
    in it, so whatever a killed process added later is cut off on resuming.
    """

    def __init__(self, empty: dict[str, np.ndarray], planned: int, checkpoint: Path | None) -> None:
        """`empty` holds each trace without a record, and `planned` is their final number."""
        self._empty = names = empty
        self._parts = {name: [empty] for name, empty in self._empty.items()}
        self._checkpoint, self.count = checkpoint, 0
        size = planned * sum(map(self._record_bytes, names))
        self.spooled = checkpoint is not None and size > _netcdf.LARGE_BYTES
        if not self.spooled:
            advice = "raise thin, or pass checkpoint=PATH to stream them to disk"
            require_memory(2 * size, f"{planned:,} records of {', '.join(names)}", advice)

    def append(self, traces: dict[str, np.ndarray]) -> None:
        for name, records in traces.items():
            if not self.spooled:
                self._parts[name].append(records)
                continue
            with failing_together(f"write {self._spool(name)}"):
                if is_writer():
                    self._write(name, records)
        self.count += max(map(len, traces.values()), default=0)

    def arrays(self) -> dict[str, np.ndarray]:
        if not self.spooled or self.count == 0:
            self._parts = {name: [np.concatenate(parts)] for name, parts in self._parts.items()}
            return {name: parts[0] for name, parts in self._parts.items()}
        return {
            name: np.memmap(
                self._spool(name), empty.dtype, "r", shape=(self.count, *empty.shape[1:])
            )
            for name, empty in self._empty.items()
        }

    def sync(self) -> None:
        for name in self._empty if self.spooled and self.count else ():
            with self._spool(name).open("rb+") as file:
                os.fsync(file.fileno())

    def reopen(self, count: int) -> None:
        """Go on from spools that held `count` records at the last checkpoint."""
        for name in self._empty if count else ():
            spool = self._spool(name)
            if not spool.exists() or spool.stat().st_size < count * self._record_bytes(name):
                raise ValueError(f"its trace file {spool} is missing or cut short")
        self.spooled, self.count = True, count

    def remove_spools(self) -> None:
        for name in self._empty:
            self._spool(name).unlink(missing_ok=True)

    def _write(self, name: str, records: np.ndarray) -> None:
        try:
            with self._spool(name).open("ab") as file:
                file.truncate(self.count * self._record_bytes(name))
                file.write(np.ravel(records).view(np.uint8).data)
        except OSError as error:
            raise OSError(
                f"could not write {self._spool(name)}: {error.strerror}; "
                "the last checkpoint is unchanged"
            ) from error

    def _spool(self, name: str) -> Path:
        plain = re.sub(r"[\0-\x1f/\\]", lambda found: quote(found[0], safe=""), name)
        return Path(f"{self._checkpoint}.{plain}.trace")

    def _record_bytes(self, name: str) -> int:
        empty = self._empty[name]
        return empty.itemsize * int(np.prod(empty.shape[1:]))
