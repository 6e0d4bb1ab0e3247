"""Big-M rows, and rows given in float32."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from exact import all_states, assert_within_error
from scipy.optimize import LinearConstraint

import jaxpt


@pytest.mark.parametrize("big", [1e3, 1e9, 1e15])
def test_small_terms_count_beside_a_big_m(key, big):
    for row in (([0.4, 0.5, -big], -np.inf, 0), ([-0.4, -0.5, big], 0, np.inf)):
        best = jaxpt.solve(key, jaxpt.qubo(np.diag([-1, -1, 5]), constraints=row))
        assert best.best_objective == 0 and best.feasible
    problem = jaxpt.qubo(np.eye(3), constraints=([1, 1, big], -np.inf, big + 1))
    assert problem.is_feasible([[1, 1, 1], [1, -1, 1], [1, 1, -1]]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    "row", [([1, 1, 1, -1e10], -np.inf, 0), (np.float32([0.1, 0.2, 0.3, -1e9]), -np.inf, 0)]
)
def test_sampling_keeps_a_big_m_row(key, row):
    cost, x = np.array([-1, -1, -1, 2]), (all_states(4) + 1) // 2
    problem = jaxpt.qubo(np.diag(cost), constraints=row)
    run = jaxpt.sample(key, problem, [1.0, 2.0], 2000, 8, 50, record="state")
    assert problem.is_feasible(run.state.values).all()
    energy = x[(x[:, 3] == 1) | ~x.any(1)] @ cost
    weight = np.exp(-energy / np.c_[[1.0, 2.0]])
    assert_within_error(run.mean_energy, weight @ energy / weight.sum(1))


def test_sampling_refuses_a_row_that_whole_steps_would_loosen(key):
    row = [1, 1, 1e12, -1e12 - 1], -np.inf, 0
    with pytest.raises(ValueError, match="cannot sample exactly under constraints"):
        jaxpt.sample(key, jaxpt.qubo(np.eye(4), constraints=row), [1.0, 2.0])


@pytest.mark.parametrize("big", [1e6, 1e9])
@pytest.mark.slow
def test_facilities_are_placed_as_well_with_any_m(key, big):
    rng = np.random.default_rng(7)
    opening, serving = rng.integers(40, 80, 5), rng.integers(1, 30, (10, 5))
    once = np.c_[np.kron(np.eye(10), np.ones(5)), np.zeros((10, 5))]
    if_open = np.c_[np.tile(np.eye(5), 10), -big * np.eye(5)]
    rows = [(once, 1, 1), (if_open, -np.inf, 0)]
    choices = [np.array(c) for c in itertools.product([False, True], repeat=5) if any(c)]
    least = min(opening[c].sum() + serving[:, c].min(1).sum() for c in choices)
    problem = jaxpt.qubo(np.diag(np.append(serving, opening)), constraints=rows)
    best = jaxpt.solve(key, problem, sweeps=3000)
    assert best.feasible and best.best_objective == least == 176


def test_a_float32_row_is_judged_as_it_was_meant(key, tmp_path):
    shares = jnp.array([0.1, 0.2, 0.3, 0.4], "float32")
    problem = jaxpt.qubo(-np.eye(4), constraints=LinearConstraint(shares, ub=1))
    jaxpt.write(problem, tmp_path / "p.npz")
    assert jaxpt.solve(key, jaxpt.read(tmp_path / "p.npz")).best_objective == -4
    tighter = jaxpt.qubo(-np.eye(4), constraints=LinearConstraint(shares, ub=0.99999))
    assert jaxpt.solve(key, tighter).best_objective == -3
