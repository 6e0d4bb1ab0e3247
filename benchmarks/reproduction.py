"""The tables and figures of docs/reproduction.md: python benchmarks/reproduction.py

They come from the two studies in results/, and from further experiments, which run only if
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
    for name, settings in {
        "derived, even-odd": {},
        "derived, sequential": {"swap": "sequential"},
        "derived, random": {"swap": "random"},
        "printed, even-odd": {"density": "printed"},
    }.items():
        tuned = jaxpt.tune(KEY, problem, start, **settings)
        run = jaxpt.sample(KEY, problem, tuned, 20_000, 32, target=problem.ground_energy)
        row = {
            "flow_distance": tuned["flow_distance"].min("iteration").median(),
            "cold_rungs": (tuned["temperature"] <= CRITICAL).sum("rung").mean(),
        }
        row["first_hit"], row["error"] = geometric_mean(run["best_sweep"].mean("run"))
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
    """Print each Wishart ladder's sweeps to a first hit over feedback's, paired by instance."""
    times = first_hit_times(study["first_hit"], study["sweeps"]).where(study["instances"] > 0)
    rows = []
    for case in study["case"].values[study["problem"].str.startswith("wishart")]:
        ours, row = times.sel(case=case, schedule="feedback"), {"feedback on": case}
        for name in ("geometric", "inverse_linear", "energy", "band"):
            theirs = times.sel(case=case.replace("-auto", ""), schedule=name)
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


def finish(name):
    plt.savefig(RESULTS / name, dpi=90)


def main():
    warnings.simplefilter("ignore")
    pd.set_option("display.width", 200, "display.max_columns", 20)
    study, small = (jaxpt.load(RESULTS / f"study_{name}.nc") for name in ("wishart", "small"))
    table(study)
    table(small)
    gains(study)
    print(study["tuning_sweeps"].sel(schedule="feedback").median("instance").to_pandas())

    # The scan over M compares the same instances at every M.
    scan = small.isel(case=small["problem"] == "wishart")
    scan = scan.isel(instance=slice(scan["instances"].max("schedule").min().item()))
    scores = jaxpt.tts(scan, run_length="best", unit="flips")
    scores["solved_fraction"] = jaxpt.tts(scan)["solved_fraction"]
    table(scores.assign(tts=scores["tts"] / 1e6, tts_error=scores["tts_error"] / 1e6))

    ladder = study["temperature"]
    cold = (ladder <= CRITICAL).sum("rung").where(ladder.notnull().any("rung"))
    print(
        cold.isel(case=study["problem"].str.startswith("wishart"))
        .mean("instance")
        .to_pandas()
        .round(1)
    )
    moved = abs(ladder / ladder.sel(schedule="geometric") - 1).max("rung")
    print(
        "share of ladders left geometric\n",
        (moved < 1e-5).where(moved >= 0).mean("instance").to_pandas().round(2),
    )
    print("largest move of a rung, median\n", moved.median("instance").to_pandas().round(2))
    print(kept("feedback_choices.nc", choices).to_pandas().round(2))
    print(kept("swap_rates.nc", swap_rates).to_pandas().round(4))
    print(kept("transition.nc", transition).to_pandas().agg(["mean", "sem"]).round(3))

    axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")[1].ravel()
    auto = study.sel(case="wishart-auto N=128 M=30", schedule="feedback")
    style = {"color": "black", "label": 'feedback, sweeps="auto"'}
    jaxpt.plot.tts_by_size(study, axes[0], problem="wishart")
    axes[0].errorbar(128 * 1.06, auto["tts"], auto["tts_error"], marker="*", ls="", **style)
    jaxpt.plot.cumulative_rungs(study.sel(case="wishart N=128 M=30"), axes[1])
    axes[1].plot(auto["temperature"].mean("instance")[:30], np.arange(30) + 1, **style)
    axes[1].axvline(CRITICAL, color="grey")
    axes[1].set_title("wishart, N = 128")
    for ax in axes[:2]:
        ax.legend(fontsize="small", frameon=False)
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
