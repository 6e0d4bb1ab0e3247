"""Parallel tempering as pure functions."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpt._checks import is_traced, ladder_array, namespace, one_of, spin_array, whole_number
from jaxpt._keys import key_words
from jaxpt._types import Array, Key, States, Temperatures, Tree
from jaxpt.kernels._backend import ACCELERATOR, Backend, guest_backend
from jaxpt.kernels._base import Job, Kernel, Spec
from jaxpt.kernels._choice import choose
from jaxpt.kernels._metropolis import UPDATES
from jaxpt.kernels._native import as_guest
from jaxpt.problems import _model
from jaxpt.problems._graph import Graph
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem, check_problem, graph_of
from jaxpt.tempering._exchange import SWAPS
from jaxpt.tempering._guard import undifferentiable
from jaxpt.tempering._walkers import FIRST_DOWN, UP, Outcome, Setting, Walkers, advance, first_tags


class _Inner(NamedTuple):
    kernel: Kernel
    walkers: Walkers
    offset: jax.Array
    sweep: jax.Array
    problem: Problem | Model
    is_held: Array  # (site,)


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
        read = type(self.inner.kernel).unpack
        for _ in range(self.inner.sweep.ndim):  # the state has been through vmap or scan
            read = jax.vmap(read)
        return read(self.inner.kernel, self.inner.walkers.storage)

    @property
    def energy(self) -> jax.Array:
        """float32, of shape (run, rung)."""
        return (self.inner.walkers.energy + self.inner.offset[..., None, None]).astype(np.float32)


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

    The coefficients and temperatures may be traced. Arithmetic is in float32.

    Args:
        key: A JAX key.
        problem: One instance, or a `Model`.
        temperatures: Ascending, of shape (rung,). The last may be `inf`.
        runs: Independent ladders of replicas.
        initial_state: Spins that broadcast to (run, rung, site), or a model's state as in
            `jaxpt.sample`. The default is random.
    """
    words = jnp.asarray(key_words(key))[:2]
    ladder = ladder_array(temperatures, may_end_at_infinity=True)
    if ladder.ndim != 1:
        raise ValueError(f"temperatures has shape {ladder.shape}; init takes a single ladder")
    shape = whole_number("runs", runs), len(ladder)
    start = _start_model if isinstance(problem, Model) else _start_spins
    inner = start(words, problem, shape, initial_state)  # type: ignore[arg-type]
    return State(jnp.asarray(ladder, jnp.float32), inner)


def with_problem(state: State, problem: Problem) -> State:
    """Return the replicas of `state` under the coefficients of `problem`, for persistent chains.

    Clamped spins stay clamped. To be the carry of a `scan`, the problem must keep its `edges`.
    """
    old = _problem_of(state, "with_problem")
    _check_single(problem)
    if list(problem.labels) != list(old.labels):
        raise ValueError(f"the replicas belong to {old}, whose sites are not those of {problem}")
    return _respun(state, problem, state.spins, state.inner.is_held)


def clamp(state: State, sites: ArrayLike, spins: ArrayLike) -> State:
    """Hold some spins fixed on every rung, and release any that were held before.

    Args:
        state: The replicas of a problem.
        sites: The positions to hold, of shape (k,). An empty list releases all.
        spins: Their values, ±1, of shape (k,) or (run, k).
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
    """
    swap, update = one_of("swap", swap, SWAPS), one_of("update", update, UPDATES)
    state, info = _step(jnp.asarray(key_words(key))[:2], state, swap, update)
    if isinstance(state.inner.problem, Model) and not is_traced(state):
        _model.require_defined(
            np.asarray(state.inner.walkers.energy), state.states, "the model's move"
        )
    return state, info


@jax.jit(static_argnums=(2, 3))
def _step(words: jax.Array, state: State, swap: str, update: str) -> tuple[State, Info]:
    temperature, inner = jax.lax.stop_gradient(state)
    spec = inner.kernel.spec._replace(update=update)
    kernel = type(inner.kernel)(inner.kernel.tables, inner.kernel.weights, spec)
    shape = spec.chains, spec.rungs
    beta = jnp.broadcast_to(1 / temperature, shape).astype(jnp.float32)

    def run(kernel: Kernel, beta: jax.Array, *rest: Tree) -> tuple[Walkers, Outcome]:
        ids = jnp.arange(beta.size, dtype=jnp.uint32).reshape(shape)
        return advance(Setting(kernel, beta, kernel.rates(beta), ids), swap, *rest)

    call = functools.partial(as_guest, run) if spec.backend.is_native else run
    walkers, outcome = undifferentiable(
        call(kernel, beta, words, inner.sweep, inner.walkers),
        causes=(state.temperature, state.inner.kernel.weights, state.inner.walkers.energy),
    )
    state = state._replace(inner=state.inner._replace(walkers=walkers, sweep=inner.sweep + 1))
    return state, Info(
        state.energy,
        outcome.flips / len(inner.is_held),
        outcome.attempted[:, :-1],
        outcome.accepted[:, :-1],
        walkers.label == UP,
        walkers.label >= FIRST_DOWN,
        outcome.arrived[:, 0],
    )


def _start_model(words: jax.Array, model: Model, shape: tuple[int, int], given: States) -> _Inner:
    layout = _model.state_layout(model)
    if given is None:
        states = _model.first_states(model, words, *shape)
    else:
        states = _model.given_states(layout, given, *shape)
    energy, size = _model.energies_of(model, states), _model.state_size(layout)
    if not is_traced(energy):
        source = "the model's init" if given is None else "initial_state"
        _model.require_defined(np.asarray(energy), states, source)
    graph = Graph(range(size), np.zeros((0, 2)))
    kernel = _build(Job(graph, np.zeros((1, 0)), None, *shape, ACCELERATOR, model=model))
    return _at_start(kernel, states, energy, jnp.float32(0), model, jnp.zeros(size, bool))


def _start_spins(
    words: jax.Array, problem: Problem, shape: tuple[int, int], given: ArrayLike | None
) -> _Inner:
    _check_single(problem)
    if given is None:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        spins = jax.random.rademacher(key, (*shape, problem.sites), jnp.int8)
    else:
        given = spin_array("initial_state", given, problem.labels)
        spins = jnp.broadcast_to(given, (*shape, problem.sites)).astype(jnp.int8)
    return _with_spins(guest_backend(), _plain(problem), spins, np.zeros(problem.sites, bool))


def _plain(problem: Problem) -> Problem:
    """Put a problem in one form, whatever the user's, so that a state can be a loop's carry."""
    xp, terms = namespace(problem), (problem.couplings, problem.fields, problem.offset)
    couplings, fields, offset = (xp.asarray(values, np.float32) for values in terms)
    return Problem(couplings, fields, offset, graph_of(problem), "ising")


@jax.jit(static_argnums=0)
def _with_spins(backend: Backend, problem: Problem, spins: Array, is_held: Array) -> _Inner:
    couplings, fields, (runs, rungs, _) = problem.couplings, problem.fields, spins.shape
    job = Job(graph_of(problem), couplings[None], fields[None], runs, rungs, backend)
    energy = Problem(couplings, fields, 0.0, job.graph, "ising").energy(spins).astype(jnp.float32)
    return _at_start(_build(job).holding(is_held), spins, energy, problem.offset, problem, is_held)


def _respun(state: State, problem: Problem, spins: Array, is_held: Array) -> State:
    new = _with_spins(state.inner.kernel.spec.backend, _plain(problem), spins, is_held)
    walkers = new.walkers._replace(tag=state.inner.walkers.tag)
    return state._replace(inner=new._replace(walkers=walkers, sweep=state.inner.sweep))


def _build(job: Job) -> Kernel:
    spec = Spec(job.runs, job.rungs, job.backend)
    return jax.tree.map(jnp.asarray, choose(job).build(job, np.zeros(job.runs, int), spec))


def _at_start(
    kernel: Kernel,
    states: States,
    energy: jax.Array,
    offset: jax.Array,
    problem: Problem | Model,
    is_held: Array,
) -> _Inner:
    storage, tags = jax.tree.map(jnp.asarray, (kernel.pack(states), first_tags(*energy.shape)))
    return _Inner(kernel, Walkers(storage, energy, tags), offset, jnp.uint32(0), problem, is_held)


def _problem_of(state: State, caller: str) -> Problem:
    if isinstance(state.inner.problem, Model):
        raise TypeError(f"{caller} takes the replicas of a Problem, not those of a Model")
    if state.inner.sweep.ndim:
        raise ValueError(f"{caller} takes one state; jax.vmap it over a batch of them")
    return state.inner.problem


def _positions(sites: ArrayLike, count: int) -> jax.Array:
    held = namespace(sites).asarray(sites)
    if held.ndim != 1 or (held.size and held.dtype.kind not in "iu"):
        raise ValueError(f"sites must list positions as integers, not {sites!r}")
    if not is_traced(held) and len({*held.tolist()} & {*range(count)}) < len(held):
        raise ValueError(f"sites must be distinct positions from 0 to {count - 1}, not {sites!r}")
    return jnp.asarray(held, jnp.int32)


def _check_single(problem: Problem) -> None:
    check_problem(problem)
    if problem.instances is not None:
        raise ValueError(
            "tempering takes a single problem; for a batch, jax.vmap it over the problem"
        )
    if problem.sites == 0:
        raise ValueError("the problem has no sites")
    if is_traced(problem):
        return
    size = float(np.abs(problem.couplings).sum() + np.abs(problem.fields).sum())
    if size > 1e37 or 0 < size < 1e-30:
        raise ValueError(
            f"the coefficients sum to {size:.3g} in size, which float32 cannot work with; "
            "rescale the problem, or use jaxpt.sample, which does so itself"
        )
