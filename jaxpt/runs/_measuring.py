"""`measure=`: from the user's request to what the tiles add up."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import one_of, require_memory
from jaxpt._types import PerInstance, Replica, Shape, Tree
from jaxpt.storage._meanings import is_reserved
from jaxpt.targets import Target
from jaxpt.targets._user_code import pinned
from jaxpt.tempering._measures import LOST, STANDARD, Custom, Measure, SpinGlass

Functions: TypeAlias = Mapping[str, Callable[[Replica], jax.typing.ArrayLike]]
Request: TypeAlias = str | Functions | Sequence[str | Functions] | None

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


class Measuring(NamedTuple):
    measures: tuple[Measure, ...] = ()
    empty: Tree = None  # the sums before any measurement
    bonds: PerInstance | None = None  # each instance's edges, unless it has all of the batch's


def prepare(
    target: Target, names: tuple[str, ...], functions: Functions, shape: Shape
) -> Measuring:
    if not names:
        return Measuring()
    graph, is_bond = target.bonds()
    needs_bonds = "spin_glass" in names and not is_bond.all()
    measures: list[Measure] = [
        SpinGlass(graph, needs_bonds) if name == "spin_glass" else STANDARD[name](graph)
        for name in names
        if name in STANDARD
    ]
    shapes: dict[str, tuple[int, ...]] = {x: () for measure in measures for x in measure.names}
    for name in sorted(functions):
        function = target.on_state(functions[name])
        value = jax.eval_shape(lambda state, function=function: function(state), target.layout)
        if not isinstance(value, jax.ShapeDtypeStruct) or jnp.iscomplexobj(value) or not value.size:
            raise ValueError(f"measure[{name!r}] must return a real number or array, not {value}")
        measures.append(Custom(name, pinned(function, target.layout)))
        shapes[name] = value.shape

    numbers = math.prod(shape) * (2 + sum(map(math.prod, shapes.values())))
    require_memory(numbers * _BYTES_PER_MEAN, "the bins of measure", "measure fewer numbers")
    replicas = shape[0] * shape[1], shape[2]
    sums = {name: np.zeros((*replicas, *own), np.float32) for name, own in shapes.items()}
    for name in functions:
        sums[name] = sums[name + LOST] = sums[name].astype(jnp.result_type(float))
    return Measuring(tuple(measures), sums, is_bond if needs_bonds else None)
