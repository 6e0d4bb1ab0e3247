"""jaxpt as a dimod sampler. dimod's Ising energy is +Σ J s s + Σ h s, the opposite of ours."""

import inspect
import secrets
from typing import Any

import numpy as np

from jaxpt._checks import finite_array, positive_number, whole_number
from jaxpt._keys import seed_key
from jaxpt.io._lists import from_entries
from jaxpt.problems._constructors import sorted_labels, with_offset
from jaxpt.problems._problem import Problem
from jaxpt.schedules import geometric
from jaxpt.solving import choose_rungs, solve

try:
    import dimod
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxpt.dimod needs dimod: pip install dimod") from error

__all__ = ["ParallelTemperingSampler", "from_bqm"]

_DEFAULT_SWEEPS = 1000


def from_bqm(bqm: dimod.BinaryQuadraticModel) -> Problem:
    """Return the problem whose objective is the model's energy: a QUBO if it is binary."""
    if not isinstance(bqm, dimod.BinaryQuadraticModel):
        raise TypeError(f"expected a dimod.BinaryQuadraticModel, not {type(bqm).__name__}")
    labels = sorted_labels(bqm.variables)
    linear, (rows, columns, quadratic), offset = bqm.to_numpy_vectors(labels)[:3]
    sites = np.arange(len(labels))
    ends = np.stack([np.append(sites, rows), np.append(sites, columns)], 1).astype(np.int64)
    values = np.append(linear, quadratic).astype(float)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        finite_array(
            f"the bias of {tuple(dict.fromkeys(labels[i] for i in ends[index]))}", values[index]
        )
    if bqm.vartype is dimod.BINARY:
        return with_offset(from_entries("qubo", labels, ends, values), offset)
    return with_offset(from_entries("ising", labels, ends, -values), offset)


class ParallelTemperingSampler(dimod.Sampler, dimod.Initialized):
    """A stand-in for `SimulatedAnnealingSampler`. Each read is the best state of one run."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in list(inspect.signature(self.sample).parameters)[1:-1]}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(  # type: ignore[override]
        self,
        bqm: dimod.BinaryQuadraticModel,
        beta_range: Any = None,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        *,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: Any = "random",
        time_limit: float | None = None,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """Return low-energy samples. They are optimised, not drawn from a distribution.

        Args:
            bqm: The model.
            beta_range: The inverse temperatures of the ladder's two ends. The default follows
                from the model.
            num_reads: Independent runs. The default is 1, or one for each initial state.
            num_sweeps: Sweeps of each replica. The default is 1,000, unless there is a time limit.
            seed: The default is a random one, which `info["seed"]` reports.
            initial_states, initial_states_generator: As in dimod. Every replica of a run starts
                from that run's state.
            time_limit: Seconds, compilation included.
            unknown: Ignored with a warning, as dimod prescribes.
        """
        self.remove_unknown_kwargs(**unknown)
        problem = from_bqm(bqm)
        seed = secrets.randbits(32) if seed is None else seed
        key, spins = seed_key(seed), None
        runs = None if num_reads is None else whole_number("num_reads", num_reads)
        if initial_states is not None:
            spins = self._initial_spins(
                bqm, problem, initial_states, initial_states_generator, runs, seed
            )
        if num_sweeps is not None or time_limit is None:
            num_sweeps = whole_number(
                "num_sweeps", _DEFAULT_SWEEPS if num_sweeps is None else num_sweeps
            )
        result = solve(
            key,
            problem,
            time_limit,
            sweeps=num_sweeps,
            temperatures=None if beta_range is None else _ladder(beta_range, choose_rungs(problem)),
            runs=runs or (1 if spins is None else len(spins)),
            cluster_every=None,
            initial_state=spins,
            progress=False,
        )
        states, ladder = result["run_best_state"].values, result["temperature"].values
        info = {name: result.attrs[name] for name in ("sweeps", "seconds", "interrupted")}
        return dimod.SampleSet.from_samples_bqm(
            (states if bqm.vartype is dimod.SPIN else (states + 1) // 2, list(problem.labels)),
            bqm,
            info=info | {"seed": seed, "beta_range": [float(1 / ladder[-1]), float(1 / ladder[0])]},
        )

    def _initial_spins(
        self, bqm: Any, problem: Problem, states: Any, generator: Any, reads: int | None, seed: int
    ) -> np.ndarray:
        given = dimod.as_samples(states)[0]
        if (wrong := given[~np.isin(given, (-1, 0, 1))]).size:
            raise ValueError(f"initial_states holds {wrong[0]}; values are ±1, or 0 and 1")
        parsed = self.parse_initial_states(
            bqm, states, generator, reads, seed % 2**32
        ).initial_states
        order = [parsed.variables.index(label) for label in problem.labels]
        return np.where(parsed.record.sample[:, order] > 0, 1, -1)


def _ladder(beta_range: Any, rungs: int) -> np.ndarray:
    if np.shape(beta_range) != (2,):
        raise ValueError(f"beta_range must be two numbers, not {beta_range!r}")
    hot, cold = sorted(positive_number("each end of beta_range", beta) for beta in beta_range)
    return geometric(1 / cold, 1 / hot, rungs if hot < cold else 1)
