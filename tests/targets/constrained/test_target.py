"""Constraints: their moves against enumeration, and every door that takes a problem."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from constrained_systems import columns_of, meets, rows_of, stacked, system, value
from exact import all_states, assert_histogram, assert_same_run, assert_within_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import LinearConstraint

import jaxpt
from jaxpt._options import Options
from jaxpt.engine import _devices
from jaxpt.kernels._backend import ACCELERATOR
from jaxpt.problems._problem import as_batch
from jaxpt.runs import Loop, Simulation
from jaxpt.targets import target_of
from jaxpt.targets.constrained._potts import potts_form

LADDER = np.array([0.8, 1.5, 4.0])


def weights(energy):
    weight = np.exp(-(energy - energy.min()) / LADDER[:, None])
    return weight / weight.sum(1, keepdims=True)


def assert_boltzmann(key, Q, rules):
    problem, x = jaxpt.qubo(Q, constraints=rules), (all_states(len(Q)) + 1) // 2
    run = jaxpt.sample(key, problem, LADDER, 2000, 8, 50, record=("energy", "state"), thin=10)
    assert run.feasible.all() and meets((run.state.values + 1) // 2, *rules).all()
    p = weights(np.where(meets(x, *rules), value(x, Q), np.inf))
    assert_within_error(run.mean_energy, p @ value(x, Q))
    for rung in range(len(LADDER)):
        assert_histogram(run.state.values[:, :, rung], p[rung])


@pytest.mark.parametrize("name", ["groups", "count", "permutation", "capacity and cover"])
def test_each_rung_matches_enumeration(key, name):
    assert_boltzmann(key, *system(name))


def test_so_does_a_partition_in_the_layout_of_an_accelerator(key, monkeypatch):
    monkeypatch.setattr(_devices, "backend_for", lambda platform: ACCELERATOR)
    assert_boltzmann(key, *system("partition"))


def test_reversals_match_enumeration_on_one_way_streets(key):
    n, rng = 6, np.random.default_rng(3)
    distance, order = 3 * rng.random((n, n)), rng.permutation(n * n)
    Q = np.kron(distance, np.roll(np.eye(n), 1, 1))[order][:, order]
    A = np.vstack([rows_of(n, n), columns_of(n, n)])[:, order]
    problem = jaxpt.qubo(Q, constraints=(A, 1, 1))
    choices = potts_form(as_batch(problem))[0].choices
    # The same tour backwards has not melted, though every city has moved.
    there, back = (2 * x.ravel()[order] - 1 for x in (np.eye(n), np.eye(n)[::-1]))
    assert choices.blocks[0].is_tour and choices.changed(there, back) == 0
    tours = np.array(list(itertools.permutations(range(n))))
    length = distance[tours, np.roll(tours, -1, 1)].sum(1)
    run, p = jaxpt.sample(key, problem, LADDER, 2000, 16, 50), weights(length)
    assert_within_error(run.mean_energy, p @ length)
    assert_within_error(run.heat_capacity, (p @ length**2 - (p @ length) ** 2) / LADDER**2)


def test_a_search_tempers_the_penalised_energy_and_keeps_the_best_feasible_state(key):
    Q, once = system("groups")[0], rows_of(3, 3)
    load = np.array([[3, 1, 2, 1, 4, 2, 5, 1, 3], [1, 0, -1, 0, 2, 0, 0, -2, 1]])
    rules = stacked((once, 1, 1), (load, [7, -1], [7, 1]))
    target = target_of(jaxpt.qubo(Q, constraints=rules))
    simulation = Simulation(key, target, LADDER, Options(16, 50))
    terms = dataclasses.replace(target.terms, penalty=np.array([[0.1, 0.3]]) / target.unit)
    simulation.set_target(target.replace(terms=terms))
    with Loop(None) as loop:
        loop.run(simulation, 2000)
    x = (all_states(9) + 1) // 2
    x = x[meets(x, once, 1, 1)]
    energy = value(x, Q) + 0.1 * abs(x @ load[0] - 7) + 0.3 * np.maximum(abs(x @ load[1]) - 1, 0)
    assert not meets(x[energy.argmin()], *rules)
    assert_within_error(
        simulation.to_energy(simulation.statistics().mean), weights(energy) @ energy
    )
    best = value((simulation.best().state + 1) // 2, Q)
    np.testing.assert_allclose(best, value(x, Q)[meets(x, *rules)].min())


@st.composite
def small_models(draw):
    """Some of the rows and columns of a grid, and some rows of any kind."""
    n, m = draw(st.integers(1, 3)), draw(st.integers(2, 3))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    others = rng.choice([0, 0, 1, 1, -1, 0.5, 3], (draw(st.integers(0, 2)), n * m))
    A = np.vstack([rows_of(n, m), columns_of(n, m), others, np.eye(n * m)[:1]])
    planted = np.eye(m)[rng.permutation(3)[:n] % m].ravel()
    lower = A @ planted + draw(st.booleans()) * (rng.random(len(A)) < 0.2)
    kept = np.append(True, rng.random(len(A) - 1) < 0.8)
    rules = A, lower - (rng.random(len(A)) < 0.2), lower + (rng.random(len(A)) < 0.1)
    return rng.integers(-9, 10, (n * m, n * m)), tuple(part[kept] for part in rules)


@settings(max_examples=150)
@given(small_models())
def test_choices_hold_the_feasible_states_and_their_energies(model):
    (Q, rules), spins = model, all_states(len(model[0]))
    is_feasible, energy = meets((spins + 1) // 2, *rules), value((spins + 1) // 2, Q)
    try:
        problem = jaxpt.qubo(Q, constraints=rules)
        potts, offset = potts_form(as_batch(problem))
    except ValueError:
        assert not is_feasible.any()
        return
    np.testing.assert_array_equal(problem.is_feasible(spins), is_feasible)
    holds = potts.choices.holds(spins)
    holds[holds] = ~potts.excess(spins[holds]).any(1)
    np.testing.assert_array_equal(holds, is_feasible)
    found = potts.energies(0, spins[holds])[0] * potts.unit + offset
    np.testing.assert_allclose(found, energy[holds], atol=1e-9)


def test_a_batch_resumes_from_its_checkpoint_and_measures(key, tmp_path):
    Q, rules = system("count")
    batch = jaxpt.qubo(np.stack([Q, -2 * Q]), constraints=rules)
    settings = {"runs": 16, "burn_in": 20, "measure": "magnet"}
    whole = jaxpt.sample(key, batch, LADDER, 600, **settings)
    jaxpt.sample(key, batch, LADDER, 300, checkpoint=tmp_path / "c.nc", **settings)
    resumed = jaxpt.sample(key, batch, LADDER, 600, checkpoint=tmp_path / "c.nc", **settings)
    assert_same_run(resumed, whole)
    np.testing.assert_allclose(whole.abs_m, 2 / 8, rtol=1e-5)
    x = (all_states(8) + 1) // 2
    energy = value(x[x.sum(1) == 3], -2 * Q)
    assert_within_error(whole.mean_energy[1], weights(energy) @ energy)
    other = jaxpt.qubo(np.stack([Q, -2 * Q]), constraints=(np.ones(8), 4, 4))
    with pytest.raises(ValueError, match="another problem"):
        jaxpt.sample(key, other, LADDER, 600, checkpoint=tmp_path / "c.nc", **settings)


def test_tuning_keeps_them_and_analysis_does_not_count_all_states(key):
    Q, rules = system("count")
    problem, x = jaxpt.qubo(Q, constraints=rules), (all_states(8) + 1) // 2
    tuned = jaxpt.tune(key, problem, LADDER, "rejection", iterations=1, sweeps=2000, runs=8)
    energy = value(x[x.sum(1) == 3], Q)
    np.testing.assert_allclose(tuned.mean_energy[0], weights(energy) @ energy, atol=0.1)
    run = jaxpt.sample(key, problem, [1, 3, 1e3], 500, 8, record=("energy", "state"))
    assert jaxpt.analysis.thermodynamics(run).log_z.isnull().all()


def test_files_and_batches_keep_them(tmp_path):
    Q, rules = system("capacity and cover")
    problem, spins = jaxpt.qubo(Q, constraints=rules, maximize=True), all_states(8)
    jaxpt.write(jaxpt.problems.stack([problem, problem]), tmp_path / "p.npz")
    again = jaxpt.read(tmp_path / "p.npz", instance=1, maximize=True)
    np.testing.assert_array_equal(again.is_feasible(spins), meets((spins + 1) // 2, *rules))
    np.testing.assert_array_equal(again.constraints.A.toarray(), rules[0])
    assert "2 constraint(s)" in repr(jax.tree.map(np.negative, again))


def test_every_form_that_milp_takes():
    A, spins = rows_of(3, 2), all_states(6)
    each = [LinearConstraint(row, 1, 1) for row in A]
    for rules in (
        each,
        tuple(each),
        (A, 1, 1),
        [(sparse.csr_array(A), 1, [1] * 3)],
        [(a, 1, 1) for a in A],
    ):
        found = jaxpt.qubo(np.eye(6), constraints=rules).is_feasible(spins)
        np.testing.assert_array_equal(found, meets((spins + 1) // 2, A, 1, 1))
    assert jaxpt.qubo(np.eye(6), constraints=[]).constraints is None


def test_whatever_cannot_keep_them_refuses(key, tmp_path):
    problem = jaxpt.qubo(system("count")[0], constraints=system("count")[1])
    subset_sum = jaxpt.qubo(np.eye(5), constraints=([1, 2, 3, 4, 5], 7, 7))
    for call, message in [
        (lambda: jaxpt.tempering.init(key, problem, LADDER), "cannot keep"),
        (lambda: jaxpt.log_partition(key, problem, 1.0), "cannot keep"),
        (lambda: jaxpt.expectation(key, problem, 1.0, lambda s: s[0]), "cannot keep"),
        (lambda: jaxpt.write(problem, tmp_path / "p.qubo"), "cannot hold constraints"),
        (lambda: jaxpt.problems.stack([problem, jaxpt.qubo(np.eye(8))]), "differ in their"),
        (lambda: jaxpt.sample(key, problem, LADDER, kernel="dense"), "kernel='dense' would"),
        (lambda: jaxpt.solve(key, problem, cluster_every=2), "cluster_every=2 would"),
        (lambda: jaxpt.sample(key, problem, LADDER, initial_state=[1] * 8), "is 8, above 3"),
        (lambda: jaxpt.sample(key, problem, LADDER, measure={"feasible": sum}), "use the name"),
        (lambda: jaxpt.sample(key, subset_sum), "cannot sample exactly under constraints"),
        (lambda: jaxpt.tune(key, subset_sum, LADDER), "cannot sample exactly"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ((np.ones(3), 1, 1), r"shape \(1, 3\), but Q has 4"),
        ([(np.ones(4), 1, 1), {"type": "eq"}], r"constraints\[1\] must be a scipy"),
        ((np.ones((2, 4)), [1, 1, 1], 2), "not a valid"),
        (([1, np.inf, 0, 0], 0, 1), "coefficient 1 of constraints is inf"),
        ((np.ones((2, 4)), [0, np.nan], 1), "lower bound of row 1 of constraints is nan"),
        ((np.ones(4), 2, 1), "cannot be met.*from 2 to 1"),
        ((np.ones(4), 5, np.inf), "cannot be met"),
        (([2, 4, 2, 6], 3, 3), "cannot be met"),
        ([(np.ones(4), 1, 1), (-2 * np.ones(4), -8, -4)], r"\[1\] contradicts constraints\[0\]"),
        ([([1, 1, 0, 0], 2, 2), ([0, 1, 1, 1], 0, 0)], r"\[0\] cannot be met beside .*\[1\]"),
    ],
)
def test_bad_constraints_are_named(rules, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpt.qubo(np.eye(4), constraints=rules)
