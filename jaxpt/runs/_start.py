"""The spins from which a simulation starts."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import spin_array
from jaxpt._keys import generator
from jaxpt._types import Key, PerRun
from jaxpt.problems._problem import Problem

_DIMS = ("instance", "run", "rung", "site")


def random_spins(key: Key, shape: tuple[int, ...], position: int) -> PerRun:
    """Return spins (instance, run, rung, site), which differ with the sweep `position`."""
    spins = np.empty(shape, np.int8)
    for i, instance in enumerate(spins):
        bits = generator(key, "spins", i, position).integers(0, 2, instance.shape, np.int8)
        instance[...] = 2 * bits - 1
    return spins


def given_spins(problem: Problem, shape: tuple[int, ...], initial_state: ArrayLike) -> PerRun:
    """Return spins that broadcast to `shape` = (instance, run, rung), with the site added."""
    if isinstance(initial_state, xr.DataArray) and set(initial_state.dims) <= set(_DIMS):
        missing = [dim for dim in _DIMS if dim not in initial_state.dims]
        initial_state = initial_state.expand_dims(missing).transpose(*_DIMS)
    given = spins = spin_array("initial_state", initial_state, problem.labels)
    if problem.instances is None and spins.ndim < 4:
        spins = spins[None]
    # Leading axes come in the order of `_DIMS`; those left out are repeated.
    leading = spins.shape[:-1] + (1,) * (4 - spins.ndim)
    if len(leading) > 3 or any(n not in (1, m) for n, m in zip(leading, shape, strict=True)):
        wanted = shape[problem.instances is None :]
        raise ValueError(
            f"initial_state has shape {given.shape}; before the site it may have the first "
            f"few of the axes {_DIMS[3 - len(wanted) : 3]}, whose sizes are {wanted}"
        )
    return spins.reshape(*leading, problem.sites)
