"""What each rule of `solve` is worth: python benchmarks/rules.py [RULE...]

Each is switched off in turn, on generated problems that it bears on. A trial is one instance
with one seed, searched with and without the rule for the same time, once compiled.
"""

import contextlib
import functools
import sys
from unittest.mock import patch

import families
import jax
import numpy as np
import pandas as pd
from common import RESULTS, machine, markdown, save_rows

import jaxpt
from jaxpt.solving import _findings, _incumbent, _steering
from jaxpt.targets.ising import _descent, _softening, _target

SECONDS, TRIALS, FIRST_SEED = 1.5, 4, 500


def lattice(*shape):
    return lambda seed: jaxpt.problems.lattice(jax.random.key(seed), shape, "gaussian")


def generated(family, sites):
    return lambda seed: jaxpt.qubo(family(np.random.default_rng(seed), sites))


def thin_graph(rng, sites):
    return rng.normal(size=(sites, sites)) * np.triu(rng.random((sites, sites)) < 4 / sites, 1)


def least_squares_in_binary(rng, sites):
    rows = np.kron(rng.normal(size=(sites // 3, sites // 6)), 2.0 ** np.arange(6))
    return rows.T @ rows - 2 * np.diag(rows @ rng.random(sites) @ rows)


def long_range_ring(seed, sites=600):
    gap = abs(np.arange(sites) - np.c_[:sites])
    decay = np.maximum(np.minimum(gap, sites - gap), 1) ** -1.5
    return jaxpt.ising(np.triu(np.random.default_rng(seed).normal(size=gap.shape) * decay, 1))


PROBLEMS = {
    "2D 900": lattice(30, 30),
    "2D 1936": lattice(44, 44),
    "3D 1000": lattice(10, 10, 10),
    "3D 2744": lattice(14, 14, 14),
    "degree 4": lambda seed: jaxpt.ising(thin_graph(np.random.default_rng(seed), 2500)),
    "ring": long_range_ring,
    "cut": generated(families.cut, 2000),
    "independent set": generated(families.independent_set, 1500),
    "disks": generated(families.disks, 1500),
    "clique": generated(lambda rng, n: 2 * np.triu(rng.random((n, n)) < 0.08, 1) - np.eye(n), 1200),
    "integers": generated(least_squares_in_binary, 240),
}


def no(*_):
    return False


# Each rule's switches, as (owner, name, value), and its problems.
RULES = {
    "presolve": ([(_target, "_WORTH_REMOVING", 2)], ["degree 4", "2D 1936"]),
    "lower penalties": ([(_softening, "_WORTHWHILE", 2)], ["independent set", "clique", "disks"]),
    "measuring again": (
        [(_steering, "_measure_again", no)],
        ["3D 2744", "degree 4", "integers", "clique"],
    ),
    "cooling": (
        [(_steering, "_is_stuck", no), (_findings.Findings, "merging_leads", no)],
        ["3D 2744", "cut", "degree 4"],
    ),
    "merging": ([(_descent.SpinLandscape, "merges", False)], ["2D 1936", "3D 2744", "degree 4"]),
    "exact merging": ([(_descent, "_MOST_ELIMINATED", -1)], ["2D 1936", "3D 2744", "degree 4"]),
    "merging along strong bonds": ([(_descent, "_CARRIED", 2)], ["ring"]),
    "merging afresh": (
        [(_incumbent, "_RESTARTS_UP_TO_SITES", 0)],
        ["2D 900", "3D 1000", "ring"],
    ),
    "cluster moves": ([(_target.Ising, "suits_clusters", no)], ["2D 900", "2D 1936", "degree 4"]),
}


@functools.cache
def searches(rule, name):
    """Return each trial's energy, and the seconds in which it was reached."""
    found = []
    with contextlib.ExitStack() as stack:
        for switch in RULES[rule][0] if rule else ():
            stack.enter_context(patch.object(*switch))
        for seed in range(FIRST_SEED, FIRST_SEED + TRIALS):
            call = functools.partial(jaxpt.solve, jax.random.key(seed), PROBLEMS[name](seed))
            for _ in range(3):
                if (run := call(SECONDS)).attrs["compile_seconds"] < 0.1:
                    break
            found.append([run["best_energy"].item(), run["trace_seconds"].values[-1]])
    return np.array(found)


def worth(rule, name):
    (energy, seconds), (without, later) = searches(None, name).T, searches(rule, name).T
    loss = np.round((without - energy) / abs(energy), 10)
    slower = np.exp(np.log(later / seconds)[loss == 0].mean()) if (loss == 0).any() else ""
    return {
        "rule": rule,
        "problem": name,
        "worse": (loss > 0).sum(),
        "better": (loss < 0).sum(),
        "mean loss (%)": round(100 * loss.mean(), 3),
        "time, if the same": slower and round(slower, 1),
    }


if __name__ == "__main__":
    stored = (
        pd.read_csv(RESULTS / "rules.csv").fillna("").to_dict("records") if sys.argv[1:] else []
    )
    rows = [row for row in stored if row["rule"] not in sys.argv[1:]]
    for rule in sys.argv[1:] or RULES:
        for name in RULES[rule][1]:
            rows.append(worth(rule, name) | {"machine": machine()})
            table = save_rows("rules", rows)
    print(markdown(table.drop(columns="machine")))
