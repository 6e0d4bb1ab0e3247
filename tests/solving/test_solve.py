import warnings

import jax
import networkx as nx
import numpy as np
import pytest
from exact import all_states, energies

import jaxpt
from jaxpt.engine import _compile
from jaxpt.solving import SCHEDULES, _steering


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_finds_the_enumerated_minima(key, schedule, without_proofs):
    batch = jaxpt.problems.sk(key, 14, "gaussian", instances=2)
    best = jaxpt.solve(key, batch, schedule=schedule, sweeps=400)
    assert best.best_state.dims == ("instance", "site")
    assert best.attrs["sweeps"] == 400
    np.testing.assert_allclose(
        best.best_energy, [energies(J, np.zeros(14)).min() for J in batch.matrix()]
    )


@pytest.mark.parametrize("disorder", ["bimodal", "gaussian"])
def test_scaling_the_coefficients_changes_only_the_units(key, disorder):
    J = jaxpt.problems.lattice(key, (8, 8), disorder).matrix()
    usual = jaxpt.solve(key, jaxpt.ising(J), sweeps=100, runs=4)
    assert usual.attrs["cluster_every"] > 0
    for factor in (1e-12, 0.37, 3e25):
        scaled = jaxpt.solve(key, jaxpt.ising(factor * J), sweeps=100, runs=4)
        np.testing.assert_allclose(scaled.temperature, factor * usual.temperature, rtol=1e-6)
        np.testing.assert_allclose(scaled.mean_energy, factor * usual.mean_energy, rtol=1e-5)
        for name in ("best_state", "run_best_state", "best_sweep", "swap_acceptance"):
            np.testing.assert_array_equal(scaled[name], usual[name])


def test_the_planted_state_of_wishart_64_is_found(key):
    problem = jaxpt.problems.wishart(key, 64)
    best = jaxpt.solve(key, problem, target=problem.ground_energy, sweeps=50_000)
    assert best.best_objective.dims == ()
    assert abs(best.best_state.values @ problem.planted_state) == 64
    assert best.best_sweep <= best.attrs["sweeps"] < 50_000


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("G11.txt", 564),
        ("t3g7_5555", 28302918),
        ("ising2.5-100_5555", 2460049),
        ("bqp500-1.sparse", -116586),
    ],
)
def test_published_optima(key, instances, name, published):
    best = jaxpt.solve(key, jaxpt.read(instances / name), target=published, sweeps=50_000)
    assert best.best_objective == published
    assert best.attrs["sweeps"] < 50_000


@pytest.mark.parametrize("sweeps", [1, 8, 12, 13, 27, 28, 29, 30, 44, 45, 70, 175, 210])
def test_tuning_stays_within_the_sweeps(key, sweeps):
    for schedule in ("auto", "rejection"):
        best = jaxpt.solve(key, jaxpt.problems.sk(key, 12), schedule=schedule, sweeps=sweeps)
        assert (best.attrs["sweeps"], best.attrs["stop_reason"]) == (sweeps, "sweeps")
        assert (best.temperature.diff("rung") > 0).all()


def test_a_long_chain_reaches_the_minimum_of_its_transfer_matrix(key):
    sites, reach = 400, 5
    bonds = np.random.default_rng(0).normal(size=(sites, reach)) / np.arange(1, reach + 1) ** 2.5
    bonds[np.arange(sites)[:, None] <= np.arange(reach)] = 0
    # Bit k of a window is the spin k + 1 sites back.
    windows = np.arange(2**reach)
    spins = 2 * ((windows[:, None] >> np.arange(reach)) & 1) - 1
    lowest = np.zeros(len(windows))
    for row in bonds:
        longer = np.stack([lowest + spins @ row, lowest - spins @ row], axis=1)
        lowest = longer.reshape(2, -1).min(0)
    J = {(i, i - k - 1): value for (i, k), value in np.ndenumerate(bonds) if value}
    best = jaxpt.solve(key, jaxpt.ising(J), target=lowest.min(), sweeps=10_000)
    assert best.best_energy.item() == pytest.approx(lowest.min(), abs=1e-8)


def test_integers_in_binary_need_a_ladder_over_decades(key):
    rng = np.random.default_rng(7)
    A = np.kron(rng.integers(-5, 6, (16, 8)), 2 ** np.arange(8))
    b = A @ rng.integers(0, 2, 64)
    problem = jaxpt.qubo(A.T @ A - 2 * np.diag(A.T @ b), b @ b)
    best = jaxpt.solve(key, problem, target=0, sweeps=20_000)
    assert (best.best_objective, best.attrs["stop_reason"]) == (0, "target")


def test_a_planted_colouring_is_found(key):
    group = np.arange(100) % 4
    edges = np.triu(np.random.default_rng(7).random((100, 100)) < 0.07, 1)
    edges &= group[:, None] != group
    Q = np.kron(np.eye(100), np.ones((4, 4)) - 2 * np.eye(4)) + np.kron(edges, np.eye(4))
    assert jaxpt.solve(key, jaxpt.qubo(Q, 100), target=0, sweeps=2000).best_objective == 0


def test_a_small_problem_is_proved_without_compiling(key, caplog):
    Q = np.random.default_rng(0).normal(size=(16, 16))
    x = (all_states(16) + 1) // 2
    with jax.log_compiles():
        best = jaxpt.solve(np.zeros(2, np.uint32), jaxpt.qubo(Q, maximize=True), keep=5)
    assert "Compiling" not in caplog.text
    assert (best.attrs["stop_reason"], best.attrs["sweeps"]) == ("proof", 0)
    np.testing.assert_allclose(best.top_objective, np.sort(((x @ Q) * x).sum(1))[:-6:-1])
    np.testing.assert_array_equal(best.top_state[0], best.best_state)


@pytest.mark.parametrize(("sites", "limit"), [(12, {}), (30, {"sweeps": 500})])
def test_a_huge_penalty_hides_no_cost(key, sites, limit):
    """The first is enumerated, and the second searched."""
    cost = np.random.default_rng(1).permutation(sites) + 0.5
    problem = jaxpt.qubo(1e13 * (np.ones((sites,) * 2) - 8 * np.eye(sites)) + np.diag(cost), 16e13)
    best = jaxpt.solve(key, problem, **limit)
    np.testing.assert_array_equal(best.best_state == 1, cost < 4)
    assert jaxpt.solve(key, problem, target=7, sweeps=500).attrs["stop_reason"] == "sweeps"


def test_with_no_limit_runs_agree_and_a_given_limit_is_used(key):
    problem = jaxpt.problems.wishart(key, 32)
    best = jaxpt.solve(key, problem)
    assert best.attrs["stop_reason"] == "agreement"
    assert best.best_energy == pytest.approx(problem.ground_energy, abs=1e-12)
    assert (best.trace_objective.diff("improvement") < 0).all()
    assert (best.trace_seconds.diff("improvement") >= 0).all()
    assert best.trace_objective[-1] == best.best_objective
    with pytest.warns(UserWarning, match="the limit ended the search after 1 sweeps"):
        assert jaxpt.solve(key, problem, 1e-9, runs=8).attrs["stop_reason"] == "time"
    longer = jaxpt.solve(key, problem, sweeps=2 * best.attrs["sweeps"], runs=8)
    assert longer.attrs["sweeps"] == 2 * best.attrs["sweeps"]


def test_keep_returns_the_lowest_distinct_states(key, without_proofs):
    problem = jaxpt.problems.sk(key, 14, "gaussian", instances=2)
    best = jaxpt.solve(key, problem, sweeps=1000, keep=12)
    assert best.top_state.dims == ("instance", "rank", "site")
    for one, states, values in zip(problem, best.top_state, best.top_objective, strict=True):
        assert len(np.unique(states, axis=0)) == 12
        np.testing.assert_allclose(values, energies(one.matrix(), np.zeros(14), states.values))
        assert (np.diff(values) >= 0).all()
        # Higher levels are visited too seldom to be sure of them.
        np.testing.assert_allclose(values[:6], np.sort(energies(one.matrix(), np.zeros(14)))[:6])


def test_a_search_changes_its_kernel_once_it_proves_long(key, monkeypatch):
    edges = np.triu(np.random.default_rng(0).random((70, 70)) < 0.2, 1)
    largest = nx.max_weight_clique(nx.complement(nx.Graph(edges)), None)[1]
    monkeypatch.setattr("jaxpt.solving._steering._FLIPS_OF_A_SHORT_SEARCH", 0)
    monkeypatch.setattr("jaxpt.solving._stopping.Agreement.__call__", lambda _, s: s.position > 300)
    monkeypatch.setattr("jaxpt.solving._solve._DEFAULT_SECONDS", 1e3)
    best = jaxpt.solve(key, jaxpt.qubo(2 * edges - np.eye(70)))
    assert (best.attrs["kernel_used"], best.best_objective) == ("sparse", -largest)
    assert best.attrs["sweeps"] > 300
    assert -largest - 0.01 < best.mean_energy.min() < 2 - largest


def test_cooling_and_merging_reach_a_planted_state_whatever_the_cores(key, monkeypatch):
    """Frustrated loops through a planted state: each can do no better than to break one bond."""
    rng, side = np.random.default_rng(0), 36
    planted, J = rng.choice([-1, 1], (side, side)), {}
    for row, column in np.argwhere(np.add.outer(np.arange(side), np.arange(side)) % 2 == 0):
        corners = [
            ((row + r) % side, (column + c) % side) for r, c in ((0, 0), (0, 1), (1, 1), (1, 0))
        ]
        for k, sign in enumerate(rng.permutation([-1, 1, 2, 2])):
            u, v = corners[k - 1], corners[k]
            J[u, v] = sign * planted[u] * planted[v]
    problem, results = jaxpt.ising(J), []
    monkeypatch.setattr(_steering, "_is_stuck", lambda search, length: True)
    for cores in (1, 2):
        monkeypatch.setattr("jaxpt.engine._devices.cores", lambda cores=cores: cores)
        with warnings.catch_warnings(action="error"):
            results.append(jaxpt.solve(key, problem, sweeps=2000, cluster_every=None))
    assert results[0].best_energy == -4 * side**2 / 2
    assert results[0].equals(results[1])


def test_the_trace_is_drawn(key):
    best = jaxpt.solve(key, jaxpt.maxcut(abs(jaxpt.problems.wishart(key, 32).matrix())), sweeps=200)
    line = jaxpt.plot.best_over_time(best).lines[0]
    assert line.get_ydata()[-1] == best.best_objective
    assert (np.diff(line.get_ydata()) > 0).all()


def test_the_measured_ladder_brackets_a_transition_in_any_unit(key):
    J = 1e-6 * jaxpt.problems.lattice(key, (12, 12), "ferromagnet").matrix()
    run = jaxpt.sample(key, jaxpt.ising(J), sweeps=500, runs=4)
    ladder = run.temperature.values / (2e-6 / np.arcsinh(1))
    assert 0.3 < ladder[0] < 1 < ladder[-1] < 3
    assert run.swap_acceptance.mean("run").min() > 0.2
    tuned = jaxpt.tune(key, jaxpt.ising(J), method="band", runs=4)
    np.testing.assert_array_equal(tuned.ladder[0], run.temperature)


def test_small_problems_of_any_size_share_their_compiled_code(key):
    compiled = []
    for size, density in [(40, 1.0), (97, 0.3), (512, 0.05)]:
        rng = np.random.default_rng(size)
        planted = rng.choice([-1, 1], size)
        J = np.triu(rng.random((size, size)) * (rng.random((size, size)) < density), 1)
        problem = jaxpt.ising((J + J.T) * np.outer(planted, planted), planted / 2)
        result = jaxpt.solve(key, problem)
        np.testing.assert_array_equal(result.best_state, planted)
        compiled.append(_compile._compile.cache_info().misses)
    assert compiled[0] == compiled[-1]
