import itertools

import dimod
import jax
import numpy as np
import pytest
import qubovert
from exact import all_states
from formulas import broken, random_clauses, random_terms, value
from pysat.formula import CNF, WCNF, CNFPlus
from scipy import stats
from scipy.optimize import LinearConstraint

import jaxpt
from jaxpt.problems._polynomial import members_of

STATES = all_states(6)
CUBIC = {(0, 1, 2): 1, (3, 4, 5): -2}


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("vartype", ["binary", "spin"])
@pytest.mark.parametrize("degree", range(1, 7))
def test_the_objective_is_the_users_own_sum(degree, vartype, maximize):
    terms = random_terms(np.random.default_rng(degree), 6, degree)
    problem, truth = jaxpt.polynomial(terms, vartype, maximize), value(terms, vartype, STATES)
    assert isinstance(problem, jaxpt.Problem) == (degree <= 2)
    np.testing.assert_allclose(problem.objective(STATES), truth, atol=1e-13)
    np.testing.assert_allclose(problem.energy(STATES), -truth if maximize else truth, atol=1e-13)


def test_labels_that_cancel_stay_sites_and_large_terms_round_no_small_one():
    assert jaxpt.polynomial({("b", "b"): 1, ("a", "c", "d"): 0}, "spin").labels == tuple("abcd")
    problem = jaxpt.polynomial({(0, 1, 2): 1e30, (0,): 0.25, (1, 2): -1e30}, "binary")
    assert problem.objective([1, 1, 1]) == 0.25
    for degree in (2, 3):
        terms = {tuple(range(degree)): 2**63, (0,): 1}
        assert jaxpt.polynomial(terms, "spin", True).energy([1] * degree) == -(2**63) - 1


@pytest.mark.parametrize("vartype", ["binary", "spin"])
def test_the_objects_of_dimod_and_qubovert_keep_their_values(vartype):
    terms = {("a", "b", "c"): 1.5, ("c", "d"): -2, ("a",): 0.5, (): 3}
    spins = all_states(4)
    given = spins if vartype == "spin" else (spins + 1) // 2
    poly = dimod.BinaryPolynomial(terms, vartype.upper())
    assert (jaxpt.polynomial(poly).objective(spins) == poly.energies((given, list("abcd")))).all()
    model = (qubovert.PUSO if vartype == "spin" else qubovert.PCBO)(terms)
    truth = [model.value(dict(zip("abcd", row, strict=True))) for row in given.tolist()]
    assert jaxpt.polynomial(model).objective(spins).tolist() == truth
    for one in (poly, model):
        with pytest.raises(ValueError, match=f"has {vartype} variables"):
            jaxpt.polynomial(one, "spin" if vartype == "binary" else "binary")


@pytest.mark.parametrize("bits", [3, 52, 61, 63, 90])
def test_clauses_of_any_weight_are_summed_exactly(bits):
    rng = np.random.default_rng(bits)
    clauses, hard = [[6], *random_clauses(rng, 6, 12, shortest=0)], random_clauses(rng, 6, 2)
    weights = [(int(a) << bits - 3) + int(b) for a, b in rng.integers(0, 8, (13, 2))]
    problem = jaxpt.maxsat(clauses, weights, hard)
    assert problem.objective(STATES).tolist() == [broken(clauses, s, weights) for s in STATES]
    assert problem.is_feasible(STATES).tolist() == [not broken(hard, s) for s in STATES]


def test_python_sats_formulas():
    formula = WCNF()
    formula.append([1, -2], 2**62 + 1)
    formula.append([-1, 3])
    formula.nv = 5
    problem, state = jaxpt.maxsat(formula), [-1, 1, 1, 1, 1]
    assert (problem.sites, problem.objective(state).item()) == (5, 2**62 + 1)
    assert problem.is_feasible([state, [1, 1, -1, 1, 1]]).tolist() == [True, False]
    assert jaxpt.maxsat(CNF(from_clauses=[[1], [-1, 2]])).objective([1, -1]) == 1
    counting = CNFPlus()
    counting.append([[1, 2, 3], 1], is_atmost=True)
    with pytest.raises(ValueError, match="cardinality"):
        jaxpt.maxsat(counting)


def test_constraints_allow_just_the_states_that_meet_them():
    rng, bits, mixed = np.random.default_rng(0), (STATES + 1) // 2, 0
    for _ in range(60):
        A = rng.choice([0, 0, 1, 1, -1, 0.5, 3], (2, 6))
        lower, upper = A @ rng.integers(0, 2, 6) + rng.choice([0, 0, 1, np.inf], (2, 2)) * [
            [-1],
            [1],
        ]
        problem = jaxpt.polynomial(CUBIC, "spin", constraints=LinearConstraint(A, lower, upper))
        truth = ((lower <= bits @ A.T) & (bits @ A.T <= upper)).all(1)
        assert (problem.is_feasible(STATES) == truth).all()
        mixed += not truth.all()
    assert mixed > 40


def test_a_long_choice_is_taken_and_a_long_count_refused():
    terms = {(i, i + 1, i + 2): 1 for i in range(98)}
    problem = jaxpt.polynomial(terms, "binary", constraints=(np.ones(100), 1, 1))
    assert members_of(problem)[0].hard == 1 + 100 * 99 // 2
    with pytest.raises(ValueError, match="constraints needs too many"):
        jaxpt.polynomial(terms, "binary", constraints=(np.ones(100), 50, 50))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxpt.polynomial(CUBIC), "vartype must be one of"),
        (lambda: jaxpt.polynomial([1], "spin"), "must be a dict"),
        (lambda: jaxpt.polynomial({"ab": 1}, "spin"), r"tuples, such as \('ab',\)"),
        (lambda: jaxpt.polynomial({(1, 2, 3): np.nan}, "spin"), r"terms\[\(1, 2, 3\)\] is nan"),
        (lambda: jaxpt.polynomial({(1, 2, 3): 10**400}, "spin"), "overflows"),
        (lambda: jaxpt.polynomial({(1, 2, 3): [1, 2]}, "spin"), "one number"),
        (lambda: jaxpt.maxsat([[1], [2, 0]]), r"clauses\[1\] holds 0"),
        (lambda: jaxpt.maxsat([[1]], hard=[[1.5]]), r"hard\[0\] holds 1.5"),
        (lambda: jaxpt.maxsat([[True]]), "holds True"),
        (lambda: jaxpt.maxsat([1, 2]), r"clauses\[0\] must be a list"),
        (lambda: jaxpt.maxsat("x.cnf"), "jaxpt.read"),
        (lambda: jaxpt.maxsat([[1]], [1, 2]), "1 clauses, but 2 weights"),
        (lambda: jaxpt.maxsat([[1], [2]], [1, -2]), r"weights\[1\] is -2"),
        (lambda: jaxpt.maxsat([[1]], [np.inf]), r"weights\[0\] is inf"),
        (lambda: jaxpt.maxsat([[1]]).objective([0]), "2 \\* x - 1"),
        (lambda: jaxpt.write(jaxpt.maxsat([[1]]), "x.npz"), "quadratic Problem"),
        (lambda: jaxpt.problems.stack([jaxpt.maxsat([[1]]), jaxpt.maxsat([[2]])]), "same site"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(("n", "k"), [(9, 3), (50, 3), (18, 6)])
def test_xorsat_is_regular_and_planted(key, n, k):
    batch = jaxpt.problems.xorsat(key, n, k, instances=6)
    assert (batch.ground_energy == -n).all()
    for one in members_of(batch):
        assert (np.bincount(one.site) == k).all()
        assert len({*map(frozenset, one.site.reshape(n, k))}) == n
        assert all(len({*term}) == k for term in one.site.reshape(n, k))
    alone = jaxpt.problems.xorsat(key, n, k)
    assert (alone.energy(batch.planted_state) == batch[0].energy(batch.planted_state)).all()
    assert batch[1:3].instances == 2 and batch[1].energy(alone.planted_state) > -n


def test_p_spin_has_distinct_terms_of_the_stated_variance(key):
    for terms, count in ((None, 210), (150, 150), (40, 40)):
        problem = jaxpt.problems.p_spin(key, 10, 4, terms=terms)
        assert problem.energy(all_states(10)).var() == pytest.approx(count)
    assert isinstance(jaxpt.problems.p_spin(key, 5, 2), jaxpt.Problem)
    assert jaxpt.problems.p_spin(key, 5, 3, "ferromagnet").energy(np.ones(5)) == -10


def test_random_sat_draws_every_clause_equally_often():
    (one,) = members_of(jaxpt.problems.random_sat(jax.random.key(1), 5, ratio=1600))
    counts = np.unique((2 * one.site + one.form).reshape(8000, 3), axis=0, return_counts=True)[1]
    assert len(counts) == 8 * len(list(itertools.combinations(range(5), 3)))
    assert stats.chisquare(counts).pvalue > 1e-5
