"""`tempering.step` in a user's `jit`, beside `sample`: python benchmarks/own_jit.py"""

import functools

import jax
import numpy as np
from common import machine, markdown, save_rows
from solvers import timed

import jaxpt
from jaxpt import tempering
from jaxpt.problems import lattice, sk, wishart

KEY = jax.random.key(0)
ROUNDS = 3


def workloads():
    """Yield each name, problem, preset of the ladder, runs and sweeps."""
    cube, cold = (10,) * 3, ("3d-bimodal", 1000)
    yield "3D Gaussian 1000, 32 runs", lattice(KEY, cube, "gaussian"), cold, 32, 600
    yield "3D Gaussian 1000, one run", lattice(KEY, cube, "gaussian"), cold, 1, 6000
    yield (
        "3D Gaussian 1000, vmap over 16",
        lattice(KEY, cube, "gaussian", instances=16),
        cold,
        2,
        600,
    )
    yield "3D ±J 1000, 32 runs", lattice(KEY, cube), cold, 32, 600
    yield "SK ±J 256, 16 runs", sk(KEY, 256), ("sk-bimodal", 256), 16, 400
    yield "Wishart 128, 32 runs", wishart(KEY, 128), ("wishart", 128), 32, 1000
    yield "Wishart 128, vmap over 16", wishart(KEY, 128, instances=16), ("wishart", 128), 2, 1000
    yield "SK Gaussian 1024, 16 runs", sk(KEY, 1024, "gaussian", 1e5), ("sk-gaussian", 1024), 16, 40


def compare(problem, ladder, runs, sweeps):
    def simulate(problem, key):
        state, keys = tempering.init(key, problem, ladder, runs), jax.random.split(key, sweeps)
        return jax.lax.scan(lambda s, k: (tempering.step(k, s)[0], None), state, keys)[0].energy

    # A single problem is a constant of the program, and a batch is traced.
    own = jax.jit(
        jax.vmap(simulate, (0, None))
        if problem.instances
        else lambda _, key: simulate(problem, key)
    )
    calls = {
        "step": lambda: own(problem, KEY).block_until_ready(),
        "sample": functools.partial(
            jaxpt.sample, KEY, problem, ladder, sweeps, runs, progress=False
        ),
    }
    seconds = [[timed(call)[0] for call in calls.values()] for _ in range(1 + ROUNDS)]
    step, sample = (
        1e9 * np.median(seconds[1:], 0) / (problem.fields.size * len(ladder) * runs * sweeps)
    )
    return {
        "step (ns)": round(step, 2),
        "sample (ns)": round(sample, 2),
        "ratio": round(step / sample, 1),
    }


def main():
    rows = []
    for name, problem, preset, runs, sweeps in workloads():
        ladder = jaxpt.schedules.geometric(*jaxpt.studies.PRESETS[preset])
        rows.append(
            {"workload": name, **compare(problem, ladder, runs, sweeps), "machine": machine()}
        )
        table = save_rows(f"own_jit_{jax.__version__}", rows)
    print(markdown(table.drop(columns="machine")))


if __name__ == "__main__":
    main()
