"""Telling text formats apart, from a file's first MiB."""

import re

from jaxpt.formats import _comments
from jaxpt.formats._cells import SAMPLE, Layout, has_attributes
from jaxpt.formats._columns import named_header
from jaxpt.formats._lists import DIMACS_LINE, QBSOLV_LINE
from jaxpt.formats._lp import LP_START
from jaxpt.formats._mps import MPS_ROWS
from jaxpt.formats._qplib import QPLIB_START
from jaxpt.formats._text import Text, is_number, words_of

KINDS = ("maxcut", "ising", "qubo")
EDGES, MATRICES = ([f"{layout}-{kind}" for kind in KINDS] for layout in ("edges", "matrix"))
WITH_DIAGONAL = ["maxcut", "biqmac", "mqlib", "qubist"]
_STARTS = {
    "json": r"\s*+(?:\{|\[\s*+[\[{])",
    "graphml": r"(?s)\s*+(?=<).{0,9999}?<graphml\b",
    "gml": r"(?:\s++|(?:#|Creator|Version).*+)*+graph\s*+\[",
    "qplib": QPLIB_START,
}
_SUFFIXES = {".qubo": "qbsolv", ".sparse": "biqmac", ".qs": "qs", ".qh": "qubist"}


def evident_format(text: Text) -> str | None:
    """Return the format of a file whose syntax allows no other."""
    head = text.head.decode()
    for format, start in _STARTS.items():
        if re.match(start, head):
            return format
    # "Max cut" is a likely title, so it takes more to make an LP file.
    sections = r"(?im)^[ \t]*+(?:subject to|such that|s\.?t\.?|bounds?|bin(?:ary|aries)?|end)\s*?$"
    if re.match(LP_START, head) and (text.suffix == ".lp" or re.search(sections, head)):
        return "lp"
    if re.match(LP_START + r"\s*+\w++:", head) and not text.first_rows(1):
        return "lp"
    if re.search(MPS_ROWS, head):
        return "mps"
    if text.suffix in (".lp", ".mps") and not text.first_rows(1):
        return text.suffix[1:]
    if text.suffix == ".json" and "{" in head and not text.first_rows(1):
        return "json"
    return "dimacs" if text.find(DIMACS_LINE) else None


def candidates(text: Text) -> list[str]:
    if marked := _comments.marked_format(text):
        return [marked]
    if _comments.market_banner(text):
        return MATRICES
    if text.find(QBSOLV_LINE):
        return ["qbsolv"]
    if _comments.vartype(text):
        return ["coo"]
    if text.find(_comments.QS_OFFSET):
        return ["qs"]
    if has_attributes(text):
        return ["edges-maxcut"]
    rows = text.first_rows(3)
    if rows and text.suffix in _SUFFIXES:
        return [_SUFFIXES[text.suffix]]
    widths = [_width(row, is_first=not i) for i, row in enumerate(rows)]
    if widths[:2] == [1, 2] and widths[2:] != [2]:
        return ["orlib"]
    # An empty first cell is the corner of a table.
    if widths[:1] == [2] and set(widths[1:]) != {2} and not re.match(rb' *(?:"")?[,;]', rows[0]):
        # Under column names, two numbers and a word are an edge with a remark.
        is_edge = len(words_of(rows[0])) > 2 and named_header(Layout(text))
        if not is_edge and (len(rows) > 1 or not named_header(Layout(text))):
            return WITH_DIAGONAL if text.suffix == ".bq" else ["maxcut"]
    return _table_candidates(text)


def _width(row: bytes, is_first: bool) -> int:
    """Count the numbers in a row, of which one may have a decimal comma."""
    if re.search(rb'[;|"]|\d[ \t]++[-+\d]', row):
        row = re.sub(rb"(?<=\d),(?=\d+\"|\d+[^,]*$)", b".", row[:200], count=1)
    words = words_of(row)
    has_remark = is_first and len(words) > 2 and not any(map(is_number, words[2:]))
    return 2 if has_remark else len(words)


def _table_candidates(text: Text) -> list[str]:
    layout = Layout(text)
    width, rows = layout.width, [line for line in layout.lines if line.numbers]
    weighted = [*EDGES, "coo-spin", "coo-binary"]
    if named_header(layout):
        return ["edges-maxcut"] if width == 2 else weighted
    if not rows:
        limit = "" if text.is_short else " within the limit of its first MiB"
        raise ValueError(f"it has no line of numbers{limit}")
    is_all = text.is_short and len(layout.lines) < SAMPLE
    is_square = abs(len(rows) - width) <= 1 if is_all else width > 4
    lists = {2: ["edges-maxcut"], 3: weighted}.get(width, [])
    if width == 4 and layout.lines[0].numbers < 4:
        lists = weighted
    if lists and all(line.numbers == line.width for line in rows):
        lists = [*lists, "chook", "chook-hobo"]
    if not lists and not is_square:
        raise ValueError(
            f"line {rows[0].number}: rows of {width} cells are neither a square matrix nor a list "
            "of edges with the column names source and target"
        )
    return lists + MATRICES * is_square
