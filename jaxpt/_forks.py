"""Noticing a fork. The child inherits JAX without its threads, and would wait for them for ever."""

import os
from pathlib import Path

from jax._src import xla_bridge

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in /proc/self/stat


def refuse_if_forked() -> None:
    if _is_stranded:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it; start "
            'workers with multiprocessing.get_context("spawn"), which ProcessPoolExecutor takes '
            "as mp_context"
        )


def _jax_has_started() -> bool:
    # JAX has no public way to ask that would not start it.
    return getattr(xla_bridge, "backends_are_initialized", lambda: False)()


def _was_stranded_before_import() -> bool:
    """No hook saw such a fork, but Linux shows that there was one and that XLA has no threads."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        if not (flags & _FORKED_WITHOUT_EXEC and _jax_has_started()):
            return False
        return not any(
            b"XLA" in name.read_bytes() for name in Path("/proc/self").glob("task/*/comm")
        )
    except OSError:
        return False


def _before_fork() -> None:
    global _had_started
    _had_started = _jax_has_started()


def _in_child() -> None:
    global _is_stranded
    _is_stranded = _had_started


_had_started, _is_stranded = False, _was_stranded_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
