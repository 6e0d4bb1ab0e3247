"""Stand-ins for the names and the types of numbers that NetCDF lacks."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jaxpt._checks import is_jax_only

# The attributes that hold {stand-in: name}, and a variable's own type.
NAMES, _TYPE = "jaxpt_names", "jaxpt_dtype"
_PARTS = "real_and_imaginary"
_LEGAL = re.compile(r"[\w\x80-\U0010ffff][^/\0-\x1f\x7f]*(?<! )")
_MOST_BYTES = 255


def legal_name(name: Hashable) -> Hashable:
    if not isinstance(name, str):
        return name
    is_legal = _LEGAL.fullmatch(name) and unicodedata.is_normalized("NFC", name)
    if is_legal and len(name.encode()) <= _MOST_BYTES:
        return name
    plain = re.sub(r"\W", "_", name[:100], flags=re.ASCII)
    return f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def with_legal_names(dataset: xr.Dataset) -> xr.Dataset:
    names = {x: legal for x in (*dataset.variables, *dataset.dims) if (legal := legal_name(x)) != x}
    if not names:
        return dataset
    own = json.dumps({legal: name for name, legal in names.items()})
    return dataset.rename(names).assign_attrs({NAMES: own})


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.rename(json.loads(dataset.attrs.pop(NAMES, "{}")))


def needs_stand_in(dtype: np.dtype) -> bool:
    if not isinstance(dtype, np.dtype):
        return False
    return dtype.kind == "c" or dtype == np.float16 or is_jax_only(dtype)


def to_stand_in(variable: xr.Variable) -> xr.Variable:
    """Complex numbers get a last axis for their two parts, and narrow ones become float32."""
    if not needs_stand_in(variable.dtype):
        return variable
    values, attrs = variable.values, variable.attrs | {_TYPE: variable.dtype.name}
    if variable.dtype.kind == "c":
        return xr.Variable(
            (*variable.dims, _PARTS), np.stack([values.real, values.imag], -1), attrs
        )
    return xr.Variable(variable.dims, values.astype(np.float32), attrs)


def from_stand_in(variable: xr.Variable) -> xr.Variable:
    """Nothing is read until it is needed."""
    if _TYPE not in variable.attrs:
        return variable
    attrs = dict(variable.attrs)
    array = _Restored(variable, jnp.dtype(attrs.pop(_TYPE)))
    return xr.Variable(variable.dims[: array.ndim], indexing.LazilyIndexedArray(array), attrs)


class _Restored(BackendArray):
    def __init__(self, stored: xr.Variable, dtype: np.dtype) -> None:
        self._stored, self.dtype = stored, dtype
        self.shape = stored.shape[:-1] if dtype.kind == "c" else stored.shape

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[slice | int | np.ndarray, ...]) -> np.ndarray:
        values = self._stored[key].values
        if self.dtype.kind == "c":
            return np.ascontiguousarray(values).view(self.dtype)[..., 0]
        return values.astype(self.dtype)
