"""QPLIB's format, for binary problems with no constraints."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpt.formats._entries import Entries
from jaxpt.formats._lists import check_size
from jaxpt.formats._text import Text, not_a_number, to_float

_SKIPPED = r"(?:\s++|[!#%].*+)*+"
QPLIB_START = rf"{_SKIPPED}.++{_SKIPPED}[LDCQ][CBMIG][NBLDCQ]\b.*+{_SKIPPED}(?i:m(?:in|ax)imize)"
Lines = Iterator[tuple[int, list[str]]]


def read_qplib(text: Text) -> Entries:
    """The objective is ½ xᵀQx + bᵀx + q, where Q is the lower triangle that the file lists."""
    lines = _lines(text)
    _, code, sense = (_next(lines, what)[1][0] for what in ("a name", "a type", "a sense"))
    if len(code) != 3 or sense.lower() not in ("minimize", "maximize"):
        raise ValueError("a QPLIB file starts with a name, a type such as QBN, and a sense")
    if code[2] not in "NB":
        raise ValueError(
            f"it is a QPLIB problem of the type {code}, with constraints, which jaxpt does not "
            "read; use its LP file"
        )
    if code[1] != "B":
        raise ValueError(f"it is a QPLIB problem of the type {code}, not all binary, as QBN is")
    sites = _count(lines, "the number of variables")
    check_size(sites, 0)
    pairs, halves = _listed(lines, "quadratic", 2, sites) if code[0] != "L" else _no_terms()
    linear = np.full(sites, _numbers(lines, 1, "the default linear coefficient")[1][0])
    index, values = _listed(lines, "linear", 1, sites)
    linear[index[:, 0]] = values
    constant = _numbers(lines, 1, "the constant")[1][0]
    _next(lines, "the value of infinity")
    ends = np.concatenate([pairs, np.repeat(np.arange(sites), 2).reshape(-1, 2)])
    values = np.concatenate([halves / 2, linear])
    return Entries("qubo", range(1, sites + 1), ends, values, constant, sense.lower() == "maximize")


def _lines(text: Text) -> Lines:
    for first, slab in text.slabs():
        for number, line in enumerate(slab.decode().split("\n"), first):
            if (words := line.split()) and words[0][0] not in "!#%":
                yield number, words


def _next(lines: Lines, what: str) -> tuple[int, list[str]]:
    if (line := next(lines, None)) is None:
        raise ValueError(f"it ends where there should be {what}")
    return line


def _numbers(lines: Lines, count: int, what: str) -> tuple[int, list[float]]:
    """A remark may follow the numbers of a line."""
    line, words = _next(lines, what)
    values = [to_float(word.partition("#")[0]) for word in words[: count + 1]]
    for word, value in zip(words[:count], values, strict=False):
        if not math.isfinite(value):
            raise not_a_number(line, word)
    if sum(map(math.isfinite, values)) != count:
        raise ValueError(f"line {line}: expected {what}, but it reads {' '.join(words)[:60]!r}")
    return line, values[:count]


def _count(lines: Lines, what: str) -> int:
    line, (value,) = _numbers(lines, 1, what)
    if value < 0 or value % 1:
        raise ValueError(f"line {line}: expected {what}, but it reads {value:g}")
    return int(value)


def _no_terms() -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((0, 2), np.int64), np.zeros(0)


def _listed(lines: Lines, name: str, indices: int, sites: int) -> tuple[np.ndarray, np.ndarray]:
    rows = []
    for _ in range(_count(lines, f"the number of {name} terms")):
        line, row = _numbers(lines, indices + 1, f"a {name} term")
        if not all(1 <= index <= sites and index % 1 == 0 for index in row[:-1]):
            raise ValueError(f"line {line}: indices must be whole numbers from 1 to {sites}")
        rows.append(row)
    table = np.array(rows).reshape(-1, indices + 1)
    return table[:, :-1].astype(np.int64) - 1, table[:, -1]
