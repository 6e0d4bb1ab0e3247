"""Inequalities that were written with slack bits are found, and searched as constraints."""

import itertools

import dimod
import numpy as np
import pytest
from exact import all_states
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxpt
from jaxpt.dimod import from_bqm
from jaxpt.targets import searchable
from jaxpt.targets.constrained._slack import find_slack

ENCODINGS = {
    "powers of two": lambda room: 2 ** np.arange(room.bit_length()),
    # PyQUBO's LogEncInteger and Qiskit's IntegerToBinary give the last bit what is left.
    "capped": lambda room: np.diff(np.minimum(2 ** np.arange(room.bit_length() + 1) - 1, room)),
    "unary": lambda room: np.ones(room, int),
}


def with_slack(Q, row, sizes, bound, weight):
    row, Q = np.append(row, sizes), np.pad(Q, (0, len(sizes)))
    penalty = np.outer(row, row) - 2 * bound * np.diag(row)
    return jaxpt.qubo(Q + weight * penalty, weight * bound**2)


def from_dimod(cost, rows):
    """Return the QUBO that dimod writes, and the optimum of the stated model."""
    model = dimod.CQM()
    model.add_variables("BINARY", range(len(cost)))
    model.set_objective(enumerate(cost))
    stated = []
    for row, sense, bound in rows:
        model.add_constraint([(i, a) for i, a in enumerate(row.tolist()) if a], sense, bound)
        ends = {"<=": (-np.inf, bound), ">=": (bound, np.inf), "==": (bound, bound)}[sense]
        stated.append(LinearConstraint(row, *ends))
    best = milp(cost, constraints=stated, integrality=1, bounds=Bounds(0, 1)).fun
    return from_bqm(dimod.cqm_to_bqm(model)[0]), best


def jobs(seed):
    rng = np.random.default_rng(seed)
    load, machine = rng.integers(5, 60, 45), np.tile(np.eye(3), 15)
    once = [(row, "==", 1) for row in np.kron(np.eye(15), np.ones(3))]
    fits = [(row * load, "<=", int(row @ load / 4)) for row in machine]
    return from_dimod(rng.integers(10, 50, 45), once + fits)


@pytest.mark.parametrize(("encoding", "sign"), list(itertools.product(ENCODINGS, [1, -1])))
def test_the_row_is_read_exactly(encoding, sign):
    rng, sizes = np.random.default_rng(0), ENCODINGS[encoding](5)
    Q, row = rng.normal(size=(6, 6)), np.array([3, -2, 5, 0, 4, 7])
    problem = with_slack(Q, sign * row, sign * sizes, sign * 9, 31.7)
    for form in problem, jaxpt.ising(problem.matrix(), problem.fields, problem.offset):
        slack, states = find_slack(form), all_states(form.sites)
        np.testing.assert_array_equal(slack.members.toarray()[0, :6], row)
        assert (slack.bound, slack.bits.sum()) == (9, sizes.sum())
        least = form.energy(states).reshape(64, -1).min(1)
        np.testing.assert_allclose(form.energy(slack.completed(states[:: 2 ** len(sizes)])), least)
        x = all_states(6) > 0
        rest = slack.removed_from(form).energy(states[:: 2 ** len(sizes)])
        np.testing.assert_allclose(rest, (x @ Q * x).sum(1), atol=1e-9)


def test_rows_of_both_senses_and_lone_bits_as_dimod_writes_them():
    rng = np.random.default_rng(1)
    served = [(np.append(row, [0] * 3), "==", 1) for row in np.kron(np.eye(6), np.ones(3))]
    if_open = [(np.append(x, -np.eye(3)[k % 3]), "<=", 0) for k, x in enumerate(np.eye(18))]
    signed = [(rng.integers(-9, 10, 21), sense, 0) for sense in ("<=", ">=")]
    for rows in served + if_open, signed:
        guess = searchable(from_dimod(rng.random(21) + 1, rows)[0]).guessed()
        assert guess.attrs()["constraints"] == len(rows)


def test_other_problems_have_no_slack(key):
    rng = np.random.default_rng(2)
    glass = jaxpt.problems.lattice(key, (6, 6))
    A = np.kron(rng.integers(-5, 6, (8, 4)), 2 ** np.arange(6))
    for problem in [
        jaxpt.ising(glass.matrix(), rng.integers(-2, 3, 36)),
        jaxpt.qubo(2 * np.triu(rng.random((60, 60)) < 0.05, 1) - np.eye(60) / 2),
        jaxpt.qubo(A.T @ A - 2 * np.diag(A.T @ A @ rng.integers(0, 2, 24))),
    ]:
        assert find_slack(problem) is None


def test_a_batch_is_guessed_only_if_its_rows_agree():
    def knapsack(seed, bound):
        values = np.random.default_rng(seed).integers(1, 9, 20)
        return with_slack(-np.diag(values), np.arange(1, 21), [1, 2, 4, 8], bound, 10 + seed)

    same, other = (jaxpt.problems.stack([knapsack(0, 40), knapsack(1, b)]) for b in (40, 41))
    assert searchable(other).guessed() is None
    guess = searchable(same).guessed()
    states = np.where(np.isin(range(24), [17, 19]), 1, -1) * np.ones((2, 1, 1), np.int8)
    np.testing.assert_allclose(guess.objectives(states), same.objective(guess.completed(states)))


def test_jobs_reach_their_optimum_without_a_proof(key):
    problem, best = jobs(0)
    start = np.ones(problem.sites)
    run = jaxpt.solve(key, problem, sweeps=3000, target=best, keep=3, initial_state=start)
    assert (run.attrs["recognised_groups"], run.attrs["stop_reason"]) == (18, "target")
    np.testing.assert_array_equal(run.top_objective, problem.objective(run.top_state.values))
    assert run.best_objective == best and run.top_objective.max() < 1.1 * best


@pytest.mark.slow
def test_a_state_that_pays_a_weak_penalty_wins(key):
    """All 20 items together are worth 2,000, and overfill the sack by 30."""
    problem = with_slack(-100 * np.eye(20), np.full(20, 3), [1, 2, 4], 30, 0.01)
    run = jaxpt.solve(key, problem, sweeps=600)
    assert run.attrs["recognised_groups"] == 1 and run.attrs["stop_reason"] == "sweeps"
    assert run.best_objective == pytest.approx(-2000 + 0.01 * 30**2)
