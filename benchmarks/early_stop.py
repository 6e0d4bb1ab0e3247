"""How soon and how rightly `solve` stops with no limit: python benchmarks/early_stop.py

A call misses if a run with another key and four times its sweeps, or dwave's tabu sampler,
finds a lower value.
"""

import dimod
import jax
import numpy as np
from common import machine, markdown, save_rows
from dwave.samplers import TabuSampler
from families import ALL
from solvers import timed

import jaxpt

SITES, CALLS = 100, 25


def main():
    rows = []
    for family in ALL:
        for seed in range(CALLS):
            Q = family(np.random.default_rng(seed), SITES)
            problem = jaxpt.qubo(Q)
            seconds, run = timed(jaxpt.solve, jax.random.key(seed), problem)
            sweeps, runs = 4 * run.attrs["sweeps"] + 1000, run.sizes["run"]
            longer = jaxpt.solve(jax.random.key(1000 + seed), problem, sweeps=sweeps, runs=runs)
            tabu = TabuSampler().sample(dimod.BQM(Q, "BINARY"), timeout=50, seed=seed).first.energy
            reference = min(longer["best_objective"].item(), tabu)
            row = {"family": family.__name__, "seconds": seconds - run.attrs["compile_seconds"]}
            row["agreed"] = run.attrs["stop_reason"] in ("agreement", "proof")
            row["missed"] = run["best_objective"].item() > reference + 1e-9 * abs(reference)
            rows.append(row)
        table = save_rows("early_stop", rows)
    summary = table.groupby("family", sort=False).agg(
        median=("seconds", "median"),
        slowest=("seconds", "max"),
        agreed=("agreed", "sum"),
        missed=("missed", "sum"),
    )
    print(f"{machine()}\n\n{markdown(summary.round(2).reset_index())}")


if __name__ == "__main__":
    main()
