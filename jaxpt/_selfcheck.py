"""`jaxpt check`: each kernel against exact results, on the device at hand."""

import functools
import itertools
import platform
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from scipy import linalg, special, stats

from jaxpt._keys import seed_key
from jaxpt._options import Options
from jaxpt._version import __version__
from jaxpt.engine import Devices
from jaxpt.problems._constructors import ising, qubo, stack
from jaxpt.problems._problem import Problem
from jaxpt.runs import KernelType, Loop, Simulation, make_job
from jaxpt.targets import searchable

_CHAINS, _RUNGS, _BURN_IN, _SWEEPS = 32, 8, 200, 1500
_SYSTEMS_A_KERNEL = 2
_FALSE_ALARM = 1e-6  # for each system
# Runs that differ by more have not mixed, and must not pass on a wide error bar. It is a share
# of the energy's thermal spread.
_LARGEST_ERROR = 0.05
_CLUSTER_EVERY = 4


class System(NamedTuple):
    """A problem made of independent parts, each with known levels."""

    name: str
    problem: Problem
    ladder: np.ndarray
    levels: np.ndarray  # (part, level)
    log_counts: np.ndarray | float = 0.0  # (level,)

    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy's mean and standard deviation on each rung."""
        p = special.softmax(self.log_counts - self.levels / self.ladder[:, None, None], axis=2)
        mean = (p * self.levels).sum(2)
        variance = (p * (self.levels - mean[..., None]) ** 2).sum(2)
        return mean.sum(1), np.sqrt(variance.sum(1))


Trials = Iterator[tuple[System, Simulation]]


def _enumerated(name: str, couplings: np.ndarray, fields: np.ndarray) -> System:
    """Join parts (part, site, site), shuffled so that each spans a kernel's blocks."""
    couplings = np.triu(couplings, 1) + np.triu(couplings, 1).swapaxes(1, 2)
    spins = np.array(list(itertools.product([-1.0, 1.0], repeat=fields.shape[1])))
    levels = -((spins @ couplings) * spins).sum(2) / 2 - fields @ spins.T
    order = np.random.default_rng(0).permutation(fields.size)
    problem = ising(linalg.block_diag(*couplings)[order][:, order], fields.ravel()[order])
    return System(name, problem, np.geomspace(1.5, 4, _RUNGS), levels)


def _curie_weiss(signs: np.ndarray) -> System:
    """A ferromagnet on a complete graph, hidden by reversing some spins."""
    n, up = len(signs), np.arange(len(signs) + 1)
    problem = ising(np.outer(signs, signs) - np.eye(n))
    levels, ladder = (n - (2.0 * up - n) ** 2) / 2, n * np.geomspace(0.7, 1.6, _RUNGS)
    return System(
        f"complete ±J, {n}", problem, ladder, levels[None], stats.binom.logpmf(up, n, 0.5)
    )


@functools.cache
def _systems() -> list[System]:
    rng = np.random.default_rng(0)
    ring = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)
    torus = np.kron(ring, np.eye(3)) + np.kron(np.eye(3), ring)
    tori = _enumerated("sparse ±J, 288", rng.choice([-1, 1], (32, 9, 9)) * torus, np.zeros((32, 9)))
    return [
        _enumerated("Gaussian, 96", rng.normal(0, 0.6, (12, 8, 8)), rng.normal(0, 0.5, (12, 8))),
        tori,
        _curie_weiss(rng.choice([-1, 1], 256)),
        tori._replace(name=f"{tori.name}, one run each", problem=stack([tori.problem] * _CHAINS)),
    ]


def _constrained(name: str, rows: np.ndarray, lower: Any, upper: Any, x: np.ndarray) -> System:
    """A random QUBO. `x` (state, site) holds every feasible state, and may hold others."""
    x = x[((lower <= x @ rows.T) & (x @ rows.T <= upper)).all(1)]
    q = np.random.default_rng(0).normal(0, 0.5, (x.shape[1], x.shape[1]))
    problem, levels = qubo(q, constraints=(rows, lower, upper)), ((x @ q) * x).sum(1)
    return System(name, problem, np.geomspace(0.8, 4, _RUNGS), levels[None])


def _constrained_systems() -> list[System]:
    lines = np.vstack([np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))])
    permutations = np.eye(6)[list(itertools.permutations(range(6)))].reshape(-1, 36)
    mixed = linalg.block_diag(np.ones(4), np.ones(5), np.arange(1, 6))
    states = np.array(list(itertools.product([0, 1], repeat=14)))
    return [
        _constrained("permutations, 36", lines, 1, 1, permutations),
        _constrained("one-hot, count, capacity, 14", mixed, [1, 2, -np.inf], [1, 2, 8], states),
    ]


def _trials(kernel: KernelType, systems: list[System], cluster_every: int | None) -> Trials:
    """Yield simulations with this kernel, whatever else has its name or is faster."""
    for system in systems:
        runs = _CHAINS // (system.problem.instances or 1)
        if runs % 2 and cluster_every:
            continue
        options, ladder = Options(runs, _BURN_IN, cluster_every=cluster_every), system.ladder
        target = searchable(system.problem).for_sampling(ladder)
        if kernel.accepts(make_job(target, options, _RUNGS)):
            yield system, Simulation(seed_key(0), target, ladder, options, kernel=kernel)


def _all_trials() -> Iterator[tuple[str, Trials]]:
    """Yield a label for each kernel, and its trials."""
    for systems in (_systems(), _constrained_systems()):
        rules = searchable(systems[0].problem).rules
        for kernel in dict.fromkeys(rule.kernel for rule in rules):
            label = f"{kernel.name} ({kernel.__name__})"
            yield label, _trials(kernel, systems, None)
            if kernel.takes_cluster_moves:
                yield f"{label} + clusters", _trials(kernel, systems, _CLUSTER_EVERY)


def _judge(system: System, trial: Simulation) -> tuple[bool, str]:
    """Run a trial. Return whether it passed, and what was found."""
    sweeps = _BURN_IN + _SWEEPS
    with Loop(sweeps, progress=False) as loop:
        loop.run(trial, sweeps)
    if loop.interrupted:
        raise KeyboardInterrupt
    statistics = trial.statistics()
    mean, spread = system.exact()
    # Runs that exchange clusters are independent only in pairs.
    pairs = trial.to_energy(statistics.mean).reshape(-1, 2, _RUNGS).mean(1)
    error = np.clip(stats.sem(pairs), 1e-9, _LARGEST_ERROR * spread)
    worst = (np.abs(pairs.mean(0) - mean) / error).max()
    limit = stats.t.isf(_FALSE_ALARM / (2 * _RUNGS), len(pairs) - 1)
    speed = sweeps * statistics.mean.size * trial.target.sites / trial.seconds / 1e6
    return worst < limit, f"{speed:8,.0f} M flips/s  {worst:.1f} standard errors, of {limit:.1f}"


def _check(trials: Trials) -> Iterator[tuple[bool, str]]:
    try:
        for system, trial in itertools.islice(trials, _SYSTEMS_A_KERNEL):
            passed, found = _judge(system, trial)
            yield passed, f"{system.name:30}{found}"
    except Exception as error:  # the other kernels are still worth hearing about
        yield False, f"{type(error).__name__}: {error}"


def main() -> int:
    """Print how each kernel that suits the device fares. Return 1 if any fails, else 0."""
    devices = Devices()
    print(
        f"jaxpt {__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}, "
        f"NumPy {np.__version__}, Python {platform.python_version()}, {platform.platform()}\n"
        f"device: {devices}{f', {devices.workers} cores' if devices.threaded else ''}"
    )
    verdicts = []
    with warnings.catch_warnings():
        # A run would do these sweeps again in a safer way, and so hide the fault.
        warnings.filterwarnings("error", ".*kernel gave energies")
        for label, trials in _all_trials():
            for passed, found in _check(trials):
                verdicts.append(passed)
                print(f"{'ok' if passed else 'FAILED':7}{label:31}{found}", flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} checks passed")
    return int(not all(verdicts))
