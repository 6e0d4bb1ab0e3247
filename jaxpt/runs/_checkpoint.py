"""Checkpoints: a run's dataset, plus `resume_*` variables that hold its exact state.

The state is stored by chain, as plain states, so it resumes under any kernel and devices.
"""

import hashlib
import json
import math
import time
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpt._checks import positive_number
from jaxpt._types import Tree, Variables
from jaxpt.engine import agree, failing_together, is_writer, require_same
from jaxpt.runs._dataset import (
    digest,
    identity,
    labelled,
    run_variables,
    start_and_goal,
    trace_variables,
)
from jaxpt.runs._loop import Loop
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._traces import Traces
from jaxpt.storage._atomic import PathLike, check_writable, claiming, remove_leftovers
from jaxpt.storage._netcdf import load, save
from jaxpt.targets._user_code import require_same_code, signatures
from jaxpt.tempering._measures import LOST

_PREFIX = "resume_"
# A file without one of these did not use it. Version 1 never has a measure.
_OPTIONAL_SETTINGS = ("cluster_every", "target", "initial_state_fingerprint", "measure")
# The same values may be spread over runs or over rungs. The first release did not store this.
_START_SHAPE = f"{_PREFIX}initial_state_shape"
# What tells the user's functions from others. Releases up to 0.2.0 did not store this.
_CODE = f"{_PREFIX}code"
_SLAB_BYTES = 2**25


def _named(tree: Any) -> dict[str, Any]:
    """Name the leaves after their fields. Renaming a field therefore changes the format."""
    return {
        _PREFIX + jax.tree_util.keystr(path[1:], simple=True, separator="_"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _is_new_in_version_4(name: str, array: np.ndarray) -> bool:
    """Where an earlier file lacks such an array, it is zero."""
    if name.startswith((f"{_PREFIX}sums_", f"{_PREFIX}measured_")):
        return name.endswith(LOST) or array.dtype == np.float64
    return name.startswith(f"{_PREFIX}target_")


class Checkpoint:
    def __init__(
        self, path: PathLike, every: float | None, loop: Loop, initial_state: Tree
    ) -> None:
        """Claim `path` until `loop` ends."""
        self._every = None if every is None else positive_number("checkpoint_every", every)
        require_same(checkpoint_every=self._every)
        with failing_together(f"use {path}"):
            self.path = check_writable(path)
            if is_writer():
                loop.enter_context(claiming(self.path))
        self._loop, self._given_start = loop, initial_state
        self._last, self._cost = -math.inf, 0.0
        self._trace_digest: dict[str, Any] = {}

    def note(self, traces: dict[str, np.ndarray]) -> None:
        """Add records to the running checksums of the traces."""
        for name, records in traces.items():
            self._trace_digest.setdefault(name, hashlib.sha256()).update(records.tobytes())

    def is_due(self) -> bool:
        # By default: often at first, then every five minutes, within a twentieth of the time.
        usual = max(min(max(self._loop.elapsed / 4, 1.0), 300.0), 20 * self._cost)
        return self._loop.elapsed - self._last >= (self._every or usual)

    def write(
        self, simulation: Simulation, traces: Traces, attrs: dict[str, Any], final: bool
    ) -> None:
        """Save the state. Spooled traces move into the file only in the `final` one."""
        start = time.perf_counter()
        saved = simulation.save()
        state = _named(saved)
        if trials := simulation.trials(saved[0].walkers.storage):
            attrs = attrs | {_CODE: json.dumps(signatures(trials))}
        embedded = final or not traces.spooled
        variables = run_variables(simulation, {})
        with failing_together(f"write {self.path}"):
            if is_writer():
                self._save(simulation, variables, state, traces, attrs, embedded)
                # Only now are the spools no longer mapped, as Windows demands.
                if embedded:
                    traces.remove_spools()
        self._cost = agree(time.perf_counter() - start)[0]
        self._last = self._loop.elapsed + self._cost

    def resume(
        self, simulation: Simulation, traces: Traces, attrs: dict[str, Any], until: int
    ) -> None:
        """Load the checkpoint into `simulation` and `traces`, if there is one."""
        # Every host has read the file before the first replaces it.
        with failing_together(f"resume from {self.path}"):
            if self.path.exists():
                self._read(simulation, traces, attrs, until)
        if agree(simulation.position)[0] != -agree(-simulation.position)[0]:
            raise OSError(f"the hosts do not see the same {self.path}; all must share its folder")
        if is_writer():
            remove_leftovers(self.path)

    def result(self) -> xr.Dataset:
        """Return the saved run, with large traces left on disk."""
        stored = load(self.path)
        dataset = stored.drop_vars([n for n in stored if str(n).startswith(_PREFIX)])
        dataset.set_close(stored.close)
        dataset.attrs = {n: x for n, x in dataset.attrs.items() if not n.startswith(_PREFIX)}
        # Only the state that was dropped can have needed a later version.
        dataset.attrs["format_version"] = min(dataset.attrs["format_version"], 2)
        return dataset

    def _save(
        self,
        simulation: Simulation,
        variables: Variables,
        state: dict[str, np.ndarray],
        traces: Traces,
        attrs: dict[str, Any],
        embedded: bool,
    ) -> None:
        variables = variables | trace_variables(simulation, traces.arrays() if embedded else {})
        dataset = labelled(simulation, variables, attrs | self._loop.attrs())
        for name, array in state.items():
            dims = [f"{_PREFIX}{size}_on_axis_{axis}" for axis, size in enumerate(array.shape)]
            dataset[name] = dims, array, {"long_name": "internal state, for resuming"}
            if _is_new_in_version_4(name, array):
                dataset.attrs["format_version"] = 4
        counters = [simulation.position, simulation.segment_start, traces.count, embedded]
        dataset.attrs[f"{_PREFIX}counters"] = np.array(counters, np.int64)
        dataset.attrs[f"{_PREFIX}checksum"] = self._checksum(dataset, list(state))
        if simulation.initial_state is not None:
            dataset.attrs[_START_SHAPE] = np.array(simulation.initial_state.shape)
        traces.sync()
        save(dataset, self.path)

    def _read(
        self, simulation: Simulation, traces: Traces, attrs: dict[str, Any], until: int
    ) -> None:
        try:
            with load(self.path) as stored:
                if stored.attrs.get("jaxpt_version") == "0.1.0":
                    # It took the fingerprint of a labelled state before putting it in order.
                    attrs = attrs | start_and_goal(None, self._given_start)
                self._compare(stored, simulation, attrs)
                self._restore(stored, simulation, traces, until)
        except (ValueError, KeyError) as error:
            reason = error if isinstance(error, ValueError) else f"it is damaged: no {error}"
            raise ValueError(
                f"cannot resume from {self.path}: {reason}. The file is unchanged; "
                "pass another path to start afresh"
            ) from None

    def _checksum(self, dataset: xr.Dataset, names: list[str]) -> str:
        running = [
            np.frombuffer(self._trace_digest[n].digest(), "u1") for n in sorted(self._trace_digest)
        ]
        return digest(
            dataset.attrs[f"{_PREFIX}counters"], *(dataset[n].values for n in names), *running
        )

    @staticmethod
    def _compare(stored: xr.Dataset, simulation: Simulation, attrs: dict[str, Any]) -> None:
        if f"{_PREFIX}counters" not in stored.attrs:
            raise ValueError("it is not a checkpoint")
        wanted = dict.fromkeys(_OPTIONAL_SETTINGS) | identity(simulation) | attrs
        if stored.attrs["problem_fingerprint"] != simulation.target.fingerprint():
            raise ValueError("it belongs to another problem")
        for name, value in wanted.items():
            if not np.array_equal(stored.attrs.get(name), value):  # type: ignore[arg-type]
                raise ValueError(f"it has {name}={stored.attrs.get(name)}, and this call {value}")
        if not np.array_equal(stored["temperature"], simulation.ladder):
            raise ValueError("it has other temperatures")
        if (start := simulation.initial_state) is not None:
            # A model's state was stored without the axis of its one instance.
            shape = np.ravel(stored.attrs.get(_START_SHAPE, start.shape)).tolist()
            if list(start.shape) not in (shape, [1, *shape]):
                raise ValueError("its initial_state has other axes")

    def _restore(
        self, stored: xr.Dataset, simulation: Simulation, traces: Traces, until: int
    ) -> None:
        position, segment_start, count, embedded = stored.attrs[f"{_PREFIX}counters"].tolist()
        fresh = simulation.save()
        layout = _named(fresh)
        names = [n for n, x in layout.items() if n in stored or not _is_new_in_version_4(n, x)]
        source: dict[str, Any]
        empty = simulation.empty_traces()
        if embedded:
            source = {name: _by_record(stored[name]) for name in empty}
        else:
            traces.reopen(count)
            source = dict(traces.arrays())
        step = max(1, _SLAB_BYTES * count // max(sum(x.nbytes for x in source.values()), 1))
        for start in range(0, count, step):
            slab = {name: np.asarray(x[start : start + step]) for name, x in source.items()}
            self.note(slab)
            if embedded:
                traces.append({n: x.reshape(len(x), *empty[n].shape[1:]) for n, x in slab.items()})
        if self._checksum(stored, names) != stored.attrs[f"{_PREFIX}checksum"]:
            raise ValueError("it is damaged: its checksum is wrong")
        if position > until:
            raise ValueError(
                f"it already holds {stored.attrs['sweeps']} sweeps, more than asked for"
            )
        arrays = [
            stored[name].values.astype(like.dtype, copy=False)
            if name in names and like.size
            else np.zeros_like(like)
            for name, like in layout.items()
        ]
        state, ledger = jax.tree.unflatten(jax.tree.structure(fresh), arrays)
        simulation.restore(state, ledger, position, segment_start)
        trials = simulation.trials(state.walkers.storage)
        require_same_code(trials, json.loads(stored.attrs.get(_CODE, "{}")))
        simulation.seconds = stored.attrs["seconds"]


def _by_record(trace: xr.DataArray) -> xr.DataArray:
    return trace.transpose("sweep", ...)
