"""A text file: its opening lines, from which its format is told, and then the rest in slabs."""

import functools
import itertools
import re
from collections.abc import Iterator

from jaxpt.formats._encoding import decoded
from jaxpt.formats._source import HEAD, Source

_SLAB = 2**20
_MAX_LINE, _MAX_IDLE, _MAX_DIGITS = 2**22, 2**22, 1000
_LOOK_ALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u200b": "", "\x1a": " "}
_FULL_WIDTH = {0xFEE0 + ord(plain): plain for plain in "0123456789+-."}
_CONTENT = re.compile(rb"^[ \t]*+(?![#%]+\s|//|c [a-z ]*+$)\S", re.M)
_ALL_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)

# A spreadsheet's #REF! and the like are bad cells, not comments.
SHEET_ERROR = r"#(?:N/A|NAME\?|[A-Z/0]{1,12}!)"
COMMENT = re.compile(rf'(?:(?<![^\s,;"])%|(?!{SHEET_ERROR})#|//).*'.encode())
# Fortran writes exponents with a D.
NUMBER = r"[-+]?(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?|(?i:nan|inf))"
TO_SPACES = bytes.maketrans(b',;|"\t', b"     ")
is_number = re.compile(NUMBER.encode()).fullmatch


def to_float(word: str) -> float:
    """Return the number that a word spells, or nan."""
    return float(word.lower().replace("d", "e") if re.fullmatch(NUMBER, word) else "nan")


def not_a_number(line: int, word: str) -> ValueError:
    return ValueError(f"line {line}: {word[:40]!r} is not a finite number")


def words_of(line: bytes) -> list[bytes]:
    return COMMENT.sub(b"", line).translate(TO_SPACES).split()


class Text:
    """`head` holds the whole lines of the first MiB, in UTF-8, and `is_short` says that is all."""

    def __init__(self, source: Source) -> None:
        self._source, self.suffix, self.doubts = source, source.suffix, source.doubts
        self.is_short = len(source.head) < HEAD
        head = _plain("".join(decoded([source.head], source.note_guess, self.is_short)))
        self.head = head if self.is_short else head[: head.rfind(b"\n") + 1] or head

    @functools.cached_property
    def preamble(self) -> list[str]:
        """The lines above the first row of numbers: comments, titles and column names."""
        for line in re.finditer(rb"(?m)^(?![#%]).+", self.head):
            words = words_of(line[0])
            words = words[1:] if len(words) > 2 and words[0] == b"e" else words  # a DIMACS edge
            if words and all(map(is_number, words[:2])):
                return self.head[: line.start()].decode().split("\n")[:-1]
        return self.head.decode().removesuffix("\n").split("\n")

    def find(self, pattern: str) -> tuple[int, re.Match[str]] | None:
        """Return the number and the match of the first line of the preamble that starts so."""
        above = "\n".join(self.preamble)
        found = re.search(rf'(?m)^[ \t"]*+(?:{pattern})', above)
        return found and (above.count("\n", 0, found.start()) + 1, found)

    def first_rows(self, count: int) -> list[bytes]:
        lines = self.head.split(b"\n")[len(self.preamble) :]
        rows = (line for line in lines if words_of(line)[:1] not in ([], [b"c"]))
        return list(itertools.islice(rows, count))

    def whole(self) -> str:
        return "".join(self._parts())

    def slabs(self, first_line: int = 1, longest: int = _MAX_LINE) -> Iterator[tuple[int, bytes]]:
        """Yield runs of whole lines from `first_line` on, each with the number of its first."""
        line, idle, rest = 1, 0, b""
        for part in itertools.chain(map(_plain, self._parts()), [b"\n"]):
            slab, newline, rest = (rest + part).rpartition(b"\n")
            slab += newline
            lines = slab.count(b"\n")
            idle = 0 if _CONTENT.search(slab) else idle + len(slab)
            _check_limits(slab, line, idle, len(rest), longest)
            if line + lines > first_line and lines:
                yield max(line, first_line), slab.split(b"\n", max(first_line - line, 0))[-1]
            line += lines

    def _parts(self) -> Iterator[str]:
        return decoded(self._source.chunks(_SLAB), self._source.note_guess)


def _plain(text: str) -> bytes:
    if "\0" in text:
        raise ValueError("it is neither text nor a binary format that jaxpt knows")
    for odd, plain in _LOOK_ALIKES.items():
        text = text.replace(odd, plain)
    if not text.isascii() and re.search("[\uff0b-\uff19]", text):
        text = text.translate(_FULL_WIDTH)
    return text.encode()


def _check_limits(slab: bytes, line: int, idle: int, unfinished: int, longest: int) -> None:
    if (at := slab.translate(_ALL_ZEROS).find(b"0" * (_MAX_DIGITS + 1))) >= 0:
        line += slab.count(b"\n", 0, at)
        raise ValueError(f"line {line}: a number has more than the limit of {_MAX_DIGITS:,} digits")
    if unfinished > longest:
        line += slab.count(b"\n")
        raise ValueError(f"line {line} is longer than the limit of {longest >> 20} MiB")
    if idle > _MAX_IDLE:
        raise ValueError(
            f"line {line}: blank lines and comments run on past the limit of {_MAX_IDLE >> 20} MiB"
        )
