"""Many steps of one tile, with statistics and traces: the program that a run compiles."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpt._types import ByRung, Tree
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import loop
from jaxpt.tempering import _tally
from jaxpt.tempering._observers import TRACES
from jaxpt.tempering._walkers import Setting, Walkers, advance

_Number = TypeVar("_Number", int, jax.Array)


class Program(NamedTuple):
    """The options that change the compiled code."""

    swap: str = "even_odd"
    record: tuple[str, ...] = ()
    capacity: int = 1  # of the trace buffers


class Orders(NamedTuple, Generic[_Number]):
    """The numbers that may change with each chunk. They travel as one uint32 vector."""

    key_high: _Number
    key_low: _Number
    sweep: _Number  # the first sweep's number, modulo 2³²
    offset: _Number  # its place in the segment
    sweeps: _Number
    swap_every: _Number
    first_record: _Number  # sweeps until the first record
    thin: _Number


class TileState(NamedTuple):
    walkers: Walkers
    sums: _tally.Sums
    best: _tally.Best


def run_chunk(
    program: Program,
    kernel: Kernel,
    beta: ByRung,
    ids: ByRung,
    state: TileState,
    vector: jax.Array,
) -> tuple[TileState, dict[str, Tree]]:
    """Return the state after the ordered sweeps, and traces of which the host knows the length."""
    orders = Orders(*vector)
    setting = Setting(kernel, beta, kernel.rates(beta), ids, orders.swap_every)
    count, offset, first, thin = (
        number.astype(jnp.int32)
        for number in (orders.sweeps, orders.offset, orders.first_record, orders.thin)
    )

    def step(index: jax.Array, state: TileState) -> TileState:
        sweep = orders.sweep + index.astype(jnp.uint32)
        walkers, outcome = advance(setting, program.swap, vector[:2], sweep, state.walkers)
        return TileState(
            walkers,
            _tally.add(state.sums, offset + index, walkers, outcome),
            _tally.improve(kernel, state.best, offset + index, walkers),
        )

    if not program.record:
        return loop(0, count, step, state), {}

    def observe(walkers: Walkers) -> dict[str, Tree]:
        return {name: TRACES[name](kernel, walkers) for name in program.record}

    def until_record(index: jax.Array, carry: Tree) -> Tree:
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
