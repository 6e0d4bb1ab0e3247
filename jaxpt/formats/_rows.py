"""Rows of numbers that know their line, parsed only as far as a header calls for."""

import math
import re
from collections.abc import Iterator

import numpy as np

from jaxpt.formats._text import (
    COMMENT,
    TO_SPACES,
    Text,
    is_number,
    not_a_number,
    to_float,
    words_of,
)

_EMPTY_CELL = re.compile(rb"^(?=.*\d)(?:[,;\t]|.*[,;\t] *+(?:[,;\t]|$))", re.M)
_DIMACS_COMMENT = re.compile(rb'(?m)^[ \t"]*+c\b.*')
_DIMACS_EDGE = re.compile(rb'(?m)^[ \t"]*+e\b')
_EXPONENTS = bytes.maketrans(b"dD", b"ee")


class Rows:
    """The rows below a text's preamble. `reach` parses them, and `len` counts those parsed.

    With `is_counted`, a header will tell if a row went missing. Without it, whatever might be
    a row is refused, not skipped.
    """

    def __init__(self, text: Text, *, is_counted: bool = True, is_dimacs: bool = False) -> None:
        self._is_counted, self._is_dimacs = is_counted, is_dimacs
        self._decimal_marks: set[bytes] = set()
        self._values = np.zeros(0)
        self.widths = self.lines = np.zeros(0, np.int64)
        self._starts = np.zeros(1, np.int64)
        if not text.is_short and not text.first_rows(1):
            raise ValueError("it has no line of numbers within the limit of its first MiB")
        if not is_counted:
            _refuse_near_rows("\n".join(text.preamble).encode())
        self._pending = self._parsed_slabs(text)

    def __len__(self) -> int:
        return len(self.widths)

    def reach(self, count: float = math.inf) -> None:
        """Parse on until there are `count` rows, or the text ends."""
        parts, rows = [(self._values, self.widths, self.lines)], len(self)
        while rows < count and (part := next(self._pending, None)):
            parts.append(part)
            rows += len(part[1])
        if len(parts) > 1:
            self._values, self.widths, self.lines = map(np.concatenate, zip(*parts, strict=True))
            self._starts = np.concatenate([[0], np.cumsum(self.widths)])

    def row(self, index: int) -> np.ndarray:
        return self._values[self._starts[index] : self._starts[index + 1]]

    def block(self, start: int, stop: int, width: int, what: str) -> np.ndarray:
        """Return rows that must all have `width` numbers."""
        self.refuse(self.widths[start:stop] != width, start, f"expected {what}")
        return self._values[self._starts[start] : self._starts[stop]].reshape(-1, width)

    def column(self, index: int) -> np.ndarray:
        """Return one number from every row, counting from the end if `index` is negative."""
        return self._values[(self._starts[1:] if index < 0 else self._starts[:-1]) + index]

    def refuse(self, wrong: np.ndarray, start: int, reason: str) -> None:
        """Raise for the first of the rows from `start` on that is `wrong`."""
        if wrong.any():
            index = start + int(np.argmax(wrong))
            shown = " ".join(f"{x:.15g}" for x in self.row(index)[:6])
            more = " ..." if self.widths[index] > 6 else ""
            raise ValueError(f"line {self.lines[index]}: {reason}, but it reads '{shown}{more}'")

    def _parsed_slabs(self, text: Text) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        first_line = len(text.preamble) + 1
        for line, slab in text.slabs(first_line):
            slab = self._decimal_points(self._without_comments(slab), line)
            plain = slab.translate(TO_SPACES)
            if line == first_line and self._is_counted:
                plain = _without_stray_words(plain)
            values, widths = _numbers(plain, line), _words_per_line(plain)
            if not self._is_counted and (widths == 2).any() and (gap := _EMPTY_CELL.search(slab)):
                raise ValueError(f"line {_line_at(slab, gap.start(), line)} has an empty cell")
            yield values, widths[widths > 0], line + np.flatnonzero(widths)

    def _without_comments(self, slab: bytes) -> bytes:
        if any(mark in slab for mark in (b"#", b"%", b"//")):
            slab = COMMENT.sub(b"", slab)
        if b"c" in slab:
            slab = _DIMACS_COMMENT.sub(b"", slab)
        return _DIMACS_EDGE.sub(b"", slab) if self._is_dimacs else slab

    def _decimal_points(self, slab: bytes, first_line: int) -> bytes:
        """Turn commas into points if something else separates the fields."""
        if b"." in slab:
            self._decimal_marks.add(b".")
        comma = slab.find(b",")
        line = slab[slab.rfind(b"\n", 0, comma) + 1 : slab.find(b"\n", comma)] * (comma >= 0)
        separated = re.search(rb"[;|]|[^\s,][ \t]++[^\s,]", line)
        pattern = (
            rb"(?<![\d.,])([-+]?\d*+),(\d++)"
            if separated
            else rb'(?<![\d"])"([-+]?\d*+),(\d++)(?=[-+\deE]*+")'
        )
        found = re.search(pattern, slab) if separated or b'"' in slab else None
        if found or separated:
            self._decimal_marks.add(b",")
        if len(self._decimal_marks) > 1 or (separated and not found):
            at = found.start() if found else max(comma, slab.find(b"."), 0)
            raise mixed_marks(_line_at(slab, at, first_line))
        if not found:
            return slab
        numbers = (match[0].strip(b'"').decode() for match in re.finditer(pattern, slab))
        if b";" not in line and all(map(may_be_thousands, numbers)):
            raise doubtful_comma(_line_at(slab, found.start(), first_line), found[0].decode())
        return slab.replace(b",", b".") if separated else re.sub(pattern, rb'"\1.\2', slab)


may_be_thousands = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}").fullmatch
_PLAIN_NUMBERS = "write numbers with a decimal point and no commas"


def mixed_marks(line: int) -> ValueError:
    return ValueError(f"line {line}: decimal points and commas are mixed; {_PLAIN_NUMBERS}")


def doubtful_comma(line: int, word: str) -> ValueError:
    return ValueError(
        f"line {line}: the comma in {word} may mark decimals or thousands; {_PLAIN_NUMBERS}"
    )


def _line_at(slab: bytes, position: int, first_line: int) -> int:
    return first_line + slab.count(b"\n", 0, position)


def _refuse_near_rows(preamble: bytes) -> None:
    """A slip in the first row, or a row of names, must not pass for a title."""
    for line, words in enumerate(map(words_of, preamble.split(b"\n")), 1):
        numeric = [bool(is_number(word)) for word in words]
        is_near = 2 * sum(numeric) > len(words) or (len(words) == 3 and numeric[-1])
        if is_near and (words[0] != b"c" or len(words) == 3):
            raise not_a_number(line, words[numeric.index(False)].decode())


def _without_stray_words(slab: bytes) -> bytes:
    """Words may follow the two numbers of a header."""
    line, newline, rest = slab.partition(b"\n")
    words = line.split()
    if len(words) > 2 and not any(map(is_number, words[2:])):
        return b" ".join(words[:2]) + newline + rest
    return slab


def _words_per_line(slab: bytes) -> np.ndarray:
    codes = np.frombuffer(b" " + slab, np.uint8)
    blank = codes <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    return np.diff(np.searchsorted(words, np.flatnonzero(codes == ord("\n"))), prepend=0)


def _numbers(slab: bytes, first_line: int) -> np.ndarray:
    try:
        values = np.array(slab.translate(_EXPONENTS).split(), float)
        if np.isfinite(values).all() and b"_" not in slab:
            return values
    except ValueError:
        pass
    raise next(
        not_a_number(line, word.decode())
        for line, words in enumerate(map(bytes.split, slab.split(b"\n")), first_line)
        for word in words
        if not math.isfinite(to_float(word.decode()))
    )
