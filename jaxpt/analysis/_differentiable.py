"""`jaxpt.expectation` and `jaxpt.log_partition`.

Both sample with the coefficients θ held fixed at θ₀, and give each sample the weight
exp(H(θ₀) / T₀ − H(θ) / T). The weights are all one, but their derivatives are not zero, so every
derivative of a weighted average is the sampled cumulant that it should be.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxpt import tempering
from jaxpt._checks import is_traced, positive_number, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key, Replica, Scalar, Tree
from jaxpt._warnings import UnreliableWarning
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import Problem, check_problem, graph_of

# β of the hottest rung, as a share of the coldest's. Infinite temperature is a small step on.
_HOTTEST = 1e-6
# Neighbouring rungs overlap if they have this many samples in common, or this share of them.
_ENOUGH_SHARED, _AMPLE_SHARE = 5, 0.05
_BENNETT_STEPS = 4


class _Sizes(NamedTuple):
    sweeps: int
    burn_in: int
    runs: int
    rungs: int


class _Averages(NamedTuple):
    weight: Scalar
    observed: Tree  # times the weight


def expectation(
    key: Key,
    problem: Problem,
    temperature: ArrayLike,
    observable: Callable[[Replica], Tree],
    *,
    sweeps: int = 500,
    burn_in: int = 100,
    runs: int = 8,
    rungs: int = 16,
) -> Tree:
    """Estimate ⟨observable(spins)⟩ by parallel tempering, under `jax.jit`, `vmap` and `grad`.

    It has derivatives of any order in the coefficients, the temperature and whatever the
    observable closes over: ∂⟨O⟩ = ⟨∂O⟩ − cov(O, ∂(H / T)). Sampling is in float32.

    Args:
        key: A JAX key.
        problem: One instance, or a batch, which gives one value for each.
        temperature: A positive number.
        observable: A JAX function from ±1 floats (site,) to an array, or a pytree of them.
        sweeps, burn_in, runs: As in `jaxpt.sample`.
        rungs: They are evenly spaced in 1 / T, up to infinite temperature. With one, there is
            no tempering.

    Returns:
        The average, in the shape of the observable's value.

    Example:
        >>> import jax, jaxpt
        >>> key, spin = jax.random.key(0), jaxpt.ising({}, {0: 1.0})
        >>> mean = jaxpt.expectation(key, spin, 1.0, lambda s: s[0], rungs=1)
        >>> bool(abs(mean - 0.762) < 0.05)  # tanh(1)
        True
    """
    if not callable(observable):
        raise TypeError(f"observable must be a function of the spins, not {observable!r}")
    sizes = _sizes(sweeps, burn_in, runs, whole_number("rungs", rungs))
    reduced = _reduced(problem, temperature)

    @jax.jit
    def estimate(words: jax.Array, couplings: jax.Array, fields: jax.Array) -> Tree:
        sums = _sample(graph_of(problem), sizes, observable, words, couplings, fields)[0]
        return jax.tree.map(lambda total: total / sums.weight, sums.observed)

    return _for_each(estimate, key, reduced)


def log_partition(
    key: Key,
    problem: Problem,
    temperature: ArrayLike,
    *,
    sweeps: int = 500,
    burn_in: int = 100,
    runs: int = 8,
    rungs: int = 16,
) -> jax.Array:
    """Estimate log Z by parallel tempering from `temperature` up to infinite temperature.

    It works under `jax.jit`, `vmap`, `grad` and `hessian`. First derivatives with respect to the
    coefficients and the temperature are the sampled moments, ⟨s_i s_j⟩ / T, ⟨s_i⟩ / T and
    ⟨H⟩ / T², and second derivatives their covariances. Sampling is in float32.

    Args:
        key: A JAX key.
        problem: One instance, or a batch, which gives one value for each.
        temperature: A positive number.
        sweeps, burn_in, runs: As in `jaxpt.sample`.
        rungs: They are evenly spaced in 1 / T. Neighbours must overlap, so use at least the
            spread of the energy at infinite temperature, divided by T. Where they do not, the
            value is NaN, but the derivatives are still those of the samples.

    Returns:
        log Z, or one value for each instance.

    Example:
        >>> import jax, jaxpt
        >>> key, spin = jax.random.key(0), jaxpt.ising({}, {0: 1.0})
        >>> bool(abs(jaxpt.log_partition(key, spin, 1.0) - 1.127) < 0.05)  # log(2 cosh 1)
        True

    Reference:
        Bennett, J. Comput. Phys. 22, 245 (1976).
    """
    key_words(key)
    sizes = _sizes(sweeps, burn_in, runs, whole_number("rungs", rungs, minimum=2))
    reduced = _reduced(problem, temperature)
    offset = jnp.asarray(reduced.offset, float)
    if problem.sites == 0:
        return -offset
    value = _for_each(functools.partial(_log_z, graph_of(problem), sizes), key, reduced) - offset
    if not is_traced(value) and np.isnan(value).any():
        warnings.warn(
            "log Z is NaN, as neighbouring rungs do not overlap; raise rungs",
            UnreliableWarning,
            stacklevel=2,
        )
    return value


def _sizes(sweeps: int, burn_in: int, runs: int, rungs: int) -> _Sizes:
    burn_in = whole_number("burn_in", burn_in, minimum=0)
    return _Sizes(whole_number("sweeps", sweeps), burn_in, whole_number("runs", runs), rungs)


def _reduced(problem: Problem, temperature: ArrayLike) -> Problem:
    """Averages depend on H / T alone, and dividing first keeps any scale within float32."""
    check_problem(problem)
    if np.ndim(temperature) != 0:
        raise ValueError("temperature must be one number; jax.vmap over several")
    if is_traced(temperature):
        temperature = jnp.where(jnp.greater(temperature, 0), temperature, jnp.nan)
    else:
        temperature = positive_number("temperature", temperature)
    return jax.tree.map(lambda leaf: leaf / temperature, problem)


def _for_each(estimate: Callable[..., Tree], key: Key, problem: Problem) -> Tree:
    words = jnp.asarray(key_words(key))[:2]
    couplings, fields = (jnp.asarray(x, float) for x in (problem.couplings, problem.fields))
    if problem.instances is None:
        return estimate(words, couplings, fields)
    keys = jax.random.key_data(jax.random.split(_wrap(words), problem.instances))
    return jax.vmap(estimate)(keys, couplings, fields)


def _wrap(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit(static_argnums=(0, 1))
def _log_z(
    graph: Graph, sizes: _Sizes, words: jax.Array, couplings: jax.Array, fields: jax.Array
) -> Scalar:
    sums, energy = _sample(graph, sizes, lambda spins: (), words, couplings, fields)
    gap = (1 - _HOTTEST) / (sizes.rungs - 1)
    ratios = _log_ratios(gap * lax.stop_gradient(energy).reshape(-1, sizes.rungs))
    value = graph.sites * np.log(2) + ratios.sum()
    return value.astype(couplings.dtype) + jnp.log(sums.weight / lax.stop_gradient(sums.weight))


def _log_ratios(work: jax.Array) -> jax.Array:
    """Return log Z of each rung less that of the next, from `work` (sample, rung) = Δβ·E.

    Bennett's acceptance ratio needs only the states that both rungs visit, so it holds where a
    bond is frozen on one of them. It is NaN where they have too few in common.
    """
    cold, hot = work[:, :-1], work[:, 1:]
    ratios = jax.nn.logsumexp(-hot / 2, axis=0) - jax.nn.logsumexp(cold / 2, axis=0)
    for _ in range(_BENNETT_STEPS):
        down, up = jax.nn.sigmoid(-hot - ratios).sum(0), jax.nn.sigmoid(cold + ratios).sum(0)
        ratios += jnp.log(down / up)
    enough = min(_ENOUGH_SHARED, _AMPLE_SHARE * len(work))
    return jnp.where(jnp.minimum(down, up) >= enough, ratios, jnp.nan)


def _sample(
    graph: Graph,
    sizes: _Sizes,
    observable: Callable[[Replica], Tree],
    words: jax.Array,
    couplings: jax.Array,
    fields: jax.Array,
) -> tuple[_Averages, jax.Array]:
    """Return sums over the sweeps at unit temperature, and the energies (sweep, run, rung)."""
    beta = np.linspace(1, _HOTTEST, sizes.rungs, dtype=np.float32)
    fixed = lax.stop_gradient(Problem(couplings, fields, jnp.zeros(()), graph, "ising"))
    change = Problem(couplings - fixed.couplings, fields - fixed.fields, 0.0, graph, "ising")
    start_key, sweep_key = jax.random.split(_wrap(words))

    # A gradient then keeps a byte for each sampled spin, and nothing for each bond.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def weigh(spins: jax.Array) -> tuple[Scalar, Tree]:
        weight = jnp.exp(-change.energy(spins))

        def mean(values: jax.Array) -> jax.Array:
            return (jnp.expand_dims(weight, range(1, values.ndim)) * values).mean(0)

        return weight.mean(), jax.tree.map(mean, jax.vmap(observable)(spins.astype(weight.dtype)))

    def sweep(carry: tuple[tempering.State, _Averages], is_measured: Scalar) -> Tree:
        # A state counts its sweeps, so one key serves them all.
        (state, info), sums = tempering.step(sweep_key, carry[0]), carry[1]
        new = jax.tree.map(jnp.add, sums, _Averages(*weigh(state.spins[:, 0])))
        sums = jax.tree.map(functools.partial(jnp.where, is_measured), new, sums)
        return (state, sums), info.energy

    state = tempering.init(start_key, fixed, 1 / beta, sizes.runs)
    empty = _Averages(*jax.tree.map(jnp.zeros_like, jax.eval_shape(weigh, state.spins[:, 0])))
    is_measured = jnp.arange(-sizes.burn_in, sizes.sweeps) >= 0
    (_, sums), energy = lax.scan(sweep, (state, empty), is_measured)
    return sums, energy[sizes.burn_in :]
