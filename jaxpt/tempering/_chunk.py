"""Many steps of one tile, with statistics and traces: the program that a run compiles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import loop
from jaxpt.tempering import _tally
from jaxpt.tempering._walkers import Setting, Walkers, advance

TRACES = ("energy", "state", "replica", "magnetisation", "overlap")


class Program(NamedTuple):
    """The options that change the compiled code."""

    swap: str = "even_odd"
    clusters: bool = False
    record: tuple[str, ...] = ()
    capacity: int = 1  # of the trace buffers


class Orders(NamedTuple):
    """The numbers that may change with each chunk. They travel as one uint32 vector."""

    key_high: Any
    key_low: Any
    sweep: Any  # the first sweep's number, modulo 2³²
    offset: Any  # its place in the segment
    count: Any
    swap_every: Any
    cluster_every: Any
    first_record: Any  # sweeps until the first record
    thin: Any


class TileState(NamedTuple):
    walkers: Walkers
    sums: _tally.Sums
    best: _tally.Best


def run_chunk(
    program: Program,
    kernel: Kernel,
    beta: jax.Array,
    ids: jax.Array,
    state: TileState,
    vector: jax.Array,
) -> tuple[TileState, dict[str, jax.Array]]:
    """Return the state after `count` sweeps, and traces of which the host knows the length."""
    orders = Orders(*vector)
    cluster_every = orders.cluster_every if program.clusters else None
    setting = Setting(kernel, beta, kernel.rates(beta), ids, orders.swap_every, cluster_every)
    count, offset, first, thin = (
        number.astype(jnp.int32)
        for number in (orders.count, orders.offset, orders.first_record, orders.thin)
    )

    def step(index: jax.Array, state: TileState) -> TileState:
        sweep = orders.sweep + index.astype(jnp.uint32)
        walkers, outcome = advance(setting, program.swap, vector[:2], sweep, state.walkers)
        return TileState(
            walkers,
            _tally.add(kernel.spec.serial, state.sums, offset + index, walkers, outcome),
            _tally.improve(kernel, state.best, offset + index, walkers),
        )

    if not program.record:
        return loop(0, count, step, state), {}

    def observe(walkers: Walkers) -> dict[str, jax.Array]:
        return {name: _observe(name, kernel, walkers) for name in program.record}

    def until_record(index: jax.Array, carry: Any) -> Any:
        state, traces = carry
        stop = first + index * thin
        state = loop(jnp.where(index == 0, 0, stop - thin), jnp.minimum(stop, count), step, state)
        return state, jax.tree.map(
            lambda trace, value: lax.dynamic_update_index_in_dim(trace, value, index, 0),
            traces,
            observe(state.walkers),
        )

    traces = jax.tree.map(
        lambda value: jnp.zeros((program.capacity, *value.shape), value.dtype),
        jax.eval_shape(observe, state.walkers),
    )
    stretches = 1 + (jnp.maximum(count - first, 0) + thin - 1) // thin
    return loop(0, stretches, until_record, (state, traces))


def _observe(name: str, kernel: Kernel, walkers: Walkers) -> jax.Array:
    if name in ("energy", "replica"):
        return getattr(walkers, name)
    spins = kernel.unpack(walkers.storage)
    if name == "state":
        return spins
    if name == "overlap":
        spins = jnp.repeat(spins[::2] * spins[1::2], 2, axis=0)
    return spins.sum(-1, dtype=jnp.int32)
