"""Tables with one edge to a row, and any labels."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from jaxpt.formats._cells import BLANKS, Cells, Layout, first_row, is_numeric
from jaxpt.formats._columns import Columns, find_columns
from jaxpt.formats._comments import marked_format, vartype
from jaxpt.formats._entries import Entries, numbered_sites
from jaxpt.formats._lists import MAX_INDEX, check_size
from jaxpt.formats._site_names import to_labels
from jaxpt.formats._text import SHEET_ERROR, Text
from jaxpt.problems._constructors import sorted_labels

_MISSING = re.compile(r"(?i)n/?a|null|none|[-+]?inf(?:inity)?|[-?.]+")
_NAME_THEM = "start the table with the column names source, target and weight"


def read_coo(text: Text, wanted: str | None = None) -> Entries:
    marked = vartype(text)
    if marked is None and wanted is None:
        raise ValueError("it has no line '# vartype=...'; give the format coo-spin or coo-binary")
    if marked and wanted and marked != wanted:
        raise ValueError(f"its header says vartype={marked.upper()}, not {wanted}")
    if (marked or wanted) == "spin":
        return read_edges(text, "ising").scaled(-1)
    return read_edges(text, "qubo")


def read_edges(text: Text, kind: str) -> Entries:
    layout = Layout(text)
    if not layout.lines and text.is_short and (vartype(text) or marked_format(text)):
        return Entries(kind, [], np.zeros((0, 2), np.int64), np.zeros(0))
    columns = find_columns(layout)
    if columns.weight is None and kind != "maxcut":
        raise ValueError(
            f"line {columns.first_line}: expected two indices and a value, but the table has no "
            "column of weights"
        )
    expected = "two indices" + " and a value" * (columns.weight is not None)
    if columns.header is not None:
        expected = f"the columns of line {columns.header.number}"
    cells = Cells(layout, columns.first_line, b"".join(layout.body(columns.first_line)))
    labels, ends = _sites(cells, columns, expected)
    if columns.header is None:
        _check_unnamed(layout, cells, columns, labels, ends)
    else:
        _check_lone_names(layout, cells, labels, ends)
    values = np.ones(len(cells))
    if columns.weight is not None:
        values = cells.numbers([columns.weight], expected)[:, 0]
    cells.refuse_wider(columns.width, expected + f" (or {_NAME_THEM})" * (not columns.header))
    if columns.size is not None:
        labels, ends = _with_lone_sites(columns.size, labels, ends)
    return Entries(kind, labels, ends, values)


def _sites(cells: Cells, columns: Columns, expected: str) -> tuple[Sequence[Hashable], np.ndarray]:
    typed = cells.typed(columns.ends)
    if typed is not None and (
        typed.dtype.kind == "i" or ((typed == np.rint(typed)) & (abs(typed) <= MAX_INDEX)).all()
    ):
        return numbered_sites(typed.astype(np.int64))
    codes, words = cells.words(columns.ends)
    header = [columns.header.cells[i] for i in columns.ends[:1] if columns.header]
    is_faulty = re.compile(rf"{SHEET_ERROR}|(?s:.*\n.*)|nan|NaN|<NA>").fullmatch
    for code, word in enumerate(words):
        if not word:
            cells.refuse_empty(first_row(codes, code), expected)
        if is_faulty(word):
            line = cells.line(first_row(codes, code))
            raise ValueError(f"line {line}: {word[:40]!r} is not a label")
    if columns.weight is None and columns.header and header[0] in words:
        again = [[words.index(c) if c in words else -1 for c in columns.header.cells]]
        if (repeated := (codes == np.array(again)[:, columns.ends]).all(1)).any():
            raise ValueError(f"line {cells.line(int(repeated.argmax()))} repeats the column names")
    names = to_labels(words)
    labels = sorted_labels(names)
    position = {label: i for i, label in enumerate(labels)}
    return labels, np.array([position[name] for name in names], np.int64)[codes]


def _count_numbers(labels: Sequence[Hashable]) -> int:
    """Labels are sorted, so these come before the names."""
    return len(labels) if isinstance(labels, range) else sum(type(x) is int for x in labels)


def _check_lone_names(
    layout: Layout, cells: Cells, labels: Sequence[Hashable], ends: np.ndarray
) -> None:
    """Where all other labels are numbers, a word is likely a missing value or a slip."""
    count = _count_numbers(labels)
    if count in (0, len(labels)):
        return
    if all(_MISSING.fullmatch(str(label)) for label in labels[count:]):
        line = cells.line(first_row(ends, count))
        raise ValueError(f"line {line}: {labels[count]!r} is a missing value, not a label")
    if (ends >= count).sum() == 1:
        layout.text.doubts.append(
            f"line {cells.line(first_row(ends, count))}: {labels[count]!r} is read as a label, "
            "though all the others are numbers"
        )


def _check_unnamed(
    layout: Layout, cells: Cells, columns: Columns, labels: Sequence[Hashable], ends: np.ndarray
) -> None:
    """Without column names, a slip or a title must not pass for an edge, nor an edge for one."""

    def refuse(site: int, reason: str) -> ValueError:
        return ValueError(f"line {cells.line(first_row(ends, site))}: {labels[site]!r} {reason}")

    count = _count_numbers(labels)
    odd = [i for i in range(count, len(labels)) if is_numeric(str(labels[i]))]
    if count and labels[0] < 0:  # type: ignore[operator]
        odd = [0]
    if odd:
        raise refuse(odd[0], f"is not an index; if it is a label or a weight, {_NAME_THEM}")
    has_name = (ends >= count).any(1)
    if has_name.any() and not has_name.all():
        named = ends[has_name]
        is_comment = all(labels[i] == "c" for i in np.unique(named[:, 0]))
        is_title = len(named) == 1 and (layout.separator == BLANKS or named.min() < count)
        if is_title or (is_comment and layout.separator == BLANKS):
            raise refuse(
                int(named[0][named[0] >= count][0]),
                f"stands among numbers; if it is a label, {_NAME_THEM}, and if the line is a "
                "title, start it with '# '",
            )
    titles = [title for title in columns.titles if title.width > 1]
    if titles and has_name.any():
        raise ValueError(
            f"line {titles[0].number}: {titles[0]} is neither an edge nor column names that jaxpt "
            f"knows; {_NAME_THEM}, and a title with '# '"
        )
    if columns.weight is None:
        _check_unweighted(layout, columns, labels, ends, bool(has_name.any()))


def _check_unweighted(
    layout: Layout, columns: Columns, labels: Sequence[Hashable], ends: np.ndarray, has_names: bool
) -> None:
    first, line = [labels[i] for i in ends[0]], columns.first_line
    if has_names and len(ends) > 1 and not np.isin(ends[0], ends[1:]).any():
        raise ValueError(
            f"line {line}: {first} could be an edge or the column names; start the table with "
            "the column names source and target"
        )
    if not has_names and len(ends) > 1 and first == [labels[ends[1:].max()], len(ends) - 1]:
        raise ValueError(f"line {line}: an edge list has no header, and this looks like one")
    if columns.titles and (title := columns.titles[-1]).width == 2:
        layout.text.doubts.append(
            f"line {title.number}: {title} is taken for column names, not for an edge; name the "
            "columns source and target"
        )


def _with_lone_sites(
    size: int, labels: Sequence[Hashable], ends: np.ndarray
) -> tuple[Sequence[Hashable], np.ndarray]:
    """A line with one number counts the sites, or else the rows."""
    if size in (len(labels), len(ends)):
        return labels, ends
    base = int(labels[0] != 0)
    if not all(type(label) is int and base <= label < base + size for label in labels):
        raise ValueError(
            f"it starts with the size {size}, but has {len(ends):,} rows on the sites "
            f"{labels[0]!r} to {labels[-1]!r}"
        )
    check_size(size, len(ends))
    return range(base, base + size), np.array(labels)[ends] - base
