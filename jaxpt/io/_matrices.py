"""Formats that hold a matrix: text, Matrix Market, .npy and .npz."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse

from jaxpt._checks import finite_array, require_memory, spin_array
from jaxpt.io._json import from_json, to_json
from jaxpt.io._lists import counted_entries, header, refuse_repeats
from jaxpt.io._text import Table
from jaxpt.problems._constructors import ising, maxcut, qubo
from jaxpt.problems._graph import Graph
from jaxpt.problems._problem import Problem, is_negated, own_terms

CONSTRUCTORS: dict[str, Callable[..., Problem]] = {"maxcut": maxcut, "ising": ising, "qubo": qubo}
VERSION_NAME, _VERSION = "jaxpt_format_version", 2
Arrays = dict[str, Any]


def market_banner(table: Table) -> list[str] | None:
    found = re.search("%%matrixmarket.*", "\n".join(table.preamble).lower())
    return re.findall(r"[%\w-]+", found[0]) if found else None


def text_matrix(table: Table) -> Any:
    if banner := market_banner(table):
        return _market_matrix(table, banner)
    table.refuse_stray()
    # Biq Mac's dense files give the size first.
    start = int(len(table) > 1 and table.row(0).tolist() == [len(table) - 1])
    size = len(table) - start
    if size == 0:
        return np.zeros((0, 0))
    return table.block(start, len(table), size, f"{size} numbers, as the matrix has {size} rows")


def _market_matrix(table: Table, banner: list[str]) -> Any:
    _, _, layout, field, symmetry = (banner + [""] * 4)[:5]
    if (
        layout not in ("coordinate", "array")
        or field not in ("real", "integer", "pattern")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(
            f"expected a real matrix, general or symmetric, not '{' '.join(banner[1:])}'"
        )
    sizes = header(table, 0, 3 if layout == "coordinate" else 2, "the size of the matrix")
    table.refuse(sizes[:1] != sizes[1], 0, "the matrix must be square")
    sites = int(sizes[0])
    if layout == "coordinate":
        _, ends, values = counted_entries(table, 1, sizes[1:], 1, width=3 - (field == "pattern"))
        if symmetry == "symmetric":
            refuse_repeats(table, 1, ends, sites)
        rows, columns = ends.T
    else:
        require_memory(48 * sites**2, f"the {sites:,} sites in its header")
        values = table.block(1, len(table), 1, "one number").ravel()
        count = sites**2 if symmetry == "general" else sites * (sites + 1) // 2
        if len(values) != count:
            raise ValueError(f"its header promises {count} entries, but it has {len(values)}")
        columns, rows = np.triu_indices(sites, -sites if symmetry == "general" else 0)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(sites, sites))
    if symmetry == "general":
        return matrix
    return matrix + (scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)).T


def load_arrays(data: bytes) -> Arrays | None:
    """Return the arrays of an .npy or .npz file, or None for any other file."""
    try:
        if data.startswith(b"\x93NUMPY"):
            return {"matrix": _array(data)}
        if not data.startswith(b"PK\x03\x04"):
            return None
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_memory(4 * sum(item.file_size for item in archive.infolist()), "unpacking it")
            return {n.removesuffix(".npy"): _array(archive.read(n)) for n in archive.namelist()}
    except (
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
        TokenError,
    ) as error:
        raise ValueError(f"it is damaged, or does not hold plain NumPy arrays: {error}") from None


def _array(data: bytes) -> np.ndarray:
    file, layout = io.BytesIO(data), np.lib.format
    is_first = layout.read_magic(file) == (1, 0)
    shape = (layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0)(file)[0]
    require_memory(16 * math.prod(shape), f"its array of shape {shape}")
    return np.load(io.BytesIO(data), allow_pickle=False)


def from_arrays(arrays: Arrays, kind: str, data: bytes) -> Problem:
    if {"format", "shape", "data"} <= arrays.keys():
        require_memory(200 * int(arrays["shape"].max()), "the sites of its sparse matrix")
        return CONSTRUCTORS[kind](scipy.sparse.load_npz(io.BytesIO(data)))
    extras = {"ising": ("h", "offset"), "qubo": ("offset",), "maxcut": ()}[kind]
    matrices = [name for name in arrays if name not in extras]
    if len(matrices) != 1:
        allowed = f" and optionally {' and '.join(extras)}" if extras else ""
        raise ValueError(f"expected one matrix{allowed}, but it holds {', '.join(arrays)}")
    return CONSTRUCTORS[kind](arrays[matrices[0]], **{n: arrays[n] for n in extras if n in arrays})


def own_arrays(problem: Problem) -> Arrays:
    """Return everything that a problem holds. `from_own_arrays` must read it for good."""
    labels = problem.labels
    arrays = {
        # A reader of version 1 would overlook the sense, so only such files claim version 2.
        VERSION_NAME: 2 if is_negated(problem) else 1,
        "negated": is_negated(problem),
        "kind": problem.kind,
        "edges": problem.edges,
        "quadratic": own_terms(problem).quadratic,
        "linear": own_terms(problem).linear,
        "constant": own_terms(problem).constant,
    }
    if isinstance(labels, range):
        arrays["label_range"] = [labels.start, labels.stop, labels.step]
    else:
        arrays["labels"] = to_json(labels)
    return arrays if problem.planted_state is None else arrays | {"planted": problem.planted_state}


def from_own_arrays(arrays: Arrays) -> Problem:
    if arrays.get(VERSION_NAME, 0) > _VERSION:
        raise ValueError(f"it has the newer format version {arrays[VERSION_NAME]}; upgrade jaxpt")
    try:
        labels = (
            from_json(str(arrays["labels"]))
            if "labels" in arrays
            else range(*arrays["label_range"])
        )
        kind, graph = str(arrays["kind"]), Graph(labels, arrays["edges"])
        parts = [finite_array(name, arrays[name]) for name in ("quadratic", "linear", "constant")]
    except KeyError as error:
        raise ValueError(f"it is not a problem that jaxpt wrote: it has no {error}") from None
    batch, (first, second) = parts[2].shape, graph.edges.T.astype(np.int64)
    if (
        kind not in CONSTRUCTORS
        or [part.shape for part in parts[:2]] != [(*batch, len(first)), (*batch, graph.sites)]
        or not ((first >= 0) & (first < second) & (second < graph.sites)).all()
        or (np.diff(first * graph.sites + second) <= 0).any()
    ):
        raise ValueError("it is damaged: its arrays do not fit together")
    planted = arrays.get("planted")
    if planted is not None:
        planted = spin_array("planted", planted, graph.labels).astype(float)
    return Problem(parts[0], parts[1], parts[2], graph, kind, planted, bool(arrays.get("negated")))
