"""A plan is data, made without a sweep."""

import jax
import numpy as np

import jaxpt
from jaxpt.solving._plan import plan
from jaxpt.solving._reduce import reduce
from jaxpt.solving._request import Request
from jaxpt.targets import searchable

KEY = np.zeros(2, np.uint32)


def planned(problem, **asked):
    request = Request(**asked)
    return plan(reduce(searchable(problem), request), request)


def test_a_lattice_is_presolved_unless_runs_are_given(caplog):
    problem = jaxpt.problems.lattice(KEY, (12, 12), "gaussian")
    with jax.log_compiles():
        (phase,), (given,) = planned(problem, sweeps=10), planned(problem, sweeps=10, runs=4)
    assert "Compiling" not in caplog.text
    assert phase.target.sites < 144
    assert repr(given) == (
        "up to 100% of the limits: 144 sites, 4 runs of 16 measured rungs, schedule auto, "
        "kernel Sparse, cluster moves every 8"
    )


def test_penalties_get_a_phase_under_their_constraints():
    one_hot = np.kron(np.eye(6), np.ones((5, 5)) - 2 * np.eye(5))
    guess, whole = planned(jaxpt.qubo(10 * one_hot + np.diag(np.arange(30) % 7 / 7)))
    assert guess.target.has_constraints and not whole.target.has_constraints
    assert 0 < guess.share < whole.share == 1


def test_a_proof_takes_no_sweep_unless_sweeps_are_asked_for():
    problem = jaxpt.problems.sk(KEY, 10)
    assert [planned(problem, **asked)[0].share for asked in ({}, {"sweeps": 5})] == [0, 1]
