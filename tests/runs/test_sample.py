"""Spins at extreme scales, at T = ∞, in stacks, and under a user's mesh."""

import jax
import numpy as np
import pytest
from exact import all_states, assert_within_error
from scipy.optimize import LinearConstraint

import jaxpt
from jaxpt import tempering

SIGNS = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (6, 6)), 1)
TO_INFINITY = [2.0, np.inf]


def exact_energy(problem, ladder):
    states = all_states(problem.sites)
    energy = problem.energy(states[problem.is_feasible(states)])
    weight = np.exp(-energy / np.array(ladder)[:, None])
    return weight @ energy / weight.sum(1)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_scaled_shifted_and_resumed_run_gives_the_same_averages(key, tmp_path, unit):
    def run(unit, shift, sweeps, **options):
        problem = jaxpt.ising(SIGNS * unit, offset=shift * unit)
        measure = {"s": lambda s: unit * (s[0] * s[1] + 1000)}
        return jaxpt.sample(
            key, problem, [2 * unit, 4 * unit], sweeps, 16, measure=measure, **options
        )

    plain, path = run(1.0, 0, 2000), tmp_path / "run.nc"
    for sweeps in (700, 2000):
        run(unit, 1e6, sweeps, checkpoint=path)
    scaled = jaxpt.load(path)
    np.testing.assert_allclose(scaled.mean_energy / unit - 1e6, plain.mean_energy, atol=1e-8)
    np.testing.assert_allclose(scaled.heat_capacity, plain.heat_capacity)
    np.testing.assert_allclose(scaled.s / unit, plain.s, rtol=2e-7)


def test_with_x64_a_measure_of_spins_keeps_its_digits(key):
    measure = {"s": lambda s: s[0], "shifted": lambda s: 1e9 + s[0]}
    with jax.enable_x64(True):
        run = jaxpt.sample(key, jaxpt.ising(SIGNS), [2, 4], 2000, 16, measure=measure)
    np.testing.assert_allclose(run.shifted - 1e9, run.s, atol=1e-6)


@pytest.mark.parametrize("kernel", ["dense", "sparse", "packed", "popcount"])
def test_a_rung_at_infinity_is_uniform(key, kernel):
    problem = jaxpt.ising(SIGNS)
    run = jaxpt.sample(key, problem, TO_INFINITY, 2000, 16, 50, kernel=kernel)
    assert_within_error(run.mean_energy, exact_energy(problem, TO_INFINITY))
    assert (run.heat_capacity.isel(rung=1) == 0).all()


def test_a_rung_at_infinity_keeps_the_constraints(key):
    problem = jaxpt.qubo(SIGNS, constraints=LinearConstraint([1, 2, 1, 3, 1, 2], ub=4))
    run = jaxpt.sample(key, problem, TO_INFINITY, 2000, 16, 50, record="state")
    assert problem.is_feasible(run.state.values).all()
    assert_within_error(run.mean_energy, exact_energy(problem, TO_INFINITY))


def test_the_pure_layer_takes_a_rung_at_infinity(key):
    problem = jaxpt.ising(SIGNS)
    state, keys = tempering.init(key, problem, TO_INFINITY, 16), jax.random.split(key, 1000)
    info = jax.lax.scan(lambda state, key: tempering.step(key, state), state, keys)[1]
    assert_within_error(info.energy[50:].mean(0), exact_energy(problem, TO_INFINITY))


@pytest.mark.parametrize("call", [jaxpt.tune, jaxpt.solve])
def test_what_moves_a_ladder_refuses_a_rung_at_infinity(key, call):
    with pytest.raises(ValueError, match=r"temperatures\[1\] is inf.*Leave that rung out"):
        call(key, jaxpt.ising(SIGNS), temperatures=TO_INFINITY)


def test_the_link_overlap_counts_an_instances_own_bonds(key):
    bonds = [[(0, 1)], [(1, 2), (2, 3)], [(0, 3), (1, 2), (0, 2)]]
    members = [jaxpt.ising(dict.fromkeys(x, 1.0), dict.fromkeys(range(4), 0.0)) for x in bonds]
    batch = jaxpt.problems.stack(members)
    run = jaxpt.sample(key, batch, [1, 2], 2000, 32, 50, measure="spin_glass")
    for link in run.link_overlap.isel(run=slice(None, None, 2)):
        assert_within_error(link, np.tanh([1, 0.5]) ** 2)  # as on any tree


def test_a_users_mesh_changes_nothing(key):
    plain = jaxpt.sample(key, jaxpt.ising(SIGNS), [2, 4], 20, 16)
    with jax.set_mesh(mesh := jax.make_mesh((jax.device_count(),), ("x",))):
        assert jaxpt.sample(key, jaxpt.ising(SIGNS), [2, 4], 20, 16).equals(plain)
        assert jax.sharding.get_mesh() == mesh
