"""`solve` with constraints: stated, hidden in penalties, and from dimod's models and LP files."""

import json
import sys

import dimod
import numpy as np
import pytest
from constrained_systems import columns_of, meets, rows_of, system, value
from exact import all_states
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxpt
from jaxpt import cli
from jaxpt.dimod import ParallelTemperingSampler, from_cqm
from jaxpt.problems._problem import as_batch
from jaxpt.targets.constrained._recognition import recognise


def penalised(Q, A, b, weight, seed=0):
    """Return the shuffled QUBO, and its rows."""
    order = np.random.default_rng(seed).permutation(len(Q))
    Q = Q + weight * (A.T @ A - 2 * np.diag(A.T @ b))
    return jaxpt.qubo(Q[order][:, order], weight * b @ b), A[:, order]


def assignment_rows(n):
    return np.vstack([rows_of(n, n), columns_of(n, n)])


def test_a_batch_of_jobs_reaches_the_optima_of_milp(key):
    rng = np.random.default_rng(4)
    load = rng.integers(5, 60, (20, 4))
    costs = 70 - load.ravel() + rng.integers(0, 20, (2, 80))
    rules = [
        LinearConstraint(rows_of(20, 4), 1, 1),
        LinearConstraint(columns_of(20, 4) * load.ravel(), 0, 0.8 * load.sum(0) / 4),
    ]
    best = [-milp(c, constraints=rules, integrality=1, bounds=Bounds(0, 1)).fun for c in costs]
    batch = jaxpt.qubo([np.diag(-c) for c in costs], constraints=rules, maximize=True)
    # The start is lower than any feasible state, which must not count as reaching the target.
    start = -np.ones(80)
    run = jaxpt.solve(key, batch, target=np.round(best), sweeps=10**5, keep=3, initial_state=start)
    assert run.attrs["stop_reason"] == "target" and run.feasible.all()
    np.testing.assert_allclose(run.best_objective, best)
    x = (run.top_state.values + 1) // 2
    assert x.shape == (2, 3, 80) and all(meets(x, c.A, c.lb, c.ub).all() for c in rules)
    np.testing.assert_array_equal(run.top_objective, -np.einsum("irs,is->ir", x, costs))


def test_a_small_problem_is_enumerated_among_its_feasible_states(key):
    Q, rules = system("permutation")
    x = (all_states(16) + 1) // 2
    run = jaxpt.solve(key, jaxpt.qubo(Q, constraints=rules), keep=30)
    assert run.attrs["stop_reason"] == "proof"
    np.testing.assert_allclose(run.top_objective, np.sort(value(x[meets(x, *rules)], Q)))


def test_a_search_that_finds_nothing_feasible_says_so(key):
    # No ring of odd length can have exactly one of each two neighbours set.
    ring = np.eye(23) + np.roll(np.eye(23), 1, 1)
    with pytest.warns(UserWarning, match=r"no feasible state was found.*row \d+ of constraints is"):
        run = jaxpt.solve(
            key, jaxpt.qubo(np.eye(23), constraints=(ring, 1, 1)), target=99, sweeps=200
        )
    assert not run.feasible and not run.run_feasible.any() and run.attrs["stop_reason"] == "sweeps"
    assert (ring @ (run.best_state.values > 0) != 1).sum() == 1
    assert run.trace_objective.isnull().all()
    with pytest.warns(UserWarning) as caught:
        title = jaxpt.plot.summary(run).get_suptitle()
    assert title.startswith(str(caught[0].message)) and title.startswith("No feasible state")


@pytest.mark.parametrize("form", ["stated", "penalty"])
def test_nug12(key, instances, form):
    A, B = np.array((instances / "qaplib/nug12.txt").read_text().split()[1:], int).reshape(
        2, 12, 12
    )
    Q, rows = np.kron(A, B), assignment_rows(12)
    stated = jaxpt.qubo(Q, constraints=(rows, 1, 1))
    problem = stated if form == "stated" else penalised(Q, rows, np.ones(24), 400)[0]
    run = jaxpt.solve(key, problem, target=578, sweeps=500)
    assert (run.best_objective, run.attrs["stop_reason"]) == (578, "target")


def test_groups_are_recognised_in_any_order_and_in_spins():
    rng = np.random.default_rng(5)
    graph, ring = np.triu(rng.random((30, 30)) < 0.15, 1), np.roll(np.eye(8), 1, 1)
    for Q, A, b, weight in [
        (np.kron(rng.random((8, 8)), ring), assignment_rows(8), np.ones(16), 3),
        (np.kron(graph, np.eye(4)), rows_of(30, 4), np.ones(30), 1),
        (np.cov(rng.normal(size=(40, 99))), rows_of(2, 20), np.array([3, 7]), 5),
    ]:
        problem, rows = penalised(Q, A, b, weight)
        for form in problem, jaxpt.ising(problem.matrix(), problem.fields):
            found = recognise(as_batch(form))
            found = np.column_stack([found.matrix.toarray(), found.lower])
            assert set(map(tuple, found)) == set(map(tuple, np.column_stack([rows, b])))
    independent_set = 2.0 * np.triu(rng.random((200, 200)) < 0.08, 1) - np.eye(200)
    assert recognise(as_batch(jaxpt.qubo(independent_set))) is None


def test_an_invalid_state_still_wins_where_descent_cannot_find_it(key):
    cost, corner = np.random.default_rng(6).integers(1, 10, (8, 8)), np.zeros((8, 8))
    corner[:3, :3] = 1 - np.eye(3)
    # In a corner, each two variables that are not in line earn 180. Valid states earn at most 540,
    # and one more variable loses 20, but six earn 1,620 for a penalty of 600.
    Q = np.diag(cost.ravel()) - 90 * np.kron(corner, corner)
    problem = penalised(Q, assignment_rows(8), np.ones(16), 100)[0]
    run = jaxpt.solve(key, problem, sweeps=2000)
    assert run.attrs["recognised_groups"] == 16 and run.best_objective < -900


def mixed_model():
    a, s = dimod.Binary("a"), dimod.Spin("s")
    i, j = dimod.Integer("i", lower_bound=-3, upper_bound=7), dimod.Integer("j", upper_bound=4)
    model = dimod.CQM()
    model.set_objective(i * i - 3 * i * j + 2 * a * s - j * s - 4 * a + 0.5)
    model.add_constraint(2 * i + 3 * j - s + 1 <= 14, label="room")
    model.add_constraint(a + s + i >= 4, label="enough")
    model.add_discrete("xyz", label="one")
    return model


def test_a_cqm_has_the_energies_and_the_feasible_states_that_dimod_gives():
    model = mixed_model()
    truth = dimod.ExactCQMSolver().sample_cqm(model).filter(lambda row: row.is_feasible)
    problem = from_cqm(model)
    spins = all_states(problem.sites)
    assert set(problem.objective(spins[problem.is_feasible(spins)])) == set(truth.record.energy)
    for reads in (None, 3):
        samples = ParallelTemperingSampler().sample_cqm(model, num_reads=reads, seed=0)
        assert len(samples) == (reads or 1) and samples.record.is_feasible.all()
        assert (samples.record.energy == truth.first.energy).all()


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda m: m.add_constraint(dimod.Real("r") <= 1), "'r' is real"),
        (lambda m: m.add_constraint(dimod.Integer("k") >= 1), "'k' runs from 1"),
        (
            lambda m: m.add_constraint(dimod.Binary("a") * dimod.Binary("x") <= 0, "q"),
            "'q' is quad",
        ),
        (lambda m: m.add_constraint(dimod.Binary("a") <= 0, "w", weight=2), "'w' is soft"),
    ],
)
def test_what_a_cqm_may_not_have_is_named(add, message):
    add(model := mixed_model())
    with pytest.raises(ValueError, match=message):
        ParallelTemperingSampler().sample_cqm(model)


def test_the_command_solves_an_lp_file_and_shows_infeasibility(tmp_path, monkeypatch, capsys):
    def solve(rows):
        text = f"Maximize\n 3 x + 2 y + z + n\nSubject To\n{rows}\nBounds\n 1 <= n <= 6\n z = 1\n"
        (tmp_path / "m.lp").write_text(text + "Binary\n w x y z\nGeneral\n n\nEnd\n")
        monkeypatch.setattr(sys, "argv", ["jaxpt", "solve", str(tmp_path / "m.lp"), "--json"])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, json.loads(capsys.readouterr().out)

    monkeypatch.setattr("warnings.formatwarning", None)
    status, found = solve("load: 4 x + 3 y + 2 z + 2 n <= 12")
    assert (status, found["feasible"], found["best_objective"]) == (0, True, 7)
    with pytest.warns(UserWarning, match="no state is feasible.*the constraint '[abc]' is"):
        status, found = solve("a: x + y = 1\n b: y + w = 1\n c: w + x = 1")
    assert (status, found["feasible"]) == (3, False)
