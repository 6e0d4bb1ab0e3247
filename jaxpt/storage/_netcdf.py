"""Saving and loading datasets as NetCDF-4."""

import contextlib
import json
import numbers
import os
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from jaxpt.storage._atomic import PathLike, replacing
from jaxpt.storage._handles import (
    ONE_THREAD,
    LibraryLock,
    close_readers,
    is_being_written,
    open_store,
)
from jaxpt.storage._json import from_json, to_json, to_python

FORMAT_VERSION = 2
# Larger data are written in slabs, and opened lazily.
LARGE_BYTES = 2**28
_SLAB_BYTES = 2**25
# Values that NetCDF has no type for are stored as JSON text, and listed under these names.
_JSON_ATTRS, _JSON_VALUES = "jaxpt_json_attributes", "jaxpt_json_values"


def save(dataset: xr.Dataset, path: PathLike) -> None:
    """Write `dataset` to `path` as NetCDF-4, which plain `xarray.open_dataset` can read.

    The file is replaced all at once, so a failed write leaves the old one whole, and a
    notebook that has the old one open can go on reading it.
    """
    if not isinstance(dataset, xr.Dataset):
        raise TypeError(f"save takes a Dataset and then a path, not {type(dataset).__name__}")
    # Encodings left by an earlier load would cut longer strings down to the old width.
    plain = dataset.drop_encoding()
    plain.attrs = _encode_attrs(plain.attrs)
    for name, variable in list(plain.variables.items()):
        variable.attrs = _encode_attrs(variable.attrs)
        if variable.dtype.kind in "OU" and not all(map(_is_plain_text, variable.values.flat)):
            text = np.frompyfunc(to_json, 1, 1)(variable.values)
            plain[name] = variable.dims, text, variable.attrs | {_JSON_VALUES: 1}
            plain = plain.set_coords(list(dataset.coords))
    large = [
        name
        for name, array in plain.data_vars.items()
        if array.nbytes > _SLAB_BYTES and array.dtype.kind in "iuf"
    ]
    small = plain.drop_vars(large).compute()
    with replacing(path, close_readers) as scratch:
        encoding = {name: {"zlib": True} for name in small if dataset[name].encoding.get("zlib")}
        with ONE_THREAD:
            small.to_netcdf(scratch, engine="netcdf4", format="NETCDF4", encoding=encoding)
        for name in large:
            _append_in_slabs(scratch, str(name), plain.variables[name])


def load(path: PathLike) -> xr.Dataset:
    """Return a saved dataset. Up to 256 MiB it is read whole; beyond that, on demand.

    Args:
        path: A file written by `save`, a checkpoint or a study.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        dataset = _open(file.resolve())
    except (OSError, RuntimeError, AttributeError, KeyError, UnicodeError) as error:
        if is_being_written(file):
            raise BlockingIOError(
                f"{path} is locked by a program that has it open for writing; close it there"
            ) from error
        if not os.access(file, os.R_OK):
            raise PermissionError(f"cannot read {path}: no permission") from error
        raise ValueError(f"{path} is damaged, or is not a NetCDF file: {error}") from error
    version = dataset.attrs.get("format_version", FORMAT_VERSION)
    if isinstance(version, numbers.Real) and float(version) > FORMAT_VERSION:
        dataset.close()
        raise ValueError(
            f"{path} has the newer format version {version}, and this jaxpt reads up to "
            f"{FORMAT_VERSION}; upgrade jaxpt"
        )
    dataset.attrs = _decode_attrs(dataset.attrs)
    for name, variable in list(dataset.variables.items()):
        variable.attrs = _decode_attrs(variable.attrs)
        if variable.attrs.pop(_JSON_VALUES, 0):
            values = np.frompyfunc(from_json, 1, 1)(variable.values)
            dataset[name] = variable.dims, values, variable.attrs
    return dataset


def _open(path: Path) -> xr.Dataset:
    with ONE_THREAD, contextlib.ExitStack() as closing:
        store = closing.enter_context(contextlib.closing(open_store(path)))
        dataset = xr.open_dataset(store, engine="store", decode_timedelta=False, cache=False)
        dataset.encoding["source"] = str(path)
        if dataset.nbytes <= LARGE_BYTES:
            dataset.set_close(None)
            return dataset.load()
        closing.pop_all()
        return dataset


def _append_in_slabs(path: Path, name: str, variable: xr.Variable) -> None:
    axis = int(np.argmax(variable.shape))
    step = max(1, _SLAB_BYTES * variable.shape[axis] // variable.nbytes)
    lock = LibraryLock()
    with lock:
        file = netCDF4.Dataset(path, "a")
    try:
        with lock:
            for dim, size in variable.sizes.items():
                if dim not in file.dimensions:
                    file.createDimension(str(dim), size)
            dims = tuple(map(str, variable.dims))
            stored = file.createVariable(name, variable.dtype, dims, fill_value=False)
            stored.setncatts(variable.attrs)
        for start in range(0, variable.shape[axis], step):
            index = (slice(None),) * axis + (slice(start, start + step),)
            slab = variable[index].values  # reading it may take the lock too
            with lock:
                stored[index] = slab
    finally:
        with lock:
            file.close()


def _is_plain_text(value: Any) -> bool:
    return isinstance(value, str) and value.isprintable() and value != ""


def _is_native(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "iuf"
    if isinstance(value, numbers.Integral):
        return not isinstance(value, bool) and -(2**63) <= int(value) < 2**63
    return isinstance(value, float | np.floating) or (isinstance(value, str) and "\0" not in value)


def _encode_attrs(attrs: dict[Any, Any]) -> dict[Any, Any]:
    others = {name: to_json(value) for name, value in attrs.items() if not _is_native(value)}
    return attrs | others | ({_JSON_ATTRS: json.dumps(list(others))} if others else {})


def _decode_attrs(attrs: dict[Any, Any]) -> dict[Any, Any]:
    names = json.loads(attrs.pop(_JSON_ATTRS, "[]"))
    return {
        name: from_json(value) if name in names else to_python(value)
        for name, value in attrs.items()
    }
