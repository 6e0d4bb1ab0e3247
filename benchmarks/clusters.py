"""What cluster moves gain, on all cores: python benchmarks/clusters.py [magnet] [glass]

magnet: the time for an independent sample of m² on the 128² ferromagnet at Tc, beside peapods.
glass: the time in which the coldest rung of 32² Gaussian glasses comes to equilibrium.
Compiling is left out. `--cpu-time` counts the processor's time, for a machine that is not idle.
"""

import argparse
import importlib.util
import time

import jax
import numpy as np
from common import CORES, Processes, machine, markdown, save_rows

import jaxpt
from jaxpt.problems import lattice

KEY, CRITICAL, SIDE = jax.random.key(28), 2 / np.log(1 + np.sqrt(2)), 128
WARM_UP, MOST_LAG = 100, 60
GLASS_LADDER, GLASS_THIN = np.geomspace(0.2, 1.6, 16), 16
# Plain tempering gets this many times as long as Houdayer's moves have needed.
PATIENCE = 15


def clock(cpu_time):
    return time.process_time() / CORES if cpu_time else time.perf_counter()


def timed(cpu_time, problem, ladder, sweeps, runs, **options):
    jaxpt.sample(KEY, problem, ladder, options.get("thin", 1), runs, **options)
    start = clock(cpu_time)
    run = jaxpt.sample(KEY, problem, ladder, sweeps, runs, **options)
    return run, clock(cpu_time) - start


def autocorrelation_time(series):
    """Return ½ + Σ ρ for series (run, step), in Sokal's window of 5 τ, as peapods does."""
    x, tau = series - series.mean(), 0.5
    for lag in range(1, MOST_LAG):
        tau += (x[:, lag:] * x[:, :-lag]).mean() / x.var()
        if lag >= 5 * tau:
            break
    return tau


class Peapods:
    """One chain for each process, which spares it the overlaps of several replicas."""

    def __init__(self):
        import peapods

        self.model = peapods.Ising((SIDE, SIDE), temperatures=np.array([CRITICAL]))
        self.model.sample(WARM_UP, cluster_update_interval=1)

    def run(self, cpu_time, mode, every, sweeps):
        start = clock(cpu_time)
        self.model.sample(
            sweeps,
            cluster_update_interval=every,
            cluster_mode=mode,
            warmup_ratio=0,
            autocorrelation_max_lag=MOST_LAG,
            sequential=True,
        )
        seconds = (clock(cpu_time) - start) * (CORES if cpu_time else 1)
        return seconds, self.model.mags2_tau[0], self.model.mags2[0]


def magnet(cpu_time):
    def row(program, move, every, seconds, sweeps, tau, m2):
        return {
            "program": program,
            "move": move,
            "every": every,
            "m²": round(m2, 3),
            "τ, sweeps": round(tau, 2),
            "ns a spin and sweep": round(1e9 * seconds / sweeps / SIDE**2, 1),
            "ms a sample": round(1e3 * 2 * tau * seconds / sweeps, 3),
        }

    problem, runs = lattice(KEY, (SIDE, SIDE), "ferromagnet"), 64 * CORES
    for every in (1, 2):
        options = {"cluster": "swendsen_wang", "cluster_every": every, "record": "magnetisation"}
        sweeps = WARM_UP + 300
        run, seconds = timed(
            cpu_time, problem, [CRITICAL], sweeps, runs, initial_state=np.ones(SIDE**2), **options
        )
        m2 = run.magnetisation.values[:, WARM_UP:, 0] ** 2
        tau = autocorrelation_time(m2)
        yield row("jaxpt", "Swendsen-Wang", every, seconds, sweeps * runs, tau, m2.mean())
    if importlib.util.find_spec("peapods") is None:
        print("peapods is not installed, and is left out")
        return
    with Processes(CORES, Peapods) as processes:
        for mode, every in ("sw", 1), ("sw", 2), ("wolff", 1):
            seconds, tau, m2 = np.mean(processes.call("run", cpu_time, mode, every, 6000), axis=0)
            move = {"sw": "Swendsen-Wang", "wolff": "Wolff"}[mode]
            yield row("peapods", move, every, seconds, 6000 * CORES, tau, m2)


def glass(cpu_time):
    """Equilibrium: the last half of the run is within half a thermal deviation of the final energy.

    The final energy is that of the last half of a longer run with Houdayer's moves.
    """
    batch = lattice(KEY, (32, 32), "gaussian", instances=4 * CORES)

    def coldest(sweeps, **options):
        options |= {"record": "energy", "thin": GLASS_THIN}
        run, seconds = timed(cpu_time, batch, GLASS_LADDER, sweeps, 2, **options)
        return run.energy.values[..., 0], seconds / sweeps

    def row(name, energy, pace):
        mean = energy.mean((0, 1))
        excess = np.array([mean[n // 2 : n].mean() for n in range(1, len(mean) + 1)]) - final.mean()
        records = np.flatnonzero(excess > deviation / 2)[-1] + 1
        return {
            "moves": name,
            "reached": records < len(mean),
            "sweeps": records * GLASS_THIN,
            "seconds": round(records * GLASS_THIN * pace, 2),
            "last excess, in deviations": round(excess[-1] / deviation, 2),
        }

    energy, pace = coldest(16_000, cluster="houdayer", cluster_every=4)
    final = energy[..., energy.shape[-1] // 2 :]
    deviation = np.sqrt(final.var((1, 2)).mean())
    yield (first := row("Houdayer's, every 4 sweeps", energy, pace))
    pace = coldest(4000)[1]
    yield row("none", *coldest(int(PATIENCE * first["seconds"] / pace)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["magnet", "glass"])
    parser.add_argument("--cpu-time", action="store_true")
    arguments = parser.parse_args()
    print(machine())
    for part in arguments.parts:
        rows = []
        for row in {"magnet": magnet, "glass": glass}[part](arguments.cpu_time):
            rows.append(row)
            table = save_rows(f"clusters_{part}", rows)
        print(f"\n{markdown(table)}")
        if part == "glass":
            bound = "" if table["reached"][1] else "more than "
            print(f"Houdayer's moves are {bound}{table.seconds[1] / table.seconds[0]:.0f}× as fast")
            continue
        best = table.groupby(["program", "move"])["ms a sample"].min()
        for move, theirs in best.get("peapods", {}).items():
            print(f"jaxpt takes {best['jaxpt'].item() / theirs:.2f} of peapods' time with {move}")


if __name__ == "__main__":
    main()
