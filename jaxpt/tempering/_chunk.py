"""Many steps of one tile, with statistics and traces: the program that a run compiles."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpt._types import ByRung, Scalar, Tree
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import loop
from jaxpt.moves import Move
from jaxpt.tempering import _tally
from jaxpt.tempering._measures import Bonds, Measure, add_measurement
from jaxpt.tempering._observers import TRACES
from jaxpt.tempering._walkers import Setting, Walkers, advance

_Number = TypeVar("_Number", int, jax.Array)


class Program(NamedTuple):
    """The options that change the compiled code."""

    swap: str = "even_odd"
    record: tuple[str, ...] = ()
    capacity: int = 1  # of the trace buffers
    measures: tuple[Measure, ...] = ()
    stride: int | None = None  # if given, a call does at most this many sweeps, in a counted loop


class Orders(NamedTuple, Generic[_Number]):
    """The numbers that may change with each chunk. They travel as one uint32 vector."""

    key_high: _Number
    key_low: _Number
    sweep: _Number  # the first sweep's number, modulo 2³²
    offset: _Number  # its place in the segment
    sweeps: _Number
    swap_every: _Number
    move_every: _Number
    first_record: _Number  # sweeps until the first record and measurement
    thin: _Number


class TileState(NamedTuple):
    walkers: Walkers
    sums: _tally.Sums
    best: _tally.Best
    measured: Tree = None  # {name: its sum over the segment's measurements}


def _call(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    return function(*arguments)


def run_chunk(
    program: Program,
    kernel: Kernel,
    moves: tuple[Move, ...],
    beta: ByRung,
    ids: ByRung,
    state: TileState,
    vector: jax.Array,
    bonds: Bonds = None,
    call: Callable[..., Tree] = _call,
) -> tuple[TileState, dict[str, Tree]]:
    """Return the state after the ordered sweeps, and traces of which the host knows the length.

    `call(function, *arguments)` runs all that is not a user's code, and may compile it natively.
    """
    orders = Orders(*vector)
    count, first, thin = (
        number.astype(jnp.int32) for number in (orders.sweeps, orders.first_record, orders.thin)
    )
    if call is not _call and all(measure.is_native for measure in program.measures):
        return call(functools.partial(run_chunk, program), kernel, moves, beta, ids, state, vector)

    periods = orders.swap_every, orders.move_every
    setting = Setting(kernel, beta, kernel.rates(beta), ids, *periods, moves)
    measure = functools.partial(add_measurement, program.measures, kernel, bonds)
    if program.stride is not None:
        return _stride(program, program.stride, setting, measure, vector, state)
    sweeps = functools.partial(call, functools.partial(_sweeps, program.swap), setting, vector)
    if not program.record and not program.measures:
        return sweeps(jnp.int32(0), count, state), {}

    def observe(walkers: Walkers) -> dict[str, Tree]:
        return {name: TRACES[name](kernel, walkers) for name in program.record}

    def until_record(index: jax.Array, carry: Tree) -> Tree:
        state, measured, traces = carry
        stop = first + index * thin
        state = sweeps(jnp.where(index == 0, 0, stop - thin), jnp.minimum(stop, count), state)
        if program.measures:
            operands = measured, state.walkers.storage
            measured = lax.cond(stop <= count, measure, lambda sums, _: sums, *operands)
        traces = jax.tree.map(
            lambda trace, value: lax.dynamic_update_index_in_dim(trace, value, index, 0),
            traces,
            observe(state.walkers),
        )
        return state, measured, traces

    traces = jax.tree.map(
        lambda value: jnp.zeros((program.capacity, *value.shape), value.dtype),
        jax.eval_shape(observe, state.walkers),
    )
    measured = jax.tree.map(lambda sums: jnp.where(orders.offset == 0, 0, sums), state.measured)
    stretches = 1 + (jnp.maximum(count - first, 0) + thin - 1) // thin
    start = state._replace(measured=None), measured, traces
    state, measured, traces = loop(0, stretches, until_record, start)
    return state._replace(measured=measured), traces


def _stride(
    program: Program,
    length: int,
    setting: Setting,
    measure: Callable[..., Tree],
    vector: jax.Array,
    state: TileState,
) -> tuple[TileState, dict[str, Tree]]:
    """Do a chunk that ends by its first record, with no loop or branch that depends on data.

    It always does `length` sweeps and one measurement, and discards those that were not ordered.
    """
    orders, kernel = Orders(*vector), setting.kernel

    def step(index: jax.Array, old: TileState) -> TileState:
        new = _step(program.swap, setting, vector, index, old)
        is_ordered = index.astype(jnp.uint32) < orders.sweeps
        return jax.tree.map(functools.partial(jnp.where, is_ordered), new, old)

    measured, state = state.measured, loop(0, length, step, state._replace(measured=None))
    if program.measures:
        old = jax.tree.map(lambda sums: jnp.where(orders.offset == 0, 0, sums), measured)
        if_due = functools.partial(jnp.where, orders.first_record == orders.sweeps)
        new = measure(old, state.walkers.storage)
        state = state._replace(measured=jax.tree.map(if_due, new, old))
    records = {name: TRACES[name](kernel, state.walkers) for name in program.record}
    return state, jax.tree.map(lambda value: value[None], records)


def _sweeps(
    swap: str, setting: Setting, vector: jax.Array, start: Scalar, stop: Scalar, state: TileState
) -> TileState:
    """Do the sweeps of the chunk from `start` up to `stop`."""
    return loop(start, stop, functools.partial(_step, swap, setting, vector), state)


def _step(
    swap: str, setting: Setting, vector: jax.Array, index: Scalar, state: TileState
) -> TileState:
    orders = Orders(*vector)
    sweep, offset = orders.sweep + index.astype(jnp.uint32), orders.offset.astype(jnp.int32) + index
    walkers, outcome = advance(setting, swap, vector[:2], sweep, state.walkers)
    return TileState(
        walkers,
        _tally.add(state.sums, offset, walkers, outcome),
        _tally.improve(setting.kernel, state.best, offset, walkers),
    )
