"""`measure=`: from the user's request to what the tiles add up."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

from jaxpt._checks import one_of, require_memory
from jaxpt._types import PerInstance, Replica, Tree
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import Problem
from jaxpt.runs._user_code import pinned
from jaxpt.storage._meanings import is_reserved
from jaxpt.tempering._measures import LOST, STANDARD, Custom, Measure, SpinGlass

Functions: TypeAlias = Mapping[str, Callable[[Replica], jax.typing.ArrayLike]]
Request: TypeAlias = str | Functions | Sequence[str | Functions] | None

# Gaussian couplings are taken for others this rarely.
_MISTAKES = 1e-4
_MOST_TESTED = 2**16
# A measured number is kept in float64 at some 25 moments, and again by bin and by block.
_BYTES_PER_MEAN = 500


def split_request(measure: Request) -> tuple[tuple[str, ...], Functions]:
    """Return the names of all that is to be measured, and the user's own functions."""
    parts = measure if isinstance(measure, list | tuple) else [] if measure is None else [measure]
    names: set[str] = set()
    functions: dict[str, Callable[[Replica], jax.typing.ArrayLike]] = {}
    for part in parts:
        if isinstance(part, Mapping):
            functions |= dict(part)
        else:
            names.add(one_of("measure, unless it is a dict {name: function},", part, STANDARD))
    for name, function in functions.items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"each name in measure must be a Python identifier, not {name!r}")
        if not callable(function):
            raise TypeError(f"measure[{name!r}] must be a function of one state, not {function!r}")
        taken = {*STANDARD, *(x for one in names for x in STANDARD[one].NAMES)}
        if name in taken or is_reserved(name):
            raise ValueError(f"measure cannot use the name {name!r}, which the dataset has")
    return tuple(sorted({*names, *functions})), functions


def make_measures(
    names: tuple[str, ...],
    functions: Functions,
    graph: Graph,
    layout: Replica,
    takes_spins: bool,
    needs_bonds: bool,
) -> tuple[tuple[Measure, ...], dict[str, tuple[int, ...]]]:
    """Return the measures, and the shape of each value for one replica, a `layout`."""
    measures: list[Measure] = [
        SpinGlass(graph, needs_bonds) if name == "spin_glass" else STANDARD[name](graph)
        for name in names
        if name in STANDARD
    ]
    shapes: dict[str, tuple[int, ...]] = {x: () for measure in measures for x in measure.names}
    for name in sorted(functions):
        function = _on_widest_floats(functions[name], layout) if takes_spins else functions[name]
        value = jax.eval_shape(lambda state, function=function: function(state), layout)
        if not isinstance(value, jax.ShapeDtypeStruct) or jnp.iscomplexobj(value) or not value.size:
            raise ValueError(f"measure[{name!r}] must return a real number or array, not {value}")
        measures.append(Custom(name, pinned(function, layout), takes_spins))
        shapes[name] = value.shape
    return tuple(measures), shapes


def _on_widest_floats(function: Callable[[Replica], Tree], layout: Replica) -> Callable[..., Tree]:
    """With x64 on, spins in float32 would round away the digits of the function's constants."""

    def widened(spins: jax.Array) -> Tree:
        return function(spins.astype(float))

    try:
        jax.eval_shape(widened, layout)
    except TypeError:  # it insists on float32
        return lambda spins: function(spins.astype(np.float32))
    return widened


def empty_sums(
    functions: Functions, shapes: dict[str, tuple[int, ...]], replicas: tuple[int, int]
) -> dict[str, np.ndarray]:
    numbers = math.prod(replicas) * (2 + sum(map(math.prod, shapes.values())))
    require_memory(numbers * _BYTES_PER_MEAN, "the bins of measure", "measure fewer numbers")
    sums = {name: np.zeros((*replicas, *shape), np.float32) for name, shape in shapes.items()}
    for name in functions:
        sums[name] = sums[name + LOST] = sums[name].astype(jnp.result_type(float))
    return sums


def squared_gaussian_couplings(batch: Problem) -> PerInstance | None:
    """Return Σ J², if the batch has only couplings, all drawn afresh from one centred Gaussian."""
    couplings = batch.couplings[:, batch.couplings.any(0)]
    if batch.fields.any() or batch.offset.any() or couplings.size < 2:
        return None
    scores = couplings / np.abs(couplings).max()
    scores = scores / np.sqrt((scores**2).mean())
    # Each bond must have the same variance. Along a periodic side of two, it is doubled.
    if 2 in (batch.lattice_shape or ()):
        return None
    some = scores[:, : max(_MOST_TESTED // len(scores), 1)].ravel()
    chances = scipy.stats.chi2.sf((scores**2).sum(0), len(scores))
    is_gaussian = (
        len(np.unique(some)) > 0.99 * len(some)  # repeated instances are not drawn afresh
        and np.minimum(chances, 1 - chances).min() > _MISTAKES / len(chances)
        and scipy.stats.kstest(some, "norm", method="asymp").pvalue > _MISTAKES
    )
    return (couplings**2).sum(1) if is_gaussian else None
