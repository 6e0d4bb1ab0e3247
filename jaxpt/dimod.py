"""jaxpt as a dimod sampler. dimod's Ising energy is +Σ J s s + Σ h s, the opposite of ours."""

import inspect
import secrets
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import finite_array, whole_number
from jaxpt._keys import generator, seed_key
from jaxpt._types import Key
from jaxpt._warnings import ShortSearchWarning, UnreliableWarning
from jaxpt.formats import _cqm
from jaxpt.formats._entries import from_entries
from jaxpt.problems import _higher_order
from jaxpt.problems._constructors import sorted_labels, with_offset
from jaxpt.problems._problem import Problem
from jaxpt.problems._scale import coefficients
from jaxpt.runs import measured_ladder, sample
from jaxpt.schedules import geometric, inverse_linear
from jaxpt.solving import MOST_SITES, RUNGS, solve

try:
    import dimod
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("jaxpt.dimod needs dimod: pip install dimod") from error

__all__ = ["ParallelTemperingSampler", "from_bqm", "from_cqm"]

_DEFAULT_SWEEPS = 1000


def from_bqm(bqm: dimod.BinaryQuadraticModel) -> Problem:
    """Return the problem whose objective is the energy of `bqm`: a QUBO if it is binary.

    Example:
        >>> import dimod, jaxpt
        >>> bqm = dimod.BinaryQuadraticModel({"a": -1}, {("a", "b"): 4}, 0, "BINARY")
        >>> float(jaxpt.dimod.from_bqm(bqm).objective([1, 1]))
        3.0
    """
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


def from_cqm(cqm: dimod.ConstrainedQuadraticModel) -> Problem:
    """Return the QUBO with the objective and the linear constraints of `cqm`.

    A binary or spin variable keeps its label. A bounded integer v becomes the bits (v, 0), (v, 1),
    and so on, which count up from its lower bound. They weigh 1, 2, 4, ..., and the last whatever
    is left of its range. Continuous variables, and quadratic or soft constraints, are refused.

    Example:
        >>> import dimod, jaxpt
        >>> cqm, (a, b) = dimod.ConstrainedQuadraticModel(), dimod.Binaries("ab")
        >>> cqm.set_objective(a - b)
        >>> _ = cqm.add_constraint(a + b <= 1)
        >>> bool(jaxpt.dimod.from_cqm(cqm).is_feasible([1, 1]))
        False
    """
    return _cqm.to_problem(cqm, _encoding(cqm))


def _encoding(cqm: dimod.ConstrainedQuadraticModel) -> _cqm.Encoding:
    if not isinstance(cqm, dimod.ConstrainedQuadraticModel):
        raise TypeError(f"expected a dimod.ConstrainedQuadraticModel, not {type(cqm).__name__}")
    return _cqm.encode(cqm)


class ParallelTemperingSampler(dimod.Sampler, dimod.PolySampler, dimod.Initialized):
    """A stand-in for `SimulatedAnnealingSampler`. Each read is the best state of one run."""

    @property
    def parameters(self) -> dict[str, list[str]]:
        """The keywords of `sample`, as dimod lists them."""
        return {name: [] for name in list(inspect.signature(self.sample).parameters)[1:-1]}

    @property
    def properties(self) -> dict[str, Any]:
        """Empty; dimod requires it."""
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
        boltzmann: bool = False,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """Return low-energy samples: optimised ones, or with `boltzmann=True`, thermal ones.

        Args:
            bqm: The model.
            beta_range: The inverse temperatures of the ladder's two ends; 0 is infinitely hot.
                The default is measured.
            num_reads: Independent runs. The default is 1, or one for each initial state.
            num_sweeps: Sweeps of each replica. The default is 1,000, unless there is a time limit
                or the model is small enough to enumerate. With 0, the initial states come back.
            seed: The default is a random one, which `info["seed"]` reports.
            initial_states, initial_states_generator: As in dimod. Every replica of a run starts
                from that run's state.
            time_limit: Seconds, compilation included.
            boltzmann: Return each run's last state at the larger β of `beta_range`, which follows
                the Boltzmann distribution once the run is in equilibrium. If both ends are
                equal, hotter rungs are added to get it there.
            unknown: Ignored with a warning, as dimod prescribes.
        """
        self.remove_unknown_kwargs(**unknown)
        start = initial_states, initial_states_generator
        limits = num_reads, num_sweeps, time_limit
        values, info = self._read(bqm, from_bqm(bqm), beta_range, limits, seed, start, boltzmann)
        return dimod.SampleSet.from_samples_bqm(values, bqm, info=info)

    def sample_poly(  # type: ignore[override]
        self,
        polynomial: dimod.BinaryPolynomial,
        beta_range: Any = None,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        *,
        seed: int | None = None,
        initial_states: Any = None,
        initial_states_generator: Any = "random",
        time_limit: float | None = None,
        boltzmann: bool = False,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """Return samples of a polynomial of any degree. `sample_hubo` and `sample_hising` call it.

        Args:
            polynomial: The model.
            beta_range, num_reads, num_sweeps, seed, time_limit, boltzmann: As in `sample`.
            initial_states, initial_states_generator, unknown: Likewise.

        Returns:
            One sample for each read, with the polynomial's energy.

        Example:
            >>> from jaxpt.dimod import ParallelTemperingSampler
            >>> print(ParallelTemperingSampler().sample_hubo({"abc": -2, "a": 1}).first.energy)
            -1.0
        """
        self.remove_unknown_kwargs(**unknown)
        if not isinstance(polynomial, dimod.BinaryPolynomial):
            raise TypeError(f"expected a dimod.BinaryPolynomial, not {type(polynomial).__name__}")
        problem, vartype = _higher_order.polynomial(polynomial), polynomial.vartype
        empty = dimod.BinaryQuadraticModel(dict.fromkeys(problem.labels, 0), {}, 0, vartype)
        start = initial_states, initial_states_generator
        limits = num_reads, num_sweeps, time_limit
        values, info = self._read(empty, problem, beta_range, limits, seed, start, boltzmann)
        energy = problem.objective(np.where(values[0] > 0, 1, -1)).astype(float)
        return dimod.SampleSet.from_samples(values, vartype, energy, info=info)

    def sample_cqm(
        self,
        cqm: dimod.ConstrainedQuadraticModel,
        time_limit: float | None = None,
        *,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        seed: int | None = None,
        **unknown: Any,
    ) -> dimod.SampleSet:
        """Return the best samples found, each marked `is_feasible` or not. See `from_cqm`.

        Args:
            cqm: The model.
            time_limit: Seconds, compilation included. With no limit, the search ends as
                `jaxpt.solve` does: once its runs agree, or after 10 s.
            num_reads: Return the best state of each of so many runs. The default is the one best.
            num_sweeps: Sweeps of each replica.
            seed: The default is a random one, which `info["seed"]` reports.
            unknown: Ignored with a warning, as dimod prescribes.
        """
        for name in self.remove_unknown_kwargs(**unknown):
            message = f"Ignoring {name!r}, which sample_cqm does not take"
            warnings.warn(message, dimod.exceptions.SamplerUnknownArgWarning, stacklevel=2)
        encoding, seed = _encoding(cqm), _seed(seed)
        reads = None if num_reads is None else whole_number("num_reads", num_reads)
        sweeps = None if num_sweeps is None else whole_number("num_sweeps", num_sweeps)
        problem, runs = _cqm.to_problem(cqm, encoding), None if reads == 1 else reads
        result = solve(
            seed_key(seed), problem, time_limit, sweeps=sweeps, runs=runs, progress=False
        )
        states = np.atleast_2d(result["best_state" if runs is None else "run_best_state"])
        samples = dimod.SampleSet.from_samples_cqm(
            (encoding.values(states), encoding.variables), cqm
        )
        names = "sweeps", "seconds", "interrupted", "stop_reason"
        samples.info.update({name: result.attrs[name] for name in names}, seed=seed)
        return samples

    def _read(
        self,
        bqm: dimod.BinaryQuadraticModel,
        problem: Any,
        beta_range: Any,
        limits: tuple[Any, Any, Any],
        seed: int | None,
        start: tuple[Any, Any],
        boltzmann: bool,
    ) -> tuple[Any, dict[str, Any]]:
        """Return labelled samples of the `problem`, in the variables of `bqm`, and their info."""
        (num_reads, num_sweeps, time_limit), seed = limits, _seed(seed)
        key, spins = seed_key(seed), None
        runs = None if num_reads is None else whole_number("num_reads", num_reads)
        if start[0] is not None:
            spins = self._initial_spins(bqm, problem, *start, runs, seed)
        runs = runs or (1 if spins is None else len(spins))
        sweeps = None if num_sweeps is None else whole_number("num_sweeps", num_sweeps, minimum=0)
        ends = None if beta_range is None else _temperatures(beta_range, problem)
        info: dict[str, Any] = {"sweeps": 0, "seconds": 0.0, "interrupted": 0, "seed": seed}
        if sweeps == 0:
            drawn = generator(key, "spins").choice([-1, 1], (runs, problem.sites))
            states = drawn if spins is None else spins
        else:
            find = _thermal_states if boltzmann else _best_states
            states, result = find(key, problem, ends, runs, sweeps, time_limit, spins)
            ladder = result["temperature"].values
            info |= {name: result.attrs[name] for name in ("sweeps", "seconds", "interrupted")}
            info["beta_range"] = [float(1 / ladder[-1]), float(1 / ladder[0])]
        values = states if bqm.vartype is dimod.SPIN else (states + 1) // 2
        return (values, list(problem.labels)), info

    def _initial_spins(
        self, bqm: Any, problem: Problem, states: Any, filling: Any, reads: int | None, seed: int
    ) -> np.ndarray:
        given = dimod.as_samples(states)[0]
        if (wrong := given[~np.isin(given, (-1, 0, 1))]).size:
            raise ValueError(f"initial_states holds {wrong[0]}; values are ±1, or 0 and 1")
        parsed = self.parse_initial_states(bqm, states, filling, reads, seed % 2**32).initial_states
        order = [parsed.variables.index(label) for label in problem.labels]
        return np.where(parsed.record.sample[:, order] > 0, 1, -1)


def _seed(given: Any) -> int:
    return secrets.randbits(32) if given is None else whole_number("seed", given, minimum=0)


def _temperatures(beta_range: ArrayLike, problem: Problem) -> tuple[float, float]:
    """Return the cold end and the hot one."""
    betas = np.sort(finite_array("beta_range", beta_range), axis=None)
    if np.shape(beta_range) != (2,) or betas[0] < 0:
        raise ValueError(f"beta_range must be two numbers from 0 up, not {beta_range!r}")
    # At this temperature float32 sees no energy at all.
    infinite = 1e9 * max(np.abs(coefficients(problem)).sum(), 1 / (betas[1] or 1))
    hot, cold = (1 / beta if beta else infinite for beta in betas)
    return cold, hot


def _ladder(cold: float, hot: float) -> np.ndarray:
    if cold == hot:
        return np.array([cold])
    return (geometric if hot < 1e9 * cold else inverse_linear)(cold, hot, RUNGS)


def _best_states(
    key: Key,
    problem: Problem,
    ends: tuple[float, float] | None,
    runs: int,
    sweeps: int | None,
    time_limit: float | None,
    spins: np.ndarray | None,
) -> tuple[np.ndarray, xr.Dataset]:
    if ends and ends[0] == ends[1]:
        warnings.warn(
            "both ends of beta_range are equal, but each read is still the best state of its run; "
            "for samples at that temperature, pass boltzmann=True",
            UnreliableWarning,
            stacklevel=4,
        )
    is_enumerated = ends is None and problem.sites <= MOST_SITES
    with warnings.catch_warnings():
        if sweeps is not None:  # an annealer takes any number in silence
            warnings.simplefilter("ignore", ShortSearchWarning)
        elif time_limit is None and not is_enumerated:
            sweeps = _DEFAULT_SWEEPS
        result = solve(
            key,
            problem,
            time_limit,
            sweeps=sweeps,
            temperatures=None if ends is None else _ladder(*ends),
            runs=runs,
            cluster_every=None,
            initial_state=spins,
            progress=False,
        )
    return result["run_best_state"].values, result


def _thermal_states(
    key: Key,
    problem: Problem,
    ends: tuple[float, float] | None,
    runs: int,
    sweeps: int | None,
    time_limit: float | None,
    spins: np.ndarray | None,
) -> tuple[np.ndarray, xr.Dataset]:
    if ends is None:
        raise ValueError("boltzmann=True needs a temperature; pass beta_range=(beta, beta)")
    if time_limit is not None:
        raise ValueError("boltzmann=True takes no time_limit; set its length by num_sweeps")
    cold, hot = ends
    hot = max(cold, measured_ladder(key, problem)[-1]) if hot == cold else hot
    burn_in = (sweeps or _DEFAULT_SWEEPS) - 1
    ladder = _ladder(cold, hot)
    run = sample(
        key, problem, ladder, 1, runs, burn_in, record="state", initial_state=spins, progress=False
    )
    if run.attrs["interrupted"]:
        raise KeyboardInterrupt
    return run["state"].values[:, 0, 0], run.assign_attrs(sweeps=burn_in + 1)
