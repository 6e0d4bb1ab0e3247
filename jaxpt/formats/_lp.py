"""CPLEX's LP format. Every token is understood, or its line is refused.

dimod's parser skips what it does not know. HiGHS's refuses Gurobi's x[0], and drops small terms.
"""

import difflib
import itertools
import math
import re
from collections import deque
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpt.formats._programs import Program, sparse, to_problem
from jaxpt.formats._text import Text, not_a_number
from jaxpt.problems._problem import Problem

_SENSE = r"(?:min|max)(?:imi[sz]e|imum)?"
LP_START = rf"(?i)(?:\s++|\\.*+)*+{_SENSE}\s"
_SECTIONS = {
    "rows": "subject to, such that, st, s.t., st., s.t, lazy constraints",
    "bounds": "bound, bounds",
    "binary": "bin, binary, binaries",
    "general": "gen, general, generals, integer, integers",
    "other": "semi, semis, semi-continuous, semi-integer, sos, sos1, sos2, pwl, pwlobj, user cuts, "
    "general constraints",
    "end": "end",
}
_KEYWORDS = {word: name for name, words in _SECTIONS.items() for word in words.split(", ")}
_PHRASES = "|".join(word.replace(" ", r"\s++") for word in _KEYWORDS if re.search("[ -]", word))
_OPERATORS = r"\s\[\]+\-*^<>=:"
_TOKEN = re.compile(
    rf"""(?P<phrase>(?i:{_PHRASES})(?![^\s:]):?)
    |(?P<label>(?<!\S)[^\s:<>=]++\s*+:)
    |(?P<number>(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+)
    |(?P<name>(?![.,;/])[^{_OPERATORS}]++(?:\[(?:[^\s\[\]]++|\[[^\s\[\]]*+\])*+\][^{_OPERATORS}]*+)*+)
    |(?P<relation><=|>=|=[<>=]?|[<>])
    |(?P<sign>\+|-(?!>))
    |(?P<mark>->|\S)""",
    re.X,
)
_MAX_LINE = 2**25  # some writers put a whole objective on one line
_ROW = "a constraint has its variables on the left, one of <=, >= and =, and a number on the right"


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    indent: int | None  # of the first token of a line


def _tokens(text: Text) -> Iterator[Token]:
    line = 1
    for first, slab in text.slabs(longest=_MAX_LINE):
        for number, content in enumerate(slab.decode().split("\n"), first):
            for i, found in enumerate(_TOKEN.finditer(content.partition("\\")[0].rstrip("; \t"))):
                line = number
                yield Token(str(found.lastgroup), found[0], line, None if i else found.start())
    yield from itertools.repeat(Token("nothing", "", line, 0))


def read_lp(text: Text) -> Problem:
    return to_problem(_Parser(text).program())


class _Parser:
    def __init__(self, text: Text) -> None:
        self._tokens = _tokens(text)
        self._ahead = deque(itertools.islice(self._tokens, 4))
        self._sense = self._next = self._ahead[0]
        self._section = "objective"
        self._position: dict[Hashable, int] = {}
        self._lower: dict[int, float] = {}
        self._upper: dict[int, float] = {}
        self._declared: dict[str, set[int]] = {"binary": set(), "general": set()}
        self._pairs: list[tuple[int, int, float]] = []
        self._terms: list[tuple[int, int, float]] = []
        self._rows: list[Hashable] = []
        self._row_bounds: list[tuple[float, float]] = []
        self._constants: list[Token] = []

    def program(self) -> Program:
        if not re.fullmatch(_SENSE, self._next.text, re.I):
            raise self._refusal("an LP file starts with Minimize or Maximize")
        self._take()
        self._accept("label")
        costs, offset = self._sum()
        self._read_sections()
        for token in self._constants:
            if token.text.lstrip("0123456789.") in self._position:
                raise self._refusal("this is a number, or a variable that needs a space", token)
        size, bounds = len(self._position), np.tile([[0], [np.inf]], len(self._position))
        for side, stated in zip(bounds, (self._lower, self._upper), strict=True):
            side[list(stated)] = list(stated.values())
        binary, general = map(list, self._declared.values())
        bounds[:, binary] = bounds[0, binary].clip(min=0), bounds[1, binary].clip(max=1)
        return Program(
            list(self._position),
            np.where(np.isin(np.arange(size), binary + general), "INTEGER", "REAL"),
            bounds,
            sparse([(0, *cost) for cost in costs], 1, size).toarray()[0],
            sparse(self._pairs, size, size),
            offset,
            self._rows,
            sparse(self._terms, len(self._rows), size),
            np.array(self._row_bounds).reshape(-1, 2).T,
            self._sense.text.lower().startswith("max"),
        )

    def _read_sections(self) -> None:
        heading = self._sense
        while self._section != "end":
            if section := self._heading():
                self._section, heading = section, self._take()
            elif self._next.kind == "nothing":
                raise ValueError(f"line {self._next.line}: its last line is not End")
            elif self._section == "objective":
                raise self._refusal("expected + or -, or a section such as Subject To")
            elif self._section == "rows":
                self._row()
            elif self._section == "bounds":
                self._bound()
            elif self._section == "other":
                raise self._refusal("jaxpt does not read the constraints of this section", heading)
            else:
                self._declaration()
        if self._next.kind != "nothing":
            raise self._refusal("only comments may follow End")

    def _heading(self) -> str | None:
        """Return the section that the next token opens. Variables may be called bin or end."""
        token, after = self._next, self._ahead[1]
        section = _KEYWORDS.get(" ".join(token.text.lower().rstrip(":").split()))
        if not section or token.kind != "name":
            return section if token.kind == "phrase" else None
        if token.text in self._position:
            is_alike = token.text[0].isupper() == self._sense.text[0].isupper()
            if is_alike and token.indent == self._sense.indent and after.indent is not None:
                raise self._refusal("this is both a section and a variable; rename the variable")
            return None
        is_operand = after.indent is None and after.kind in ("sign", "relation", "mark")
        return None if is_operand and (self._section, section) != ("objective", "rows") else section

    def _sum(self) -> tuple[list[tuple[int, float]], float]:
        """Return the linear terms and the constant of an expression."""
        terms, constant, is_first = [], 0.0, True
        while is_first or self._next.kind == "sign":
            is_signed, factor = self._next.kind == "sign", self._sign()
            number = self._next if self._next.kind == "number" else None
            factor *= self._number() if number else 1
            may_end = self._next.indent is not None and (number or not is_signed)
            if self._next.kind == "name" and not (may_end and self._heading()):
                terms.append((self._variable(), factor))
            elif number:
                constant += factor
                self._constants.append(number)
            elif self._next.text == "[":
                self._products(factor)
            elif is_signed:
                raise self._refusal("expected a number or a variable")
            is_first = False
        return terms, constant

    def _products(self, sign: float) -> None:
        if self._section == "rows":
            raise self._refusal(
                f"the constraint {self._rows[-1]!r} is quadratic; jaxpt takes only linear ones"
            )
        self._take()
        is_first = True
        while self._next.kind == "sign" or (is_first and self._next.text != "]"):
            factor = sign * self._sign() * (self._number() if self._next.kind == "number" else 1)
            first = second = self._variable()
            if self._next.text == "*":
                self._take()
                second = self._variable()
            else:
                self._expect("^2", "a term in brackets is x * y or x ^ 2")
            self._pairs.append((first, second, factor / 2))
            is_first = False
        self._expect("]/2", "expected + or -, or ] / 2")

    def _row(self) -> None:
        start, label = self._next, self._accept("label")
        self._rows.append(label.text[:-1].strip() if label else len(self._rows) + 1)
        if label and start.text[:-1].lower() in _KEYWORDS and self._next.indent is not None:
            raise self._refusal("the heading of a section takes no colon", start)
        is_empty = self._next.kind == "relation"
        if is_empty and not label:
            raise self._refusal(_ROW)
        terms, constant = self._sum()
        relation, limits = self._relation(), {}
        if not (terms or is_empty) and self._is_range():
            limits = _limits(relation, constant, is_left=True)
            terms, constant = self._sum()
            is_one_row = label or self._next.line == start.line
            if relation == "=" or not is_one_row or self._relation() != relation:
                raise self._refusal(_ROW, start)
        limits |= _limits(relation, self._limit())
        if self._next.indent is None and self._next.kind != "label" and not self._heading():
            is_indicator = self._next.text == "->"
            raise self._refusal("jaxpt reads no indicator constraints" if is_indicator else _ROW)
        self._terms += [(len(self._row_bounds), *term) for term in terms]
        lower, upper = limits.get(">", -math.inf), limits.get("<", math.inf)
        self._row_bounds.append((lower - constant, upper - constant))

    def _is_range(self) -> bool:
        """Whether more than a number follows on the line, as in 1 <= x + y <= 2."""
        at = int(self._next.kind == "sign")
        is_number = self._ahead[at].kind == "number" or _is_infinity(self._ahead[at])
        return not is_number or self._ahead[at + 1].indent is None

    def _bound(self) -> None:
        limits = {}
        if self._next.kind != "name" or _is_infinity(self._next):
            value = self._limit()
            limits = _limits(self._relation(), value, is_left=True)
        token, variable = self._next, self._variable()
        if not limits and self._next.text.lower() == "free":
            self._take()
            limits = {">": -math.inf, "<": math.inf}
        elif not limits or self._next.kind == "relation":
            more = _limits(self._relation(), self._limit())
            if more.keys() & limits.keys():
                raise self._refusal("the two relations of a bound must point one way", token)
            limits |= more
        for side, value in limits.items():
            (self._lower if side == ">" else self._upper)[variable] = value

    def _declaration(self) -> None:
        token, is_new = self._next, self._next.text not in self._position
        self._declared[self._section].add(self._variable())
        # After a misspelt heading, its variables would take the type of the section before.
        is_word = is_new and token.indent is not None and token.text.isalpha()
        if is_word and difflib.get_close_matches(token.text.lower(), _KEYWORDS, 1, 0.75):
            raise self._refusal("this is neither a section nor a variable of the model", token)

    def _variable(self) -> int:
        if self._next.kind != "name":
            raise self._refusal("expected a variable")
        return self._position.setdefault(self._take().text, len(self._position))

    def _relation(self) -> str:
        if not (token := self._accept("relation")):
            raise self._refusal("expected <=, >= or =" + ", + or -" * (self._section == "rows"))
        return token.text.strip("=") or "="

    def _limit(self) -> float:
        sign = self._sign()
        if _is_infinity(self._next):
            self._take()
            return sign * math.inf
        if self._next.kind != "number":
            raise self._refusal(_ROW if self._section == "rows" else "expected a number")
        return sign * self._number()

    def _sign(self) -> float:
        """Some writers put + before a negative number."""
        signs = self._accept("sign"), self._accept("sign")
        return (-1.0) ** sum(sign.text == "-" for sign in signs if sign)

    def _number(self) -> float:
        token = self._take()
        if math.isinf(value := float(token.text)):
            raise not_a_number(token.line, token.text)
        return value

    def _expect(self, marks: str, otherwise: str) -> None:
        for mark in marks:
            if self._next.text.removesuffix(".0") != mark:
                raise self._refusal(otherwise)
            self._take()

    def _accept(self, kind: str) -> Token | None:
        return self._take() if self._next.kind == kind else None

    def _take(self) -> Token:
        self._ahead.append(next(self._tokens))
        self._next = self._ahead[1]
        return self._ahead.popleft()

    def _refusal(self, reason: str, token: Token | None = None) -> ValueError:
        token = token or self._next
        place = f"at {token.text[:40]!r}" if token.text else "where the file ends"
        return ValueError(f"line {token.line}: {reason} ({place})")


def _is_infinity(token: Token) -> bool:
    return token.text.lower() in ("inf", "infinity")


def _limits(relation: str, value: float, is_left: bool = False) -> dict[str, float]:
    """Return the upper limit under "<" and the lower under ">"."""
    sides = "<>" if relation == "=" else "<>".replace(relation, "") if is_left else relation
    return dict.fromkeys(sides, value)
