"""Attempted flips a second, beside the peers that are installed: python benchmarks/speed.py

Every solver has processes of its own, and they take turns, so that drifts in the machine's
speed touch all alike. Give parts of the workloads' names to run only those.
"""

import contextlib
import importlib.util
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from common import CORES, INSTANCES, RESULTS, Processes, machine, markdown, save_rows
from solvers import Dwave, Hamon, Jaxpt, OpenJij, Peapods, Work, timed

ROUNDS = 5
PEERS = {"dwave": Dwave, "openjij": OpenJij, "peapods": Peapods, "hamon": Hamon}
BYTES_PER_SPIN = {"sparse": 1, "packed": 1 / 8}


def workloads():
    """Yield each name, its work, and the wanted ratio to the fastest peer."""
    import jax

    import jaxpt
    from jaxpt.problems import lattice, sk, wishart

    key = jax.random.key(0)

    def ladder(*preset):
        return jaxpt.schedules.geometric(*jaxpt.studies.PRESETS[preset])

    cube, cold = (10,) * 3, ladder("3d-bimodal", 1000)
    yield "3D ±J 1000, 128 instances", Work.of(lattice(key, cube, instances=128), cold, 1, cube), 50
    yield "3D ±J 1000, 32 runs", Work.of(lattice(key, cube), cold, 32, cube), 15
    yield (
        "4D ±J 625, 32 runs",
        Work.of(lattice(key, (5,) * 4), ladder("4d-bimodal", 625), 32, (5,) * 4),
        15,
    )
    yield "3D Gaussian 1000, 32 runs", Work.of(lattice(key, cube, "gaussian"), cold, 32, cube), 6
    if (INSTANCES / "G22.txt").exists():
        # The paper has no ladder for G22. This one spans 0.08 to 0.8 local fields.
        yield (
            "G22, 32 runs",
            Work.of(jaxpt.read(INSTANCES / "G22.txt"), np.geomspace(0.36, 3.6, 24), 32),
            6,
        )
    else:
        print(f"skipped G22: it is not in {INSTANCES}")
    yield "Wishart 128, 32 runs", Work.of(wishart(key, 128), ladder("wishart", 128), 32), 4
    yield "SK ±J 1024, 16 runs", Work.of(sk(key, 1024), ladder("sk-bimodal", 1024), 16), 8
    yield (
        "SK Gaussian 1024, 16 runs",
        Work.of(sk(key, 1024, "gaussian", 1e5), ladder("sk-gaussian", 1024), 16),
        3,
    )


def limits():
    """Return the device's float32 matrix-product rate, and the host's memory bandwidth."""
    import jax

    matrix = jax.numpy.ones((2048, 2048), "float32")
    product = jax.jit(lambda m: jax.numpy.dot(m, m, precision="highest"))
    flops = (
        2 * 2048**3 / min(timed(lambda: product(matrix).block_until_ready())[0] for _ in range(5))
    )
    source, target = np.ones((2, CORES, 2**25))
    with ThreadPoolExecutor(CORES) as pool:
        seconds = min(timed(lambda: list(pool.map(np.copyto, target, source)))[0] for _ in range(5))
    return flops, 2 * source.nbytes / seconds


def contestants(work):
    found = {"jaxpt": (Jaxpt, work)}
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
            if entries[name][0] is Jaxpt:
                rows[name] |= {
                    n: groups[name].call("attribute", n)[0] for n in ("kernel_used", "device")
                }
    return list(rows.values())


def share_of_limit(work, row, flops, bandwidth):
    """The time of a dense product, or of reading the neighbours from memory, over ours."""
    if row["kernel_used"] in BYTES_PER_SPIN:
        touched = (2 * len(work.edges) / work.sites + 2) * BYTES_PER_SPIN[row["kernel_used"]]
        return 1e9 * touched / bandwidth / row["ns"]
    return 1e9 * 2 * work.sites / flops / row["ns"]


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
        "target": ours["target"].map("{}×".format),
        "ratio, one run": (peers.min(axis=1) / single["ns"]).map("{:.1f}×".format),
        "first result (s)": ours["first_seconds"].map("{:.1f}".format),
        "peak (MB)": ours["peak_mb"].map("{:.0f}".format),
        "share of limit": ours["share_of_limit"].map("{:.0%}".format),
    }
    text = markdown(pd.DataFrame(columns).replace(["nan", "nan×"], "").reset_index())
    print(f"{heading}\n\nNanoseconds per attempted flip:\n\n{text}")
    ax = (1e9 / cost).plot.barh(
        logx=True, width=0.85, figsize=(8, 6), xlabel="attempted flips a second", ylabel=""
    )
    ax.invert_yaxis()
    ax.legend(frameon=False, fontsize="small")
    plt.savefig(RESULTS / "speed.png", dpi=100, bbox_inches="tight")


def main():
    flops, bandwidth = limits()
    heading = f"{machine()}. Limits: {flops / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s."
    rows = []
    for name, work, target in workloads():
        if all(part not in name for part in sys.argv[1:] or [""]):
            continue
        found = compare(contestants(work))
        found[0]["share_of_limit"] = share_of_limit(work, found[0], flops, bandwidth)
        rows += [{"workload": name, "target": target, **row, "machine": heading} for row in found]
        print(name, {row["solver"]: f"{row['ns']:.2f}" for row in found}, flush=True)
        table = save_rows("speed", rows)
    report(table, heading)


if __name__ == "__main__":
    main()
