"""`solve` on formulas and polynomials, against python-sat's RC2 and enumeration."""

import os

import jax
import numpy as np
import pytest
from exact import all_states
from formulas import broken, planted_clauses, random_clauses, random_terms, value
from pysat.examples.rc2 import RC2Stratified
from pysat.formula import WCNF

import jaxpt
from jaxpt.targets.polynomial._levels import compressed
from jaxpt.targets.polynomial._target import HigherOrder

FORMULAS = int(os.environ.get("JAXPT_TEST_FORMULAS", 20))
WEIGHTS = [
    lambda rng, count: [1] * count,
    lambda rng, count: rng.integers(1, 20, count).tolist(),
    lambda rng, count: (10 ** rng.uniform(0, 5, count)).astype(int).tolist(),
    lambda rng, count: [int(a) * 2**58 + int(b) + 1 for a, b in rng.integers(0, 3, (count, 2))],
    lambda rng, count: rng.integers(1, 2**58, count).tolist(),
]


@pytest.fixture
def searching():
    with pytest.MonkeyPatch.context() as patch:  # no compiled code changes, so the cache may stay
        patch.setattr(HigherOrder, "lowest_states", lambda self, count: None)
        yield


def random_formula(number, sites):
    rng = np.random.default_rng(number)
    sites = int(rng.integers(*sites))
    clauses = random_clauses(rng, sites, rng.integers(sites, 3 * sites), rng.choice([2, 3, 9]))
    hard = random_clauses(rng, sites, rng.integers(3 * sites) * (number % 3 > 0), 4, 2)
    return clauses, WEIGHTS[number % len(WEIGHTS)](rng, len(clauses)), hard


def optimum(clauses, weights, hard):
    formula = WCNF()
    formula.extend(hard)
    formula.extend(clauses, weights)
    with RC2Stratified(formula, blo="full", minz=True) as solver:
        return None if solver.compute() is None else solver.cost


def assert_optimal(result, clauses, weights, hard):
    found, state = result.best_objective.item(), result.best_state
    assert found == broken(clauses, state, weights)
    assert result.feasible == (not broken(hard, state))
    assert (found if result.feasible else None) == optimum(clauses, weights, hard)


@pytest.mark.filterwarnings("ignore::jaxpt.InfeasibleWarning")
def test_enumerated_optima_match_rc2(key):
    for number in range(FORMULAS):
        formula = random_formula(number, (2, 15))
        result = jaxpt.solve(key, jaxpt.maxsat(*formula))
        assert result.stop_reason == "proof"
        assert_optimal(result, *formula)


@pytest.mark.filterwarnings("ignore::jaxpt.InfeasibleWarning")
@pytest.mark.parametrize("first", range(0, FORMULAS, 100))
def test_searched_optima_match_rc2(first):
    """They are too large to enumerate, and the search gets no hint of the optimum."""
    formulas = [random_formula(n, (21, 48)) for n in range(first, min(first + 100, FORMULAS))]
    batch = jaxpt.problems.stack(jaxpt.maxsat(c, w, [*hard, [48, -48]]) for c, w, hard in formulas)
    result = jaxpt.solve(jax.random.key(first), batch, sweeps=300)
    assert result.stop_reason == "sweeps"
    for i, formula in enumerate(formulas):
        assert_optimal(result.isel(instance=i), *formula)


@pytest.mark.parametrize("is_proved", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_best_states_of_a_batch_under_constraints(key, request, is_proved):
    if not is_proved:
        request.getfixturevalue("searching")
    systems, states = (
        [random_terms(np.random.default_rng(i), 12, 4, 30) for i in (0, 1)],
        all_states(12),
    )
    half = np.ones(12), 6, 6
    batch = jaxpt.problems.stack(jaxpt.polynomial(x, "binary", True, half) for x in systems)
    result = jaxpt.solve(key, batch, keep=3, sweeps=None if is_proved else 400)
    for terms, top in zip(systems, result.top_objective, strict=True):
        values = value(terms, "binary", states[states.sum(1) == 0])
        np.testing.assert_allclose(top, np.sort(values)[:-4:-1])


@pytest.mark.parametrize("weight", [1, 2**62, 2**70, 1e200])
def test_no_weight_buys_a_hard_clause(key, tmp_path, weight):
    """All are equal, so a single flip always breaks one."""
    hard = [[v, -(v % 24) - 1] for v in range(1, 25)]
    clauses = [[v] for v in range(1, 14)] + [[-v] for v in range(14, 25)]
    problem, path = jaxpt.maxsat(clauses, [weight] * 24, hard), tmp_path / "search.nc"
    jaxpt.solve(key, problem, sweeps=150, checkpoint=path)
    jaxpt.save(jaxpt.solve(key, problem, sweeps=600, checkpoint=path), tmp_path / "result.nc")
    result = jaxpt.load(tmp_path / "result.nc")
    assert result.feasible and result.best_objective.item() == 11 * weight


def test_narrower_weights_keep_the_order_of_all_states():
    rng, signs = np.random.default_rng(0), all_states(8).astype(object)
    for steps in ([2**62, 1], [10**18, 10**9, 1], [2**62 + 12345, 7]):
        weights = rng.integers(-1, 2, (8, len(steps))).astype(object) @ np.array(steps, object)
        narrow = compressed(weights)
        ranks = (np.unique(signs @ x, return_inverse=True)[1] for x in (weights, narrow))
        assert np.array_equal(*ranks) and abs(narrow).max() < 2**32


def test_a_satisfied_formula_is_its_own_proof(key):
    rng = np.random.default_rng(0)
    clauses = planted_clauses(rng, rng.choice([-1, 1], 60), 250, 3)
    result = jaxpt.solve(key, jaxpt.maxsat([*clauses, []]), time_limit=600)
    assert (result.stop_reason, result.best_objective) == ("proof", 1)
    assert not broken(clauses, result.best_state)


@pytest.mark.slow
def test_one_broken_clause_is_not_soon_accepted(key):
    clauses = [[1], [-1], *([v] for v in range(2, 22))]
    result = jaxpt.solve(key, jaxpt.maxsat(clauses), progress=False)
    assert result.best_objective == 1
    assert result.stop_reason == "time" or result.attrs["sweeps"] > 30_000


def test_contradictions_and_empty_formulas(key):
    with pytest.warns(jaxpt.InfeasibleWarning, match=r"no state is feasible.*such as \[\]"):
        assert not jaxpt.solve(key, jaxpt.maxsat([[1]], hard=[[]])).feasible
    assert jaxpt.solve(key, jaxpt.maxsat([])).best_objective == 0
    assert jaxpt.solve(key, jaxpt.maxsat([[], [30, -30], [1]], [4, 1, 1])).best_objective == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best"), [("bwt3cc.wcsp.dir.wcnf", 177), ("parkinsons_test_6_DNF_3_5.wcnf", 20)]
)
def test_public_files(key, instances, name, best):
    result = jaxpt.solve(key, jaxpt.read(instances / "maxsat" / name), target=best, sweeps=5000)
    assert (result.best_objective, result.feasible) == (best, True)
