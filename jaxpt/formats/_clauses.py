"""DIMACS CNF, and WCNF in both layouts of the MaxSAT Evaluations."""

import array
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpt.formats._text import Text, not_a_number, to_float
from jaxpt.problems._higher_order import formula
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._products import weight_array

FORMULAS = "cnf", "wcnf"
_HEADER = re.compile(rb"(?im)^[ \t]*+p[ \t]++(w?cnf)\b")
_HARD_CLAUSE = re.compile(rb"(?m)^[ \t]*+h(?:[ \t]++-?[1-9]\d*+)++[ \t]++0[ \t]*+$")
_COMMENT = re.compile(rb"(?m)^[ \t]*+(?:[cC]|%(?![ \t]*+$)).*|(?:[ \t]c[ \t]|#|//).*")
# The Evaluations' files without a header give their length in a comment.
_STATED_COUNT = re.compile(rb'(?m)^c\s++"ncls": *+(\d{1,18})\b')
_MOST_VARIABLES = 2**31 - 1


class _Header(NamedTuple):
    line: int = 0
    variables: int = _MOST_VARIABLES
    clauses: int | None = None
    top: float = np.inf  # the weight from which a clause is hard


def formula_format(text: Text, given: str | None) -> str | None:
    if header := _HEADER.search(text.head):
        return header[1].decode().lower()
    if given is None and text.suffix[1:] in FORMULAS:
        return "wcnf" if _HARD_CLAUSE.search(text.head) else text.suffix[1:]
    # Without its header, only a hard clause tells a formula from a table.
    is_other = given is not None or text.suffix in (".csv", ".tsv")
    return None if is_other or not _HARD_CLAUSE.search(text.head) else "wcnf"


def read_formula(text: Text, format: str) -> Polynomial:
    lines, header = _lines(text), _Header()
    if _HEADER.search(text.head):
        header = _read_header(lines, format)
    elif format == "cnf":
        raise ValueError('it has no line "p cnf VARIABLES CLAUSES"')
    elif not text.head.strip():
        raise ValueError("it is empty")
    literals, ends = array.array("q"), array.array("q", [0])
    weights: list[float] = []  # of every clause that has begun; inf if it is hard
    line = begun = header.line
    for line, words in lines:
        for word in words:
            if len(weights) < len(ends):
                if len(weights) == header.clauses:
                    raise ValueError(
                        f"line {line}: there are more than the {header.clauses:,} clauses that "
                        f"line {header.line} promises"
                    )
                begun = line
                weights.append(1 if format == "cnf" else _weight(line, word, header.top))
                if format == "wcnf":
                    continue
            if not (literal := _whole(line, word, "a literal")):
                ends.append(len(literals))
                if begun < line and not header.line and not text.doubts:
                    text.doubts.append(
                        f"line {begun} has no closing 0, so its clause is taken to run on"
                    )
            elif abs(literal) <= header.variables:
                literals.append(literal)
            else:
                limit = f"that line {header.line} declares" if header.line else "that jaxpt takes"
                raise ValueError(
                    f"line {line}: the variable {abs(literal)} is beyond the "
                    f"{header.variables:,} {limit}"
                )
    if len(weights) == len(ends):
        raise ValueError(f"line {begun}: the clause has no closing 0; is the file cut short?")
    _check_count(text, header, len(weights), line)
    flat, lengths = np.array(literals, np.int64), np.diff(ends)
    is_hard = np.array([weight == np.inf for weight in weights], bool)
    return formula(
        header.variables if header.line else int(abs(flat).max(initial=0)),
        flat[np.argsort(np.repeat(is_hard, lengths), kind="stable")],
        lengths[np.argsort(is_hard, kind="stable")],
        weight_array("the weights", [weight for weight in weights if weight != np.inf]),
    )


def _lines(text: Text) -> Iterator[tuple[int, list[bytes]]]:
    """Yield the words of each line that has some, up to SATLIB's closing % and 0."""
    closed, has_begun = 0, False
    for first, slab in text.slabs():
        for line, content in enumerate(_COMMENT.sub(b"", slab).split(b"\n"), first):
            if (words := content.split()) == [b"%"]:
                closed = line * has_begun
            elif words and closed and words != [b"0"]:
                raise ValueError(f"line {line}: it goes on after the closing % of line {closed}")
            elif words and not closed:
                has_begun = True
                yield line, words


def _read_header(lines: Iterator[tuple[int, list[bytes]]], format: str) -> _Header:
    for line, words in lines:
        if _HEADER.match(b" ".join(words)):
            break
        if re.fullmatch(rb"h|[-+]?\d++", words[0]) and words[-1] == b"0":
            raise ValueError(f"line {line}: a clause comes before the p line")
    if len(words) not in (4, 4 + (format == "wcnf")) or words[1].decode().lower() != format:
        top = " [TOP]" * (format == "wcnf")
        raise ValueError(f'line {line} must be "p {format} VARIABLES CLAUSES{top}"')
    variables, clauses = (_whole(line, word, "a count") for word in words[2:4])
    if not 0 <= variables <= _MOST_VARIABLES or clauses < 0:
        raise ValueError(f"line {line}: a count is negative, or beyond {_MOST_VARIABLES:,}")
    return _Header(line, variables, clauses, *(_weight(line, x, np.inf) for x in words[4:]))


def _whole(line: int, word: bytes, what: str) -> int:
    if not (word.isdigit() or (word[0] in b"+-" and word[1:].isdigit())):
        raise ValueError(f"line {line}: {word[:40].decode(errors='ignore')!r} is not {what}")
    return int(word)


def _weight(line: int, word: bytes, top: float) -> float:
    if word in (b"h", b"H"):
        return np.inf
    weight = int(word) if word.removeprefix(b"+").isdigit() else to_float(word.decode())
    if not abs(weight) < 1e300:
        raise not_a_number(line, word.decode())
    if weight < 0:
        raise ValueError(
            f"line {line}: a clause begins with its weight, which cannot be {weight:g}"
        )
    return np.inf if weight >= top else weight


def _check_count(text: Text, header: _Header, count: int, last_line: int) -> None:
    if header.clauses not in (None, count):
        raise ValueError(
            f"line {last_line}: the file ends after {count:,} of the {header.clauses:,} clauses "
            f"that line {header.line} promises"
        )
    if not header.line and (stated := _STATED_COUNT.search(text.head)) and int(stated[1]) != count:
        line = text.head.count(b"\n", 0, stated.start()) + 1
        text.doubts.append(f"it has {count:,} clauses, but line {line} says {int(stated[1]):,}")
    elif not header.line and not count:
        text.doubts.append("it has no clauses")
