"""A table of text cells. pandas parses it, once its separator and comments are known."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from jaxpt._checks import require_memory
from jaxpt.formats._rows import doubtful_comma, may_be_thousands, mixed_marks
from jaxpt.formats._text import NUMBER, SHEET_ERROR, Text, not_a_number, to_float

BLANKS = " "  # as a separator: any run of spaces and tabs
SAMPLE = 200  # lines from which a table's layout is told
_MAX_COLUMNS, _BYTES_PER_CELL = 1000, 40
_MARKER = rf"(?!{SHEET_ERROR})(?:[#%]++|//)"
_MARKED_LINE = re.compile(rf'\n[ \t]*+(?:{_MARKER}|c\b|"[#%] ).*'.encode())
_EMPTY_ROW = re.compile(rb'\n[ \t\f\v,;|"]++(?=\n)')
# Only after numbers can # not be a part of a label.
_NOTE_AFTER_NUMBERS = re.compile(
    rf'(\n[ \t"]*+[-+.\d][-+.\deEdD \t,;|"]*+)'
    rf"(?:(?<![,;|])(?!{SHEET_ERROR})#|# |(?<=[ \t])%|//).*".encode()
)
_ATTRIBUTES = re.compile(rb"(?m)(?<=[ \t,;])\{(?:'[^\n{]*)?\}[ \t]*$")
# A row, in which a quoted cell may hold line ends.
_RECORD = re.compile(rb'(?:[^"\n]++|(?<![^\s,;|])"(?:[^"]++|"")*+"|")++')
_NUMERIC = re.compile(NUMBER.replace(r"\.", "[.,]"))
# pandas rounds correctly by default from 3.1 on, where the option is deprecated.
_IS_EXACT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_EXACT_FLOATS = {} if _IS_EXACT else {"float_precision": "round_trip"}


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


@dataclasses.dataclass(frozen=True)
class Line:
    number: int
    cells: list[str]

    @functools.cached_property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)

    @functools.cached_property
    def numbers(self) -> int:
        return sum(map(is_numeric, self.cells))

    @property
    def starts_with_numbers(self) -> bool:
        return all(map(is_numeric, self.cells[: min(self.width, 2)]))

    def __str__(self) -> str:
        return repr(" ".join(self.cells[: self.width])[:60])


def has_attributes(text: Text) -> bool:
    """Whether rows end in a dict, as networkx writes them."""
    return bool(_ATTRIBUTES.search(text.head))


class Layout:
    """How a table is laid out, from its first lines: `lines` has those that are no comments."""

    def __init__(self, text: Text) -> None:
        self.text, self._has_attributes = text, has_attributes(text)
        head = self._without_notes(b"\n" + text.head + b"\n")
        sample = [row for _, row in _first_lines(_MARKED_LINE.sub(b"\n", head))]
        marked = [row for _, row in _first_lines(head) if not re.match(r"\W{0,9}[#%/]\s", row)]
        self.separator = _separator(sample or marked)
        self._margin = _margin(sample, self.separator)
        rows = [Line(0, self.split(row.removeprefix(self._margin))) for row in sample or marked]
        rows = list(itertools.dropwhile(lambda row: not row.numbers, rows)) or rows
        widths = collections.Counter(row.width for row in reversed(rows))
        self.width = widths.most_common(1)[0][0] if rows else 0
        self._has_names = not rows or any(
            row.numbers < sum(map(bool, row.cells)) for row in rows[len(rows) // 2 :]
        )
        head = self._without_comments(head, [])
        lines = (Line(number, self.split(row)) for number, row in _first_lines(head))
        self.lines = [line for line in lines if line.width]

    def split(self, row: str) -> list[str]:
        if self.separator == BLANKS:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', row)]
        if '"' not in row:
            return [cell.strip() for cell in row.split(self.separator)]
        try:
            cells = next(csv.reader([row], delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"the row {row[:40]!r} cannot be split into cells: {error}") from None
        return [cell.strip() for cell in cells]

    def comment_above(self, line: Line) -> Line | None:
        """Return the comment just above a line, which may name the columns."""
        above = self.text.head.split(b"\n", line.number - 1)[:-1]
        found = above and re.match(rf"[ \t]*{_MARKER} ?(.*)", above[-1].decode())
        return Line(line.number - 1, self.split(found[1])) if found else None

    def body(self, first_line: int) -> Iterator[bytes]:
        """Yield the text from a line on, with comments and empty rows made blank."""
        doubts: list[str] = []
        for _, slab in self.text.slabs(first_line):
            yield self._without_comments(self._without_notes(b"\n" + slab), doubts)[1:]
        self.text.doubts += doubts

    def _without_notes(self, slab: bytes) -> bytes:
        if any(mark in slab for mark in (b"#", b"%", b"//")):
            slab = _NOTE_AFTER_NUMBERS.sub(rb"\1", slab)
        if self._has_attributes:
            slab = _ATTRIBUTES.sub(_weight_attribute, slab)
        return _EMPTY_ROW.sub(b"\n", slab)

    def _without_comments(self, slab: bytes, doubts: list[str]) -> bytes:
        if self.separator != "\t":
            slab = slab.replace(b"\t", b" ")
        if self._margin:
            slab = slab.replace(b"\n" + self._margin.encode(), b"\n")
        if self.separator == BLANKS and b"# " in slab:
            slab = re.sub(rb'(?m)(?<=\S) ++# [^"\n]*+$', b"", slab)
        return _MARKED_LINE.sub(
            lambda row: row[0] if self._is_data(row[0].decode().strip(), doubts) else b"\n", slab
        )

    def _is_data(self, row: str, doubts: list[str]) -> bool:
        """Tell a row whose first label starts like a comment from a comment."""
        if re.match(rf'"?{_MARKER}(?: |$)', row):
            return False
        line = Line(0, self.split(row))
        is_spaced = self.separator == BLANKS
        fits = line.width == self.width if is_spaced else len(line.cells) >= self.width
        fits = fits and line.width > 1
        if row.startswith("c"):
            is_label = line.cells[0] == "c" and line.width > 1 and not is_spaced
            return is_label or (self._has_names and line.width > 1) or (fits and line.numbers > 0)
        bare = re.sub(_MARKER, "", line.cells[0], count=1)
        if not fits or not (self._has_names or line.numbers) or not bare:
            return False
        is_data = not (is_numeric(bare) and is_numeric(line.cells[1]))
        if (is_data or self._has_names) and not doubts and not re.match(_MARKER, line.cells[1]):
            doubts.append(
                f"the line {row[:60]!r} is read as {'data' if is_data else 'a comment'}; put a "
                "space after the mark of a comment, and quotes around such a label"
            )
        return is_data


def _weight_attribute(attributes: re.Match[bytes]) -> bytes:
    found = re.search(rb"'weight': (?:np\.\w+\()?([^,})]+)", attributes[0])
    return found[1] if found else b"1"


def _first_lines(slab: bytes) -> list[tuple[int, str]]:
    """Number the first lines with content, of a slab that starts with a line end."""
    lines, number, position = [], 0, 0
    for row in itertools.islice(_RECORD.finditer(slab), SAMPLE):
        number, position = number + slab.count(b"\n", position, row.start()), row.start()
        lines.append((number, row[0].decode()))
    return lines


def _separator(rows: list[str]) -> str:
    rows = [re.sub(r'"[^"]*"', "0", row).strip() for row in rows]
    best = max(";|\t,", key=lambda mark: sum(mark in row for row in rows))
    # Titles may well lack the separator, and they come first.
    rows = rows[len(rows) // 2 :]
    if 2 * sum(best in row for row in rows) <= len(rows) - (best != "\t"):
        return BLANKS
    # Numbers with spaces between them make a comma a decimal one, and a tab just a blank.
    is_spaced = (
        re.fullmatch(r"[-+.,\deEdD \t]*", row) and re.search(r"\d[ \t]* [ \t]*[-+.\d]", row[:1000])
        for row in rows
    )
    return BLANKS if best in ",\t" and any(is_spaced) else best


def _margin(rows: list[str], separator: str) -> str:
    """Return the empty columns to the left of a table that starts further right in its sheet."""
    rows = [row for row in rows if separator in row]
    if separator == BLANKS or len(rows) < 1 + (separator != "\t"):
        return ""
    return separator * min(len(row) - len(row.lstrip(separator)) for row in rows)


class Cells:
    """The rows of a table from one line on."""

    def __init__(self, layout: Layout, first_line: int, body: bytes) -> None:
        self._layout, self._first_line, self._body = layout, first_line, body
        self._width = max(len(line.cells) for line in layout.lines if line.number >= first_line)
        lines = self._body.count(b"\n")
        # pandas is slow by the column, and only a matrix has a use for many.
        if self._width > lines + _MAX_COLUMNS:
            raise ValueError(
                f"its rows from line {first_line} on have up to {self._width:,} cells, and the "
                f"limit is {_MAX_COLUMNS:,} more than it has lines"
            )
        cells = self._width * lines
        require_memory(_BYTES_PER_CELL * cells, f"its table of {cells:,} cells")
        self._typed = self._read(None)
        self._doubt_open_quotes()

    def __len__(self) -> int:
        return len(self._typed)

    @functools.cached_property
    def width(self) -> int:
        """The number of columns, without the empty ones at the end."""
        return next((i + 1 for i in reversed(range(self._width)) if self.is_filled(i).any()), 0)

    def is_filled(self, column: int) -> np.ndarray:
        if column < self._width and self._typed[column].dtype.kind in "iufb":
            return np.ones(len(self), bool)
        codes, words = self.words([column])
        return np.array([bool(word) for word in words])[codes[:, 0]]

    def line(self, row: int) -> int:
        record = next(itertools.islice(_RECORD.finditer(self._body), row, None), None)
        return self._first_line + self._body.count(b"\n", 0, record.start() if record else None)

    def refuse_wider(self, width: int, expected: str) -> None:
        if self.width > width:
            filled = np.any([self.is_filled(i) for i in range(width, self.width)], axis=0)
            line = self.line(int(filled.argmax()))
            raise ValueError(f"line {line}: expected {expected}, but it has more cells")

    def refuse_empty(self, row: int, expected: str) -> NoReturn:
        if self._layout.separator == BLANKS:
            raise ValueError(f"line {self.line(row)}: expected {expected}, but it has fewer cells")
        raise ValueError(f"line {self.line(row)} has an empty cell; expected {expected}")

    def words(self, columns: Sequence[int]) -> tuple[np.ndarray, list[str]]:
        """Return codes (row, column), and the distinct cells in the order of their first use."""
        present = [column for column in columns if column < self._width]
        is_text = all(pd.api.types.is_string_dtype(self._typed[column]) for column in present)
        table = self._typed if is_text else self._untyped
        cells = np.full((len(self), len(columns)), "", object)
        for position, column in enumerate(columns):
            if column < self._width:
                cells[:, position] = table[column].to_numpy(object)
        codes, words = pd.factorize(cells.ravel())
        return codes.reshape(len(self), -1), [word.strip() for word in words]

    def typed(self, columns: Sequence[int]) -> np.ndarray | None:
        """Return the columns if pandas found only finite numbers in them."""
        if max(columns) >= self._width:
            return None
        table = self._typed[list(columns)]
        if any(dtype.kind not in "if" for dtype in table.dtypes):
            return None
        return values if np.isfinite(values := table.to_numpy()).all() else None

    def numbers(self, columns: Sequence[int], expected: str) -> np.ndarray:
        if (typed := self.typed(columns)) is not None:
            return typed.astype(float)
        codes, words = self.words(columns)
        commas = [word for word in words if "," in word]
        values = np.array([to_float(word.replace(",", ".")) for word in words])
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            row, word = first_row(codes, index), words[index]
            if not word:
                self.refuse_empty(row, expected)
            if re.fullmatch(r"[-+]?\d+(?:[.,]\d+){2,}", word):
                raise mixed_marks(self.line(row))
            raise not_a_number(self.line(row), word)
        if commas:
            line = self.line(first_row(codes, words.index(commas[0])))
            if any("." in word for word in words):
                raise mixed_marks(line)
            if self._layout.separator != ";" and all(map(may_be_thousands, commas)):
                raise doubtful_comma(line, commas[0])
        return values[codes]

    @functools.cached_property
    def _untyped(self) -> pd.DataFrame:
        return self._read(object)

    def _read(self, dtype: type | None) -> pd.DataFrame:
        separator = self._layout.separator
        try:
            return pd.read_csv(
                io.BytesIO(self._body),
                sep=r"\s+" if separator == BLANKS else separator,
                header=None,
                names=range(self._width),
                dtype=dtype,
                na_filter=False,
                skipinitialspace=True,
                # In pieces, a column could be numbers in one and text in the next.
                low_memory=False,
                **_EXACT_FLOATS,
            )
        except OverflowError:
            return self._read(object)
        except pd.errors.ParserError as error:
            raise ValueError(self._explained(str(error))) from None

    def _explained(self, message: str) -> str:
        if found := re.search(r"Expected \d+ fields in line (\d+)", message):
            return f"line {self._first_line + int(found[1]) - 1} has more cells than the rows above"
        if found := re.search(r"EOF inside string starting at row (\d+)", message):
            return f"line {self._first_line + int(found[1])}: a quote is never closed"
        return f"it is not a table: {message.strip()}"

    def _doubt_open_quotes(self) -> None:
        """Two stray quotes make one cell of all the rows between them."""
        if b'"' not in self._body or len(self) == count_rows(self._body):
            return
        texts = self._typed.select_dtypes(exclude=["number", "bool"]).to_numpy(object)
        for (row, _), cell in np.ndenumerate(texts):
            inner = [Line(0, self._layout.split(part)) for part in str(cell).split("\n")[1:]]
            if any(line.width >= self._layout.width - 1 > 0 and line.numbers for line in inner):
                raise ValueError(
                    f"line {self.line(row)}: a quote opens a cell that takes in the rows below it"
                )


def count_rows(body: bytes) -> int:
    return int(np.sum(np.diff(np.flatnonzero(np.frombuffer(b"\n" + body, np.uint8) == 10)) > 1))


def first_row(codes: np.ndarray, code: Hashable) -> int:
    return int((codes == code).any(1).argmax())
