"""`solve` against arithmetic in fractions. JAXPT_TEST_MODELS=5000 is the long setting."""

import collections
import itertools
import math
import os
import warnings
from fractions import Fraction

import numpy as np
import pytest

import jaxpt

MODELS = int(os.environ.get("JAXPT_TEST_MODELS", 60))
KEY = np.zeros(2, np.uint32)


def solved(problem, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no state is feasible")
        best = jaxpt.solve(KEY, problem, progress=False, **options)
    assert best.attrs["stop_reason"] == "proof"
    return best


def coefficients(rng, count):
    """Whole numbers, tenths or normal ones, of which some may be far larger or smaller."""
    kinds = rng.integers(-9, 10, count), rng.integers(-9, 10, count) / 10, rng.normal(size=count)
    factor = 10.0 ** rng.choice([0, 0, 9, 15, 18, 40, -18])
    return kinds[rng.integers(3)] * np.where(rng.random(count) < 0.4, factor, 1)


def random_row(rng, planted):
    """Return (terms, lower, upper) as they are meant, in fractions, and as they are given."""
    while True:
        step, dtype = (
            Fraction(1, int(rng.choice([1, 1, 3, 10, 100]))),
            rng.choice(["f8", "f8", "f4"]),
        )
        terms = [step * k for k in rng.integers(-4, 10, len(planted)).tolist()]
        big = 10 ** int(rng.choice([2, 5, 9, 12, 15, 25]))
        for site in rng.integers(len(terms), size=rng.choice([0, 1, 1, 2, 3])):
            terms[site] = big * int(rng.choice([-1, -1, 1, 2, -3]))
        middle = np.dot(terms, planted.tolist()) + step * int(rng.choice([0, 0, 0, 1, -1])) / 2
        lower, upper = middle - step * int(rng.integers(3)), middle + step * int(rng.integers(3))
        numbers = np.array([*terms, lower, upper], float).astype(dtype)
        # The given numbers must still tell one step from the next.
        sizes = abs(np.array([*terms, middle], float))
        is_lone = sum(sizes > 50) == 1 and sizes[-1] < 50
        is_exact = step == 1 and numbers.tolist() == [*terms, lower, upper]
        if is_lone or is_exact or sizes.max() * np.finfo(dtype).eps < step / 64:
            open_side = rng.integers(3)
            if open_side:
                numbers[-open_side] = (np.inf, -np.inf)[open_side - 1]
            meant = terms, -np.inf if open_side == 2 else lower, np.inf if open_side == 1 else upper
            return meant, (numbers[:-2], *numbers[-2:])


def energy(terms, z):
    signed = (value * math.prod(z[i] for i in key) for key, value in terms.items())
    return sum(Fraction(value) for value in signed if value)


def small_model(seed):
    """Return a QUBO's terms, its rows, and each x with its energy and whether it is feasible."""
    rng = np.random.default_rng(seed)
    sites = int(rng.integers(2, 7))
    keys = list(itertools.combinations_with_replacement(range(sites), 2))
    terms = dict(zip(keys, coefficients(rng, len(keys)).tolist(), strict=True))
    planted = rng.integers(2, size=sites)
    rows = [random_row(rng, planted) for _ in range(rng.integers(4))]
    table = {
        x: (energy(terms, x), all(low <= np.dot(a, x) <= high for (a, low, high), _ in rows))
        for x in itertools.product((0, 1), repeat=sites)
    }
    return terms, [given for _, given in rows], table


def bits(states):
    return [tuple(x) for x in (np.atleast_2d(states) > 0).astype(int).tolist()]


def test_small_models_match_enumeration():
    counts = collections.Counter()
    for seed in range(MODELS):
        terms, rows, table = small_model(seed)
        levels = sorted(level for level, is_feasible in table.values() if is_feasible)
        try:
            problem = jaxpt.qubo(terms, constraints=rows)
            best = solved(problem, keep=3)
        except ValueError as error:
            assert not levels and ("cannot be met" in str(error) or "contra" in str(error)), seed
            counts["refused as contradictory"] += 1
            continue
        x, feasible = np.array(list(table)), np.array([one[1] for one in table.values()])
        assert (problem.is_feasible(2 * x - 1) == feasible).all(), seed
        assert best.feasible == bool(levels), seed
        if levels:
            assert [table[x] for x in bits(best.top_state)] == [(e, True) for e in levels[:3]], seed
            assert best.best_objective.item() == pytest.approx(levels[0], rel=4e-16, abs=0), seed
        if rows:  # what the kernels are given bars no feasible state, and says if it adds any
            matrix, lower, upper, *_ = problem._constraints.rows
            kept = ((lower <= x @ matrix.T) & (x @ matrix.T <= upper)).all(1)
            assert kept[feasible].all(), seed
            assert (kept == feasible).all() or problem._constraints.blurred(), seed
        counts["infeasible" if not levels else "with rows" if rows else "without rows"] += 1
    print(dict(counts))
    assert counts["with rows"] > MODELS / 2


def strip(seed):
    """Return the terms of a strip of triangles, which the presolve removes altogether."""
    rng = np.random.default_rng(seed)
    sites, width = int(rng.integers(21, 60)), int(rng.integers(1, 3))
    keys = [(i,) for i in range(sites)]
    keys += [(i, i + d) for d in range(1, width + 1) for i in range(sites - d)]
    return sites, dict(zip(keys, coefficients(rng, len(keys)).tolist(), strict=True))


def least_along_strip(sites, terms, values):
    least = {(0, 0): 0}
    for i in range(sites):
        own, near, far = (Fraction(terms.get(key, 0)) for key in ((i,), (i - 1, i), (i - 2, i)))
        earlier, least = least, collections.defaultdict(lambda: np.inf)
        for ((a, b), level), c in itertools.product(earlier.items(), values):
            least[b, c] = min(least[b, c], level + c * (own + near * b + far * a))
    return min(least.values())


@pytest.mark.parametrize("values", [(0, 1), (-1, 1)], ids=["qubo", "ising"])
def test_presolved_proofs_match_dynamic_programming(values):
    for seed in range(MODELS // 10):
        sites, terms = strip(seed)
        negated = {key: -value for key, value in terms.items()}
        best = solved(jaxpt.ising(negated) if values[0] else jaxpt.qubo(terms))
        z = np.where(best.best_state > 0, 1, values[0]).tolist()
        assert energy(terms, z) == least_along_strip(sites, terms, values), seed


def test_the_answer_is_the_same_scaled_shifted_permuted_relabelled_and_stacked():
    for seed in range(MODELS // 10):
        terms, rows, table = small_model(seed)
        if not (feasible := [level for level, is_feasible in table.values() if is_feasible]):
            continue
        sites, lowest = len(next(iter(table))), min(feasible)
        Q, order = np.zeros((sites, sites)), np.random.default_rng(seed).permutation(sites)
        Q[tuple(np.transpose(list(terms)))] = list(terms.values())
        moved = [(a[order], *bounds) for a, *bounds in rows]
        name = {site: f"x{place}" for place, site in enumerate(order)}
        for problem, places in [
            (jaxpt.qubo(Q, 1e15, constraints=rows), ...),
            (jaxpt.qubo(-Q, constraints=rows, maximize=True), ...),
            (jaxpt.qubo(np.stack([Q, Q.T]), constraints=rows), ...),
            (jaxpt.qubo(Q[order][:, order], constraints=moved), order.argsort()),
            (
                jaxpt.qubo(
                    {(name[i], name[j]): q for (i, j), q in terms.items()}, constraints=moved
                ),
                order.argsort(),
            ),
        ]:
            states = solved(problem).best_state.values
            for x in bits(states if places is ... else states[places]):
                assert table[x] == (lowest, True), seed
        # Scaling rounds each number anew, so rows that are only just stated keep their scale.
        is_plain = [a.dtype == float and abs(a).max() < 1e10 for a, *_ in rows]
        for factor in (1e15, 1e-15):
            scaled = [
                tuple(part * (factor if plain else 1) for part in row)
                for row, plain in zip(rows, is_plain, strict=True)
            ]
            (x,) = bits(solved(jaxpt.qubo(Q * factor, constraints=scaled)).best_state)
            assert table[x][1] and table[x][0] - lowest <= 4e-16 * abs(Q).sum(), seed


def test_small_rewards_survive_huge_penalties(key):
    rewards = np.diag(-(1.0 + np.arange(22) % 3) / 10)
    for penalty in (1e15, 1e30):
        best = solved(jaxpt.qubo(rewards + penalty * np.eye(22, k=1)))
        assert best.best_objective == pytest.approx(-2.2, abs=1e-14)


def test_a_penalty_that_is_not_paid_does_not_blur_the_target(key):
    problem = jaxpt.qubo(np.diag([-0.1, -0.2, -0.1, -0.3]) + 1e17 * np.eye(4, k=1))
    for target, reason in ((-0.5, "target"), (-0.6, "sweeps")):
        assert jaxpt.solve(key, problem, target=target, sweeps=20).attrs["stop_reason"] == reason
