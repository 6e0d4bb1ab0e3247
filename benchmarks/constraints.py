"""Constrained models: `solve` with its defaults, beside dwave's samplers and SciPy's milp.

Each run has 10 s, and stops once it has a feasible state as good as the goal. jaxpt gets a model
with its constraints stated, or as a penalty QUBO with shuffled variables, or both. The samplers
get that QUBO, and one core each. Rows go to results/constraints.csv as they come.
"""

import argparse
import csv
import functools
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import CORES, INSTANCES, RESULTS, machine, markdown
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

# Arto Inkala's puzzle of 2012.
SUDOKU = "800000000003600000070090200050007000000045700000100030001000068008500010090000400"


class Case(NamedTuple):
    Q: sparse.csr_array
    constraints: list  # empty if Q holds its penalties already
    best: float
    weight: float = 0.0  # of the penalties, in the QUBO
    forms: tuple = ("stated",)
    offset: float = 0.0
    within: float = 0.0

    @property
    def goal(self):
        return self.best + self.within * abs(self.best)


def linear(cost):
    return sparse.diags_array(np.ravel(cost), dtype=float).tocsr()


def permutation(n):
    one, each = np.ones((1, n)), sparse.eye_array(n)
    return [LinearConstraint(sparse.kron(*pair), 1, 1) for pair in ((each, one), (one, each))]


def exact(Q, constraints):
    return milp(Q.diagonal(), constraints=constraints, integrality=1, bounds=Bounds(0, 1))


def best_known(file):
    return pd.read_csv(INSTANCES / "hard.csv", index_col=0).at[file, "best"]


def qap(name):
    n, *numbers = map(int, (INSTANCES / f"qaplib/{name}.txt").read_text().split())
    A, B = np.reshape(numbers, (2, n, n))
    # No facility adds more than this to the cost.
    weight = 2 * A.sum(1).max() * B.max()
    best = best_known(f"qaplib/{name}.txt")
    return Case(sparse.kron(A, B, "csr"), permutation(n), best, weight, ("stated", "penalty"))


def tour(name, within=0.0):
    head, _, body = (INSTANCES / f"tsplib/{name}.tsp").read_text().partition("_SECTION")
    numbers = np.array(body.partition("EOF")[0].split(), float)
    if "EUC_2D" in head:
        points = numbers.reshape(-1, 3)[:, 1:]
        distance = np.rint(cdist(points, points))
    else:
        distance = np.zeros((int(np.sqrt(2 * len(numbers))),) * 2)
        distance[np.tril_indices(len(distance))] = numbers
        distance += distance.T
    n, best = len(distance), best_known(f"tsplib/{name}.tsp")
    Q = sparse.kron(distance, np.roll(np.eye(n), 1, 1), "csr")  # x[city, stop]
    return Case(Q, permutation(n), best, 2 * distance.max(), ("stated", "penalty"), within=within)


def solved(cost, constraints, weight):
    Q = linear(cost)
    return Case(Q, constraints, round(exact(Q, constraints).fun), weight)


def with_penalties(case):
    """The model as its author might pass it on, with nothing to say what its constraints were."""
    Q, offset = penalised(case)
    return Case(Q, [], case.best, forms=("penalty",), offset=offset)


def cheapest():
    prices = np.random.default_rng(0).integers(1, 100, 200)
    return with_penalties(solved(prices, [LinearConstraint(np.ones(200), 10, 10)], 200))


def assignment():
    prices = np.random.default_rng(0).integers(1, 100, (12, 12))
    return with_penalties(solved(prices, permutation(12), 200))


def jobs():
    """The first example of docs/constraints.md."""
    rng, (job, machine) = np.random.default_rng(0), np.divmod(np.arange(45), 3)
    hours, prices = rng.integers(5, 60, (15, 3)), rng.integers(10, 50, 45)
    limit = (0.8 * hours.sum(0) / 3).astype(int)
    placed = LinearConstraint(np.eye(15)[job].T, 1, 1)
    return solved(
        prices, [placed, LinearConstraint(np.eye(3)[machine].T * hours.flat, 0, limit)], 500
    )


def knapsack(items=100):
    """Values follow the weights, give or take a tenth of their range."""
    rng = np.random.default_rng(0)
    weight = rng.integers(1, 1001, items)
    value = np.maximum(weight + rng.integers(-100, 101, items), 1)
    return solved(-value, [LinearConstraint(weight, 0, weight.sum() // 2)], 1)


def sudoku():
    row, column, digit = np.indices((9, 9, 9)).reshape(3, -1)
    pairs = (row, column), (row, digit), (column, digit), (row // 3 * 3 + column // 3, digit)
    rules = [np.eye(81)[9 * first + second].T for first, second in pairs]
    clues = np.eye(729)[[9 * cell + int(d) - 1 for cell, d in enumerate(SUDOKU) if d != "0"]]
    return Case(linear(np.zeros(729)), [LinearConstraint(A, 1, 1) for A in (*rules, clues)], 0, 1)


CASES = {
    **{n: functools.partial(qap, n) for n in ("nug12", "nug20", "tai20a", "nug30", "kra30a")},
    "gr24": functools.partial(tour, "gr24"),
    "berlin52": functools.partial(tour, "berlin52", within=0.02),
    "cheapest": cheapest,
    "assignment": assignment,
    "jobs_as_stated": jobs,
    "jobs_with_slack_bits": lambda: with_penalties(jobs()),
    "knapsack": knapsack,
    "sudoku": sudoku,
}


def penalised(case):
    Q, offset = case.Q, case.offset
    if case.constraints:
        A = sparse.vstack([sparse.csr_array(one.A) for one in case.constraints])
        lower, upper = (
            np.hstack(x) for x in zip(*((c.lb, c.ub) for c in case.constraints), strict=True)
        )
        bits = [2 ** np.arange(int(room).bit_length())[None] for room in upper - lower]
        A = sparse.hstack([A, sparse.block_diag(bits)], "csr")
        Q = sparse.block_diag([Q, linear(np.zeros(A.shape[1] - Q.shape[0]))], "csr")
        Q, offset = (
            Q + case.weight * (A.T @ A - 2 * linear(A.T @ upper)),
            case.weight * upper @ upper,
        )
    return sparse.csr_array(Q), offset


def penalty_qubo(case, seed):
    """Return Q, its offset, and where each of the case's variables went."""
    Q, offset = penalised(case)
    order = np.random.default_rng(seed).permutation(Q.shape[0])
    return Q[order][:, order], offset, np.argsort(order)[: case.Q.shape[0]]


def objective(case, x):
    """Judge a state by the model itself, and give NaN if it is not feasible."""
    is_feasible = all(min(map(np.min, one.residual(x))) >= 0 for one in case.constraints)
    return x @ case.Q @ x + case.offset if is_feasible else np.nan


def since(start=(0, 0)):
    """Return the seconds on the clock, and those of all this process's threads."""
    return np.subtract((time.perf_counter(), time.process_time()), start)


def run_jaxpt(case, form, seed, seconds):
    import jax

    import jaxpt

    Q, offset, place = penalty_qubo(case, seed) if form == "penalty" else (case.Q, 0, slice(None))
    start = since()
    problem = jaxpt.qubo(Q, offset, constraints=case.constraints if form == "stated" else None)
    with warnings.catch_warnings(action="ignore"):
        run = jaxpt.solve(jax.random.key(seed), problem, seconds, case.goal, progress=False)
    return objective(case, (run.best_state.values[place] + 1) // 2), since(start)


def run_sampler(name, solver, seconds):
    """The annealer doubles its sweeps with each read; tabu search restarts by itself."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler, TabuSampler

    case = CASES[name]()
    Q, offset, place = penalty_qubo(case, 0)
    pairs = sparse.triu(Q + Q.T, 1).tocoo()
    model = dimod.BQM.from_numpy_vectors(
        Q.diagonal(), (*pairs.coords, pairs.data), offset, "BINARY"
    )
    start, best, sweeps, last = since(), np.nan, 1000, 0.0
    while (left := seconds - since(start)[0]) > last and not best <= case.goal:
        if solver == "tabu":
            settings = {"timeout": int(1000 * left), "energy_threshold": case.goal - offset}
            reads, last = TabuSampler().sample(model, seed=0, **settings), np.inf
        else:
            reads = SimulatedAnnealingSampler().sample(model, num_sweeps=sweeps, seed=sweeps)
            last = left - (seconds - since(start)[0])
            sweeps += sweeps if last < seconds / 10 else 1
        x = np.array([reads.first.sample[site] for site in place])
        best = np.fmin(best, objective(case, x))
    return best, since(start)


def run_milp(case):
    start = since()
    return objective(case, np.rint(exact(case.Q, case.constraints).x)), since(start)


def measure(names, seeds, seconds, peers):
    """Yield (case, solver, seed, objective, times). jaxpt has the machine to itself."""
    for name in names:
        case = CASES[name]()
        for form in case.forms:
            for seed in range(seeds):
                yield name, f"jaxpt, {form}", seed, *run_jaxpt(case, form, seed, seconds)
        if peers and case.constraints and not sparse.triu(case.Q + case.Q.T, 1).nnz:
            yield name, "milp", 0, *run_milp(case)
    jobs = [(name, solver) for name in names for solver in ("annealer", "tabu") if peers]
    with ProcessPoolExecutor(min(CORES, 2), multiprocessing.get_context("spawn")) as pool:
        for job, result in [(job, pool.submit(run_sampler, *job, seconds)) for job in jobs]:
            yield *job, 0, *result.result()


def summary(table):
    def cell(runs):
        if runs.hit.any():
            return f"{runs.hit.sum()}/{len(runs)}, {runs.seconds[runs.hit].median():.2g} s"
        excess = (runs.objective / runs.best - 1).abs().median()
        return "infeasible" if np.isnan(excess) else f"{100 * excess:.{int(excess < 0.1)}f}% off"

    cells = table.groupby(["case", "solver"], sort=False).apply(cell, include_groups=False)
    return markdown(cells.unstack(sort=False).fillna("").reset_index())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--seconds", type=float, default=10.0)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--output", default=RESULTS / "constraints.csv")
    options = parser.parse_args()
    if not (INSTANCES / "hard.csv").exists():
        sys.exit(
            f"skipped: there is no {INSTANCES / 'hard.csv'}; set JAXPT_INSTANCES to its folder"
        )
    cases = {name: CASES[name]() for name in options.cases}
    with open(options.output, "w", buffering=1, newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["case", "solver", "seed", "objective", "best", "hit", "seconds", "cpu"])
        for name, solver, seed, value, seconds in measure(
            cases, options.seeds, options.seconds, not options.no_peers
        ):
            case = cases[name]
            writer.writerow(
                [name, solver, seed, value, case.best, value <= case.goal, *seconds.round(3)]
            )
    print(machine(), summary(pd.read_csv(options.output)), sep="\n")


if __name__ == "__main__":
    main()
