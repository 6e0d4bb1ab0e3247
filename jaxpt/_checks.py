"""Argument checks shared by every layer. Each error names the value and the fix."""

import numbers
import os
from collections.abc import Collection, Hashable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpt._limits import memory_limit

_ALWAYS_FITS = 2**20  # bytes; looking up the limit would take longer than a small run


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy for concrete values, which keeps float64 and compiles nothing; else jax.numpy."""
    return jnp if is_traced(*trees) else np


def is_jax_only(dtype: np.dtype) -> bool:
    """Whether this is one of the narrow types that JAX adds to NumPy's."""
    return dtype.type.__module__ == "ml_dtypes"


def has_xla_flag(name: str) -> bool:
    return name in os.environ.get("XLA_FLAGS", "")


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int. Floats such as 1e6 are welcome."""
    number = value.item() if getattr(value, "shape", None) == () else value
    is_whole = isinstance(number, numbers.Integral) or (
        isinstance(number, float) and number.is_integer()
    )
    if isinstance(number, bool) or not is_whole or number < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(number)


def positive_number(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not float(number) > 0:
        raise ValueError(f"{name} must be a positive number, not {value!r}")
    if not np.isfinite(float(number)):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(number)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def first_where(mask: np.ndarray) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def place(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def _real_array(name: str, values: Any) -> Any:
    if is_traced(values):
        return jnp.asarray(values, float)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cSU":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def finite_array(name: str, values: Any) -> Any:
    """Return a float64 copy of `values`. Traced values pass through unchecked."""
    array = _real_array(name, values)
    if not is_traced(array) and not np.isfinite(array).all():
        index = first_where(~np.isfinite(array))
        raise ValueError(f"{place(name, index)} is {array[index]}; it must be finite")
    return array


def in_site_order(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """Arrange an xarray or pandas object by its site labels, with any instance axis first."""
    if "site" in getattr(values, "dims", ()):
        values = values.transpose(*{"instance"} & set(values.dims), ..., "site")
        index = values.indexes.get("site")
    elif isinstance(values, pd.Series | pd.DataFrame):
        index = values.axes[-1]
        # pandas numbers whatever has no labels. Where the sites have those numbers, they match.
        if index.equals(pd.RangeIndex(len(index))) and set(index) != set(labels):
            index = None
    else:
        return values
    if index is None or len(index) != len(labels) or index.tolist() == list(labels):
        return values
    position = {label: i for i, label in enumerate(index)}
    if missing := [label for label in labels if label not in position]:
        raise ValueError(
            f"{name} has labels, but none for the site {missing[0]!r}; "
            "to go by position, pass its .values"
        )
    order = [position[label] for label in labels]
    return values.isel(site=order) if hasattr(values, "isel") else np.asarray(values)[..., order]


def spin_array(name: str, spins: Any, labels: Sequence[Hashable]) -> Any:
    """Return `spins` as an array whose last axis is the site and whose values are ±1."""
    array, sites = namespace(spins).asarray(in_site_order(name, spins, labels)), len(labels)
    if array.ndim == 0 or array.shape[-1] != sites:
        raise ValueError(f"{name} has shape {array.shape}; its last axis must have {sites} sites")
    if is_traced(array):
        return array
    wrong = (array != 1) & (array != -1)
    if wrong.any():
        index = first_where(wrong)
        hint = "; for binary x, pass 2 * x - 1" if array[index] == 0 else ""
        raise ValueError(f"{place(name, index)} is {array[index]}; spins are -1 or +1{hint}")
    return array.astype(np.int8)


def ladder_array(temperatures: Any, may_end_at_infinity: bool = False) -> Any:
    """Return temperatures of shape (rung,) or (instance, rung), positive and ascending."""
    ladder = _real_array("temperatures", temperatures)
    if ladder.ndim not in (1, 2) or ladder.size == 0:
        raise ValueError(
            f"temperatures has shape {ladder.shape}; give a list of at least one temperature, "
            "or one such list for each instance"
        )
    if is_traced(ladder):
        return ladder
    if not (ladder > 0).all():
        index = first_where(~(ladder > 0))
        raise ValueError(f"{place('temperatures', index)} is {ladder[index]}; it must be positive")
    if np.isinf(ladder).any() and not may_end_at_infinity:
        raise ValueError(
            f"{place('temperatures', first_where(np.isinf(ladder)))} is inf; it must be finite "
            "here. Leave that rung out, and append it to the ladder that you give to sample"
        )
    unordered = ladder[..., 1:] <= ladder[..., :-1]
    if unordered.any():
        before = first_where(unordered)
        after = (*before[:-1], before[-1] + 1)
        raise ValueError(
            f"temperatures must be strictly ascending, but {place('temperatures', after)} is "
            f"{ladder[after]} after {ladder[before]}"
        )
    return ladder


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Refuse a request of `size` bytes that cannot fit, before any of it is allocated."""
    if size < _ALWAYS_FITS:
        return
    if size > (limit := memory_limit()):
        raise MemoryError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GiB{'; ' if advice else ''}{advice}"
        )
