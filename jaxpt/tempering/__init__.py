"""Parallel tempering as pure functions, to `jit`, `vmap` and `scan` as you like."""

from jaxpt.tempering._pure import Info, State, clamp, init, step, with_problem

__all__ = ["Info", "State", "clamp", "init", "step", "with_problem"]
