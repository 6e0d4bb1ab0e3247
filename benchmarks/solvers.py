"""jaxpt and its peers behind one interface. Each imports its library only in its own process."""

import functools
import os
import time
from typing import NamedTuple

import numpy as np
from common import peak_megabytes


class Work(NamedTuple):
    """A problem as plain arrays, with H = -sum(J s s) - sum(h s)."""

    edges: np.ndarray
    couplings: np.ndarray  # (instance, edge)
    fields: np.ndarray
    ladder: np.ndarray = np.ones(1)
    runs: int = 1
    lattice: tuple = ()

    @classmethod
    def of(cls, problem, *rest):
        return cls(
            problem.edges, np.atleast_2d(problem.couplings), np.atleast_2d(problem.fields)[0], *rest
        )

    @property
    def sites(self):
        return len(self.fields)

    @property
    def flips_per_sweep(self):
        return self.sites * len(self.ladder) * self.runs * len(self.couplings)


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


class Solver:
    """`run(k)` gives each temperature k sweeps, and returns the flips that it attempted."""

    uses_all_cores, trial_seconds = False, 0.5

    def warm_up(self):
        """Return the seconds to the first result, and find a run length worth timing."""
        first = timed(self.run, 1)[0]
        self.baseline = min(timed(self.run, 1) for _ in range(2))
        self.sweeps = 3
        # Each length is tried twice, since one stall would leave the runs too short.
        while (
            extra := min(timed(self.run, self.sweeps)[0] for _ in range(2)) - self.baseline[0]
        ) < self.seconds / 4:
            self.sweeps *= 3
        self.sweeps = max(3, int(self.sweeps * self.seconds / extra))
        return first

    @property
    def seconds(self):
        return max(self.trial_seconds, 2 * self.baseline[0])

    def rate(self):
        """Flips a second. A peer's set-up is subtracted, since a long run would not feel it."""
        seconds, flips = timed(self.run, self.sweeps)
        return (flips - self.baseline[1]) / (seconds - self.baseline[0])

    def peak(self):
        return peak_megabytes()


class Jaxpt(Solver):
    uses_all_cores = True

    def __init__(self, work):
        import jax
        import scipy.sparse

        import jaxpt

        shape = (work.sites,) * 2
        self.problem = jaxpt.problems.stack(
            jaxpt.ising(scipy.sparse.coo_array((J, tuple(work.edges.T)), shape), work.fields)
            for J in work.couplings
        )
        self.work, self.key, self.sample = work, jax.random.key(0), jaxpt.sample

    def run(self, sweeps):
        self.result = self.sample(
            self.key, self.problem, self.work.ladder, sweeps, self.work.runs, progress=False
        )
        return sweeps * self.work.flips_per_sweep

    @property
    def seconds(self):
        return max(self.trial_seconds, 15 * self.baseline[0])

    def rate(self):
        """The whole call counts: set-up, exchanges, statistics and the dataset."""
        seconds, flips = timed(self.run, self.sweeps)
        return flips / seconds

    def attribute(self, name):
        return self.result.attrs[name]


class WithoutAvx512(Jaxpt):
    def __init__(self, work):
        os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2"
        super().__init__(work)


class WithOwnBits(Jaxpt):
    """The instances of a batch share no random numbers."""

    def __init__(self, work):
        super().__init__(work)
        self.sample = functools.partial(self.sample, share_bits=False)


class Annealer(Solver):
    """One instance and one read at a time, cooled through the ladder's temperatures."""

    def __init__(self, work):
        import dimod

        self.work = work
        self.model = dimod.BQM.from_numpy_vectors(
            -work.fields, (*work.edges.T, -work.couplings[0]), 0, "SPIN"
        )

    def run(self, sweeps):
        self.cool(1 / self.work.ladder[::-1], sweeps)
        return sweeps * self.work.sites * len(self.work.ladder)

    def anneal(self, sweeps, seconds):
        """Anneal with the default schedule. Return the set-up, the time of a read, and energies."""
        set_up = min(timed(self.reads, 1, 1)[0] for _ in range(3))
        reads, energies, spent, calls = 1, [], 0.0, 0
        while spent < seconds:
            duration, samples = timed(self.reads, sweeps, reads)
            energies += list(self.model.energies(samples))
            spent, calls = spent + duration, calls + 1
            reads = max(1, min(8 * reads, int(len(energies) * (seconds - spent) / spent)))
        return set_up, max(spent - calls * set_up, 0.1 * spent) / len(energies), energies


class Dwave(Annealer):
    def reads(self, sweeps, reads, **options):
        from dwave.samplers import SimulatedAnnealingSampler

        return SimulatedAnnealingSampler().sample(
            self.model, num_sweeps=sweeps, num_reads=reads, **options
        )

    def cool(self, betas, sweeps):
        self.reads(
            None, 1, beta_schedule_type="custom", beta_schedule=betas, num_sweeps_per_beta=sweeps
        )


class OpenJij(Annealer):
    def __init__(self, work):
        import openjij

        super().__init__(work)
        self.sparse = len(work.edges) < 0.1 * work.sites**2
        self.own = openjij.BinaryQuadraticModel(
            dict(self.model.linear), dict(self.model.quadratic), 0, "SPIN", sparse=self.sparse
        )
        self.sampler = openjij.SASampler()

    def reads(self, sweeps, reads):
        return self.sampler.sample(
            self.own, num_sweeps=max(sweeps, 2), num_reads=reads, sparse=self.sparse
        )

    def cool(self, betas, sweeps):
        self.sampler.sample(
            self.own, schedule=[[float(beta), sweeps] for beta in betas], sparse=self.sparse
        )


class Peapods(Solver):
    uses_all_cores = True

    def __init__(self, work):
        import peapods

        grid = np.arange(work.sites).reshape(work.lattice)
        ahead = np.stack([np.roll(grid, -1, axis) for axis in range(grid.ndim)], -1)
        ends = np.minimum(grid[..., None], ahead) * work.sites + np.maximum(grid[..., None], ahead)
        couplings = work.couplings[:, np.searchsorted(work.edges @ [work.sites, 1], ends)].copy()
        count, self.work = len(couplings), work
        self.model = peapods.Ising(
            work.lattice, couplings if count > 1 else couplings[0], work.ladder, work.runs, count
        )

    def run(self, sweeps):
        self.model.sample(
            sweeps, pt_interval=1, warmup_ratio=0, sequential=len(self.work.couplings) > 1
        )
        return sweeps * self.work.flips_per_sweep


class Hamon(Solver):
    """One ladder in each process. Its compiled loop has a fixed length, so that is repeated."""

    rounds = 100

    def __init__(self, work):
        import hamon
        import jax
        import networkx
        from hamon import models

        nodes = [hamon.SpinNode() for _ in range(work.sites)]
        edges = [(nodes[i], nodes[j]) for i, j in work.edges]
        colours = networkx.greedy_color(networkx.Graph(work.edges.tolist()), "DSATUR")
        blocks = [
            hamon.Block([nodes[i] for i in sorted(colours) if colours[i] == c])
            for c in set(colours.values())
        ]
        model = models.IsingEBM(
            nodes, edges, *map(jax.numpy.asarray, (work.fields, work.couplings[0], 1.0))
        )
        key, betas = jax.random.key(0), jax.numpy.asarray(1 / work.ladder[::-1])
        program, state = (
            models.IsingSamplingProgram(model, blocks, []),
            models.hinton_init(key, model, blocks, betas.shape),
        )
        self.step = lambda: jax.block_until_ready(
            hamon.nrpt(key, model, program, state, [], self.rounds, 1, betas)
        )
        self.flips = self.rounds * work.sites * len(betas)

    def run(self, sweeps):
        for _ in range(sweeps):
            self.step()
        return sweeps * self.flips
