"""Attempted flips a second, beside the peers that are installed: python benchmarks/speed.py

Every solver has processes of its own, and they take turns, so that drifts in the machine's
speed touch all alike. Give parts of the workloads' names to measure only those again.
"""

import contextlib
import importlib.util
import os
import sys

import numpy as np
import pandas as pd
from common import CORES, INSTANCES, RESULTS, Processes, machine, markdown, save_rows
from solvers import Dwave, Hamon, Jaxpt, OpenJij, Peapods, WithoutAvx512, WithOwnBits, Work

ROUNDS = 5
PEERS = {"dwave": Dwave, "openjij": OpenJij, "peapods": Peapods, "hamon": Hamon}
NARROW = "jaxpt, AVX2"


def workloads():
    """Yield each name and its work."""
    import jax

    import jaxpt
    from jaxpt.problems import lattice, sk, wishart

    key = jax.random.key(0)

    def ladder(*preset):
        return jaxpt.schedules.geometric(*jaxpt.studies.PRESETS[preset])

    cube, cold = (10,) * 3, ladder("3d-bimodal", 1000)
    batch = Work.of(lattice(key, cube, instances=128), cold, 1, cube)
    yield "3D ±J 1000, 128 instances", batch
    yield "3D ±J 1000, 32 runs", Work.of(lattice(key, cube), cold, 32, cube)
    hypercube = (5,) * 4
    yield (
        "4D ±J 625, 32 runs",
        Work.of(lattice(key, hypercube), ladder("4d-bimodal", 625), 32, hypercube),
    )
    yield "3D Gaussian 1000, 32 runs", Work.of(lattice(key, cube, "gaussian"), cold, 32, cube)
    if (INSTANCES / "G22.txt").exists():
        # The paper has no ladder for G22. This one spans 0.08 to 0.8 local fields.
        graph = jaxpt.read(INSTANCES / "G22.txt")
        yield "G22, 32 runs", Work.of(graph, np.geomspace(0.36, 3.6, 24), 32)
    else:
        print(f"skipped G22: it is not in {INSTANCES}")
    yield "Wishart 128, 32 runs", Work.of(wishart(key, 128), ladder("wishart", 128), 32)
    yield "SK ±J 1024, 16 runs", Work.of(sk(key, 1024), ladder("sk-bimodal", 1024), 16)
    gaussian = sk(key, 1024, "gaussian", 1e5)
    yield "SK Gaussian 1024, 16 runs", Work.of(gaussian, ladder("sk-gaussian", 1024), 16)


def contestants(work):
    found = {"jaxpt": (Jaxpt, work), NARROW: (WithoutAvx512, work)}
    if len(work.couplings) > 1:
        found["jaxpt, own bits"] = WithOwnBits, work
    single = work._replace(couplings=work.couplings[:1], runs=1)
    if work.runs > 1:
        found["jaxpt, one run"] = Jaxpt, single
    for name, solver in PEERS.items():
        # hamon compiles code for each colour, and a dense problem has one for every site.
        suits = {"peapods": bool(work.lattice), "hamon": len(work.edges) < 20 * work.sites}
        if suits.get(name, True) and importlib.util.find_spec(name):
            found[name] = solver, work if solver.uses_all_cores else single
    return found


def compare(entries):
    """Return a row for each of the {name: (solver, work)}."""
    rows, groups = {}, {}
    with contextlib.ExitStack() as stack:
        for name, (solver, work) in entries.items():
            group = groups[name] = stack.enter_context(
                Processes(1 if solver.uses_all_cores else CORES, solver, work)
            )
            rows[name] = {"solver": name, "first_seconds": max(group.call("warm_up"))}
        rates = [
            {name: sum(group.call("rate")) for name, group in groups.items()} for _ in range(ROUNDS)
        ]
        for name, cost in (1e9 / pd.DataFrame(rates)).items():
            rows[name] |= {"ns": cost.median(), "ns_min": cost.min(), "ns_max": cost.max()}
            rows[name]["peak_mb"] = sum(groups[name].call("peak"))
            if issubclass(entries[name][0], Jaxpt):
                rows[name] |= {
                    n: groups[name].call("attribute", n)[0] for n in ("kernel_used", "device")
                }
    return list(rows.values())


def report(table, heading):
    import matplotlib.pyplot as plt

    cost = table.pivot(index="workload", columns="solver", values="ns").loc[
        table["workload"].unique()
    ]
    cost = cost[table["solver"].unique()]
    peers = cost[[name for name in PEERS if name in cost]]
    ours = table[table["solver"] == "jaxpt"].set_index("workload")
    single = table[table["solver"] == "jaxpt, one run"].set_index("workload").reindex(cost.index)
    columns = {
        "jaxpt": cost["jaxpt"].map("{:.2f}".format),
        **{name: peers[name].map("{:.1f}".format) for name in peers},
        "ratio": (peers.min(axis=1) / cost["jaxpt"]).map("{:.1f}×".format),
        "ratio, one run": (peers.min(axis=1) / single["ns"]).map("{:.1f}×".format),
        "first result (s)": ours["first_seconds"].map("{:.1f}".format),
        "peak (MB)": ours["peak_mb"].map("{:.0f}".format),
        "jaxpt without AVX-512": cost[NARROW].map("{:.2f}".format),
    }
    text = markdown(pd.DataFrame(columns).replace(["nan", "nan×"], "").reset_index())
    print(cost.filter(like="own bits").dropna())
    print(f"{heading}\n\nNanoseconds per attempted flip:\n\n{text}")
    ax = (1e9 / cost).plot.barh(
        logx=True, width=0.85, figsize=(8, 6), xlabel="attempted flips a second", ylabel=""
    )
    ax.invert_yaxis()
    ax.legend(frameon=False, fontsize="small")
    plt.savefig(RESULTS / "speed.png", dpi=100, bbox_inches="tight")


def main():
    os.environ["JAXPT_CACHE"] = "off"  # so that the first result includes compiling
    heading = machine()
    rows = pd.read_csv(RESULTS / "speed.csv").to_dict("records") if sys.argv[1:] else []
    for name, work in workloads():
        if all(part not in name for part in sys.argv[1:] or [""]):
            continue
        found = compare(contestants(work))
        new = [{"workload": name, **row, "machine": heading} for row in found]
        places = [i for i, row in enumerate(rows) if row["workload"] == name] or [len(rows)]
        rows[places[0] : places[-1] + 1] = new
        print(name, {row["solver"]: f"{row['ns']:.2f}" for row in found}, flush=True)
        table = save_rows("speed", rows)
    report(table, heading)


if __name__ == "__main__":
    main()
