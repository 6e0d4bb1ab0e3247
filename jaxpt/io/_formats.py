"""`jaxpt.read`, and telling the formats apart."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from jaxpt._checks import one_of, whole_number
from jaxpt.io import _lists, _matrices
from jaxpt.io._atomic import PathLike
from jaxpt.io._text import Table, decode, read_bytes
from jaxpt.problems._constructors import stack, true_or_false
from jaxpt.problems._problem import Problem, maximized, with_negated_objective

_KINDS = tuple(_matrices.CONSTRUCTORS)
_EDGES, _MATRICES = ([f"{layout}-{kind}" for kind in _KINDS] for layout in ("edges", "matrix"))
_MARK = re.compile(r"[#%]\s*jaxpt[\s,;]+format=([\w-]+)")


def _read_matrix(table: Table, kind: str) -> Problem:
    return _matrices.CONSTRUCTORS[kind](_matrices.text_matrix(table))


_TEXT_READERS: dict[str, Callable[[Table], Problem | list[Problem]]] = {
    "maxcut": _lists.read_maxcut,
    "biqmac": _lists.read_biqmac,
    "qs": _lists.read_qs,
    "orlib": _lists.read_orlib,
    "qbsolv": _lists.read_qbsolv,
    "coo": _lists.read_coo,
    "coo-spin": partial(_lists.read_coo, wanted="spin"),
    "coo-binary": partial(_lists.read_coo, wanted="binary"),
    "chook": partial(_lists.read_chook, kind="ising"),
    "chook-hobo": partial(_lists.read_chook, kind="qubo"),
    **{f"edges-{kind}": partial(_lists.read_edges, kind=kind) for kind in _KINDS},
    **{f"matrix-{kind}": partial(_read_matrix, kind=kind) for kind in _KINDS},
}
FORMATS = (*_TEXT_READERS, "npz")


def read(
    path: PathLike,
    format: str | None = None,
    *,
    instance: int | None = None,
    maximize: bool = False,
) -> Problem:
    """Return the problem in a file. Its sites keep the numbers that the file gives them.

    Args:
        path: The file. It may be gzipped.
        format: One of those in docs/formats.md. Without it the format is detected, and a file
            that could mean two different problems is refused.
        instance: Which problem, from 0, of a file that holds several. The default is a batch.
        maximize: Maximise the file's objective. Otherwise the format decides.
    """
    true_or_false("maximize", maximize)
    if format is not None:
        one_of("format", format, FORMATS)
    file = Path(path).expanduser()
    if not file.exists() or file.is_dir():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        problem = _select(_parse(read_bytes(file), suffix(file), format, maximize), instance)
        return maximized(problem) if maximize else problem
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(f"{path}: {error}") from None


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".xz")).suffix


def _parse(data: bytes, suffix: str, format: str | None, maximize: bool) -> Problem | list[Problem]:
    if (arrays := _matrices.load_arrays(data)) is not None:
        if _matrices.VERSION_NAME in arrays or format == "npz":
            return _agreeing(_matrices.from_own_arrays(arrays), format, "npz")
        format = format or _only(["matrix-qubo"] if "Q" in arrays else _MATRICES)
        one_of("the format of a NumPy file", format, _MATRICES)
        return _matrices.from_arrays(arrays, format.removeprefix("matrix-"), data)
    text = decode(data)
    if text[:100].lstrip().startswith(b"{"):
        return _agreeing(_lists.read_chook_json(text), format, "chook")
    if format == "npz":
        raise ValueError("it is not an .npz file")
    table = Table(text)
    marks = [match[1] for line in table.preamble if (match := _MARK.search(line))]
    if len(table) == 0 and not (
        marks or _lists.vartype(table) or _lists.program_line(table) is not None
    ):
        raise ValueError("it has no line of numbers")
    format = format or _only(marks[:1] or _candidates(table, suffix))
    if _matrices.market_banner(table):
        one_of("the format of a Matrix Market file", format, _MATRICES)
    if format == "orlib" and maximize:
        return [with_negated_objective(problem) for problem in _lists.read_orlib(table)]
    return _TEXT_READERS[one_of("format", format, _TEXT_READERS)](table)


def _agreeing(problem: Problem, format: str | None, actual: str) -> Problem:
    """Refuse a format that contradicts a file which says what it is."""
    own = "chook-hobo" if (actual, problem.kind) == ("chook", "qubo") else actual
    if format not in (None, actual, own):
        raise ValueError(f"it says that its format is {own}, not {format}")
    return problem


def _candidates(table: Table, suffix: str) -> list[str]:
    if _matrices.market_banner(table):
        return _MATRICES
    if _lists.program_line(table) is not None or suffix == ".qubo":
        return ["qbsolv"]
    if _lists.vartype(table):
        return ["coo"]
    if suffix == ".qs" or any("ObjectiveOffset" in line for line in table.preamble):
        return ["qs"]
    if suffix == ".sparse":
        return ["biqmac"]
    widths, rows = table.widths, len(table)
    if widths[0] == 1 and rows > 1 and widths[1] == 2 and widths[2:3].tolist() != [2]:
        return ["orlib"]
    square = widths[int(rows > 1 and widths[0] == 1) :]
    matrices = _MATRICES if (square == len(square)).all() else []
    if widths[0] == 2 and widths[1:2].tolist() != [2]:
        # A cut has no use for a diagonal, and a QUBO hardly goes without one.
        has_diagonal = (widths >= 2).all() and (table.column(0) == table.column(1))[1:].any()
        return ["maxcut", "biqmac"] if has_diagonal or suffix == ".bq" else ["maxcut"]
    lists = []
    if (widths == 3).all():
        lists = [*_EDGES, "coo-spin", "coo-binary", "chook", "chook-hobo"]
    elif (widths == 2).all():
        lists = ["edges-maxcut", "chook", "chook-hobo"]
    elif ((widths == 2) | (widths == 3)).all():
        lists = ["chook", "chook-hobo"]
    if not lists + matrices:
        table.refuse(widths != widths[0], 0, f"the rows above have {widths[0]} numbers")
        raise ValueError(
            f"{rows} rows of {widths[0]} numbers are neither a square matrix nor a list of edges"
        )
    return lists + matrices


def _only(candidates: list[str]) -> str:
    if len(candidates) > 1:
        raise ValueError(
            "it could mean different problems; give --format (format= in Python) as one of "
            + ", ".join(candidates)
        )
    return candidates[0]


def _select(found: Problem | list[Problem], instance: int | None) -> Problem:
    if isinstance(found, Problem):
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
