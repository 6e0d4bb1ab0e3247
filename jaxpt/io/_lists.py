"""Formats that list one coefficient to a line. docs/formats.md gives their conventions."""

import json
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from jaxpt._checks import finite_array, require_memory
from jaxpt.io._text import Table
from jaxpt.problems._constructors import assemble, summed_terms, with_offset
from jaxpt.problems._problem import Problem

_BYTES_PER_SITE, _BYTES_PER_ENTRY = 200, 100
_PROGRAM_LINE = re.compile(r"p[\s,;]+qubo\b")
_VARTYPE = re.compile(r"#.*?vartype[:=]\s*(SPIN|BINARY)", re.I)
_WEIGHT_FIRST = re.compile(r'"?(weight|w|value|bias|coupling)\W+\w+\W+\w+"?$', re.I)


def from_entries(
    kind: str, labels: Sequence[Hashable], ends: np.ndarray, values: np.ndarray
) -> Problem:
    """Entries for one pair add up. A diagonal entry is a field, or a QUBO's linear term."""
    terms = summed_terms(labels, ends[:, 0], ends[:, 1], values)
    if kind != "ising":
        return assemble(kind, terms)
    return assemble(kind, terms._replace(diagonal=0 * terms.diagonal), terms.diagonal)


def counted_entries(
    table: Table, start: int, shape: Any, base: int, *, width: int = 3, last: bool = True
) -> tuple[range, np.ndarray, np.ndarray]:
    """Return labels, zero-based ends and values, for a header `shape` = (sites, entries)."""
    sites, count = map(int, shape)
    size = sites * _BYTES_PER_SITE + count * _BYTES_PER_ENTRY
    require_memory(size, f"the {sites:,} sites and {count:,} entries in its header")
    stop = min(start + count, len(table))
    block = table.block(start, stop, width, "two indices" + " and a value" * (width == 3))
    if stop - start < count:
        end = f", up to line {table.lines[-1]}" if len(table) else ""
        raise ValueError(f"its header promises {count} entries, but it has {stop - start}{end}")
    if last and len(table) > stop:
        raise ValueError(
            f"line {table.lines[stop]}: its header promises {count} entries, "
            f"but it has {len(table) - start}"
        )
    ends = _indices(table, start, block[:, :2], base, base + sites - 1)
    return range(base, base + sites), ends - base, block[:, 2] if width == 3 else np.ones(count)


def header(table: Table, row: int, width: int, what: str) -> np.ndarray:
    if row >= len(table):
        raise ValueError(f"it ends where there should be a line with {what}")
    numbers = table.block(row, row + 1, width, f"a header with {what}")
    table.refuse(((numbers < 0) | (numbers % 1 != 0)).any(1), row, "expected whole counts")
    return numbers[0]


def _indices(table: Table, start: int, ends: np.ndarray, lowest: int, highest: int) -> np.ndarray:
    wrong = (ends < lowest) | (ends > highest) | (ends != np.rint(ends))
    table.refuse(wrong.any(1), start, f"indices must be whole numbers from {lowest} to {highest}")
    return ends.astype(np.int64)


def _named_sites(kind: str, ends: np.ndarray, values: np.ndarray) -> Problem:
    """The sites are the indices that occur."""
    names, positions = np.unique(ends, return_inverse=True)
    in_a_row = len(names) and names[-1] - names[0] == len(names) - 1
    labels = range(names[0], names[-1] + 1) if in_a_row else names.tolist()
    return from_entries(kind, labels, positions.reshape(-1, 2), values)


def read_maxcut(table: Table) -> Problem:
    return from_entries("maxcut", *counted_entries(table, 1, header(table, 0, 2, "N and E"), 1))


def read_biqmac(table: Table, row: int = 0, sign: int = 1, last: bool = True) -> Problem:
    labels, ends, values = counted_entries(
        table, row + 1, header(table, row, 2, "N and E"), 1, last=last
    )
    refuse_repeats(table, row + 1, ends, len(labels))
    return from_entries("qubo", labels, ends, sign * values * (1 + (ends[:, 0] != ends[:, 1])))


def read_qs(table: Table) -> Problem:
    stated = re.search(r"ObjectiveOffset\s+(\S+)", "\n".join(table.preamble))
    return with_offset(read_biqmac(table), float(stated[1]) if stated else 0.0)


def refuse_repeats(table: Table, start: int, ends: np.ndarray, sites: int) -> None:
    repeated = np.ones(len(ends), bool)
    repeated[np.unique(ends.min(1) * sites + ends.max(1), return_index=True)[1]] = False
    table.refuse(repeated, start, "this format gives each entry of a symmetric matrix once")


def read_orlib(table: Table) -> list[Problem]:
    """The file's objective is to be maximised, so it is negated."""
    count, row, problems = int(header(table, 0, 1, "the number of problems")[0]), 1, []
    for number in range(count):
        problems.append(read_biqmac(table, row, sign=-1, last=number == count - 1))
        row += 1 + int(table.row(row)[1])
    return problems


def program_line(table: Table) -> int | None:
    return next((i for i, line in enumerate(table.preamble) if _PROGRAM_LINE.match(line)), None)


def read_qbsolv(table: Table) -> Problem:
    if (line := program_line(table)) is None:
        raise ValueError("it has no line 'p qubo topology maxNodes nNodes nCouplers'")
    counts = re.findall(r"[^\s,;]+", table.preamble[line].partition("#")[0])[3:]
    if len(counts) != 3 or not all(map(str.isdecimal, counts)):
        raise ValueError(f"line {line + 1}: expected 'p qubo topology maxNodes nNodes nCouplers'")
    table.refuse_stray()
    sites, nodes, couplers = map(int, counts)
    labels, ends, values = counted_entries(table, 0, (sites, nodes + couplers), 0)
    if (found := int((ends[:, 0] == ends[:, 1]).sum())) != nodes:
        raise ValueError(f"line {line + 1} promises {nodes} nodes, but the file has {found}")
    return from_entries("qubo", labels, ends, values)


def vartype(table: Table) -> str | None:
    marks = [match[1].lower() for line in table.preamble if (match := _VARTYPE.search(line))]
    return marks[0] if marks else None


def read_coo(table: Table, wanted: str | None = None) -> Problem:
    marked = vartype(table)
    if marked is None and wanted is None:
        raise ValueError("it has no line '# vartype=...'; give the format coo-spin or coo-binary")
    if marked and wanted and marked != wanted:
        raise ValueError(f"its header says vartype={marked.upper()}, not {wanted}")
    table.refuse_stray()
    block = table.block(0, len(table), 3, "two indices and a value")
    ends = _indices(table, 0, block[:, :2], 0, 2**53)
    is_spin = (marked or wanted) == "spin"
    return _named_sites(
        "ising" if is_spin else "qubo", ends, -block[:, 2] if is_spin else block[:, 2]
    )


def read_edges(table: Table, kind: str) -> Problem:
    table.refuse_stray()
    table.refuse_empty_cells()
    width = 2 if len(table) and table.widths[-1] == 2 and kind == "maxcut" else 3
    block = table.block(0, len(table), width, "two indices" + " and a value" * (width == 3))
    if width == 3 and any(map(_WEIGHT_FIRST.match, table.preamble)):
        block = np.roll(block, -1, axis=1)
    if width == 2 and tuple(block[0]) == (block[1:].max(initial=0), len(block) - 1):
        table.refuse(np.ones(1, bool), 0, "an edge list has no header, and this looks like one")
    ends = _indices(table, 0, block[:, :2], 0, 2**53)
    return _named_sites(kind, ends, block[:, 2] if width == 3 else np.ones(len(block)))


def read_chook(table: Table, kind: str) -> Problem:
    table.refuse_stray()
    table.refuse_empty_cells()
    reason = "jaxpt takes terms of one or two variables"
    table.refuse((table.widths < 2) | (table.widths > 3), 0, reason)
    ends = _indices(table, 0, np.stack([table.column(0), table.column(-2)], 1), 0, 2**53)
    table.refuse((table.widths == 3) & (ends[:, 0] == ends[:, 1]), 0, "expected two variables")
    return _named_sites(kind, ends, table.column(-1) * (-1 if kind == "ising" else 1))


def read_chook_json(text: bytes) -> Problem:
    try:
        problem = json.loads(text)["problem"]
        kind = {"ising": "ising", "hobo": "qubo"}[problem["type"]]
        terms = [(list(term["ids"]), term["w"]) for term in problem["terms"]]
    except (KeyError, TypeError) as error:
        raise ValueError(f"it is JSON, but not chook's: {error!r}") from None
    for number, (ids, weight) in enumerate(terms):
        is_index = all(type(i) is int and 0 <= i < 2**53 for i in ids)
        if (
            not is_index
            or not 1 <= len(set(ids)) == len(ids) <= 2
            or type(weight) not in (int, float)
        ):
            raise ValueError(
                f"term {number} must have one or two variables and a number: {ids}, {weight!r}"
            )
    ends = np.array([(ids[0], ids[-1]) for ids, _ in terms], np.int64).reshape(-1, 2)
    values = finite_array("terms", [weight for _, weight in terms])
    return _named_sites(kind, ends, -values if kind == "ising" else values)
