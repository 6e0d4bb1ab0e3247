"""The parts of a study: one call of `sample` or `tune` each, saved as it ends.

A part's file is named by a hash of all that its numbers depend on, so a changed configuration
reuses exactly the parts that it leaves alone.
"""

import hashlib
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpt._keys import derive
from jaxpt._version import __version__
from jaxpt.engine import agree, failing_together, is_writer, require_same
from jaxpt.problems._problem import Problem, batch_size, fingerprint
from jaxpt.runs import sample, tune
from jaxpt.schedules import feedback
from jaxpt.schedules._static import STATIC, geometric
from jaxpt.storage._netcdf import load, save
from jaxpt.studies._config import Group


class Part(NamedTuple):
    function: Callable[..., xr.Dataset]
    key: np.ndarray
    problem: Problem
    start: np.ndarray  # a static ladder
    keywords: dict[str, Any]
    tuning: "Part | None" = None  # whose ladder replaces `start`

    @property
    def name(self) -> str:
        inputs = self.key, fingerprint(self.problem), self.start.astype(np.float32)
        before = self.tuning and self.tuning.name
        return f"{self.function.__name__}-{_hash(*inputs, self.keywords, before, __version__)}"

    @property
    def flips(self) -> float:
        """Runs that reach their target do fewer, and a tuning that lengthens itself does more."""
        counts = [self.keywords.get(name, 1) for name in ("iterations", "sweeps", "runs")]
        counts = [feedback.SWEEPS if count == "auto" else count for count in counts]
        sites = batch_size(self.problem) * self.problem.sites
        return float(np.prod([*counts, len(self.start), sites], dtype=float))


def _hash(*inputs: Any) -> str:
    text = json.dumps(inputs, sort_keys=True, default=lambda array: array.tolist())
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def reference_part(group: Group, number: int, batch: Problem) -> Part | None:
    if batch.planted_state is not None or group.references is not None:
        return None
    ladder = geometric(*group.ends, group.rungs[0])
    keywords = {"sweeps": group.reference_sweeps, **group.moves}
    return Part(sample, derive(group.key, "reference", number), batch, ladder, keywords)


def run_part(group: Group, number: int, batch: Problem, rungs: int, method: str) -> Part:
    key = derive(group.key, method, rungs, number)
    start = STATIC.get(method, geometric)(*group.ends, rungs)
    tuning = None
    if method not in STATIC:
        tuning = Part(tune, key, batch, start, {"method": method, **group.tuning[method]})
    # The bootstrap takes instances to be independent, so they share no random numbers.
    keywords = {"sweeps": group.sweeps, "runs": group.runs, "share_bits": False, **group.moves}
    return Part(sample, key, batch, start, keywords, tuning)


class Store:
    """A folder of finished parts. Without a folder they last as long as this object."""

    def __init__(self, folder: Path | None) -> None:
        self._scratch = None if folder else tempfile.TemporaryDirectory()
        self._folder = Path(self._scratch.name) if self._scratch else Path(str(folder))
        self._is_shared = folder is not None

    def has(self, part: Part) -> bool:
        return not agree(not any(self._folder.glob(f"{part.name}-*.nc")))[0]

    def get(self, part: Part, target: np.ndarray | None = None) -> xr.Dataset:
        """Return the part's result, from its file if it has one."""
        path = self._folder / f"{part.name}-{_hash(target)}.nc"
        require_same(study=path.name)
        if not agree(not path.exists())[0]:
            return load(path)
        self._folder.mkdir(exist_ok=True)
        checkpoint = path.with_suffix(".checkpoint")
        extra: dict[str, Any] = {"checkpoint": checkpoint if self._is_shared else None}
        if part.function is sample:
            extra["target"] = target
        ladder = part.start if part.tuning is None else self.get(part.tuning)
        result = part.function(
            part.key, part.problem, ladder, progress=False, **part.keywords, **extra
        )
        if result.attrs["interrupted"]:
            raise KeyboardInterrupt
        with failing_together(f"write {path}"):  # the file is there before any host looks for it
            if is_writer() or not self._is_shared:
                save(result, path)
                checkpoint.unlink(missing_ok=True)
        return result
