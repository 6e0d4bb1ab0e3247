"""NumPy's files, .npy and .npz: a matrix, or all that a problem holds."""

import io
import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxpt._checks import finite_array, require_memory, spin_array
from jaxpt.formats._entries import lost_diagonal
from jaxpt.formats._source import refused_as
from jaxpt.problems._constraints import Constraints
from jaxpt.problems._constructors import ising, maxcut, qubo
from jaxpt.problems._graph import Graph
from jaxpt.problems._labelled import plain_matrix
from jaxpt.problems._problem import Problem, constraints_of, is_negated, own_terms
from jaxpt.storage._json import from_json, to_json

CONSTRUCTORS: dict[str, Callable[..., Problem]] = {"maxcut": maxcut, "ising": ising, "qubo": qubo}
VERSION_NAME, _VERSION = "jaxpt_format_version", 3
NPY_MAGIC = b"\x93NUMPY"
Arrays = dict[str, Any]


def from_matrix(kind: str, matrix: Any, doubts: list[str], **extras: np.ndarray) -> Problem:
    problem = CONSTRUCTORS[kind](matrix, **extras)
    if kind != "qubo" and problem.sites:
        plain = plain_matrix("the matrix", matrix)[0]
        diagonal = plain.diagonal() if plain.ndim == 2 else plain.diagonal(0, 1, 2).any(0)
        diagonal = diagonal != 0
        if diagonal.any() and kind == "maxcut":
            doubts.append(lost_diagonal(diagonal.sum(), problem.labels[diagonal.argmax()]))
        elif diagonal.any():
            doubts.append(
                "the diagonal of an Ising matrix only adds a constant; if it holds fields, "
                "give them as h to jaxpt.ising, or list the entries in the format edges-ising"
            )
    return problem


def load_arrays(data: bytes, members: list[str]) -> Arrays:
    if others := [name for name in members if not name.endswith(".npy")]:
        raise ValueError(
            f"it is a zip archive of {len(members)} files, such as {others[0]!r}; unpack it, and "
            "read one"
        )
    with refused_as("it is damaged, or does not hold plain NumPy arrays"):
        if data.startswith(NPY_MAGIC):
            return {"matrix": _array(data)}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {name.removesuffix(".npy"): _array(archive.read(name)) for name in members}


def _array(data: bytes) -> np.ndarray:
    file, layout = io.BytesIO(data), np.lib.format
    is_first = layout.read_magic(file) == (1, 0)
    shape = (layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0)(file)[0]
    require_memory(16 * math.prod(shape), f"its array of shape {shape}")
    return np.load(io.BytesIO(data), allow_pickle=False)


def from_arrays(arrays: Arrays, kind: str, data: bytes, doubts: list[str]) -> Problem:
    if {"format", "shape", "data"} <= arrays.keys():
        with refused_as("its sparse matrix is damaged"):
            require_memory(200 * int(arrays["shape"].max()), "the sites of its sparse matrix")
            matrix = scipy.sparse.load_npz(io.BytesIO(data))
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)  # compiled code trusts the indices
        return from_matrix(kind, matrix, doubts)
    extras = {"ising": ("h", "offset"), "qubo": ("offset",), "maxcut": ()}[kind]
    matrices = [name for name in arrays if name not in extras]
    if len(matrices) != 1:
        allowed = f" and optionally {' and '.join(extras)}" if extras else ""
        raise ValueError(f"expected one matrix{allowed}, but it holds {', '.join(arrays)}")
    given = {name: arrays[name] for name in extras if name in arrays}
    return from_matrix(kind, arrays[matrices[0]], doubts, **given)


def own_arrays(problem: Problem) -> Arrays:
    """Return everything that a problem holds. `from_own_arrays` must read it for good."""
    labels = problem.labels
    arrays: Arrays = {
        # A reader of version 1 would overlook the sense, so only such files claim version 2.
        VERSION_NAME: 2 if is_negated(problem) else 1,
        "negated": is_negated(problem),
        "kind": problem.kind,
        "edges": problem.edges,
        "quadratic": own_terms(problem).quadratic,
        "linear": own_terms(problem).linear,
        "constant": own_terms(problem).constant,
    }
    if (constraints := constraints_of(problem)) is not None:
        matrix = constraints.matrix.tocoo()
        arrays |= {
            VERSION_NAME: 3,  # which earlier readers refuse, rather than drop the constraints
            "constraint_entries": np.array(matrix.coords),
            "constraint_terms": matrix.data,
            "constraint_bounds": np.array([constraints.lower, constraints.upper]),
            "constraint_names": constraints.names,
        }
    if problem.lattice_shape is not None:
        arrays["lattice_shape"] = problem.lattice_shape
    if isinstance(labels, range):
        arrays["label_range"] = [labels.start, labels.stop, labels.step]
    else:
        arrays["labels"] = to_json(labels)
    return arrays if problem.planted_state is None else arrays | {"planted": problem.planted_state}


def from_own_arrays(arrays: Arrays) -> Problem:
    if (
        VERSION_NAME in arrays
        and finite_array("its version", arrays[VERSION_NAME]).sum() > _VERSION
    ):
        raise ValueError(f"it has the newer format version {arrays[VERSION_NAME]}; upgrade jaxpt")
    with refused_as("it is not a problem that jaxpt wrote"):
        labels = (
            from_json(str(arrays["labels"]))
            if "labels" in arrays
            else range(*arrays["label_range"])
        )
        shape = tuple(map(int, arrays["lattice_shape"])) if "lattice_shape" in arrays else None
        kind, graph = str(arrays["kind"]), Graph(labels, arrays["edges"], shape)
        parts = [finite_array(name, arrays[name]) for name in ("quadratic", "linear", "constant")]
        hash(graph.labels)
    batch, (first, second) = parts[2].shape, graph.edges.T.astype(np.int64)
    if (
        kind not in CONSTRUCTORS
        or (shape is not None and (math.prod(shape) != graph.sites or min(shape, default=0) < 1))
        or [part.shape for part in parts[:2]] != [(*batch, len(first)), (*batch, graph.sites)]
        or not ((first >= 0) & (first < second) & (second < graph.sites)).all()
        or (np.diff(first * graph.sites + second) <= 0).any()
    ):
        raise ValueError("it is damaged: its arrays do not fit together")
    planted = arrays.get("planted")
    if planted is not None:
        planted = spin_array("planted", planted, graph.labels).astype(float)
    is_maximised, constraints = bool(arrays.get("negated")), _constraints(arrays, graph.sites)
    return Problem(parts[0], parts[1], parts[2], graph, kind, planted, is_maximised, constraints)


def _constraints(arrays: Arrays, sites: int) -> Constraints | None:
    if np.sum(arrays.get(VERSION_NAME, 0)) < 3:
        return None
    with refused_as("its constraints are damaged"):
        names = [str(name) for name in arrays["constraint_names"]]
        entries = arrays["constraint_terms"], tuple(arrays["constraint_entries"])
        matrix = scipy.sparse.coo_array(entries, (len(names), sites))
        lower, upper = arrays["constraint_bounds"].reshape(2, len(names))
        return Constraints(matrix, lower, upper, names)
