"""`expectation`, Hessians and persistent chains against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import all_states, assert_within_error, boltzmann, energies, small_systems
from jax.flatten_util import ravel_pytree

import jaxpt
from jaxpt import tempering

J, h = (x[:4, :4] if x.ndim == 2 else x[:4] for x in small_systems()["dense with fields"])
PAIRS, STATES = np.triu_indices(4, 1), all_states(4).astype(np.float32)
POINT, unravel = ravel_pytree((J[PAIRS], h, 1.25, 0.7))


def matrix(couplings):
    return jnp.zeros((4, 4)).at[PAIRS].set(couplings)


def observable(spins, slope):
    return jnp.tanh(slope * spins.sum()) + spins[0] * spins[2]


def derivatives(function):
    """Return the function of the value, the gradient and the Hessian, in one pass."""

    def first(*given):
        gradient, value = jax.jacrev(lambda *x: (function(*x),) * 2, has_aux=True)(*given)
        return gradient, (value, gradient)

    def both(*given):
        hessian, lower = jax.jacfwd(first, has_aux=True)(*given)
        return *lower, hessian

    return both


@pytest.mark.slow
def test_values_gradients_and_hessians_match_enumeration(key):
    def exact(point):
        couplings, fields, temperature, slope = unravel(point)
        exponent = (((STATES @ matrix(couplings)) + fields) * STATES).sum(1) / temperature
        values = jax.vmap(observable, (0, None))(STATES, slope)
        return jnp.stack([jax.nn.softmax(exponent) @ values, jax.nn.logsumexp(exponent)])

    def sampled(point, key):
        couplings, fields, temperature, slope = unravel(point)
        given = key, jaxpt.ising(matrix(couplings), fields), temperature
        sizes = {"sweeps": 400, "runs": 8, "rungs": 4}
        mean = jaxpt.expectation(*given, lambda spins: observable(spins, slope), **sizes)
        return jnp.stack([mean, jaxpt.log_partition(*given, **sizes)])

    found = jax.lax.map(lambda key: derivatives(sampled)(POINT, key), jax.random.split(key, 24))
    for estimates, truth in zip(found, jax.jit(derivatives(exact))(POINT), strict=True):
        estimates = np.asarray(estimates)
        assert_within_error(estimates, np.asarray(truth), floor=1e-5)
        assert estimates.std(0).max() / np.sqrt(24) < 0.02


def test_a_batch_gives_a_pytree_for_each_instance(key):
    batch = jaxpt.ising(np.tile(J, (16, 1, 1)), h)
    found = jaxpt.expectation(key, batch, 2.0, lambda s: {"s": s, "up": s[0] > 0}, rungs=1)
    p = boltzmann(J, h, [2.0])[0][0]
    assert_within_error(found["s"], p @ STATES)
    assert_within_error(found["up"], p @ (STATES[:, 0] > 0))
    with pytest.raises(TypeError, match="observable must be a function"):
        jaxpt.expectation(key, batch, 2.0, "energy")


def sample_inside(key, scale, temperature):
    problem = jaxpt.ising({(0, 1): scale, (1, 2): 1.0})
    state = tempering.init(key, problem, temperature * jnp.array([1.0, 2.0]), 4)
    keys = jax.random.split(key, 3)
    return problem, *jax.lax.scan(lambda state, key: tempering.step(key, state), state, keys)


@pytest.mark.parametrize("argument", [1, 2], ids=["coupling", "temperature"])
def test_a_gradient_through_step_is_refused(key, argument):
    gradient = jax.grad(lambda *given: sample_inside(*given)[2].energy.mean(), argument)
    with pytest.raises(TypeError, match=r"jaxpt\.expectation"):
        jax.jit(gradient).trace(key, 1.0, 1.0)


def test_a_differentiated_function_may_still_sample(key):
    def loss(scale, temperature):
        problem, state, info = sample_inside(key, scale, temperature)
        held = jax.lax.stop_gradient(info.energy.mean())
        return problem.energy(state.spins).mean() + temperature * held, (state, info)

    gradients, (state, info) = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(1.0, 1.0)
    bond = state.spins[..., 0] * state.spins[..., 1]
    np.testing.assert_allclose(gradients, [-bond.mean(), info.energy.mean()], rtol=1e-6)


def test_persistent_chains_follow_new_couplings_and_keep_their_clamps(key):
    J, h = small_systems()["irregular"][0], np.linspace(-0.5, 0.5, 8)
    ladder, held = np.array([1.0, 2.5]), np.array([4, 0])
    values = np.tile([[1, -1], [1, 1]], (32, 1))

    @jax.jit
    def simulate(old, new):
        state = tempering.clamp(tempering.init(key, old, ladder, 64), held, values)
        start = tempering.with_problem(state, new)
        keys = jax.random.split(key, 400)
        end, info = jax.lax.scan(lambda state, key: tempering.step(key, state), start, keys)
        return state.spins, start, end, info.energy

    before, start, end, energy = simulate(jaxpt.ising(-2 * J), jaxpt.ising(J, h, 3.0))
    np.testing.assert_array_equal(start.spins, before)
    np.testing.assert_allclose(start.energy, energies(J, h, np.asarray(before)) + 3, atol=1e-5)
    assert (np.asarray(end.spins)[..., held] == values[:, None]).all()
    for row in (0, 1):
        p = boltzmann(J, h, ladder)[0] * (all_states(len(J))[:, held] == values[row]).all(1)
        assert_within_error(energy[50:, row::2].mean(0), p @ energies(J, h) / p.sum(1) + 3)


def test_mistakes_with_persistent_chains_are_named(key):
    state = jax.jit(lambda: tempering.init(key, jaxpt.ising(J, h), [1.0], 2))()
    for sites, spins, message in [
        ([4], [1], "positions from 0 to 3"),
        ([1, 1], [1, 1], "distinct"),
        ([True, False], [1, 1], "as integers"),
        ([0], [0], "spins are -1 or"),
        ([0], np.ones((3, 1)), "one row, or 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            tempering.clamp(state, sites, spins)
    with pytest.raises(ValueError, match="whose sites are not"):
        tempering.with_problem(state, jaxpt.ising(J[:3, :3]))
