"""Forty problems of as many sizes in a fresh process: python benchmarks/many_sizes.py [CALL...]

`solve` gets QUBOs of 20 to 410 variables. `sample` and `dimod` get graphs of 70 to 350 sites,
sparse and dense, with ±J, whole and real couplings; `mixed` gives them to those two in turn. Each
is timed with an empty cache of compiled code, and then again.
"""

import os
import sys
import tempfile
import time

import numpy as np
from common import Processes, machine, markdown, save_rows

CALLS = "solve", "sample", "dimod", "mixed"


def solve(number, rng):
    import jax

    import jaxpt

    size, density = 20 + 10 * number, 0.1 if number % 2 else 1.0
    matrix = rng.integers(-100, 101, (size, size)) * (rng.random((size, size)) < density)
    problem = jaxpt.qubo(np.triu(matrix))
    return jaxpt.solve(jax.random.key(number), problem, progress=False).best_objective


def _couplings(number, rng):
    size = 70 + 280 * number // 39
    density, shape = [3 / size, 6 / size, 0.1, 0.5, 1.0][number % 5], (size, size)
    values = [rng.choice([-1, 1], shape), rng.integers(-9, 10, shape), rng.normal(size=shape)]
    return np.triu(values[number % 3] * (rng.random(shape) < density), 1)


def sample(number, rng):
    import jax

    import jaxpt

    problem, ladder = jaxpt.ising(_couplings(number, rng)), np.geomspace(0.5, 20, 16)
    run = jaxpt.sample(jax.random.key(number), problem, ladder, 200, progress=False)
    return run.best_energy.min()


def dimod(number, rng):
    from dimod import BQM

    from jaxpt.dimod import ParallelTemperingSampler

    model = BQM(_couplings(number, rng), "SPIN")
    found = ParallelTemperingSampler().sample(model, num_reads=10, num_sweeps=200, seed=number)
    return found.first.energy


def mixed(number, rng):
    return (dimod if number % 2 else sample)(number, rng)


class Session:
    def call_all(self, name):
        from jaxpt.engine._compile import _compile

        rng, start = np.random.default_rng(0), time.perf_counter()
        minima = [float(globals()[name](number, rng)) for number in range(40)]
        return {
            "seconds": round(time.perf_counter() - start, 1),
            "programs": _compile.cache_info().misses,
            "sum of the minima": sum(minima),
        }


def main(names):
    rows = []
    for name in names or CALLS:
        with tempfile.TemporaryDirectory() as os.environ["JAXPT_CACHE"]:
            for cache in ("empty", "filled"):
                with Processes(1, Session) as process:
                    found = process.call("call_all", name)[0]
                rows.append({"call": name, "cache": cache, **found, "machine": machine()})
    print(markdown(save_rows("many_sizes", rows).drop(columns="machine")))


if __name__ == "__main__":
    main(sys.argv[1:])
