"""Many shapes of work, beside the fastest peer on all cores: python benchmarks/shapes.py

A cell is GRAPH:COUPLINGS:SITES:RUNGS:RUNS, such as square:real:16384:2:1. The graph is square,
cubic, complete, or random and a mean degree, such as random6. The couplings are signs, whole or
real. Give cells, or parts of the default cells' names, to time only those.
"""

import argparse
import contextlib
import importlib.util
import itertools
import time
from typing import NamedTuple

import numpy as np
from common import CORES, Processes, machine, markdown, peak_megabytes, save_rows
from solvers import Dwave, Jaxpt, OpenJij, Peapods, Work

PEERS = {"dwave": Dwave, "openjij": OpenJij, "peapods": Peapods}
AXES = {"square": 2, "cubic": 3}
# OpenJij takes a model as Python dictionaries, which larger problems would wait minutes for.
MOST_EDGES = {"openjij": 600_000}

# Each problem, with its rungs × runs.
PROBLEMS = {
    "complete:real:20": ["2:1", "16:1", "8:32"],
    "random3:signs:40": ["1:2", "8:2"],
    "complete:whole:128": ["4:1", "32:2"],
    "random20:real:300": ["2:1", "16:8"],
    "complete:real:600": ["2:1", "16:2"],
    "complete:signs:400": ["8:1"],
    "cubic:signs:1000": ["1:1", "4:2", "64:1", "16:32"],
    "random6:whole:5000": ["2:1", "24:1"],
    "square:real:16384": ["2:1", "16:1", "2:32"],
    "cubic:signs:110592": ["12:1"],
}
CELLS = [f"{problem}:{shape}" for problem, shapes in PROBLEMS.items() for shape in shapes]
LARGE = ["square:real:99856:8:1", "square:real:1000000:8:1"]
GRID = itertools.product(
    ["square", "cubic", "random4", "random20", "complete"],
    ["signs", "whole", "real"],
    [25, 125, 1000, 32768],
    ["1:2", "2:1", "8:1", "16:2", "64:1", "16:32"],
)
SETS = {
    "default": CELLS,
    "large": LARGE,
    "grid": [":".join(map(str, x)) for x in GRID if x[0] != "complete" or x[2] <= 1000],
}


class Cell(NamedTuple):
    graph: str
    couplings: str
    sites: int
    rungs: int
    runs: int

    @classmethod
    def named(cls, name):
        graph, couplings, *numbers = name.split(":")
        return cls(graph, couplings, *map(int, numbers))

    def work(self):
        """The ladder spans 0.3 to 1.5 typical local fields, and so the freezing point."""
        rng, sites, lattice = np.random.default_rng(0), self.sites, ()
        if axes := AXES.get(self.graph):
            lattice = (round(sites ** (1 / axes)),) * axes
            grid = np.arange(sites := np.prod(lattice)).reshape(lattice)
            pairs = np.hstack([[grid.ravel(), np.roll(grid, -1, k).ravel()] for k in range(axes)])
        elif self.graph == "complete":
            pairs = np.array(np.triu_indices(sites, 1))
        else:
            pairs = rng.integers(0, sites, (2, sites * int(self.graph.removeprefix("random")) // 2))
        codes = np.unique((pairs.min(0) * sites + pairs.max(0))[pairs[0] != pairs[1]])
        signs = rng.choice([-1.0, 1.0], len(codes))
        couplings = {
            "signs": signs,
            "whole": signs * rng.integers(1, 10, len(codes)),
            "real": rng.normal(size=len(codes)),
        }[self.couplings]
        field = np.sqrt(2 * (couplings**2).sum() / sites)
        ladder = field * (np.geomspace(0.3, 1.5, self.rungs) if self.rungs > 1 else np.r_[0.7])
        edges = np.column_stack(np.divmod(codes, sites))
        return Work(edges, couplings[None], np.zeros(sites), ladder, self.runs, lattice)


class Contestant:
    """Lives in one process for all the cells, which saves importing its library for each."""

    def __init__(self, solver, seconds):
        self.kind, self.seconds = solver, seconds

    def prepare(self, cell):
        work = cell.work()
        if not self.kind.uses_all_cores:
            work = work._replace(runs=1)
        # An annealer takes each ladder as it comes, so only the others are built anew.
        if self.kind.uses_all_cores or getattr(self, "problem", None) != cell[:3]:
            self.solver, self.problem = self.kind(work), cell[:3]
        self.solver.work, self.solver.trial_seconds = work, self.seconds
        self.solver.warm_up()

    def rate(self):
        return self.solver.rate()

    def facts(self):
        return {"kernel": self.solver.attribute("kernel_used"), "peak_mb": round(peak_megabytes())}


def compare(cell, groups, rounds):
    work = cell.work()
    names = [
        name
        for name in groups
        if (name != "peapods" or work.lattice) and len(work.edges) <= MOST_EDGES.get(name, np.inf)
    ]
    for name in names:
        groups[name].call("prepare", cell)
    rates = [[sum(groups[name].call("rate")) for name in names] for _ in range(rounds)]
    costs = dict(zip(names, 1e9 / np.median(rates, 0), strict=True))
    ratio = min((costs[name] for name in names[1:]), default=np.nan) / costs["jaxpt"]
    return cell._asdict() | costs | {"ratio": ratio} | groups["jaxpt"].call("facts")[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*")
    parser.add_argument("--set", choices=SETS, default="default")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=0.15, help="of one timing")
    options, start = parser.parse_args(), time.perf_counter()
    known = SETS[options.set]
    names = [x for part in options.cells for x in [x for x in known if part in x] or [part]]
    solvers = {"jaxpt": Jaxpt} | {x: PEERS[x] for x in options.peers if importlib.util.find_spec(x)}
    rows, heading = [], machine()
    with contextlib.ExitStack() as stack:
        groups = {
            name: stack.enter_context(
                Processes(1 if kind.uses_all_cores else CORES, Contestant, kind, options.seconds)
            )
            for name, kind in solvers.items()
        }
        for name in names or known:
            rows.append(compare(Cell.named(name), groups, options.rounds) | {"machine": heading})
            print(f"{name}: {rows[-1]['jaxpt']:.2f} ns, {rows[-1]['ratio']:.1f}×", flush=True)
            table = save_rows(f"shapes_{'chosen' if names else options.set}", rows)
    shown = table.drop(columns="machine").round(2).astype(object).where(table.notna(), "")
    print(f"\n{heading}\n\nNanoseconds per attempted flip:\n\n{markdown(shown)}")
    several, few = table[table.rungs * table.runs > 1], table[table.runs <= 2]
    print(f"The worst cell with two or more replicas: {several.ratio.min():.2f}×")
    print(f"The geometric mean with one or two runs: {np.exp(np.log(few.ratio).mean()):.2f}×")
    print(f"This took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
