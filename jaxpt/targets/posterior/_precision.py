"""Computing a posterior in float64 where that is cheap, whatever JAX's setting.

Sums over data lose the acceptance test in float32, often by a cancellation that leaves no sign.
"""

import contextlib
import gc
import re
from collections.abc import Iterator

import jax
import numpy as np

from jaxpt.kernels._backend import users_backend
from jaxpt.problems._statement import Statement
from jaxpt.targets.posterior._flat import KEY, parameter_layout, traceable
from jaxpt.targets.posterior._quick_keys import on_words


@contextlib.contextmanager
def best_precision(stated: Statement) -> Iterator[None]:
    """Turn x64 on for this thread, on a CPU, if the user's functions can work with it."""
    is_free = not (users_backend().asks_host or jax.config.values["jax_enable_x64"])
    code = _code(stated) if is_free else ""
    with contextlib.ExitStack() as stack:
        # A callback runs on another thread, which would not have the setting.
        if is_free and "_callback[" not in code:
            if re.search(r"\{ lambda [^;]", code):  # it has constants
                _forget_arrays()
                stack.callback(_forget_arrays)
            stack.enter_context(jax.enable_x64(True))
            if not _suits_float64(stated):
                stack.close()
        yield


def _code(stated: Statement) -> str:
    def everything(words: jax.Array, data: jax.Array) -> object:
        drawn = on_words(stated.sample_prior)(words, data)
        moved = callable(stated.move) and on_words(stated.move)(words, drawn, 1.0 * words[0], data)
        return moved, [f(drawn, data) for f in (stated.log_prior, stated.log_likelihood)]

    return str(jax.make_jaxpr(everything)(KEY, traceable(stated.data)))


def _suits_float64(stated: Statement) -> bool:
    try:
        _code(stated)
    except (TypeError, ValueError):  # such as a loop that carries float32
        return False
    layout = parameter_layout(stated, traceable(stated.data))
    return all(leaf.dtype != np.float32 for leaf in jax.tree.leaves(layout))


def _forget_arrays() -> None:
    """While a trace holds a NumPy array, JAX gives every other trace the same type for it."""
    jax.clear_caches()
    gc.collect()
