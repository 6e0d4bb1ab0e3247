"""A chunk on an accelerator: calls of a fixed number of sweeps, queued without waiting.

A loop over a traced number of sweeps would stop after each one, to ask the host whether to go on.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Scalar, Tree
from jaxpt.engine._compile import Tile, Wave
from jaxpt.kernels._base import Job
from jaxpt.tempering._chunk import Orders, Program, TileState

# Enough sweeps to hide the cost of a call, but few enough that the spare ones cost little.
_MOST_SWEEPS, _MOST_WORK = 16, 2**33
_WORK_OF_A_SITE = 32  # in terms of the energy


def stride_for(job: Job, terms: int, thin: int | None) -> int | None:
    """Return the sweeps of a call, if they must be fixed. `thin` is given if a run observes."""
    if not job.backend.asks_host:
        return None
    work = job.replicas * (_WORK_OF_A_SITE * job.sites + terms)
    most = int(np.clip(_MOST_WORK // max(work, 1), 1, _MOST_SWEEPS))
    # A call ends at each record, so the calls between two records share the sweeps evenly.
    return most if thin is None else -(-thin // -(-thin // most))


def _cut(orders: Orders[int], length: int, observes: bool) -> Iterator[Orders[int]]:
    done, due = 0, orders.first_record if observes else orders.sweeps + 1
    while done < orders.sweeps:
        count = min(length, orders.sweeps - done, due - done)
        yield orders._replace(
            sweep=(orders.sweep + done) % 2**32,
            offset=orders.offset + done,
            sweeps=count,
            first_record=due - done,
        )
        done += count
        due += orders.thin * (done == due)


def in_strides(
    compiled: Wave,
    program: Program,
    offer: Callable[[np.ndarray], jax.Array],
    orders: Orders[int],
    tables: Tree,
    tiles: Tile,
) -> tuple[TileState, dict[str, Tree]]:
    """Return what one call would, were the number of sweeps free. Nothing here waits."""
    assert program.stride is not None
    traces, records = None, 0
    for part in _cut(orders, program.stride, bool(program.record or program.measures)):
        state, record = compiled(tables, offer(np.array(part, np.uint32)), tiles)
        tiles = tiles._replace(state=state)
        if program.record and part.first_record == part.sweeps:
            traces = _write(traces or _buffers(record, program.capacity), record, np.int32(records))
            records += 1
    return state, traces or {}


@jax.jit(static_argnums=1)
def _buffers(record: Tree, capacity: int) -> Tree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), capacity, *x.shape[2:])), record)


@jax.jit(donate_argnums=0)
def _write(traces: Tree, record: Tree, index: Scalar) -> Tree:
    return jax.tree.map(
        lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 1), traces, record
    )
