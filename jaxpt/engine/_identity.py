"""Naming a program by all that decides its compiled code, without tracing it.

Tracing takes longer than loading does. So a name covers this package's source instead, and a
program that holds any other code has no name.
"""

import dataclasses
import functools
import hashlib
import importlib.metadata
import itertools
import os
import platform
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.extend.backend import get_compile_options

from jaxpt.problems._graph import Graph

_PACKAGE = Path(__file__).parents[1]
_CPU_INFO = Path("/proc/cpuinfo")
_CPU_MODEL = re.compile(r"vendor_id|cpu family|model|flags|Features|CPU |isa|cpu\s*:")
# Settings of JAX that only say what to report, or where to keep things.
_HARMLESS = re.compile(r"compilation_cache|persistent_cache|_log_|logging|explain|traceback")


class _ForeignCode(Exception):
    pass


def program_name(recipe: object, devices: Sequence[jax.Device]) -> str | None:
    """Return a digest of `recipe` and its surroundings, or None if that would not be enough."""
    # After an edit, there is no telling which source this process is running.
    if _IMPORTED_SOURCE is None or _source() != _IMPORTED_SOURCE:
        return None
    try:
        described = _describe(recipe)
    except _ForeignCode:
        return None
    whole = described, _IMPORTED_SOURCE, _surroundings(devices)
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _describe(value: object) -> object:
    """Return plain values, whose `repr` is whole and the same in every process."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.dtype):
        return str(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, Graph):
        return value.digest, value.shape
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, dict):
        return _describe(type(value)), _describe(list(value.items()))
    if isinstance(value, tuple | list):
        return _describe(type(value)), list(map(_describe, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _describe(type(value)), _describe(fields)
    return _own_name(value)


def _own_name(code: object) -> str:
    """Name a container, or a class or function at the top level of a module of ours or Optax's."""
    if any(code is kind for kind in (tuple, list, dict, type(None))):
        return repr(code)
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "")
    is_known = module.startswith(("jaxpt.", "optax."))
    if is_known and getattr(sys.modules.get(module), name, None) is code:
        return f"{module}.{name}"
    raise _ForeignCode


def _surroundings(devices: Sequence[jax.Device]) -> object:
    settings = sorted(item for item in jax.config.values.items() if not _HARMLESS.search(item[0]))
    return (
        (sys.version, jax.__version__, jaxlib.__version__, np.__version__),
        [(one.id, one.device_kind, one.client.platform_version) for one in devices],
        _optax_version(),
        _processor(_CPU_INFO),
        # XLA_FLAGS as XLA has read it, which a later change of the variable does not alter.
        get_compile_options(1, 1).SerializeAsString(),
        os.environ.get("LIBTPU_INIT_ARGS"),
        settings,
    )


@functools.cache
def _optax_version() -> str:
    """Importing Optax would take longer than loading a program does."""
    return importlib.metadata.version("optax")


@functools.cache
def _processor(info: Path) -> object:
    """Code for another model of CPU may hold instructions that this one lacks."""
    try:
        with info.open(errors="replace") as file:
            model = list(filter(_CPU_MODEL.match, itertools.takewhile(str.strip, file)))
    except OSError:
        model = []
    return platform.system(), platform.machine(), model or platform.node()


def _source() -> bytes | None:
    """Return None where the source cannot be read, as in a zip file."""
    try:
        texts = [path.read_bytes() for path in sorted(_PACKAGE.rglob("[!.]*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).digest() if texts else None


_IMPORTED_SOURCE = _source()
