"""Checkpoints: a run's dataset, plus `resume_*` variables that hold its exact state.

The state is stored by chain, as plain states, so it resumes under any kernel and devices.
"""

import hashlib
import json
import math
from typing import Any, Protocol

import jax
import numpy as np
import xarray as xr

from jaxpt._types import Tree
from jaxpt.engine import is_writer, require_same
from jaxpt.runs._checkpoint_file import CHECKSUM, PREFIX, CheckpointFile, require_settings
from jaxpt.runs._dataset import (
    digest,
    identity,
    labelled,
    run_variables,
    start_and_goal,
)
from jaxpt.runs._loop import Loop
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._traces import Traces
from jaxpt.storage._netcdf import load
from jaxpt.targets._user_code import require_same_code, signatures
from jaxpt.tempering._measures import LOST

# A file without one of these did not use it. Version 1 never has a measure.
_OPTIONAL_SETTINGS = ("cluster_every", "target", "initial_state_fingerprint", "measure")
# The same values may be spread over runs or over rungs. The first release did not store this.
_START_SHAPE = f"{PREFIX}initial_state_shape"
# What tells the user's functions from others. Releases up to 0.2.0 did not store this.
_CODE = f"{PREFIX}code"
_STEERING = f"{PREFIX}steering_"
_SLAB_BYTES = 2**25


class Steering(Protocol):
    """What changes a simulation's ladder as it goes, with a state of its own."""

    def saved(self) -> dict[str, np.ndarray]: ...

    def restore(self, saved: dict[str, np.ndarray]) -> None: ...


def _named(tree: Any) -> dict[str, Any]:
    """Name the leaves after their fields. Renaming a field therefore changes the format."""
    return {
        PREFIX + jax.tree_util.keystr(path[1:], simple=True, separator="_"): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _is_new_in_version_4(name: str, array: np.ndarray) -> bool:
    """Where an earlier file lacks such an array, it is zero."""
    if name.startswith((f"{PREFIX}sums_clusters_", f"{PREFIX}statistics_clusters_")):
        return True
    if name.startswith((f"{PREFIX}sums_", f"{PREFIX}measured_")):
        return name.endswith(LOST) or array.dtype == np.float64
    return name.startswith(f"{PREFIX}target_")


class Checkpoint:
    """The exact state of one simulation, of its traces, and of whatever `steers` it."""

    def __init__(
        self,
        file: CheckpointFile,
        simulation: Simulation,
        loop: Loop,
        traces: Traces | None = None,
        steers: Steering | None = None,
    ) -> None:
        self._file, self._simulation, self._loop, self._steers = file, simulation, loop, steers
        self._traces = traces or Traces(simulation.empty_traces(), 0, None)
        self._first_ladder = simulation.ladder
        self._trace_digest: dict[str, Any] = {}

    def note(self, traces: dict[str, np.ndarray]) -> None:
        """Add records to the running checksums of the traces."""
        for name, records in traces.items():
            self._trace_digest.setdefault(name, hashlib.sha256()).update(records.tobytes())

    def write_if_due(self, attrs: dict[str, Any]) -> None:
        if self._file.is_due():
            self.write(attrs, final=False)

    def write(self, attrs: dict[str, Any], final: bool = True) -> None:
        """Save the state. Spooled traces move into the file only in the `final` one."""
        embedded = final or not self._traces.spooled
        self._file.store(lambda: self._dataset(attrs, embedded))
        if embedded and is_writer():  # only now are the spools no longer mapped, as Windows demands
            self._traces.remove_spools()

    def resume(self, attrs: dict[str, Any], until: float = math.inf, given: Tree = None) -> None:
        """Load the checkpoint, if there is one. `given` is the user's `initial_state`."""

        def take(stored: xr.Dataset) -> None:
            # That release took the fingerprint of a labelled state before putting it in order.
            is_first_release = stored.attrs.get("jaxpt_version") == "0.1.0"
            self._compare(stored, attrs | start_and_goal(None, given if is_first_release else None))
            self._restore(stored, until)

        self._file.read(self._simulation.target.fingerprint(), take)
        require_same(checkpointed_sweeps=self._simulation.position)
        self._loop.bar.update(self._simulation.position)

    def result(self) -> xr.Dataset:
        """Return the saved run, with large traces left on disk."""
        stored = load(self._file.path)
        dataset = stored.drop_vars([n for n in stored if str(n).startswith(PREFIX)])
        dataset.set_close(stored.close)
        dataset.attrs = {n: x for n, x in dataset.attrs.items() if not n.startswith(PREFIX)}
        # Only the state that was dropped can have needed a later version.
        dataset.attrs["format_version"] = min(dataset.attrs["format_version"], 2)
        return dataset

    def _dataset(self, attrs: dict[str, Any], embedded: bool) -> xr.Dataset:
        simulation, traces = self._simulation, self._traces
        saved = simulation.save()
        state = _named(saved)
        if self._steers:
            own = self._steers.saved() | {"first_ladder": self._first_ladder}
            state |= {_STEERING + name: own[name] for name in sorted(own)}
        if trials := simulation.trials(saved[0].walkers.storage):
            attrs = attrs | {_CODE: json.dumps(signatures(trials))}
        variables = run_variables(simulation, traces.arrays() if embedded and is_writer() else {})
        dataset = labelled(simulation, variables, attrs | self._loop.attrs())
        for name, array in state.items():
            dims = [f"{PREFIX}{size}_on_axis_{axis}" for axis, size in enumerate(array.shape)]
            dataset[name] = dims, array, {"long_name": "internal state, for resuming"}
            if _is_new_in_version_4(name, array):
                dataset.attrs["format_version"] = 4
        counters = [simulation.position, simulation.segment_start, traces.count, embedded]
        dataset.attrs[f"{PREFIX}counters"] = np.array(counters, np.int64)
        dataset.attrs[CHECKSUM] = self._checksum(dataset, list(state))
        if simulation.initial_state is not None:
            dataset.attrs[_START_SHAPE] = np.array(simulation.initial_state.shape)
        if is_writer():
            traces.sync()
        return dataset

    def _checksum(self, dataset: xr.Dataset, names: list[str]) -> str:
        running = [
            np.frombuffer(self._trace_digest[n].digest(), "u1") for n in sorted(self._trace_digest)
        ]
        return digest(
            dataset.attrs[f"{PREFIX}counters"], *(dataset[n].values for n in names), *running
        )

    def _compare(self, stored: xr.Dataset, attrs: dict[str, Any]) -> None:
        simulation = self._simulation
        if "cluster_every" in stored.attrs:  # releases up to 0.2.0 had one kind of move
            stored.attrs.setdefault("cluster", "houdayer")
        require_settings(stored, dict.fromkeys(_OPTIONAL_SETTINGS) | identity(simulation) | attrs)
        first_ladder = stored[f"{_STEERING}first_ladder" if self._steers else "temperature"]
        if not np.array_equal(first_ladder, simulation.ladder):
            raise ValueError("it has other temperatures")
        if (start := simulation.initial_state) is not None:
            # A model's state was stored without the axis of its one instance.
            shape = np.ravel(stored.attrs.get(_START_SHAPE, start.shape)).tolist()
            if list(start.shape) not in (shape, [1, *shape]):
                raise ValueError("its initial_state has other axes")

    def _restore(self, stored: xr.Dataset, until: float) -> None:
        simulation, traces = self._simulation, self._traces
        position, segment_start, count, embedded = stored.attrs[f"{PREFIX}counters"].tolist()
        fresh = simulation.save()
        layout = _named(fresh)
        names = [n for n, x in layout.items() if n in stored or not _is_new_in_version_4(n, x)]
        steering = sorted(str(name) for name in stored if str(name).startswith(_STEERING))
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
        if self._checksum(stored, names + steering) != stored.attrs[CHECKSUM]:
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
        if self._steers:
            simulation.set_ladder(stored["temperature"].values)
            self._steers.restore({n.removeprefix(_STEERING): stored[n].values for n in steering})
        simulation.restore(state, ledger, position, segment_start)
        trials = simulation.trials(state.walkers.storage)
        require_same_code(trials, json.loads(stored.attrs.get(_CODE, "{}")))
        simulation.seconds = stored.attrs["seconds"]


def _by_record(trace: xr.DataArray) -> xr.DataArray:
    return trace.transpose("sweep", ...)
