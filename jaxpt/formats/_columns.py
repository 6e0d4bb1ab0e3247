"""Which columns of an edge table hold the two ends and the weight."""

import re
from typing import NamedTuple

from jaxpt.formats._cells import BLANKS, Layout, Line, is_numeric
from jaxpt.formats._site_names import whole

_NODE = "(?:node|vertex|site|spin|qubit|var|variable|id|index|name|label)"
_END_NAMES = [
    (f"{_NODE}?(?:{first}){_NODE}*", f"{_NODE}?(?:{second}){_NODE}*")
    for first, second in [
        ("source|src|from|origin", "target|tgt|dst|dest|destination|to"),
        ("row", "col|column"),
        ("tail", "head"),
        ("start", "end"),
        ("u", "v"),
        ("i", "j"),
        (f"{_NODE}1|v1", f"{_NODE}2|v2"),
        (f"{_NODE}a", f"{_NODE}b"),
    ]
]
WEIGHT_NAMES = ["(?:edge)?weights?", "w|wij|val|value|bias|coupling|coeff?|coefficient|jij|qij|j|q"]
_INDEX_NAMES = r"|unnamed\d+|index|idx|id|edge|edgeid|no|key"


class Columns(NamedTuple):
    """`header` is None where the columns go by position, and `weight` where edges weigh 1."""

    first_line: int
    ends: list[int]
    weight: int | None
    width: int
    header: Line | None = None
    titles: tuple[Line, ...] = ()
    size: int | None = None


def plain_name(cell: str) -> str:
    """Drop case, punctuation, and a unit in brackets."""
    return re.sub(r"[(\[].*|[\W_]", "", cell[:100].lower())


def _matching(names: list[str], pattern: str) -> list[int]:
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]


def _named_ends(line: Line) -> list[int] | None:
    names = [plain_name(cell) for cell in line.cells[:100]]
    if line.numbers and line.width <= 3:
        return None
    for first, second in _END_NAMES:
        sources, targets = _matching(names, first), _matching(names, second)
        if sources and targets:
            if names.count("j") == 2:  # i, j, J
                targets = [i for i in targets if line.cells[i] != "J"] or targets
            # "source" is the end, where "source_name" only describes it.
            return [min(found, key=lambda i: len(names[i])) for found in (sources, targets)]
    return None


def _is_row(line: Line, width: int) -> bool:
    """Whether a line is an edge, perhaps a faulty one, rather than a title."""
    is_full = line.width == width and (is_numeric(line.cells[width - 1]) or line.numbers > 1)
    return is_full or line.starts_with_numbers or 2 * line.numbers > line.width


def named_header(layout: Layout) -> Line | None:
    """Return the line that names both ends, if there is one above the rows."""
    for position, line in enumerate(layout.lines[:50]):
        if ends := _named_ends(line):
            names = {line.cells[i] for i in ends}
            others = layout.lines[:position] + layout.lines[position + 1 :]
            # Nodes may be called u and v, too.
            is_edge = max(map(len, names)) <= 2 and any(
                other.width == line.width == 2 and not other.numbers for other in others
            )
            return None if is_edge else line
        if _is_row(line, layout.width) and line.width > 2:
            break
    comment = layout.comment_above(layout.lines[0]) if layout.lines else None
    return comment if comment and comment.width == layout.width and _named_ends(comment) else None


def find_columns(layout: Layout) -> Columns:
    header = named_header(layout)
    lines = [line for line in layout.lines if header is None or line.number > header.number]
    size = None
    if header is None:
        start = next((i for i, line in enumerate(lines) if _starts_rows(line, layout.width)), 0)
        titles, lines = lines[:start], lines[start:]
        if lines and _is_numbered_header(lines[0]):
            titles, lines = [*titles, lines[0]], lines[1:]
    else:
        titles = [line for line in layout.lines if line.number < header.number]
        for title in titles:
            if title.width > 1 and title.numbers == title.width:
                raise ValueError(f"line {title.number}: {title} stands above the column names")
    if len(lines) > 1 and lines[0].width == 1 and (size := whole(lines[0].cells[0])) is not None:
        lines = lines[1:]
    if not lines:
        raise ValueError("it has no rows of edges" if layout.lines else "it has no line of numbers")
    if header is not None:
        return _by_names(layout, header, _named_ends(header), lines)._replace(size=size)
    if titles and titles[-1].width == layout.width > 1 and _has_known_names(titles[-1]):
        return _by_names(layout, titles[-1], None, lines)._replace(size=size)
    width = 2 if layout.width == len(lines[-1].cells) == 2 else 3
    return Columns(
        lines[0].number, [0, 1], 2 if width == 3 else None, width, None, (*titles,), size
    )


def _starts_rows(line: Line, width: int) -> bool:
    return _is_row(line, width) and (line.width > 1 or is_numeric(line.cells[0]))


def _is_numbered_header(line: Line) -> bool:
    return line.width > 2 and line.cells[: line.width] == ["", *map(str, range(line.width - 1))]


def _has_known_names(line: Line) -> bool:
    names = [plain_name(cell) for cell in line.cells[: line.width]]
    return bool(_matching(names, "|".join(WEIGHT_NAMES)) or _matching(names[:1], _INDEX_NAMES))


def _is_index(rows: list[Line], column: int) -> bool:
    numbers = [whole(row.cells[column]) for row in rows]
    return numbers in (list(range(len(rows))), list(range(1, len(rows) + 1)))


def _by_names(layout: Layout, header: Line, ends: list[int] | None, rows: list[Line]) -> Columns:
    cells = header.cells[: header.width]
    if all(row.width == len(cells) + 1 for row in rows):
        # One column has no name.
        if len(header.cells) > len(cells) and _is_index(rows, len(cells)):
            cells = [*cells, ""]
        elif _is_index(rows, 0) and len(cells) > 2 and layout.separator == BLANKS:
            cells, ends = ["", *cells], ends and [end + 1 for end in ends]
        elif not _is_index(rows, 0) and len(cells) == 2:
            cells = [*cells, f"number {len(cells) + 1}"]
    names = [plain_name(cell) for cell in cells]
    others = [i for i in range(len(names)) if i not in (ends or [])]
    weight = _named_weight(header, names, others)
    others = [i for i in others if i != weight and not re.fullmatch(_INDEX_NAMES, names[i])]
    if ends is None:
        if len(others) not in ((2, 3) if weight is None else (2,)):
            raise ValueError(
                f"line {header.number}: {header} does not say which columns hold the two ends; "
                "it needs two columns, named source and target"
            )
        ends, others = others[:2], others[2:]
    elif any(names.count(names[end]) > 1 + (names[end] == "j") for end in ends):
        raise ValueError(f"line {header.number}: {header} names a column twice")
    if weight is None:
        weight = _only_numeric(layout, header, cells, others, rows)
    return Columns(rows[0].number, ends, weight, len(cells), header)


def _named_weight(header: Line, names: list[str], others: list[int]) -> int | None:
    for pattern in WEIGHT_NAMES:
        found = [i for i in _matching(names, pattern) if i in others]
        if len(found) > 1:
            raise ValueError(
                f"line {header.number}: {header} has several columns that could be the weight; "
                "name just one of them weight"
            )
        if found:
            return found[0]
    return None


def _only_numeric(
    layout: Layout, header: Line, cells: list[str], others: list[int], rows: list[Line]
) -> int | None:
    samples = {i: [row.cells[i] for row in rows if i < row.width] for i in others}
    numeric = [i for i in others if any(map(is_numeric, samples[i]))]
    if len(numeric) > 1:
        raise ValueError(
            f"line {header.number}: the weight could be any of "
            f"{', '.join(repr(cells[i]) for i in numeric[:9])}; name one column weight"
        )
    if numeric and not _is_numbered_header(header):
        layout.text.doubts.append(
            f"line {header.number}: the column {cells[numeric[0]]!r} is taken for the weights; "
            "name it weight, or remove it"
        )
    if not numeric and (near := [i for i in others if re.search(r"\d", "".join(samples[i]))]):
        layout.text.doubts.append(
            f"line {header.number}: every edge weighs 1, as the column {cells[near[0]]!r} does "
            "not hold plain numbers"
        )
    return numeric[0] if numeric else None
