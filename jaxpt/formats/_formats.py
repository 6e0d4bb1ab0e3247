"""`jaxpt.read`: which reader takes a file."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpt._checks import one_of, whole_number
from jaxpt._warnings import FileWarning
from jaxpt.formats import _arrays, _comments, _lists, _unsupported
from jaxpt.formats._clauses import FORMULAS, formula_format, read_formula
from jaxpt.formats._detection import (
    EDGES,
    KINDS,
    MATRICES,
    WITH_DIAGONAL,
    candidates,
    evident_format,
)
from jaxpt.formats._dimod_models import BQM_MAGIC, read_bqm
from jaxpt.formats._edge_tables import read_coo, read_edges
from jaxpt.formats._encoding import GUESSED
from jaxpt.formats._entries import BOTH_WAYS, Entries, to_problem
from jaxpt.formats._graphs import read_gml, read_graphml
from jaxpt.formats._json_models import read_json
from jaxpt.formats._lp import read_lp
from jaxpt.formats._matrix_tables import text_matrix
from jaxpt.formats._mps import read_mps
from jaxpt.formats._qplib import read_qplib
from jaxpt.formats._source import ZIP, Source
from jaxpt.formats._text import Text
from jaxpt.formats._workbooks import workbook_to_csv
from jaxpt.problems._constructors import stack, true_or_false
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._problem import Problem, maximized, own_terms, with_negated_objective
from jaxpt.storage._atomic import PathLike

Found = Entries | Problem | list[Problem] | Polynomial


def _read_matrix(text: Text, kind: str) -> Problem:
    return _arrays.from_matrix(kind, text_matrix(text), text.doubts)


def _read_stating(reader: Callable[[Text], Entries], text: Text) -> Entries:
    return _comments.with_stated_terms(reader(text), text)


# Their comments may state a scale, an offset and a sense.
_STATING = {
    "biqmac": _lists.read_biqmac,
    "qs": _lists.read_biqmac,
    "mqlib": _lists.read_mqlib,
    "qbsolv": _lists.read_qbsolv,
}
_TEXT_READERS: dict[str, Callable[[Text], Entries | Problem | list[Problem]]] = {
    "maxcut": _lists.read_maxcut,
    **{name: partial(_read_stating, reader) for name, reader in _STATING.items()},
    "orlib": _lists.read_orlib,
    "qubist": _lists.read_qubist,
    "coo": read_coo,
    "coo-spin": partial(read_coo, wanted="spin"),
    "coo-binary": partial(read_coo, wanted="binary"),
    "chook": partial(_lists.read_chook, kind="ising"),
    "chook-hobo": partial(_lists.read_chook, kind="qubo"),
    **{f"edges-{kind}": partial(read_edges, kind=kind) for kind in KINDS},
    **{f"matrix-{kind}": partial(_read_matrix, kind=kind) for kind in KINDS},
}
_GRAPH_READERS = {"dimacs": _lists.read_dimacs, "graphml": read_graphml, "gml": read_gml}
_MODEL_READERS: dict[str, Callable[[Text], Found]] = {
    "lp": read_lp,
    "mps": read_mps,
    "qplib": read_qplib,
}
WRITTEN_FORMATS = (*_TEXT_READERS, "npz")
FORMATS = (*WRITTEN_FORMATS, *_GRAPH_READERS, *_MODEL_READERS, *FORMULAS, "bqpjson", "dimod")


def read(
    path: PathLike,
    format: str | None = None,
    *,
    instance: int | None = None,
    maximize: bool = False,
    both_ways: str | None = None,
) -> Problem | Polynomial:
    """Return the problem in a file. Its sites keep the labels that the file gives them.

    Args:
        path: The file. It may be packed with gzip, xz, bzip2 or zip.
        format: One of those in docs/formats.md. Without it the format is detected, and a file
            that could mean two different problems is refused.
        instance: Which problem, from 0, of a file that holds several. The default is a batch.
        maximize: Maximise the file's objective, which keeps its sign. Otherwise the format
            gives the sense.
        both_ways: For a pair that is listed as (i, j) and as (j, i): "add" the two entries, or
            count the pair "once". The default adds them, with a warning.

    Returns:
        The problem.

    Example:
        >>> import jaxpt, pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "edge.txt")
        >>> _ = path.write_text("2 1\\n1 2 5\\n")
        >>> float(jaxpt.read(path).objective([1, -1]))
        5.0
    """
    if format is not None:
        _unsupported.refuse_by_name(format)
        one_of("format", format, FORMATS)
    if both_ways is not None:
        one_of("both_ways", both_ways, BOTH_WAYS)
    true_or_false("maximize", maximize)
    file, source = Path(path).expanduser(), None
    if not file.exists() or file.is_dir():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        source = Source(file)
        with np.errstate(over="ignore", invalid="ignore"):
            found = _parse(source, format, maximize)
            if isinstance(found, Entries):
                found = to_problem(found, both_ways, source.doubts)
        problem = _select(found, instance)
        if isinstance(problem, Polynomial):
            if maximize:
                raise ValueError("a formula's objective is the weight broken, and is not maximised")
        elif not all(np.isfinite(part).all() for part in own_terms(problem)):
            raise ValueError("its coefficients come to more than a float64 holds")
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        hint = _unsupported.suffix_hint(source) if source else ""
        raise kind(f"{path}: {error}{hint}") from None
    if source.is_guessed and not repr(problem.labels).isascii():
        source.doubts.append(GUESSED)
    for doubt in source.doubts:
        warnings.warn(f"{path}: {doubt}", FileWarning, stacklevel=2)
    return maximized(problem) if maximize and isinstance(problem, Problem) else problem


def _parse(source: Source, format: str | None, maximize: bool) -> Found:
    if "xl/workbook.xml" in source.members:
        source.replace(workbook_to_csv(source))
    _unsupported.refuse_by_content(source.head)
    if source.head.startswith(BQM_MAGIC):
        _check_agrees(format, "dimod")
        return read_bqm(source)
    if source.head.startswith((_arrays.NPY_MAGIC, ZIP)):
        return _parse_arrays(source, format)
    if format == "npz":
        raise ValueError("it is not an .npz file")
    text = Text(source)
    if text.head[:100] != source.head[:100]:
        _unsupported.refuse_by_content(text.head)
    evident = formula_format(text, format) or evident_format(text) or format
    if evident in FORMULAS:
        _check_agrees(format, evident)
        return read_formula(text, evident)
    if evident in ("json", "bqpjson", "dimod"):
        actual, entries = read_json(text)
        _check_agrees(format, actual, actual.removesuffix("-hobo"))
        return entries
    if evident in _GRAPH_READERS:
        _check_agrees(format, evident, "maxcut", *EDGES)
        kind = format.removeprefix("edges-") if format in EDGES else "maxcut"
        return _GRAPH_READERS[evident](text, kind)
    if evident in _MODEL_READERS:
        _check_agrees(format, evident)
        return _MODEL_READERS[evident](text)
    return _parse_numbers(text, format, maximize)


def _parse_arrays(source: Source, format: str | None) -> Problem:
    data = source.whole()
    arrays = _arrays.load_arrays(data, source.members)
    if _arrays.VERSION_NAME in arrays or format == "npz":
        _check_agrees(format, "npz")
        return _arrays.from_own_arrays(arrays)
    format = format or _only(["matrix-qubo"] if "Q" in arrays else MATRICES)
    one_of("the format of a NumPy file", format, MATRICES)
    return _arrays.from_arrays(arrays, format.removeprefix("matrix-"), data, source.doubts)


def _parse_numbers(text: Text, given: str | None, maximize: bool) -> Found:
    format = one_of("format", given or _only(candidates(text)), _TEXT_READERS)
    if _comments.market_banner(text):
        one_of("the format of a Matrix Market file", format, MATRICES)
    found = _TEXT_READERS[format](text)
    if format not in _STATING:
        _comments.doubt_stated_terms(text, format)
    if isinstance(found, list):
        # OR-Library's problems come negated, unless the user asks for the file's own sense.
        return [with_negated_objective(problem) for problem in found] if maximize else found
    is_marked = _comments.is_marked_maximized(text)
    if isinstance(found, Problem):
        return maximized(found) if is_marked else found
    # A cut has no use for a diagonal, and a QUBO hardly goes without one.
    if (given, format) == (None, "maxcut") and np.equal(*found.ends.T).any():
        _only(WITH_DIAGONAL)
    return found._replace(maximize=True) if is_marked else found


def _check_agrees(format: str | None, actual: str, *others: str) -> None:
    """Refuse a format that contradicts a file which says what it is."""
    if format not in (None, actual, *others):
        raise ValueError(f"it says that its format is {actual}, not {format}")


def _only(formats: list[str]) -> str:
    if len(formats) > 1:
        raise ValueError(
            "it could mean different problems; give --format (format= in Python) as one of "
            + ", ".join(formats)
        )
    return formats[0]


def _select(found: Any, instance: int | None) -> Problem | Polynomial:
    if not isinstance(found, list):
        if instance is None:
            return found
        found = list(found) if found.instances else [found]
    if instance is not None:
        if whole_number("instance", instance, minimum=0) >= len(found):
            raise ValueError(
                f"it holds {len(found)} problem(s), counted from 0, so none is {instance}"
            )
        return found[int(instance)]
    if len({problem.sites for problem in found}) != 1:
        raise ValueError(
            f"it holds {len(found)} problems, not all of one size; choose one with --instance "
            "(instance= in Python)"
        )
    return found[0] if len(found) == 1 else stack(found)
