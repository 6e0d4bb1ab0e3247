"""The verdict of docs/reproduction.md, with its tables and figure: python benchmarks/headline.py

It only reads what study_headline.toml and shared_ladders.py have stored.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import RESULTS, markdown
from reproduction import CRITICAL, first_hit_times, geometric_mean

import jaxpt

RUNGS, RUN_LENGTH = 30, 20_000
STATIC = ["geometric", "inverse_linear"]
LONGER = {
    "5x": "feedback, 5 × as long",
    "25x": "feedback, 25 × as long",
    "auto": 'feedback, "auto"',
}
POOLED = "feedback, pooled on others"


def load_ladders():
    """Return {name: its runs}. All are on the same instances."""
    study = jaxpt.load(RESULTS / "study_headline.nc")
    places = {name: ("wishart", name) for name in [*STATIC, "energy", "band", "feedback"]}
    places |= {name: (case, "feedback") for case, name in LONGER.items()}
    ladders = {
        name: study.sel(case=f"{case} N=128 M=30", schedule=method).reset_coords(drop=True)
        for name, (case, method) in places.items()
    }
    return ladders | {POOLED: numbered("pooled")}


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
    a, b = (jaxpt.tts(x[["first_hit", "sweeps"]], run_length=RUN_LENGTH) for x in (slower, faster))
    ratio = float(a["tts"] / b["tts"])
    return shown(ratio, ratio * np.hypot(*(float(x["tts_error"] / x["tts"]) for x in (a, b))))


def hit_rates(runs):
    """Unlike `1 / times_of`, no hit counts as none, so that the rates can be summed."""
    return runs["first_hit"].count("run") / runs["first_hit"].fillna(runs["sweeps"]).sum("run")


def predicted_times(runs, rates):
    """Return the sweeps to a hit if each rung hit as often as it does alone."""
    by_rung = xr.apply_ufunc(
        lambda rungs, rate: np.interp(rungs, rates["temperature"], rate, right=0),
        runs["temperature"],
        rates.rename(temperature="alone"),
        input_core_dims=[["rung"], ["alone"]],
        output_core_dims=[["rung"]],
        vectorize=True,
    )
    return 1 / by_rung.sum("rung")


def print_gains(ladders, rates, best):
    rows = []
    for name, runs in [*ladders.items(), ("the best single temperature", None)]:
        ours = best if runs is None else times_of(runs)
        others = [x for x in STATIC if x != name]
        row = {"ladder": name} | {f"over {x}": gain(times_of(ladders[x]), ours) for x in others}
        if runs is not None:
            row |= {f"medians, {x}": gain_in_median(ladders[x], runs) for x in others}
            row["over its rungs alone"] = gain(predicted_times(runs, rates), ours)
        rows.append(row)
    columns = ["ladder", *(f"{kind} {x}" for kind in ("over", "medians,") for x in STATIC)]
    print(markdown(pd.DataFrame(rows, columns=[*columns, "over its rungs alone"]).fillna("")))


def print_tunings(ladders):
    own, longest, auto = (times_of(ladders[LONGER[x]]) for x in ("5x", "25x", "auto"))
    is_trusted = ladders[LONGER["auto"]]["tuning_is_trusted"] == 1
    print("auto over the longest:", gain(longest, auto))
    print(f"on the {is_trusted.sum().item()} that it trusted:", gain(longest[is_trusted], auto))
    print("5x over the longest:", gain(longest, own))
    print("pooled over each instance's own:", gain(own, times_of(ladders[POOLED])))
    for name, runs in ladders.items():
        rungs = runs["temperature"]
        middle, cold = rungs.median("rung").median(), (rungs <= CRITICAL).sum("rung").mean()
        print(f"{name}: the middle rung is at {middle:.3f}; {cold:.1f} are at or below {CRITICAL}")


def print_costs(ladders):
    rows = []
    for name, runs in ladders.items():
        tuning, (hit, _) = runs["tuning_sweeps"], geometric_mean(times_of(runs))
        total, error = geometric_mean(times_of(runs) + tuning)
        thousands = [float(x) / 1000 for x in (tuning.median(), hit, total, error)]
        rows.append([name, f"{thousands[0]:,.0f}", f"{thousands[1]:.1f}", shown(*thousands[2:])])
    print(markdown(pd.DataFrame(rows, columns=["ladder", "tuning", "to a hit", "both"])))


def draw(ladders, alone, best):
    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    baseline = times_of(ladders["geometric"])
    curve, errors = geometric_mean(baseline / alone)
    left.errorbar(alone["temperature"], curve, errors, marker="o", color="black")
    left.set(xscale="log", xlabel="temperature", ylabel="gain over the geometric ladder")
    left.set_title("All replicas at one temperature, and each ladder's rungs", fontsize="medium")
    ticks = [0.12, 0.15, 0.2, 0.3, 0.5, 1.4]
    left.set_xticks(ticks, map(str, ticks), minor=False)
    left.set_xticks([], minor=True)
    for row, (name, runs) in enumerate(ladders.items()):
        rungs, colour = runs["temperature"], f"C{row}"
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
    single = numbered("single_temperatures")
    alone = times_of(single) / RUNGS  # in sweeps of as many replicas
    best = alone.isel(temperature=geometric_mean(alone)[0].argmin("temperature"))
    print("the best temperature:", best["temperature"].item())
    print_gains(ladders, hit_rates(single), best)
    print_tunings(ladders)
    print_costs(ladders)
    draw(ladders, alone, best)
