"""`tempering.init` and `step` under a user's own transformations."""

import jax
import numpy as np
import pytest
from exact import assert_within_error, boltzmann, energies, small_systems

import jaxpt
from jaxpt import tempering
from jaxpt.engine._compile import _compile
from jaxpt.kernels._backend import ACCELERATOR

LADDER = np.array([1.0, 2.0, 4.0])


@pytest.mark.parametrize("name", ["dense with fields", "irregular"])
def test_jit_vmap_and_scan_give_exact_energies_and_trace_once(key, name):
    J, h = small_systems()[name]
    traces = []

    @jax.jit
    @jax.vmap
    def simulate(key, problem, ladder):
        traces.append(name)
        state = tempering.init(key, problem, ladder, runs=32)
        return jax.lax.scan(lambda s, k: tempering.step(k, s), state, jax.random.split(key, 1000))

    for factors in ([1, -1], [0.5, 0.7]):
        batch = jaxpt.ising(np.multiply.outer(factors, J), h, 3.0)
        ladders = np.outer(np.abs(factors), LADDER)
        state, info = simulate(jax.random.split(key), batch, ladders)
        for i, factor in enumerate(factors):
            assert_within_error(
                info.energy[i, 100:].mean(0), boltzmann(factor * J, h, ladders[i])[1] + 3
            )
            spins = np.asarray(state.spins[i])
            np.testing.assert_allclose(
                state.energy[i], energies(factor * J, h, spins) + 3, atol=1e-5
            )
        assert info.round_trip.sum() > 0
    assert len(traces) == 1


def test_new_values_of_the_same_shape_compile_nothing(key, caplog, monkeypatch):
    monkeypatch.setenv("JAXPT_CACHE", "off")
    _compile.cache_clear()  # another test may have shared the program

    def run(seed, hottest, sweeps):
        problem = jaxpt.problems.sk(jax.random.key(seed), 20, "gaussian")
        return jaxpt.sample(key, problem, [1.0, hottest], sweeps, burn_in=seed, swap_every=seed)

    with jax.log_compiles():
        first = run(1, 2.0, 10)
        assert "Compiling" in caplog.text
        caplog.clear()
        second = run(2, 3.0, 3000)
    assert "Compiling" not in caplog.text
    assert first.best_energy != second.best_energy


def test_the_host_functions_refuse_tracers(key):
    with pytest.raises(TypeError, match=r"use jaxpt\.tempering"):
        jax.jit(lambda problem: jaxpt.sample(key, problem, LADDER))(jaxpt.problems.sk(key, 4))


@pytest.mark.parametrize("sites", [40, 130, 600], ids=["dense", "tabulated", "sparse"])
@pytest.mark.slow
def test_a_cpu_steps_as_an_accelerator_does(key, sites, monkeypatch):
    """Whole numbers add exactly in any order, so neither layout nor hints may change a spin."""
    problem = (
        jaxpt.problems.sk(key, sites) if sites < 600 else jaxpt.problems.lattice(key, (24, 25))
    )

    def run():
        state = tempering.init(key, problem, np.geomspace(1, 12, 8), runs=8)
        return jax.lax.scan(lambda s, k: tempering.step(k, s), state, jax.random.split(key, 5))[0]

    ours = run()
    monkeypatch.setattr("jaxpt.targets._traced.users_backend", lambda: ACCELERATOR)
    theirs = run()
    assert type(ours.inner.system.kernel) is not type(theirs.inner.system.kernel)
    np.testing.assert_array_equal(ours.spins, theirs.spins)
    np.testing.assert_array_equal(ours.energy, problem.energy(np.asarray(ours.spins)))


def test_vmap_keeps_the_stages_on_which_the_speed_rests(key):
    def stages(function, problem):
        return str(jax.make_jaxpr(function)(problem)).count("inlineable")

    def one_step(problem):
        return tempering.step(key, tempering.init(key, problem, LADDER))[1].energy

    batch = jaxpt.problems.sk(key, 20, instances=2)
    assert stages(jax.vmap(one_step), batch) == stages(one_step, batch[0]) > 0


@pytest.mark.slow
def test_known_signs_take_a_shortcut_until_the_problem_changes(key):
    J, h = small_systems()["lattice"]
    problem = jaxpt.ising(J / 2, h, 3.0)

    def step(state, key):
        return tempering.step(key, state)

    def under(state, factor):
        changed = jax.tree.map(lambda x: factor * x, problem)
        return tempering.with_problem(state, changed), None

    state = tempering.init(key, problem, LADDER, runs=48)
    assert state.inner.system.shortcut.kernel.name == "packed"
    run = jax.jit(lambda state: jax.lax.scan(step, state, jax.random.split(key, 400)))
    for factor in 1, -2:
        state, info = run(state)
        exact = boltzmann(factor * J / 2, h, LADDER)[1] + 3 * factor
        assert_within_error(info.energy[50:].mean(0), exact)
        spins = np.asarray(state.spins)
        np.testing.assert_array_equal(state.energy, factor * problem.energy(spins))
        state = jax.lax.scan(under, state, np.array([-2.0]))[0]
        np.testing.assert_array_equal(state.spins, spins)
