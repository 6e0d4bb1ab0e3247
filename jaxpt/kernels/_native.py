"""Compiling a loop into one CPU function.

XLA's CPU runtime dispatches each operation on its own, which costs more than updating a few
sites does. A call marked `xla_cpu_small_call` is instead compiled, loops included, into a
single function. The marks are hints: a compiler that ignores them gives the same numbers.

Four rules make such code fast:

- A `stage` has one output, since XLA would repeat its work for each.
- A cheap operation runs along 128 or more elements, since LLVM makes a shorter loop scalar.
- A stage may split an axis but never merges two, which costs a division per element.
- Nothing inside sorts, scatters or calls a library.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxpt._checks import has_xla_flag
from jaxpt._types import Array, Tree

# Under JAX 0.12 this analysis drops copies that stages need, and the numbers come out wrong.
# Naming it overrides both XLA_FLAGS and XLA's default.
SAFE_OPTIONS: dict[str, Any] = {"xla_cpu_copy_insertion_use_region_analysis": False}
# A native loop runs on one thread.
COMPILER_OPTIONS: dict[str, Any] = SAFE_OPTIONS | {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}

Index = jax.Array | int
_is_staged = contextvars.ContextVar("is_staged", default=False)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def native(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `function(*args)`, as one CPU function. Compile with `COMPILER_OPTIONS`.

    `function` must get every traced value through `args`, and none of them may be empty.
    """

    def using_every_argument(*args: Tree) -> Tree:
        # XLA in JAX 0.10 aborts the process if such a call has an unused parameter.
        return function(*args), [leaf.ravel()[:1] for leaf in jax.tree.leaves(args)]

    with in_stages():
        outputs = jax.jit(using_every_argument)(*args)
    outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(outputs)[0]


def in_users_jit(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Return `function(*args)` in stages, within a program that the user compiles.

    That program lacks `COMPILER_OPTIONS`, without which a call marked as one function may fail to
    compile. Under `jax.vmap` the calls take turns, since a batched loop would lose its slices.
    """
    if not any(map(has_xla_flag, SAFE_OPTIONS)):
        # `jax.vmap` traces the function again after this call has returned.
        function = in_stages()(function)
    return jax.custom_batching.sequential_vmap(function)(*args)


@contextlib.contextmanager
def in_stages() -> Iterator[None]:
    token = _is_staged.set(True)
    try:
        yield
    finally:
        _is_staged.reset(token)


def is_staged() -> bool:
    """Return whether stages are being kept, without which a loop over single numbers is slow."""
    return _is_staged.get()


def stage(function: Callable[[], _Result]) -> _Result:
    """Return `function()`. In `native` or `in_users_jit` it is stored, not fused into its users."""
    if not _is_staged.get():
        return function()
    return set_xla_metadata(jax.jit(function)(), inlineable="false")


def staged(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make each call of `function` a `stage`."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return stage(lambda: function(*args, **kwargs))

    return call


def _unsigned(index: Index) -> jax.Array:
    """XLA clamps every index, and one of these at one end only."""
    return lax.convert_element_type(index, "uint32")


def row(array: Array, index: Index) -> jax.Array:
    return lax.dynamic_index_in_dim(array, _unsigned(index), 0, False)


def window(flat: jax.Array, start: Index, width: int) -> jax.Array:
    return lax.dynamic_slice(flat, [_unsigned(start)], [width])


def part(flat: jax.Array, index: Index, width: int) -> jax.Array:
    return window(flat, index * width, width)


def set_part(flat: jax.Array, index: Index, value: jax.Array) -> jax.Array:
    """Overwrite in place. Whatever read `flat` must feed `value`, or XLA copies the array."""
    value = value.ravel()
    start = [_unsigned(index * len(value))]
    return stage(lambda: lax.dynamic_update_slice(flat, value, start))


def entry(array: Array, *index: Index) -> jax.Array:
    """Return `array[index]` as one slice, which fuses where a slice of a slice would be copied."""
    rest = array.shape[len(index) :]
    starts = [_unsigned(i) for i in (*index, *[0] * len(rest))]
    sizes = (1,) * len(index) + rest
    return lax.dynamic_slice(array, starts, sizes).reshape(rest)


def rows(array: jax.Array, indices: jax.Array) -> jax.Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def loop(start: Index, stop: Index, body: Callable[[jax.Array, Tree], Tree], carry: Tree) -> Tree:
    """`lax.fori_loop` with an int32 counter, whether or not x64 is on."""
    start, stop = (lax.convert_element_type(end, "int32") for end in (start, stop))
    return lax.while_loop(
        lambda state: state[0] < stop,
        lambda state: (state[0] + 1, body(*state)),
        (start, carry),
    )[1]
