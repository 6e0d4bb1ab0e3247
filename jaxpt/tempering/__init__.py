"""Parallel tempering as pure functions, to `jit`, `vmap` and `scan` as you like."""

from jaxpt.tempering._pure import Info, State, init, step

__all__ = ["Info", "State", "init", "step"]
