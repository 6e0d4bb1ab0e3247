"""The verdict of docs/reproduction.md, with its tables and figure: python benchmarks/headline.py

It only reads what study_wishart.toml, study_headline.toml and shared_ladders.py have stored.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import RESULTS, markdown
from reproduction import first_hit_times, geometric_mean

import jaxpt

RUNGS, RUN_LENGTH = 30, 20_000
STATIC = ["geometric", "inverse_linear"]
LONGER = {
    "5x": "feedback, 5 × as long",
    "25x": "feedback, 25 × as long",
    "auto": 'feedback, "auto"',
}
KEPT = ["first_hit", "sweeps", "temperature", "tuning_sweeps"]


def own_part(study, **labels):
    part = study.sel(labels, drop=True)
    instances = part["reference_energy"].notnull()
    return (
        part[KEPT].reset_coords(drop=True).isel(instance=instances).dropna("run", subset=["sweeps"])
    )


def load_ladders():
    """Return {name: its runs}. All are on the first few of the same 100 instances."""
    usual, longer = (jaxpt.load(RESULTS / f"study_{x}.nc") for x in ("wishart", "headline"))
    ladders = {
        name: own_part(usual, case="wishart N=128 M=30", schedule=name)
        for name in [*STATIC, "energy", "band", "feedback"]
    }
    for case, name in LONGER.items():
        ladders[name] = own_part(longer, case=f"{case} N=128 M=30", schedule="feedback")
    return ladders | {"feedback, pooled on others": numbered("pooled")}


def numbered(name):
    stored = jaxpt.load(RESULTS / f"{name}.nc")
    return stored.assign_coords(instance=range(stored.sizes["instance"]))


def times_of(runs):
    return first_hit_times(runs["first_hit"], runs["sweeps"])


def shown(value, error):
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{min(digits, 2)}f} ± {error:.{min(digits, 2)}f}"


def gain(slower, faster):
    return shown(*map(float, geometric_mean(slower / faster)))


def gain_in_median(slower, faster):
    """The paper's measure. The two errors are added as if they were independent."""
    both = xr.align(*(x[["first_hit", "sweeps"]] for x in (slower, faster)), exclude="run")
    a, b = (jaxpt.tts(runs, run_length=RUN_LENGTH) for runs in both)
    ratio = float(a["tts"] / b["tts"])
    return shown(ratio, ratio * np.hypot(*(float(x["tts_error"] / x["tts"]) for x in (a, b))))


def print_gains(ladders, best):
    rows = []
    for name, runs in [*ladders.items(), ("the best single temperature", None)][2:]:
        ours = best if runs is None else times_of(runs)
        row = {"ladder": name, "instances": ours.size}
        row |= {f"over {x}": gain(times_of(ladders[x]), ours) for x in STATIC}
        if runs is not None:
            row |= {f"medians, {x}": gain_in_median(ladders[x], runs) for x in STATIC}
        rows.append(row)
    print(markdown(pd.DataFrame(rows).fillna("")))
    print("auto over the longest:", gain(*(times_of(ladders[LONGER[x]]) for x in ("25x", "auto"))))
    own, pooled = times_of(ladders[LONGER["5x"]]), times_of(ladders["feedback, pooled on others"])
    print("5x over the longest:", gain(times_of(ladders[LONGER["25x"]]), own))
    print("pooled over each instance's own:", gain(own, pooled))


def print_costs(ladders):
    rows = []
    for name, runs in ladders.items():
        tuning, (hit, _) = runs["tuning_sweeps"], geometric_mean(times_of(runs))
        total, error = geometric_mean(times_of(runs) + tuning)
        thousands = [float(x) / 1000 for x in (tuning.median(), hit, total, error)]
        rows.append([name, f"{thousands[0]:,.0f}", f"{thousands[1]:.1f}", shown(*thousands[2:])])
    print(markdown(pd.DataFrame(rows, columns=["ladder", "tuning", "to a hit", "both"])))


def draw(ladders, single, best):
    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    baseline = times_of(ladders["geometric"])
    curve, errors = geometric_mean(baseline / single)
    left.errorbar(single["temperature"], curve, errors, marker="o", color="black")
    left.set(xscale="log", xlabel="temperature", ylabel="gain over the geometric ladder")
    left.set_title("All replicas at one temperature, and each ladder's rungs", fontsize="medium")
    ticks = [0.115, 0.15, 0.2, 0.3, 0.5, 1.4]
    left.set_xticks(ticks, map(str, ticks), minor=False)
    left.set_xticks([], minor=True)
    for row, (name, runs) in enumerate(ladders.items()):
        rungs, colour = runs["temperature"].dropna("rung", how="all"), f"C{row}"
        rungs = rungs.median("instance") if "instance" in rungs.dims else rungs
        left.plot(rungs, np.full(RUNGS, -0.3 * (row + 1)), "|", color=colour, markersize=6)
        value, error = geometric_mean(baseline / times_of(runs))
        right.barh(name, value, xerr=error, color=colour)
    left.set_yticks(range(int(curve.max()) + 2))
    left.axhline(0, color="grey", linewidth=0.5)
    value, error = map(float, geometric_mean(baseline / best))
    right.axvspan(value - error, value + error, color="0.85", zorder=0, label="the ceiling")
    right.axvline(5, color="black", linestyle=":", label="the paper")
    right.invert_yaxis()
    right.set_xlabel("gain over the geometric ladder")
    right.legend(loc="upper left", bbox_to_anchor=(0.27, 1), frameon=False, fontsize="small")
    plt.savefig(RESULTS / "headline.png", dpi=90)


if __name__ == "__main__":
    ladders = load_ladders()
    single = times_of(numbered("single_temperatures")) / RUNGS  # in sweeps of as many replicas
    best = single.isel(temperature=geometric_mean(single)[0].argmin("temperature"))
    print("the best temperature:", best["temperature"].item())
    print_gains(ladders, best)
    print_costs(ladders)
    draw(ladders, single, best)
