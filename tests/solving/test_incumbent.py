"""`keep` lists the best distinct states."""

import numpy as np

import jaxpt
from jaxpt.solving._incumbent import Incumbent
from jaxpt.targets import searchable


def test_copies_of_the_best_state_crowd_out_no_other():
    problem = jaxpt.qubo(np.diag([1.0, 2, 3, 4]), constraints=(np.ones(4), 1, 1))
    incumbent = Incumbent(searchable(problem).landscape(0), np.ones(4, np.int8), 1, 3)
    states = 2 * np.eye(4, dtype=np.int8) - 1
    incumbent.offer(states[0])
    incumbent.notice(states[[3, 0, 0, 0, 0, 2, 1, 1]])
    np.testing.assert_array_equal(incumbent.top_states(), states[:3])


def test_all_largest_independent_sets_of_a_cycle(key):
    pairs = np.eye(23) + np.roll(np.eye(23), 1, 1)
    for problem in (
        jaxpt.qubo(-np.eye(23), constraints=(pairs, 0, 1)),
        jaxpt.qubo(2 * pairs - 3 * np.eye(23)),
    ):
        best = jaxpt.solve(key, problem, sweeps=600, keep=24)
        assert best.top_objective.values.tolist() == [-11] * 23 + [-10]
        assert len(np.unique(best.top_state, axis=0)) == 24


def test_the_cheapest_choices_from_groups(key):
    cost = np.outer(np.arange(1, 8), [0, 1, 3]).ravel()
    problem = jaxpt.qubo(np.diag(cost), constraints=(np.kron(np.eye(7), np.ones(3)), 1, 1))
    best = jaxpt.solve(key, problem, sweeps=600, keep=5)
    assert best.top_objective.values.tolist() == [0, 1, 2, 3, 3]
