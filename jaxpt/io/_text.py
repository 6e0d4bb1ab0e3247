"""Text as people save it, turned into rows of numbers that know their line."""

import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path

import numpy as np

from jaxpt._checks import require_memory

_SLAB = 2**23
_BYTES_PER_BYTE = 12  # of text, once it is numbers and then a graph
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOK_ALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\ufeff": "", "\u200b": ""}
# A spreadsheet's #REF! and the like are bad numbers, not comments.
_COMMENT = re.compile(rb'(?:(?<![^\s,;"])%|#(?!N/A|NAME\?|[A-Z/0]+!)|//).*')
_EMPTY_CELL = re.compile(rb"^(?=.*\d)(?:[,;\t]|.*[,;\t] *(?:[,;\t]|$))", re.M)
_DIMACS_COMMENT = re.compile(rb"\n[ \t]*c\b.*")
_NUMBER = re.compile(rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|[-+]?(?:nan|inf)", re.I)
_TO_SPACES = bytes.maketrans(b',;|"\t\x1a', b"      ")


def read_bytes(path: Path) -> bytes:
    require_memory(_BYTES_PER_BYTE * path.stat().st_size, "reading it")
    data = path.read_bytes()
    is_xz = data.startswith(b"\xfd7zXZ")
    if not is_xz and not data.startswith(b"\x1f\x8b"):
        return data
    parts: list[bytes] = []
    try:
        with (lzma.open if is_xz else gzip.open)(io.BytesIO(data)) as file:
            while part := file.read(_SLAB):
                parts.append(part)
                require_memory(_BYTES_PER_BYTE * _SLAB * len(parts), "unpacking it")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"its {'xz' if is_xz else 'gzip'} data are damaged: {error}") from None
    return b"".join(parts)


def decode(data: bytes) -> bytes:
    """Return UTF-8 with plain line ends. Numbers are ASCII, so a code page spoils only words."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding or not data.isascii():
        text = data.decode(encoding or "utf-8", "replace")
        for odd, plain in _LOOK_ALIKES.items():
            text = text.replace(odd, plain)
        data = text.encode()
    if b"\0" in data:
        raise ValueError("it is neither text nor a NumPy file")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


class Table:
    """The rows of numbers in a text. Comments, titles and column names go to `preamble`.

    Words may follow the numbers of the first row, as they do in some headers. Formats without
    a header call `refuse_stray`.
    """

    def __init__(self, text: bytes) -> None:
        self.preamble: list[str] = []
        self._stray: bytes | None = None
        self._doubtful: list[tuple[int, list[bytes]]] = []
        start = 0
        for line in io.BytesIO(text):
            if self._starts_the_numbers(_COMMENT.sub(b"", line).translate(_TO_SPACES).split()):
                break
            self.preamble.append(line.decode().strip())
            start += len(line)
        first_line = len(self.preamble) + 1
        body = text[start:]
        if any(mark in body for mark in (b"#", b"%", b"//")):
            body = _COMMENT.sub(b"", body)
        if b"c" in body:
            body = _DIMACS_COMMENT.sub(b"\n", body)
        self._body = _decimal_points(body, first_line)
        self._parse(self._without_stray_words(self._body.translate(_TO_SPACES)), first_line)

    def __len__(self) -> int:
        return len(self.widths)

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

    def refuse_stray(self) -> None:
        """Without a header to count them, a slip in the first row must not pass for a title."""
        for number, words in self._doubtful:
            raise _not_a_number(number, words)
        if self._stray is not None:
            raise _not_a_number(self.lines[0], [self._stray])

    def refuse_empty_cells(self) -> None:
        """Where rows may have two numbers, one with an empty cell must not pass for such."""
        if (self.widths == 2).any() and (found := _EMPTY_CELL.search(self._body)):
            number = len(self.preamble) + 1 + self._body.count(b"\n", 0, found.start())
            raise ValueError(f"line {number} has an empty cell")

    def _starts_the_numbers(self, words: list[bytes]) -> bool:
        numeric = [bool(_NUMBER.fullmatch(word)) for word in words]
        if words and all(numeric[:2]):
            return True
        is_mostly_numbers = sum(numeric) >= 2 and 2 * sum(numeric) > len(words)
        if is_mostly_numbers and words[0] not in (b"c", b"p"):
            self._doubtful.append((len(self.preamble) + 1, words))
        return False

    def _without_stray_words(self, body: bytes) -> bytes:
        line, newline, rest = body.partition(b"\n")
        words = line.split()
        if len(words) > 2 and not any(map(_NUMBER.fullmatch, words[2:])):
            self._stray = words[2]
            return b" ".join(words[:2]) + newline + rest
        return body

    def _parse(self, body: bytes, first_line: int) -> None:
        values, widths, start = [np.zeros(0)], [np.zeros(0, np.int64)], 0
        while start < len(body):
            stop = body.find(b"\n", start + _SLAB) + 1 or len(body)
            slab = body[start:stop]
            values.append(_numbers(slab, first_line + sum(map(len, widths))))
            codes = np.frombuffer(b" " + slab.removesuffix(b"\n") + b"\n", np.uint8)
            blank = codes <= ord(" ")
            words = np.flatnonzero(blank[:-1] & ~blank[1:])
            ends = np.searchsorted(words, np.flatnonzero(codes == ord("\n")))
            widths.append(np.diff(ends, prepend=0))
            start = stop
        per_line = np.concatenate(widths)
        self._values, self.widths = np.concatenate(values), per_line[per_line > 0]
        self.lines = first_line + np.flatnonzero(per_line)
        self._starts = np.concatenate([[0], np.cumsum(self.widths)])


def _numbers(slab: bytes, first_line: int) -> np.ndarray:
    try:
        # Fortran writes exponents with a D.
        values = np.array(slab.replace(b"D", b"e").replace(b"d", b"e").split(), float)
        if np.isfinite(values).all() and b"_" not in slab:
            return values
    except ValueError:
        pass
    lines = enumerate(map(bytes.split, slab.split(b"\n")), first_line)
    raise _not_a_number(*next(line for line in lines if not all(map(_is_finite, line[1]))))


def _is_finite(word: bytes) -> bool:
    return bool(_NUMBER.fullmatch(word) and np.isfinite(float(word.lower().replace(b"d", b"e"))))


def _not_a_number(line: int, words: list[bytes]) -> ValueError:
    word = next(word for word in words if not _is_finite(word))
    return ValueError(f"line {line}: {word[:40].decode(errors='replace')!r} is not a finite number")


def _decimal_points(body: bytes, first_line: int) -> bytes:
    """Turn commas into points if something else separates the fields."""
    comma = body.find(b",")
    if comma < 0:
        return body
    line = body[body.rfind(b"\n", 0, comma) + 1 : body.find(b"\n", comma) % (len(body) + 1)]
    separated = re.search(rb"[;|]|[^\s,][ \t]+[^\s,]", line)
    pattern = (
        rb"(?<![\d.,])([-+]?\d*),(\d+)"
        if separated
        else rb'(?<![\d"])"([-+]?\d*),(\d+)(?=[-+\deE]*")'
    )
    found = re.search(pattern, body)
    if found is None and not separated:
        return body
    if b"." in body or found is None:
        at, problem = (
            comma if found is None else found.start(),
            "decimal points and commas are mixed",
        )
    elif b";" not in line and all(
        re.fullmatch(rb"[-+]?[1-9]\d{0,2}", m[1]) and len(m[2]) == 3
        for m in re.finditer(pattern, body)
    ):
        at, problem = (
            found.start(),
            f"the comma in {found[0].decode()} may mark decimals or thousands",
        )
    else:
        return body.replace(b",", b".") if separated else re.sub(pattern, rb'"\1.\2', body)
    number = first_line + body.count(b"\n", 0, at)
    raise ValueError(f"line {number}: {problem}; write numbers with a decimal point and no commas")
