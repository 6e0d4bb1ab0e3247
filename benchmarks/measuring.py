"""What measuring every tenth sweep costs: python benchmarks/measuring.py

Times are the process's CPU seconds without compilation, the least of three alternating repeats.
Neither side shares random bits between instances, so both do the same sweeps. Measuring also
returns to the host eight times for each doubling of a run, which the short run shows.
"""

import time

import jax
import pandas as pd
from common import machine, markdown

import jaxpt
from jaxpt.problems import lattice, sk

KEY = jax.random.key(0)
LADDER = jaxpt.schedules.geometric(1.0, 2.0, 16)
# The problem, what to measure, the runs and the sweeps.
SMALL = lattice(KEY, (4, 4, 4), instances=16)
CASES = {
    "±J 4³, a short run": (SMALL, "spin_glass", 2, 2000),
    "±J 4³": (SMALL, "spin_glass", 2, 30_000),
    "±J 8³": (lattice(KEY, (8, 8, 8), instances=16), "spin_glass", 2, 10_000),
    "Gaussian 6³": (lattice(KEY, (6, 6, 6), "gaussian"), "spin_glass", 2, 50_000),
    "ferromagnet 32²": (lattice(KEY, (32, 32), "ferromagnet"), "magnet", 32, 5000),
    "SK 256": (sk(KEY, 256, scale=1 / 16), "spin_glass", 2, 50_000),
}


def seconds(problem, measure, runs, sweeps):
    start = time.process_time()
    options = {"measure": measure, "thin": 10, "share_bits": False, "progress": False}
    run = jaxpt.sample(KEY, problem, LADDER, sweeps, runs, **options)
    return time.process_time() - start, run.attrs["kernel_used"]


def compare(name, problem, measure, runs, sweeps):
    for request in (None, measure):
        kernel = seconds(problem, request, runs, 10)[1]
    repeats = [[seconds(problem, x, runs, sweeps)[0] for x in (None, measure)] for _ in range(3)]
    plain, measuring = map(min, zip(*repeats, strict=True))
    return {
        "problem": name,
        "measure": measure,
        "kernel": kernel,
        "sweeps": sweeps,
        "without (s)": f"{plain:.2f}",
        "with (s)": f"{measuring:.2f}",
        "cost": f"{measuring / plain - 1:+.0%}",
    }


if __name__ == "__main__":
    print(machine())
    print(markdown(pd.DataFrame([compare(name, *case) for name, case in CASES.items()])))
