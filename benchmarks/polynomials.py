"""Higher-order terms and MaxSAT. Needs openjij, qubovert and python-sat.

python benchmarks/polynomials.py flips    time of a flip, against OpenJij and qubovert
python benchmarks/polynomials.py files    hits on the MaxSAT files
python benchmarks/polynomials.py sat      random 3-SAT, against python-sat's CaDiCaL
python benchmarks/polynomials.py growth   the exponent from study_xorsat.toml's result
"""

import argparse
import collections
import itertools
import multiprocessing
import sys
import time

import jax
import numpy as np
from common import CORES, INSTANCES, RESULTS, Processes, machine, markdown, save_rows

import jaxpt
from jaxpt.problems._polynomial import members_of
from jaxpt.problems._products import NOT

FILES = {
    "bwt3cc.wcsp.dir.wcnf": 177,
    "frb10-6-1.wcnf": 50,
    "parkinsons_test_6_DNF_3_5.wcnf": 20,
    "t3pm3-5555.spn.cnf": 17,
    "ubcsat-sample.cnf": 0,
    "new-format.wcnf": 0,
    "file_rwpms_wcnf_L2_V150_C1000_H150_0.wcnf": 626,
    "frb45-21-1.cnf.xz": 0,
}
HARD, RUNGS = "frb45-21-1.cnf.xz", 16
# log10 of the time for each spin of the quadratic form (Kowalsky et al., arXiv:2103.08464).
PUBLISHED = {"parallel tempering": 0.0248, "Fujitsu's annealer": 0.0185, "SATonGPU": 0.0171}


def cubic_terms(problem):
    (products,) = members_of(problem)
    keys = map(tuple, products.site.reshape(-1, 3).tolist())
    return dict(zip(keys, products.weights.tolist(), strict=True))


def clauses_of(problem):
    (products,) = members_of(problem)
    return ((products.site + 1) * np.where(products.form == NOT, 1, -1)).reshape(-1, 3).tolist()


def multiplied_out(clauses):
    terms = collections.Counter()
    for clause in clauses:
        factors = [[((-v,), 1)] if v < 0 else [((), 1), ((v,), -1)] for v in clause]
        for chosen in itertools.product(*factors):
            keys, signs = zip(*chosen, strict=True)
            terms[tuple(sorted(sum(keys, ())))] += int(np.prod(signs))
    return {key: value for key, value in terms.items() if value}


def cases():
    """Yield a name, our problem, and the peers' terms and type of variable."""
    key, make = jax.random.key(0), jaxpt.problems

    def cubic(sites, **terms):
        return make.p_spin(key, sites, 3, "gaussian", **terms)

    for name, problem in {
        "3-spin Gaussian, 1,000 spins, 1,000 terms": cubic(1000, terms=1000),
        "3-spin Gaussian, 1,000 spins, 4,000 terms": cubic(1000, terms=4000),
        "3-spin Gaussian, 32 spins, all terms": cubic(32),
        "3-regular 3-XORSAT, 128 spins": make.xorsat(key, 128),
        "3-regular 3-XORSAT, 1,000 spins": make.xorsat(key, 1000),
    }.items():
        yield name, problem, cubic_terms(problem), "SPIN"
    terms = cubic_terms(cubic(1000, terms=4000))
    yield (
        "cubic Gaussian, 1,000 bits, 4,000 terms",
        jaxpt.polynomial(terms, "binary"),
        terms,
        "BINARY",
    )
    formula = make.random_sat(key, 250)
    yield "3-SAT, 250 variables", formula, multiplied_out(clauses_of(formula)), "BINARY"


def seconds_per_sweep(run, clock, seconds):
    """Take the difference of two lengths, which leaves out compiling and setting up."""

    def timed(sweeps):
        start = clock()
        run(sweeps)
        return clock() - start

    run(8)
    short, sweeps = timed(8), 128
    while (long := timed(8 + sweeps) - short) < seconds / 2:
        sweeps = int(sweeps * np.clip(seconds / max(long, 1e-6), 2, 16))
    return long / sweeps


class Peers:
    """One of each on every core, so that neither loses anything to its threads."""

    def time(self, name, terms, vartype, cold, hot, clock, seconds):
        import openjij
        import qubovert

        def by_openjij(sweeps):
            openjij.SASampler().sample_hubo(
                terms, vartype, sweeps, beta_min=1 / hot, beta_max=1 / cold
            )

        def by_qubovert(sweeps):
            anneal = qubovert.sim.anneal_puso if vartype == "SPIN" else qubovert.sim.anneal_pubo
            anneal(terms, anneal_duration=sweeps, temperature_range=(hot, cold))

        return seconds_per_sweep(by_openjij if name == "openjij" else by_qubovert, clock, seconds)


def flips(options):
    """All cover the range that `sample` measures: the peers cool through it."""
    clock, rows = time.process_time if options.cpu else time.perf_counter, []
    key, runs = jax.random.key(1), 32 * CORES
    with Processes(CORES, Peers) as peers:
        for name, problem, terms, vartype in cases():
            cold, hot = jaxpt.sample(key, problem, "auto", 1).temperature.values[[0, -1]]
            ladder = jaxpt.schedules.geometric(cold, hot, RUNGS)

            def run(sweeps, problem=problem, ladder=ladder):
                return jaxpt.sample(key, problem, ladder, sweeps, runs, progress=False)

            times = {"jaxpt": seconds_per_sweep(run, clock, options.seconds) / (runs * RUNGS)}
            for peer in ("openjij", "qubovert"):
                each = peers.call("time", peer, terms, vartype, cold, hot, clock, options.seconds)
                times[peer] = 1 / sum(1 / x for x in each)
            ours = run(50)
            row = {"problem": name, "kernel": ours.kernel_used, "t_min": cold, "t_max": hot}
            row["accepted"] = ours.flip_acceptance.mean().item()
            row |= {f"{who}_ns": 1e9 * x / problem.sites for who, x in times.items()}
            rows.append(row | {"ratio": min(times["openjij"], times["qubovert"]) / times["jaxpt"]})
            table = save_rows("polynomial_flips", rows)
    return table


def files(options):
    rows = []
    for name, best in FILES.items():
        problem = jaxpt.read(INSTANCES / "maxsat" / name)
        for seed in range(options.hard_seeds if name == HARD else 10):
            start = time.perf_counter()
            result = jaxpt.solve(jax.random.key(seed), problem, 10, best, progress=False)
            found, seconds = result.best_objective.item(), time.perf_counter() - start
            is_hit = bool(result.feasible) and found <= best
            rows.append({"file": name, "seed": seed, "best": best, "found": found, "hit": is_hit})
            rows[-1] |= {"seconds": seconds, "sweeps": result.attrs["sweeps"]}
            table = save_rows("polynomial_files", rows)
    by_file = table.groupby("file", sort=False, as_index=False)
    return by_file.agg(
        best=("best", "first"),
        seeds=("hit", "size"),
        hits=("hit", "sum"),
        worst=("found", "max"),
        median_seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )


def decide(clauses):
    from pysat.solvers import Solver

    start = time.process_time()
    with Solver("cadical195", bootstrap_with=clauses) as solver:
        return solver.solve(), time.process_time() - start


def sat(options):
    """`solve` gets no target, so it has to see for itself that it is done."""
    batch, rows = jaxpt.problems.random_sat(jax.random.key(0), 250, instances=options.formulas), []
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        verdicts = pool.map(decide, map(clauses_of, batch), 1)
    for i, (is_satisfiable, peer_seconds) in enumerate(verdicts):
        if is_satisfiable:
            start = time.perf_counter()
            result = jaxpt.solve(jax.random.key(i), batch[i], 10, progress=False)
            rows.append({"formula": i, "broken": result.best_objective.item()})
            rows[-1] |= {"seconds": time.perf_counter() - start, "cadical_seconds": peer_seconds}
            table = save_rows("polynomial_sat", rows)
    met = (table["broken"] == 0).sum()
    print(f"satisfied {met} of the {len(table)} that can be, among {options.formulas}")
    return table


def growth(options):
    """Fit log10 of the median TTS against the spins of the quadratic form, two for a variable."""
    study, rows = jaxpt.load(RESULTS / "study_xorsat.nc").squeeze("schedule"), []
    study = study.isel(
        case=np.flatnonzero((study.sites >= options.smallest) & ~study.is_lower_bound)
    )
    for unit in ("sweeps", "flips"):
        score = jaxpt.tts(study, run_length="best", unit=unit)
        weights = (np.log(10) * score.tts / score.tts_error).values
        fit, errors = np.polyfit(2 * study.sites, np.log10(score.tts), 1, w=weights, cov="unscaled")
        print(score[["tts", "tts_error", "solved_fraction"]].to_dataframe().to_string())
        rows.append(
            {"solver": f"jaxpt, in {unit}", "exponent": fit[0], "error": errors[0, 0] ** 0.5}
        )
    rows += [{"solver": name, "exponent": x} for name, x in PUBLISHED.items()]
    return save_rows("polynomial_growth", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parts = {part.__name__: part for part in (flips, files, sat, growth)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seconds", type=float, default=0.8, help="of each timing of flips")
    parser.add_argument(
        "--cpu", action="store_true", help="CPU time, for one core of a busy machine"
    )
    parser.add_argument("--hard-seeds", type=int, default=2, help=f"for {HARD}")
    parser.add_argument("--formulas", type=int, default=30)
    parser.add_argument("--smallest", type=int, default=48, help="size in the fit of growth")
    options = parser.parse_args()
    if options.part == "files" and not (INSTANCES / "maxsat").is_dir():
        sys.exit(f"skipped: there is no {INSTANCES / 'maxsat'}; set JAXPT_INSTANCES to its parent")
    print(machine())
    print(markdown(parts[options.part](options).round(4)))
