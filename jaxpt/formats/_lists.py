"""Formats that list one coefficient to a line. docs/formats.md gives their conventions."""

import re

import numpy as np

from jaxpt._checks import require_memory
from jaxpt.formats._entries import Entries, from_entries, numbered_sites
from jaxpt.formats._rows import Rows
from jaxpt.formats._text import Text
from jaxpt.problems._problem import Problem

_BYTES_PER_SITE, _BYTES_PER_ENTRY = 200, 100
_MAX_SITES = 2**31 - 1
# From 2**53 on, neighbouring whole numbers share a float.
MAX_INDEX = 2**53 - 1
QBSOLV_LINE = r'p[ \t,;"]++qubo\b([^#\n]*)'
DIMACS_LINE = r'p[ \t,;"]++(?:edges?|col)\b([^#\n]*)'


def check_size(sites: int, count: int) -> None:
    size = min(sites * _BYTES_PER_SITE + count * _BYTES_PER_ENTRY, 2**1000)
    require_memory(size, f"the {sites:,} sites and {count:,} entries in its header")
    if sites > _MAX_SITES:
        raise ValueError(f"its header asks for {sites:,} sites, and the limit is {_MAX_SITES:,}")


def counted_entries(
    rows: Rows, start: int, shape: list[int], base: int, *, width: int = 3, last: bool = True
) -> tuple[range, np.ndarray, np.ndarray]:
    """Return labels, zero-based ends and values, for a header `shape` = (sites, entries)."""
    sites, count = shape
    check_size(sites, count)
    rows.reach(start + count + 1)
    stop = min(start + count, len(rows))
    block = rows.block(start, stop, width, "two indices" + " and a value" * (width == 3))
    if stop - start < count:
        end = f", up to line {rows.lines[-1]}" if len(rows) else ""
        raise ValueError(f"its header promises {count} entries, but it has {stop - start}{end}")
    if last and len(rows) > stop:
        raise ValueError(
            f"line {rows.lines[stop]}: its header promises {count} entries, "
            f"but it has {len(rows) - start} or more"
        )
    ends = _indices(rows, start, block[:, :2], base, base + sites - 1)
    values = block[:, 2].copy() if width == 3 else np.ones(count)
    return range(base, base + sites), ends - base, values


def header(rows: Rows, row: int, width: int, what: str) -> list[int]:
    rows.reach(row + 1)
    if row >= len(rows):
        raise ValueError(f"it ends where there should be a line with {what}")
    numbers = rows.block(row, row + 1, width, f"a header with {what}")
    rows.refuse(((numbers < 0) | (numbers % 1 != 0)).any(1), row, "expected whole counts")
    return [int(number) for number in numbers[0]]


def _indices(rows: Rows, start: int, ends: np.ndarray, lowest: int, highest: int) -> np.ndarray:
    wrong = (ends < lowest) | (ends > highest) | (ends != np.rint(ends))
    reason = f"indices must be whole numbers from {lowest} to {highest}"
    if lowest == 1 and wrong.any() and ends.min() == 0:
        reason += " (of the formats with the header 'N E', only qubist counts from 0)"
    rows.refuse(wrong.any(1), start, reason)
    return ends.astype(np.int64)


def refuse_repeats(rows: Rows, start: int, ends: np.ndarray, sites: int) -> None:
    repeated = np.ones(len(ends), bool)
    repeated[np.unique(ends.min(1) * sites + ends.max(1), return_index=True)[1]] = False
    rows.refuse(repeated, start, "this format gives each entry of a symmetric matrix once")


def _after_header(rows: Rows, kind: str, base: int, row: int = 0, last: bool = True) -> Entries:
    shape = header(rows, row, 2, "N and E")
    return Entries(kind, *counted_entries(rows, row + 1, shape, base, last=last))


def _triangle(rows: Rows, row: int = 0, last: bool = True) -> Entries:
    entries = _after_header(rows, "qubo", 1, row, last)
    refuse_repeats(rows, row + 1, entries.ends, len(entries.labels))
    return entries._replace(values=entries.values * (1 + np.not_equal(*entries.ends.T)))


def read_maxcut(text: Text) -> Entries:
    return _after_header(Rows(text), "maxcut", 1)


def read_qubist(text: Text) -> Entries:
    return _after_header(Rows(text), "ising", 0).scaled(-1)


def read_biqmac(text: Text) -> Entries:
    return _triangle(Rows(text))


def read_mqlib(text: Text) -> Entries:
    return read_biqmac(text)._replace(maximize=True)


def read_orlib(text: Text) -> list[Problem]:
    """The file's objective is to be maximised, so it is negated."""
    rows, row, problems = Rows(text), 1, []
    (count,) = header(rows, 0, 1, "the number of problems")
    for number in range(count):
        entries = _triangle(rows, row, last=number == count - 1)
        problems.append(from_entries(*entries.scaled(-1)[:4]))
        row += 1 + len(entries.values)
    return problems


def _program_line(text: Text, pattern: str, layout: str, counts: int) -> tuple[int, list[int]]:
    """Return the number of the line that starts with p, and the counts at its end."""
    if not (found := text.find(pattern)):
        raise ValueError(f"it has no line '{layout}'")
    line, words = found[0], re.findall(r'[^\s,;"]+', found[1][1])
    is_whole = all(re.fullmatch("[0-9]{1,30}", word) for word in words[-counts:])
    if len(words) != len(layout.split()) - 2 or not is_whole:
        raise ValueError(f"line {line}: expected '{layout}'")
    return line, [int(word) for word in words[-counts:]]


def read_qbsolv(text: Text) -> Entries:
    layout = "p qubo topology maxNodes nNodes nCouplers"
    line, (sites, nodes, couplers) = _program_line(text, QBSOLV_LINE, layout, 3)
    labels, ends, values = counted_entries(Rows(text), 0, [sites, nodes + couplers], 0)
    if (found := int((ends[:, 0] == ends[:, 1]).sum())) != nodes:
        raise ValueError(f"line {line} promises {nodes} nodes, but the file has {found}")
    return Entries("qubo", labels, ends, values)


def read_dimacs(text: Text, kind: str) -> Entries:
    shape = _program_line(text, DIMACS_LINE, "p edge nodes edges", 2)[1]
    if weighted := text.find(r"n[ \t,;]++\d"):
        raise ValueError(f"line {weighted[0]}: jaxpt does not read the weights of DIMACS nodes")
    rows = Rows(text, is_dimacs=True)
    rows.reach(1)
    width = 3 if rows.widths[:1].tolist() == [3] else 2
    return Entries(kind, *counted_entries(rows, 0, shape, 1, width=width))


def read_chook(text: Text, kind: str) -> Entries:
    rows = Rows(text, is_counted=False)
    rows.reach()
    if not len(rows):
        raise ValueError("it has no line of numbers")
    rows.refuse(
        (rows.widths < 2) | (rows.widths > 3), 0, "jaxpt takes terms of one or two variables"
    )
    ends = _indices(rows, 0, np.stack([rows.column(0), rows.column(-2)], 1), 0, MAX_INDEX)
    rows.refuse((rows.widths == 3) & (ends[:, 0] == ends[:, 1]), 0, "expected two variables")
    entries = Entries(kind, *numbered_sites(ends), rows.column(-1))
    return entries.scaled(-1) if kind == "ising" else entries
