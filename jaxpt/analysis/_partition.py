"""`jaxpt.log_partition`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from jaxpt import tempering
from jaxpt._checks import is_traced, positive_number, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key
from jaxpt.problems._problem import Problem, check_problem, graph_of

# β of the hottest rung, as a share of the coldest's. Infinite temperature is a small step on.
_HOTTEST = 1e-6


def log_partition(
    key: Key,
    problem: Problem,
    temperature: Any,
    *,
    sweeps: int = 500,
    burn_in: int = 100,
    runs: int = 8,
    rungs: int = 16,
) -> jax.Array:
    """Estimate log Z by parallel tempering from `temperature` up to infinite temperature.

    It works under `jax.jit`, `vmap` and `grad`. First derivatives with respect to the
    coefficients and the temperature are the sampled moments, ⟨s_i s_j⟩ / T, ⟨s_i⟩ / T and
    ⟨H⟩ / T². Higher derivatives are refused. Arithmetic is in float32.

    Args:
        key: A JAX key.
        problem: One instance, or a batch, which gives one value for each.
        temperature: A positive number.
        sweeps, burn_in, runs: As in `jaxpt.sample`.
        rungs: They are evenly spaced in 1 / T. Neighbours must overlap, so use at least the
            spread of the energy at infinite temperature, divided by T.
    """
    words = jnp.asarray(key_words(key))[:2]
    check_problem(problem)
    if np.ndim(temperature) != 0:
        raise ValueError("temperature must be one number; jax.vmap over several")
    if not is_traced(temperature):
        temperature = positive_number("temperature", temperature)
    sizes = (
        whole_number("sweeps", sweeps),
        whole_number("burn_in", burn_in, minimum=0),
        whole_number("runs", runs),
        whole_number("rungs", rungs, minimum=2),
    )
    # Z depends on H / T alone, and dividing first keeps any scale within float32.
    reduced = jax.tree.map(lambda leaf: leaf / temperature, problem)
    parts = [jnp.asarray(x, float) for x in (reduced.couplings, reduced.fields, reduced.offset)]
    if problem.sites == 0:
        return -parts[2]
    estimate = functools.partial(_log_z, graph_of(problem), sizes)
    if problem.instances is None:
        return estimate(words, *parts[:2]) - parts[2]
    keys = jax.random.key_data(jax.random.split(_wrap(words), problem.instances))
    return jax.vmap(estimate)(keys, *parts[:2]) - parts[2]


def _wrap(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_z(graph: Any, sizes: Any, words: jax.Array, couplings: Any, fields: Any) -> jax.Array:
    return _measure(graph, sizes, words, couplings, fields)[0]


@_log_z.defjvp
def _log_z_derivative(graph: Any, sizes: Any, inputs: Any, changes: Any) -> Any:
    value, pairs, singles = _measure(graph, sizes, *jax.tree.map(_refuse_derivative, inputs))
    return value, (pairs * changes[1]).sum() + (singles * changes[2]).sum()


@jax.custom_jvp
def _refuse_derivative(value: jax.Array) -> jax.Array:
    return value


@_refuse_derivative.defjvp
def _(inputs: Any, changes: Any) -> Any:
    raise TypeError("log_partition has first derivatives only; see analysis.density_of_states")


@jax.jit(static_argnums=(0, 1))
def _measure(graph: Any, sizes: Any, words: jax.Array, couplings: Any, fields: Any) -> Any:
    """Return log Z, ⟨s_i s_j⟩ and ⟨s_i⟩ at unit temperature."""
    sweeps, burn_in, runs, rungs = sizes
    beta = np.linspace(1, _HOTTEST, rungs, dtype=np.float32)
    half_gap = (beta[0] - beta[1]) / 2
    first, second = graph.edges.T
    problem = Problem(couplings, fields, jnp.zeros(()), graph, "ising")
    start_key, sweep_key = jax.random.split(_wrap(words))

    def sweep(number: jax.Array, carry: Any) -> Any:
        # A state counts its sweeps, so one key serves them all.
        state, info = tempering.step(sweep_key, carry[0])
        spins = state.spins[:, 0].astype(jnp.float32)
        # Neighbours meet halfway: Z(β) / Z(β') = ⟨exp(−gap·E / 2)⟩' / ⟨exp(gap·E / 2)⟩.
        halves = jnp.stack([-half_gap * info.energy[:, 1:], half_gap * info.energy[:, :-1]])
        old = jax.tree.map(lambda empty, x: jnp.where(number <= burn_in, empty, x), zero, carry[1])
        return state, (
            jnp.logaddexp(old[0], logsumexp(halves, axis=1)),
            old[1] + (spins[:, first] * spins[:, second]).sum(0).astype(jnp.int32),
            old[2] + spins.sum(0).astype(jnp.int32),
        )

    zero = (
        jnp.full((2, rungs - 1), -jnp.inf, jnp.float32),
        jnp.zeros(len(first), jnp.int32),
        jnp.zeros(graph.sites, jnp.int32),
    )
    state = tempering.init(start_key, problem, 1 / beta, runs)
    bridges, pairs, singles = jax.lax.fori_loop(0, burn_in + sweeps, sweep, (state, zero))[1]
    value = graph.sites * np.log(2) + (bridges[0] - bridges[1]).sum()
    return tuple(
        x.astype(couplings.dtype)
        for x in (value, pairs / (sweeps * runs), singles / (sweeps * runs))
    )
