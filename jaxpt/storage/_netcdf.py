"""Saving and loading datasets as NetCDF-4."""

import contextlib
import json
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

from jaxpt.storage._atomic import PathLike, replacing
from jaxpt.storage._handles import (
    ONE_THREAD,
    LibraryLock,
    close_readers,
    creating,
    is_being_written,
    open_store,
)
from jaxpt.storage._json import from_json, to_json, to_python
from jaxpt.storage._stand_ins import (
    NAMES,
    from_stand_in,
    legal_name,
    needs_stand_in,
    to_stand_in,
    with_legal_names,
    with_own_names,
)

if TYPE_CHECKING:
    from netCDF4 import Dataset

FORMAT_VERSION = 4
# Larger data are written in slabs, and opened lazily.
LARGE_BYTES = 2**28
_SLAB_BYTES = 2**25
# Values that NetCDF has no type for are stored as JSON text, and listed under these names.
_JSON_ATTRS, _JSON_VALUES = "jaxpt_json_attributes", "jaxpt_json_values"
# A file with stand-ins has version 4, and keeps the dataset's own version under this name.
_OWN_VERSION = "jaxpt_dataset_version"
# Only the file of a tree has this attribute, which lists its groups.
_GROUPS = "jaxpt_groups"


def save(dataset: xr.Dataset | xr.DataTree, path: PathLike) -> None:
    """Write `dataset` to `path` as NetCDF-4, which plain `xarray.open_dataset` can read.

    A tree, such as the result of `infer`, is written as groups, for `xarray.open_datatree`.
    The file is replaced all at once, so a failed write leaves the old one whole, and a
    notebook that has the old one open can go on reading it.

    Example:
        >>> import jaxpt, pathlib, tempfile, xarray
        >>> path = pathlib.Path(tempfile.mkdtemp(), "run.nc")
        >>> jaxpt.save(xarray.Dataset({"energy": ("rung", [-3.0, -1.0])}), path)
        >>> path.exists()
        True
    """
    if isinstance(dataset, xr.DataTree):
        root = dataset.to_dataset()
        groups = {
            node.relative_to(dataset): node.to_dataset(inherit=False)
            for node in dataset.descendants
        }
        root = root.assign_attrs({_GROUPS: json.dumps(list(groups))})
    elif isinstance(dataset, xr.Dataset):
        root, groups = dataset, {}
    else:
        raise TypeError(f"save takes a Dataset and then a path, not {type(dataset).__name__}")
    writers = {name: _writer(group) for name, group in ({"": root} | groups).items()}
    with replacing(path, close_readers) as scratch, creating(scratch, dataset.nbytes) as file:
        for name, write in writers.items():
            with LibraryLock():
                group = file.createGroup(name) if name else file
            write(group)


def _writer(dataset: xr.Dataset) -> Callable[["Dataset"], None]:
    """Encode a dataset now, and return what writes it to a file or a group."""
    # Encodings left by an earlier load would cut longer strings down to the old width.
    plain = dataset.drop_encoding()
    plain.attrs = _encode_attrs(plain.attrs)
    for name, variable in list(plain.variables.items()):
        variable.attrs = _encode_attrs(variable.attrs)
        if variable.dtype.kind in "OU" and not all(map(_is_plain_text, variable.values.flat)):
            text = np.frompyfunc(to_json, 1, 1)(variable.values)
            plain[name] = variable.dims, text, variable.attrs | {_JSON_VALUES: 1}
            plain = plain.set_coords(list(dataset.coords))
    plain = with_legal_names(plain)
    large = {
        name: array.variable
        for name, array in plain.data_vars.items()
        if array.nbytes > _SLAB_BYTES and (array.dtype.kind in "iuf" or needs_stand_in(array.dtype))
    }
    if NAMES in plain.attrs or any(needs_stand_in(x.dtype) for x in plain.variables.values()):
        plain.attrs |= {_OWN_VERSION: to_json(dataset.attrs.get("format_version"))}
        plain.attrs |= {"format_version": 4}
    small = _each_variable(to_stand_in, plain.drop_vars(large).compute())
    compressed = [legal_name(name) for name in dataset if dataset[name].encoding.get("zlib")]
    encoding = {name: {"zlib": True} for name in compressed if name in small}

    def write(file: "Dataset") -> None:
        with ONE_THREAD:
            small.dump_to_store(NetCDF4DataStore(file, mode="w"), encoding=encoding)
        for name, variable in large.items():
            _append_in_slabs(file, str(name), variable)

    return write


def load(path: PathLike) -> Any:
    """Return a saved dataset. Up to 256 MiB it is read whole; beyond that, on demand.

    Args:
        path: A file written by `save`, a checkpoint or a study.

    Returns:
        The dataset as it was saved, or the tree.

    Example:
        >>> import jaxpt, pathlib, tempfile, xarray
        >>> path = pathlib.Path(tempfile.mkdtemp(), "run.nc")
        >>> jaxpt.save(xarray.Dataset(attrs={"pair": (0, "a")}), path)
        >>> jaxpt.load(path).attrs["pair"]
        (0, 'a')
    """
    root = _load_group(path, None)
    if _GROUPS not in root.attrs:
        return root
    groups = {name: _load_group(path, name) for name in json.loads(root.attrs.pop(_GROUPS))}
    return xr.DataTree.from_dict({"/": root} | groups)


def _load_group(path: PathLike, group: str | None) -> xr.Dataset:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        dataset = _open(file.resolve(), group)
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
    if _OWN_VERSION in dataset.attrs:
        dataset = _as_it_was(dataset)
    for name, variable in list(dataset.variables.items()):
        variable.attrs = _decode_attrs(variable.attrs)
        if variable.attrs.pop(_JSON_VALUES, 0):
            values = np.frompyfunc(from_json, 1, 1)(variable.values)
            dataset[name] = variable.dims, values, variable.attrs
    return dataset


def _as_it_was(stored: xr.Dataset) -> xr.Dataset:
    """Bring back the names and types that NetCDF lacks."""
    dataset = with_own_names(_each_variable(from_stand_in, stored))
    dataset.attrs["format_version"] = from_json(dataset.attrs.pop(_OWN_VERSION))
    if dataset.attrs["format_version"] is None:
        del dataset.attrs["format_version"]
    if stored.nbytes <= LARGE_BYTES:
        return dataset.load()
    dataset.set_close(stored.close)
    return dataset


def _open(path: Path, group: str | None) -> xr.Dataset:
    with ONE_THREAD, contextlib.ExitStack() as closing:
        store = closing.enter_context(contextlib.closing(open_store(path, group)))
        dataset = xr.open_dataset(store, engine="store", decode_timedelta=False, cache=False)
        dataset.encoding["source"] = str(path)
        if dataset.nbytes <= LARGE_BYTES:
            dataset.set_close(None)
            return dataset.load()
        closing.pop_all()
        return dataset


def _each_variable(change: Callable[[xr.Variable], xr.Variable], dataset: xr.Dataset) -> xr.Dataset:
    changed = {n: new for n, x in dataset.variables.items() if (new := change(x)) is not x}
    return dataset.assign(changed).set_coords(list(dataset.coords)) if changed else dataset


def _append_in_slabs(file: "Dataset", name: str, variable: xr.Variable) -> None:
    axis = int(np.argmax(variable.shape))
    step = max(1, _SLAB_BYTES * variable.shape[axis] // variable.nbytes)
    lock, sample = LibraryLock(), to_stand_in(variable[(slice(1),) * variable.ndim])
    with lock:
        for dim, size in {**sample.sizes, **variable.sizes}.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), size)
        dims = tuple(map(str, sample.dims))
        stored = file.createVariable(name, sample.dtype, dims, fill_value=False)
        stored.setncatts(sample.attrs)
    for start in range(0, variable.shape[axis], step):
        index = (slice(None),) * axis + (slice(start, start + step),)
        slab = to_stand_in(variable[index]).values  # reading it may take the lock too
        with lock:
            stored[index] = slab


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
