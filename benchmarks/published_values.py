"""How near `solve` gets to the published values: python benchmarks/published_values.py

A run stops if it reaches the value. Every run is charged for compiling: one that reuses
compiled code has its limit cut by what the first run spent on that.
"""

import jax
import numpy as np
import pandas as pd
from common import INSTANCES, machine, markdown, published, save_rows

import jaxpt

HARD = ("G14.txt", "G22.txt", "G55.txt", "G81.txt")


def main():
    rows = []
    for name, best in sorted(published().items(), key=lambda item: item[0] in HARD):
        problem = jaxpt.read(INSTANCES / name)
        limit, seeds = (60, 2) if name in HARD else (10, 10)
        jaxpt.engine._compile._compile.cache_clear()
        runs, compiling = [], 0.0
        for seed in range(seeds):
            runs.append(jaxpt.solve(jax.random.key(seed), problem, limit - compiling, best))
            compiling = runs[0].attrs["compile_seconds"]
        gaps = np.array([abs(run["best_objective"].item() / best - 1) for run in runs])
        reached = f"{(gaps == 0).sum()} of {seeds}"
        rows.append(
            {
                "instance": name,
                "limit (s)": limit,
                "reached": reached,
                "worst gap": f"{gaps.max():.3%}",
            }
        )
        print(rows[-1], flush=True)
        save_rows("published_values", rows)
    print(f"{machine()}\n\n{markdown(pd.DataFrame(rows))}")


if __name__ == "__main__":
    main()
