"""Ladders that all instances of study_headline.toml share: python benchmarks/shared_ladders.py

One is tuned on other instances. The rest have a single rung, and give the hit rate at its
temperature. Like a study, this saves each part as it ends, and goes on from them.
"""

from pathlib import Path

import jax
import numpy as np
import xarray as xr
from common import RESULTS

import jaxpt
from jaxpt._keys import derive
from jaxpt.studies._config import load_config
from jaxpt.studies._parts import Part, Store

GROUP = load_config(Path(__file__).with_name("study_headline.toml"))[1][0]
STORE = Store(RESULTS / "shared_ladders.parts")
TEMPERATURES = [0.115, 0.13, 0.145, 0.16, 0.18, 0.2, 0.23, 0.26]
REPLICAS, SWEEPS = 512, 10_000  # a mean of logs is biased by 1 / (2 × hits), so many are needed
POOLED_INSTANCES, POOLED_SWEEPS = 4, 100_000


def first_hits(name, ladder, runs, sweeps):
    """Return the sweep of each run's first hit, with NaN for a miss."""
    hits = []
    for number, batch in enumerate(GROUP.batches()):
        key, keywords = derive(GROUP.key, name, number), {"sweeps": sweeps, "runs": runs}
        run = STORE.get(Part(jaxpt.sample, key, batch, ladder, keywords), batch.ground_energy)
        solved = run["best_energy"] - run["energy_tolerance"] <= batch.ground_energy[:, None]
        hits.append(run["best_sweep"].where(solved).values)
    return xr.DataArray(np.concatenate(hits).astype(np.float32), dims=("instance", "run"))


def pooled():
    key = derive(GROUP.key, "pooled")
    others = jaxpt.problems.wishart(jax.random.key(1), GROUP.size, instances=POOLED_INSTANCES)
    start = jaxpt.schedules.geometric(*GROUP.ends, GROUP.rungs[0])
    tuned = STORE.get(Part(jaxpt.tune, key, others, start, {"sweeps": POOLED_SWEEPS, "pool": True}))
    ladder = tuned["temperature"].values
    return {
        "first_hit": first_hits("pooled", ladder, GROUP.runs, GROUP.sweeps),
        "sweeps": GROUP.sweeps,
        "temperature": ("rung", ladder),
        "tuning_sweeps": POOLED_INSTANCES * tuned.attrs["sweeps"],
    }


def single_temperatures():
    hits = [first_hits(f"T={t}", np.array([t]), REPLICAS, SWEEPS) for t in TEMPERATURES]
    hits = xr.concat(hits, xr.DataArray(TEMPERATURES, dims="temperature", name="temperature"))
    hits.encoding["zlib"] = True
    return {"first_hit": hits, "sweeps": SWEEPS}


if __name__ == "__main__":
    for experiment in (single_temperatures, pooled):
        jaxpt.save(xr.Dataset(experiment()), RESULTS / f"{experiment.__name__}.nc")
