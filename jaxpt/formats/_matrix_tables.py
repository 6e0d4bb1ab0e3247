"""Matrices as text: a table with or without labels, or Matrix Market."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse

from jaxpt._checks import require_memory
from jaxpt.formats._cells import BLANKS, SAMPLE, Cells, Layout, Line, count_rows, is_numeric
from jaxpt.formats._comments import marked_format, market_banner
from jaxpt.formats._lists import counted_entries, header, refuse_repeats
from jaxpt.formats._rows import Rows
from jaxpt.formats._site_names import to_labels, whole
from jaxpt.formats._text import Text

Matrix: TypeAlias = np.ndarray | pd.DataFrame | scipy.sparse.sparray


def text_matrix(text: Text) -> Matrix:
    if banner := market_banner(text):
        if spoilt := text.find(r"[^%#\s].*?\d.*"):
            raise ValueError(f"line {spoilt[0]}: expected a comment or the size of the matrix")
        return _market_matrix(Rows(text), banner)
    layout = Layout(text)
    if not layout.lines and text.is_short and marked_format(text):
        return np.zeros((0, 0))
    start = next((i for i, line in enumerate(layout.lines) if _is_row(line, layout.width)), None)
    if start is None:
        raise ValueError("it has no line of numbers")
    lines = layout.lines[start:]
    body, size = _body(layout, lines)
    names = _names_above(layout, start)
    # Biq Mac's dense files give the size first.
    has_size = lines[0].width == 1 and whole(lines[0].cells[0]) == size - 1
    if len(lines) > 1 and (has_size or _is_header(lines, size)):
        names = None if has_size else lines[0]
        body = body.split(b"\n", lines[1].number - lines[0].number)[-1]
        lines = lines[1:]
    elif size > 2 and _counts(lines[0].cells[: lines[0].width]) == 0:
        _doubt_counting_row(text, lines)
    return _labelled(layout, Cells(layout, lines[0].number, body), names)


def _body(layout: Layout, lines: list[Line]) -> tuple[bytes, int]:
    """Return the text of the rows and their number, which their width bounds."""
    slabs, rows, width = [], 0, max(line.width for line in lines)
    for slab in layout.body(lines[0].number):
        if rows > width + SAMPLE:
            raise ValueError(f"it has {rows:,} rows or more, of {width} cells, so it is not square")
        slabs.append(slab)
        rows += count_rows(slab)
    return b"".join(slabs), rows


def _is_row(line: Line, width: int) -> bool:
    is_mostly_numbers = 2 * line.numbers > line.width or (line.numbers, line.width) == (1, 2)
    return line.starts_with_numbers or (line.width >= width and is_mostly_numbers)


def _counts(cells: list[str]) -> int | None:
    """Return 0 or 1 if the cells count up from there. A short run from 1 could be chance."""
    numbers = [whole(cell) for cell in cells]
    bases = (0, 1) if len(cells) > 2 else (0,)
    return next((b for b in bases if numbers == list(range(b, b + len(cells)))), None)


def _names_above(layout: Layout, start: int) -> Line | None:
    above = layout.lines[start - 1] if start else None
    return above if above and layout.width - above.width in (0, 1) else None


def _is_header(lines: list[Line], rows: int) -> bool:
    """Whether a first row with numbers in it holds the labels of the columns."""
    top, below = lines[0], lines[1:]
    cells = top.cells[: top.width]
    if rows == top.width + 1 == below[0].width + 1 and _counts(cells) is not None:
        return True
    if not cells[0] and len(cells) > 2 and _counts(cells[1:]) == 0:
        return True
    if top.width == below[0].width and not is_numeric(cells[0]):
        cells = cells[1:]
    elif top.width != below[0].width - 1:
        return False
    labels = to_labels([*cells, *(line.cells[0] for line in below)])
    columns, index = set(labels[: len(cells)]), set(labels[len(cells) :])
    return len(columns) == len(cells) and len(index) == len(below) and index <= columns


def _doubt_counting_row(text: Text, lines: list[Line]) -> None:
    if _counts([line.cells[0] for line in lines]) != 0:
        text.doubts.append(
            f"line {lines[0].number} counts up like column labels, but is read as the first row, "
            "since the matrix is square with it; check that no row is missing"
        )


def _labelled(layout: Layout, cells: Cells, names: Line | None) -> Matrix:
    size, columns = len(cells), names.cells[: names.width] if names else []
    index: list[Hashable] | None = None
    is_wider = cells.width == size + 1
    has_corner = bool(columns) and not columns[0] and len(columns) == cells.width
    if is_wider or has_corner:
        codes, words = cells.words([0])
        firsts = [words[code] for code in codes[:, 0]]
        is_named = all(word and not is_numeric(word) for word in firsts)
        is_listed = set(to_labels(firsts)) <= set(to_labels([c for c in columns if c]))
        if has_corner or is_named or is_listed or (size > 1 and _counts(firsts) is not None):
            index = to_labels(firsts)
    skipped = int(index is not None)
    expected = f"{size} numbers, as the matrix has {size} rows"
    shape = f"{expected} (any labels go in the first row and column, and must match)"
    cells.refuse_wider(skipped + size, shape)
    if cells.width < skipped + size:
        raise ValueError(
            f"line {cells.line(0)}: expected {shape}, but it has {cells.width - skipped}"
        )
    values = cells.numbers(range(skipped, skipped + size), expected)
    columns = columns[1:] if len(columns) == size + skipped and skipped else columns
    # Between blanks, words above a bare matrix are as likely a title.
    has_labels = len(set(columns)) == len(columns) == size and all(columns)
    if index is None and (not has_labels or layout.separator == BLANKS or size == 1):
        return values
    if names and not has_labels and layout.separator != BLANKS:
        raise ValueError(f"line {names.number}: expected {size} different labels, not {names}")
    labels = pd.Index(to_labels(columns) if has_labels else index, dtype=object)
    return pd.DataFrame(values, labels if index is None else pd.Index(index, dtype=object), labels)


def _market_matrix(rows: Rows, banner: list[str]) -> Matrix:
    _, _, layout, field, symmetry = (banner + [""] * 4)[:5]
    if (
        layout not in ("coordinate", "array")
        or field not in ("real", "double", "integer", "unsigned-integer", "pattern")
        or symmetry not in ("general", "symmetric")
    ):
        raise ValueError(
            f"expected a real matrix, general or symmetric, not '{' '.join(banner[1:])[:80]}'"
        )
    sizes = header(rows, 0, 3 if layout == "coordinate" else 2, "the size of the matrix")
    sites = sizes[0]
    rows.refuse(np.array([sites != sizes[1]]), 0, "the matrix must be square")
    if layout == "coordinate":
        _, ends, values = counted_entries(rows, 1, sizes[1:], 1, width=3 - (field == "pattern"))
        if symmetry == "symmetric":
            refuse_repeats(rows, 1, ends, sites)
        i, j = ends.T
    else:
        require_memory(48 * min(sites, 2**400) ** 2, f"the {sites:,} sites in its header")
        count = sites**2 if symmetry == "general" else sites * (sites + 1) // 2
        rows.reach(count + 2)
        values = rows.block(1, len(rows), 1, "one number").ravel()
        if len(values) != count:
            more = " or more" * (len(values) > count)
            raise ValueError(f"its header promises {count} entries, but it has {len(values)}{more}")
        j, i = np.triu_indices(sites, -sites if symmetry == "general" else 0)
    matrix = scipy.sparse.coo_array((values, (i, j)), shape=(sites, sites))
    if symmetry == "general":
        return matrix
    return matrix + (scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)).T
