"""The tables and figures of docs/reproduction.md: python benchmarks/reproduction.py

They come from the studies in results/, and from further experiments, which run only if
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
SCAN_RUNS = 2
PAPERS_METHODS = ["geometric", "inverse_linear", "energy", "feedback"]
VARIANTS = {
    "derived, even-odd": {},
    "derived, sequential": {"swap": "sequential"},
    "derived, random": {"swap": "random"},
    "printed, even-odd": {"density": "printed"},
}


def kept(name, experiment):
    if not (RESULTS / name).exists():
        jaxpt.save(experiment(), RESULTS / name)
    return jaxpt.load(RESULTS / name)


def convergence():
    """The ladders of both adaptive methods, iteration by iteration, on one SK instance."""
    problem, start = jaxpt.problems.sk(KEY, 256), geometric(*PRESETS["sk-bimodal", 256])
    ladders = {}
    for method, iterations in (("energy", 500), ("feedback", 10)):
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


def first_hit_times(first_hit, sweeps):
    """Each instance's mean sweeps to a hit, taking it as exponential. No hit counts as half."""
    return first_hit.fillna(sweeps).sum("run") / first_hit.count("run").clip(0.5)


def geometric_mean(values):
    """Return it over the instances, with its standard error."""
    logs = np.log(values).dropna("instance")
    mean = np.exp(logs.mean("instance"))
    return mean, mean * logs.std("instance", ddof=1) / np.sqrt(logs.sizes["instance"])


def choices():
    """Feedback on Wishart 64: the misprint, and the order of exchanges while tuning."""
    problem, rows = jaxpt.problems.wishart(KEY, 64, instances=16), []
    start = geometric(*PRESETS["wishart", 64])
    for name, settings in VARIANTS.items():
        tuned = jaxpt.tune(KEY, problem, start, **settings)
        run = jaxpt.sample(KEY, problem, tuned, 20_000, 32, target=problem.ground_energy)
        row = {
            "flow_distance": tuned["flow_distance"].min("iteration").median(),
            "cold_rungs": (tuned["temperature"] <= CRITICAL).sum("rung").mean(),
        }
        row["first_hit"], row["error"] = geometric_mean(run["best_sweep"].mean("run"))
        rows.append(xr.Dataset(row).expand_dims(variant=[name]))
    return xr.concat(rows, "variant")


def staying_geometric():
    """Whether feedback leaves a 3D glass its geometric ladder, as the paper found."""
    problem, rows = jaxpt.problems.lattice(KEY, (6, 6, 6), instances=16), []
    start = geometric(*PRESETS["3d-bimodal", 216])
    for name, settings in VARIANTS.items():
        tuned = jaxpt.tune(KEY, problem, start, **settings)
        row = {
            "left_geometric": (tuned["flow_distance"].argmin("iteration") == 0).sum(),
            "first_distance": tuned["flow_distance"].isel(iteration=0, drop=True).median(),
            "least_distance": tuned["flow_distance"].min("iteration").median(),
        }
        rows.append(xr.Dataset(row).expand_dims(variant=[name]))
    return xr.concat(rows, "variant")


def swap_rates():
    """The paper's reason for inverse-linear's poor showing on SK with ±1 couplings."""
    least = []
    for sites in (256, 1024):
        ladder = jaxpt.schedules.inverse_linear(*PRESETS["sk-bimodal", sites])
        run = jaxpt.sample(KEY, jaxpt.problems.sk(KEY, sites), ladder, 5000, 2, 1000)
        least.append(run["swap_acceptance"].mean("run").min().item())
    return xr.Dataset({"least_swap_rate": ("sites", least)}, {"sites": [256, 1024]})


def gains(study):
    """Print each ladder's sweeps to a first hit over feedback's, paired by instance."""
    times = first_hit_times(study["first_hit"], study["sweeps"]).where(study["instances"] > 0)
    rows = []
    for case in study["case"].values:
        ours, row = times.sel(case=case, schedule="feedback"), {"feedback on": case}
        for name in (name for name in times["schedule"].values if name != "feedback"):
            theirs = times.sel(case=case, schedule=name)
            if theirs.notnull().any():
                row[name] = "{:.2f} ± {:.2f}".format(*geometric_mean(theirs / ours.where(ours > 0)))
        rows.append(row)
    print(markdown(pd.DataFrame(rows).fillna("")))


def cell(one):
    if not one["instances"]:
        return ""
    digits = 1 - int(np.log10(one["tts_error"]))
    value, error = (f"{round(one[n].item(), min(digits, 0)):,.0f}" for n in ("tts", "tts_error"))
    solved = "" if one["solved_fraction"] == 1 else f" ({one['solved_fraction'].item():.0%})"
    return f"{'≥ ' * bool(one['is_lower_bound'])}{value} ± {error}{solved}"


def table(study):
    rows = []
    for case in study["case"].values:
        part = study.sel(case=case)
        row = {"case": case, "instances": part["instances"].max().item()}
        rows.append(row | {s: cell(part.sel(schedule=s)) for s in study["schedule"].values})
    print(markdown(pd.DataFrame(rows)))


def describe_ladders(study):
    ladder = study["temperature"]
    cold = (ladder <= CRITICAL).sum("rung").where(ladder.notnull().any("rung"))
    moved = abs(ladder / ladder.sel(schedule="geometric") - 1).max("rung")
    for name, values in {
        "rungs at or below 0.25": cold.isel(case=study["problem"].str.startswith("wishart")),
        "share of ladders left geometric": (moved < 1e-5).where(moved >= 0),
    }.items():
        print(name, values.mean("instance").to_pandas().round(2), sep="\n")
    print("largest move of a rung, median\n", moved.median("instance").to_pandas().round(2))
    print(study["tuning_sweeps"].sel(schedule="feedback").median("instance").to_pandas())


def growth(wishart, larger):
    """Print the band ladder's growth with N."""
    for study in (wishart, larger):
        cases = study.isel(case=np.flatnonzero(study["problem"] == "wishart")).sel(schedule="band")
        for case in cases["case"].values:
            one = cases.sel(case=case)
            times = first_hit_times(one["first_hit"], one["sweeps"])
            print(case, "to a hit: {:.0f} ± {:.0f}".format(*geometric_mean(times.where(times > 0))))


def scan_over_rungs(study):
    """Score Wishart 128 in flips, and count as solved what the shortest budget of any M solves."""
    scan = study.isel(case=(study["problem"] == "wishart") & (study["sites"] == 128))
    scores = jaxpt.tts(scan, run_length="best", unit="flips")
    hits = (scan["first_hit"].isel(run=slice(SCAN_RUNS)) <= scan["sweeps"].min()).any("run")
    solved = hits.sum("instance") / scan["instances"]
    return scores.assign(solved_fraction=solved.transpose(*scores["tts"].dims))


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(4.5 * columns, 3.5 * rows), layout="constrained")[1]


def finish(name):
    plt.savefig(RESULTS / name, dpi=90)


def draw_wishart(study, scan):
    axes = panels(2, 2).ravel()
    jaxpt.plot.tts_by_size(study, axes[0], problem="wishart")
    jaxpt.plot.cumulative_rungs(study.sel(case="wishart N=128 M=30"), axes[1])
    axes[1].axvline(CRITICAL, color="grey", label="the paper's $T_c$")
    axes[1].set_title("wishart, N = 128: mean ladders", fontsize="medium")
    for ax in axes[:2]:
        ax.legend(fontsize="small", frameon=False)
    jaxpt.plot.tts_by_rungs(scan, axes[2]).get_legend().remove()  # the next panel has it
    jaxpt.plot.solved_by_rungs(scan, axes[3])
    finish("wishart.png")


def draw_glasses(study):
    for problem, axes in zip(("3d-bimodal", "4d-bimodal", "sk-bimodal"), panels(3, 2), strict=True):
        jaxpt.plot.tts_by_size(study, axes[0], problem=problem)
        largest = study.isel(case=np.flatnonzero(study["problem"] == problem)[-1])
        jaxpt.plot.cumulative_rungs(largest, axes[1])
        title = f"{problem}, N = {largest['sites'].item():,}: mean ladders"
        axes[1].set_title(title, fontsize="medium")
    finish("glasses.png")


def draw_convergence(history):
    for (method, ladders), ax in zip(history.items(), panels(1, 2), strict=True):
        ladders = ladders.rename({f"{method}_iteration": "iteration"})
        jaxpt.plot.ladder_history(xr.Dataset({"ladder": ladders}), ax)
        ax.set_title(f"{method}, on sk-bimodal with N = 256", fontsize="medium")
        last = ladders[-max(3, len(ladders) // 10) :].mean("iteration")
        gap = abs(np.log(ladders / last)).mean("rung").values
        print(method, "distance from the last ladders:", gap[:: -(-len(gap) // 12)].round(3))
    finish("convergence.png")


def main():
    warnings.simplefilter("ignore")
    pd.set_option("display.width", 200, "display.max_columns", 20)
    parts = [jaxpt.load(RESULTS / f"study_{name}.nc") for name in ("wishart", "small")]
    for part in parts:
        table(part)
        gains(part)
        describe_ladders(part)
    larger = jaxpt.load(RESULTS / "study_larger.nc")
    table(larger)
    growth(parts[0], larger)
    parts.append(larger.isel(case=larger["problem"].str.startswith("sk")))
    gains(parts[-1])
    study = xr.concat([part.sel(schedule=PAPERS_METHODS) for part in parts], "case", join="outer")
    scan = scan_over_rungs(study)
    table(scan.assign(tts=scan["tts"] / 1e6, tts_error=scan["tts_error"] / 1e6))
    print(kept("feedback_choices.nc", choices).to_pandas().round(2))
    print(kept("staying_geometric.nc", staying_geometric).to_pandas().round(2))
    print(kept("swap_rates.nc", swap_rates).to_pandas().round(4))
    print(kept("transition.nc", transition).to_pandas().agg(["mean", "sem"]).round(3))
    draw_wishart(study, scan)
    draw_glasses(study)
    draw_convergence(kept("convergence.nc", convergence))


if __name__ == "__main__":
    main()
