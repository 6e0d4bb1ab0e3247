"""Parallel tempering as two pure functions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpt._checks import is_traced, ladder_array, one_of, spin_array, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Key, Temperatures
from jaxpt.kernels._backend import ACCELERATOR
from jaxpt.kernels._base import Job, Kernel, Spec
from jaxpt.kernels._choice import choose
from jaxpt.kernels._metropolis import UPDATES
from jaxpt.problems._problem import Problem, check_problem, graph_of
from jaxpt.tempering._exchange import SWAPS
from jaxpt.tempering._walkers import FIRST_DOWN, UP, Setting, Walkers, advance, first_tags


class _Inner(NamedTuple):
    kernel: Kernel
    walkers: Walkers
    offset: jax.Array
    sweep: jax.Array


class State(NamedTuple):
    """The replicas of one problem. Change the ladder with `state._replace(temperature=...)`."""

    temperature: jax.Array  # (rung,)
    inner: _Inner  # private

    @property
    def spins(self) -> jax.Array:
        """int8 ±1, of shape (run, rung, site)."""
        read = type(self.inner.kernel).unpack
        for _ in range(self.inner.sweep.ndim):  # the state has been through vmap or scan
            read = jax.vmap(read)
        return read(self.inner.kernel, self.inner.walkers.storage)

    @property
    def energy(self) -> jax.Array:
        """float32, of shape (run, rung)."""
        return self.inner.walkers.energy + self.inner.offset[..., None, None]


class Info(NamedTuple):
    """What one step did. Average `up` and `down` over steps for the flow up / (up + down)."""

    energy: jax.Array  # (run, rung), after the exchanges
    flip_acceptance: jax.Array  # (run, rung)
    swap_attempted: jax.Array  # (run, pair)
    swap_accepted: jax.Array  # (run, pair)
    up: jax.Array  # (run, rung): the replica here touched the cold end last
    down: jax.Array  # (run, rung): it touched the hot end last
    round_trip: jax.Array  # (run,): a replica got back to the cold end from the hot end


def init(
    key: Key,
    problem: Problem,
    temperatures: Temperatures,
    runs: int = 1,
    initial_state: ArrayLike | None = None,
) -> State:
    """Return `runs` ladders of replicas for a single problem; `jax.vmap` this over a batch.

    Spins are random unless `initial_state` is given, which must broadcast to (run, rung, site).
    The coefficients and temperatures may be traced. Arithmetic is in float32.
    """
    words = key_words(key)
    check_problem(problem)
    if problem.instances is not None:
        raise ValueError("init takes a single problem; for a batch, jax.vmap it over the problem")
    if problem.sites == 0:
        raise ValueError("the problem has no sites")
    ladder = ladder_array(temperatures)
    if ladder.ndim != 1:
        raise ValueError(f"temperatures has shape {ladder.shape}; init takes a single ladder")
    spec = Spec(whole_number("runs", runs), len(ladder), ACCELERATOR)
    shape = spec.chains, spec.rungs, problem.sites
    if initial_state is None:
        spins = jax.random.rademacher(
            jax.random.wrap_key_data(words[:2], impl="threefry2x32"), shape, jnp.int8
        )
    else:
        spins = jnp.broadcast_to(spin_array("initial_state", initial_state, problem.labels), shape)
    if not is_traced(problem):
        _check_range(problem)
    couplings, fields, offset, ladder = (
        jnp.asarray(values, jnp.float32)
        for values in (problem.couplings, problem.fields, problem.offset, ladder)
    )
    job = Job(graph_of(problem), couplings[None], fields[None], *shape[:2], spec.backend)
    kernel = choose(job).build(job, np.zeros(spec.chains, int), spec)
    kernel = jax.tree.map(jnp.asarray, kernel)
    energy = jnp.asarray(problem.energy(spins) - problem.offset, jnp.float32)
    tags = jnp.asarray(first_tags(spec.chains, spec.rungs))
    walkers = Walkers(jnp.asarray(kernel.pack(spins.astype(jnp.int8))), energy, tags)
    return State(ladder, _Inner(kernel, walkers, offset, jnp.uint32(0)))


def step(
    key: Key, state: State, *, swap: str = "even_odd", update: str = "metropolis"
) -> tuple[State, Info]:
    """Sweep every replica once, then attempt one round of exchanges.

    `swap` and `update` are as in `jaxpt.sample`; under `jax.jit` they must be static.
    """
    swap, update = one_of("swap", swap, SWAPS), one_of("update", update, UPDATES)
    return _step(jnp.asarray(key_words(key))[:2], state, swap, update)


@jax.jit(static_argnums=(2, 3))
def _step(words: jax.Array, state: State, swap: str, update: str) -> tuple[State, Info]:
    inner = state.inner
    spec = inner.kernel.spec._replace(update=update)
    kernel = type(inner.kernel)(inner.kernel.tables, inner.kernel.weights, spec)
    shape = spec.chains, spec.rungs
    beta = jnp.broadcast_to(1 / state.temperature, shape).astype(jnp.float32)
    ids = jnp.arange(shape[0] * shape[1], dtype=jnp.uint32).reshape(shape)
    setting = Setting(kernel, beta, kernel.rates(beta), ids)
    walkers, outcome = advance(setting, swap, words, inner.sweep, inner.walkers)
    state = state._replace(inner=inner._replace(walkers=walkers, sweep=inner.sweep + 1))
    return state, Info(
        state.energy,
        outcome.flips / len(kernel.tables.slot),
        outcome.attempted[:, :-1],
        outcome.accepted[:, :-1],
        walkers.label == UP,
        walkers.label >= FIRST_DOWN,
        outcome.arrived[:, 0],
    )


def _check_range(problem: Problem) -> None:
    size = float(np.abs(problem.couplings).sum() + np.abs(problem.fields).sum())
    if size > 1e37 or 0 < size < 1e-30:
        raise ValueError(
            f"the coefficients sum to {size:.3g} in size, which float32 cannot work with; "
            "rescale the problem, or use jaxpt.sample, which does so itself"
        )
