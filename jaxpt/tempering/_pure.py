"""Parallel tempering as pure functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpt._checks import is_traced, ladder_array, namespace, one_of, spin_array, whole_number
from jaxpt._keys import key_words
from jaxpt._options import SWAPS, UPDATES
from jaxpt._types import Array, ByRung, Key, States, Storage, Temperatures, Tree
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import in_users_jit
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem
from jaxpt.targets._shortcut import Shortcut
from jaxpt.targets._traced import System, check_single, start, with_spins
from jaxpt.tempering._guard import undifferentiable
from jaxpt.tempering._walkers import FIRST_DOWN, UP, Outcome, Setting, Walkers, advance, first_tags


class _Inner(NamedTuple):
    system: System
    walkers: Walkers
    sweep: jax.Array


class State(NamedTuple):
    """The replicas of one problem. Change the ladder with `state._replace(temperature=...)`."""

    temperature: jax.Array  # (rung,)
    inner: _Inner  # private

    @property
    def spins(self) -> jax.Array:
        """int8 ±1, of shape (run, rung, site)."""
        return self.states

    @property
    def states(self) -> States:
        """The spins, or a model's states with the axes (run, rung) in front of each leaf."""
        read: Callable[[System, Storage], States] = System.states
        for _ in range(self.inner.sweep.ndim):  # the state has been through vmap or scan
            read = jax.vmap(read)
        return read(self.inner.system, self.inner.walkers.storage)

    @property
    def energy(self) -> jax.Array:
        """float32, of shape (run, rung)."""
        offset = self.inner.system.offset[..., None, None]
        return (self.inner.walkers.energy + offset).astype(np.float32)


class Info(NamedTuple):
    """What one step did. Average `up` and `down` over steps for the flow up / (up + down).

    Attributes:
        energy: (run, rung), after the exchanges.
        flip_acceptance: (run, rung).
        swap_attempted, swap_accepted: (run, pair).
        up, down: (run, rung); whether the replica here last touched the cold end, or the hot end.
        round_trip: (run,); whether a replica got back to the cold end from the hot end.
    """

    energy: jax.Array
    flip_acceptance: jax.Array
    swap_attempted: jax.Array
    swap_accepted: jax.Array
    up: jax.Array
    down: jax.Array
    round_trip: jax.Array


def init(
    key: Key,
    problem: Problem | Model,
    temperatures: Temperatures,
    runs: int = 1,
    initial_state: ArrayLike | States | None = None,
) -> State:
    """Return `runs` ladders of replicas for a model or one problem; `jax.vmap` over a batch.

    The coefficients and temperatures may be traced. Arithmetic is in float32. On a CPU, ±J
    couplings that are not traced may get a faster kernel, with random numbers of its own.

    Args:
        key: A JAX key.
        problem: One instance, or a `Model`.
        temperatures: Ascending, of shape (rung,). The last may be `inf`.
        runs: Independent ladders of replicas.
        initial_state: Spins that broadcast to (run, rung, site), or a model's state as in
            `jaxpt.sample`. The default is random.

    Returns:
        A `State`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> pair = jaxpt.ising({(0, 1): 1.0})
        >>> state = jaxpt.tempering.init(key, pair, [1.0, 2.0], runs=4)
        >>> state.spins.shape
        (4, 2, 2)
    """
    words = jnp.asarray(key_words(key))[:2]
    ladder = ladder_array(temperatures, may_end_at_infinity=True)
    if ladder.ndim != 1:
        raise ValueError(f"temperatures has shape {ladder.shape}; init takes a single ladder")
    shape = whole_number("runs", runs), len(ladder)
    system, storage, energy = start(words, problem, shape, initial_state)
    inner = _Inner(system, Walkers(storage, energy, jnp.asarray(first_tags(*shape))), jnp.uint32(0))
    return State(jnp.asarray(ladder, jnp.float32), inner)


def with_problem(state: State, problem: Problem) -> State:
    """Return the replicas of `state` under the coefficients of `problem`, for persistent chains.

    Clamped spins stay clamped. To be the carry of a `scan`, the problem must keep its `edges`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> pair = jaxpt.ising({(0, 1): 1.0})
        >>> state = jaxpt.tempering.init(key, pair, [1.0, 2.0], runs=4)
        >>> reverse = jaxpt.tempering.with_problem(state, jaxpt.ising({(0, 1): -1.0}))
        >>> bool((reverse.energy == -state.energy).all())
        True
    """
    old = _problem_of(state, "with_problem")
    check_single(problem)
    if list(problem.labels) != list(old.labels):
        raise ValueError(f"the replicas belong to {old}, whose sites are not those of {problem}")
    return _respun(state, problem, state.spins, state.inner.system.is_held)


def clamp(state: State, sites: ArrayLike, spins: ArrayLike) -> State:
    """Hold some spins fixed on every rung, and release any that were held before.

    Args:
        state: The replicas of a problem.
        sites: The positions to hold, of shape (k,). An empty list releases all.
        spins: Their values, ±1, of shape (k,) or (run, k).

    Returns:
        The `State` with those spins set and held.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> pair = jaxpt.ising({(0, 1): 1.0})
        >>> state = jaxpt.tempering.init(key, pair, [1.0, 2.0], runs=4)
        >>> state, _ = jaxpt.tempering.step(key, jaxpt.tempering.clamp(state, [0], [-1]))
        >>> bool((state.spins[..., 0] == -1).all())
        True
    """
    problem, old = _problem_of(state, "clamp"), state.spins
    held = _positions(sites, problem.sites)
    values = jnp.asarray(spin_array("spins", spins, range(len(held))), jnp.int8)
    if values.shape[:-1] not in ((), (1,), old.shape[:1]):
        raise ValueError(
            f"spins has shape {values.shape}; give one row, or {len(old)} for the runs"
        )
    new = jnp.asarray(old).at[..., held].set(jnp.atleast_2d(values)[:, None])
    return _respun(state, problem, new, jnp.zeros(problem.sites, bool).at[held].set(True))


def step(
    key: Key, state: State, *, swap: str = "even_odd", update: str = "metropolis"
) -> tuple[State, Info]:
    """Sweep every replica once, then attempt one round of exchanges. Return (`State`, `Info`).

    Samples have no derivative, so `jax.grad` of an energy raises; see `jaxpt.expectation`.

    Args:
        key: A new JAX key for each step.
        state: From `init`, or the last step.
        swap, update: As in `jaxpt.sample`. Under `jax.jit` they must be static.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> pair = jaxpt.ising({(0, 1): 1.0})
        >>> state = jaxpt.tempering.init(key, pair, [1.0, 2.0], runs=4)
        >>> state, info = jaxpt.tempering.step(key, state)
        >>> info.swap_accepted.shape
        (4, 1)
    """
    swap, update = one_of("swap", swap, SWAPS), one_of("update", update, UPDATES)
    state, info = _step(jnp.asarray(key_words(key))[:2], state, swap, update)
    state.inner.system.require_defined(state.inner.walkers.energy, lambda: state.states)
    return state, info


@jax.jit(static_argnums=(2, 3))
def _step(words: jax.Array, state: State, swap: str, update: str) -> tuple[State, Info]:
    temperature, inner = jax.lax.stop_gradient(state)
    run = functools.partial(_advance, swap, update)
    kernel, shortcut = inner.system.kernel, inner.system.shortcut
    call = functools.partial(in_users_jit, run) if kernel.spec.backend.is_native else run
    walkers, outcome, packed = undifferentiable(
        call(kernel, shortcut, temperature, words, inner.sweep, inner.walkers),
        (state.temperature, state.inner.system.kernel.weights, state.inner.walkers.energy),
    )
    system = state.inner.system._replace(shortcut=shortcut and shortcut._replace(storage=packed))
    state = state._replace(inner=_Inner(system, walkers, inner.sweep + 1))
    return state, Info(
        state.energy,
        outcome.flips / len(inner.system.is_held),
        outcome.attempted[:, :-1],
        outcome.accepted[:, :-1],
        walkers.label == UP,
        walkers.label >= FIRST_DOWN,
        outcome.arrived[:, 0],
    )


def _advance(
    swap: str,
    update: str,
    kernel: Kernel,
    shortcut: Shortcut | None,
    temperature: jax.Array,
    words: jax.Array,
    sweep: jax.Array,
    walkers: Walkers,
) -> tuple[Walkers, Outcome, Storage]:
    """Also return the shortcut's storage."""
    ids = jnp.arange(walkers.tag.size, dtype=jnp.uint32).reshape(walkers.tag.shape)

    def tile(kernel: Kernel, unit: Tree, ids: ByRung, walkers: Walkers) -> tuple[Walkers, Outcome]:
        kernel = dataclasses.replace(kernel, spec=kernel.spec._replace(update=update))
        beta = jnp.broadcast_to(unit / temperature, ids.shape).astype(jnp.float32)
        return advance(Setting(kernel, beta, kernel.rates(beta), ids), swap, words, sweep, walkers)

    if shortcut is None:
        return *tile(kernel, 1, ids, walkers), None
    fast, unit, packed, is_taken = shortcut

    def by_shortcut() -> tuple[Walkers, Outcome, Storage]:
        each = (x.reshape(len(packed), -1, ids.shape[1]) for x in (ids, *walkers[1:]))
        new, outcome = jax.lax.map(
            lambda x: tile(fast, unit, x[1], Walkers(x[0], *x[2:])), (packed, *each)
        )
        energy, tag, outcome = jax.tree.map(lambda x: x.reshape(ids.shape), (*new[1:], outcome))
        return Walkers(walkers.storage, unit * energy, tag), outcome, new.storage

    return jax.lax.cond(is_taken, by_shortcut, lambda: (*tile(kernel, 1, ids, walkers), packed))


def _respun(state: State, problem: Problem, spins: Array, is_held: Array) -> State:
    old, walkers, sweep = state.inner
    system, storage, energy = with_spins(old.kernel.spec.backend, problem, spins, is_held)
    if old.shortcut:
        system = system._replace(shortcut=old.shortcut._replace(is_taken=jnp.array(False)))
    return state._replace(inner=_Inner(system, Walkers(storage, energy, walkers.tag), sweep))


def _problem_of(state: State, caller: str) -> Problem:
    problem = state.inner.system.spin_problem(caller)
    if state.inner.sweep.ndim:
        raise ValueError(f"{caller} takes one state; jax.vmap it over a batch of them")
    return problem


def _positions(sites: ArrayLike, count: int) -> jax.Array:
    held = namespace(sites).asarray(sites)
    if held.ndim != 1 or (held.size and held.dtype.kind not in "iu"):
        raise ValueError(f"sites must list positions as integers, not {sites!r}")
    if not is_traced(held) and len({*held.tolist()} & {*range(count)}) < len(held):
        raise ValueError(f"sites must be distinct positions from 0 to {count - 1}, not {sites!r}")
    return jnp.asarray(held, jnp.int32)
