"""`solve` with a checkpoint: the result so far, and the states from which a search goes on.

A search is steered by the clock, so a resumed one cannot retrace it. It measures its temperatures
again, starting from each run's best state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpt._types import Key, PerRun
from jaxpt.runs import CHECKSUM, CheckpointFile, digest, require_settings
from jaxpt.solving._findings import Findings, Improvement
from jaxpt.solving._reduce import Reduction

_STATES, _CLOCK = ("resume_by_run", "resume_lowest"), "resume_clock"


class Earlier(NamedTuple):
    """What earlier calls have done. The states are those of the whole problem."""

    by_run: PerRun
    lowest: PerRun  # (instance, rank, site)
    result: xr.Dataset

    def initial_state(self, runs: int) -> PerRun:
        return self.by_run[:, np.arange(runs) % self.by_run.shape[1], None]

    def give(self, findings: Findings, reduction: Reduction) -> None:
        """Let the findings go on from these, before any sweep."""
        result, lowest = self.result, reduction.restrict(self.lowest)
        for incumbent, states in zip(findings.incumbents, lowest, strict=True):
            for state in states:
                incumbent.offer(state)
        objective = np.atleast_2d(result["trace_objective"]).T
        energy = np.array([reduction.whole.to_energy(row) for row in objective])
        levels = findings.levels.astype(float) + (energy - energy[-1]) / findings.target.unit
        sweeps = np.atleast_2d(result["trace_sweep"])[0]
        seconds = np.atleast_2d(result.get("trace_seconds", 0 * sweeps))[0]
        findings.go_on(
            result.attrs,
            result.attrs[_CLOCK],
            list(map(Improvement, sweeps, seconds, levels)),
            result["best_sweep"].values,
        )


def read_earlier(file: CheckpointFile, key: Key, reduction: Reduction) -> Earlier | None:
    whole = reduction.whole

    def take(stored: xr.Dataset) -> Earlier:
        require_settings(stored, {"key": key})
        by_run, lowest = (stored[name].values for name in _STATES)
        if digest(by_run, lowest) != stored.attrs[CHECKSUM]:
            raise ValueError("it is damaged: its checksum is wrong")
        energy = whole.to_energy(whole.objectives(lowest[:, :1])[:, 0])
        both = energy.astype(float), stored["best_energy"].astype(float)
        if not np.allclose(*both, 1e-4, whole.tolerance(None)):
            raise ValueError("it belongs to another problem, which gives its states other energies")
        return Earlier(by_run, lowest, stored.load())

    return file.read(whole.fingerprint(), take)


def write(
    file: CheckpointFile, findings: Findings, reduction: Reduction, report: Callable[[], xr.Dataset]
) -> None:
    def make() -> xr.Dataset:
        tops = [incumbent.top_states() for incumbent in findings.incumbents]
        lowest = np.array([top[np.arange(max(map(len, tops))) % len(top)] for top in tops])
        states = [reduction.expand(x) for x in (findings.simulation.best().state, lowest)]
        result = report()
        # During a search, the runs that are behind have not been looked at.
        result = result.drop_vars([name for name in result if str(name).startswith("run_")])
        for name, x in zip(_STATES, states, strict=True):
            dims = [f"{name}_axis_{axis}" for axis in range(x.ndim)]
            result[name] = dims, x, {"long_name": "internal state, for resuming"}
        return result.assign_attrs({CHECKSUM: digest(*states), _CLOCK: findings.clock})

    file.store(make)
