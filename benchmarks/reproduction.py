"""The tables and figures of docs/reproduction.md: python benchmarks/reproduction.py

They come from results/study_small.nc, and from further experiments, which run only if
their files in results/ are missing.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import RESULTS, markdown

import jaxpt
from jaxpt.schedules import geometric
from jaxpt.studies import PRESETS

KEY = jax.random.key(2019)
CRITICAL = 0.25


def kept(name, experiment):
    if not (RESULTS / name).exists():
        jaxpt.save(experiment(), RESULTS / name)
    return jaxpt.load(RESULTS / name)


def convergence():
    """The ladders of both adaptive methods, iteration by iteration, on one SK instance."""
    problem, start = jaxpt.problems.sk(KEY, 256), geometric(*PRESETS["sk-bimodal", 256])
    ladders = {}
    for method, iterations in (("energy", 500), ("feedback", 12)):
        ladder = jaxpt.tune(KEY, problem, start, method, iterations=iterations)["ladder"]
        ladders[method] = ladder.reset_coords(drop=True).rename(iteration=f"{method}_iteration")
    return xr.Dataset(ladders).astype(np.float32)


def transition():
    """Where the heat capacity of Wishart instances peaks, in runs that start planted."""
    peaks = {}
    for sites, sweeps in ((64, 20_000), (128, 100_000)):
        problem = jaxpt.problems.wishart(KEY, sites, instances=12)
        ladder = np.append(np.linspace(0.13, 0.3, 24), np.geomspace(0.35, 1.4, 8))
        run = jaxpt.sample(
            KEY, problem, ladder, sweeps, 1, sweeps, initial_state=problem.planted_state
        )
        peaks[f"N={sites}"] = "instance", ladder[run["heat_capacity"].values[:, 0].argmax(1)]
    return xr.Dataset(peaks)


def choices():
    """Feedback on Wishart 64, under each choice that the paper leaves open."""
    variants = {
        "even-odd exchanges (default)": {},
        "random exchanges": {"swap": "random"},
        "sequential exchanges": {"swap": "sequential"},
        "sequential, for tuning only": {"tuning": {"feedback": {"swap": "sequential"}}},
        "no rung dropped in smoothing": {"tuning": {"feedback": {"epsilon": 1.0}}},
        "random spins in each iteration": {"tuning": {"feedback": {"restart": True}}},
    }
    common = {"class": "wishart", "sizes": 64, "instances": 24, "runs": 16, "sweeps": 3000}
    entries = [common | {"name": name} | variant for name, variant in variants.items()]
    return jaxpt.study({"seed": 1, "methods": ["geometric", "feedback"], "problems": entries})


def causes():
    """Feedback on Wishart 128: is its poor showing due to our choices, or to short tuning?"""
    problem = jaxpt.problems.wishart(KEY, 128, instances=40)
    start = geometric(*PRESETS["wishart", 128])

    def score(name, ladder, swap="even_odd"):
        goal = problem.ground_energy
        run = jaxpt.sample(KEY, problem, ladder, 50_000, 4, target=goal, swap=swap)
        row = jaxpt.tts(run, goal, run_length="best")[["tts", "tts_error", "is_lower_bound"]]
        ladder = np.broadcast_to(ladder, (problem.instances, len(start)))
        row["cold_rungs"] = (ladder <= CRITICAL).sum(1).mean()
        row["left_geometric"] = np.isclose(ladder, start).all(1).mean()
        print(name, row.to_array().values, flush=True)
        return row.reset_coords(drop=True).expand_dims(variant=[name])

    rows = [score("geometric", start)]
    for name, settings in {
        "feedback": {},
        "sequential exchanges": {"swap": "sequential"},
        "random exchanges": {"swap": "random"},
        "no rung dropped in smoothing": {"epsilon": 1.0},
        "five times the sweeps": {"sweeps": 100_000},
    }.items():
        tuned = jaxpt.tune(KEY, problem, start, "feedback", **settings)
        rows.append(score(name, tuned["temperature"], settings.get("swap", "even_odd")))
        if not settings.keys() - {"sweeps"}:
            rows.append(score(f"{name}, last ladder", tuned["ladder"].values[:, -1]))
    return xr.concat(rows, "variant")


def sizes():
    """The two claims that the paper shows only at its largest spin glasses."""
    found = {}
    for side in (6, 10):
        problem = jaxpt.problems.lattice(KEY, (side,) * 3, instances=12)
        start = geometric(*PRESETS["3d-bimodal", side**3])
        for swap in ("even_odd", "random", "sequential"):
            ladder = jaxpt.tune(KEY, problem, start, "feedback", swap=swap)["temperature"]
            found[f"3D {side**3}, {swap}: left geometric"] = np.isclose(ladder, start).all(1).sum()
    for sites in (256, 1024):
        ladder = jaxpt.schedules.inverse_linear(*PRESETS["sk-bimodal", sites])
        run = jaxpt.sample(KEY, jaxpt.problems.sk(KEY, sites), ladder, 5000, 2, 1000)
        found[f"SK {sites}: least swap rate"] = run["swap_acceptance"].mean("run").min().item()
    return xr.Dataset({"value": ("name", list(found.values()))}, {"name": list(found)})


def cell(one):
    if not one["instances"]:
        return ""
    digits = 1 - int(np.log10(one["tts_error"]))
    value, error = (f"{round(one[n].item(), min(digits, 0)):,.0f}" for n in ("tts", "tts_error"))
    solved = "" if one["solved_fraction"] == 1 else f" ({one['solved_fraction'].item():.0%})"
    return f"{'≥ ' * bool(one['is_lower_bound'])}{value} ± {error}{solved}"


def table(study, name="case"):
    rows = []
    for case in study["case"].values:
        part = study.sel(case=case)
        row = {name: part[name].item(), "instances": part["instances"].max().item()}
        rows.append(row | {s: cell(part.sel(schedule=s)) for s in study["schedule"].values})
    print(markdown(pd.DataFrame(rows)))


def finish(name):
    plt.savefig(RESULTS / name, dpi=90)


def main():
    warnings.simplefilter("ignore")
    pd.set_option("display.width", 200, "display.max_columns", 20)
    study = jaxpt.load(RESULTS / "study_small.nc")
    table(study)

    # The scan over M compares the same instances at every M.
    scan = study.isel(case=(study["problem"] == "wishart") & (study["sites"] == 128))
    scan = scan.isel(
        instance=slice(scan["instances"].max("schedule").min().item()), schedule=slice(4)
    )
    scores = jaxpt.tts(scan, run_length="best", unit="flips")
    scores["solved_fraction"] = jaxpt.tts(scan)["solved_fraction"]
    table(scores.assign(tts=scores["tts"] / 1e6, tts_error=scores["tts_error"] / 1e6))

    ladder = study["temperature"]
    cold = (ladder <= CRITICAL).sum("rung").where(ladder.notnull().any("rung"))
    print(cold.isel(case=study["problem"] == "wishart").mean("instance").to_pandas().round(1))
    moved = abs(ladder / ladder.sel(schedule="geometric") - 1).max("rung")
    print(
        "share of ladders left geometric\n",
        (moved < 1e-5).where(moved >= 0).mean("instance").to_pandas().round(2),
    )
    print("largest move of a rung, median\n", moved.median("instance").to_pandas().round(2))
    table(kept("feedback_choices.nc", choices), "problem")
    print(kept("feedback_causes.nc", causes).to_pandas().round(2))
    print(kept("larger_sizes.nc", sizes).to_pandas().round(4))
    print(kept("transition.nc", transition).to_pandas().agg(["mean", "sem"]).round(3))

    axes = plt.subplots(1, 4, figsize=(16, 3.8), layout="constrained")[1]
    jaxpt.plot.tts_by_size(study, axes[0], problem="wishart")
    jaxpt.plot.cumulative_rungs(study.sel(case="wishart N=128 M=30"), axes[1]).axvline(
        CRITICAL, color="grey"
    )
    jaxpt.plot.tts_by_rungs(scores, axes[2])
    jaxpt.plot.solved_by_rungs(scores, axes[3])
    finish("wishart.png")

    history = kept("convergence.nc", convergence)
    axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    for (method, ladders), ax in zip(history.items(), axes, strict=True):
        ladders = ladders.rename({f"{method}_iteration": "iteration"})
        jaxpt.plot.ladder_history(xr.Dataset({"ladder": ladders}), ax).set_title(method)
        gap = abs(np.log(ladders / ladders[-max(3, len(ladders) // 10) :].mean("iteration"))).mean(
            "rung"
        )
        print(
            method,
            "mean distance from the last ladders in log T:",
            gap.values[:: -(-len(gap) // 12)].round(3),
        )
    finish("convergence.png")


if __name__ == "__main__":
    main()
