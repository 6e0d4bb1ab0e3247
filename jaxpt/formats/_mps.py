"""MPS files, read by HiGHS. It overlooks some faults, so each line is checked first."""

import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from jaxpt.formats._programs import Program, to_problem
from jaxpt.formats._source import optional_library
from jaxpt.formats._text import Text
from jaxpt.problems._problem import Problem

MPS_ROWS = r"(?m)^[ \t]*+ROWS\s++(?:\*.*+\s++)*+[NLGE]\s"
_NUMBER = r"[-+]?(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?|(?i:inf(?:inity)?))"
_ENTRIES = rf"(?P<row>\S++) {_NUMBER}(?: \S++ {_NUMBER})?"
_PRODUCT = rf"\S++ \S++ {_NUMBER}"
_LINES = {
    "OBJSENSE": r"(?i:(?:MIN|MAX)(?:IMI[SZ]E)?)",
    "ROWS": r"[NLGE] \S++",
    "COLUMNS": rf"\S++ 'MARKER' 'INT(?:ORG|END)'|(?P<column>\S++) {_ENTRIES}",
    "RHS": rf"(?:(?P<set>\S++) )?{_ENTRIES}",
    "RANGES": rf"(?:(?P<set>\S++) )?{_ENTRIES}",
    "BOUNDS": r"(?:(UP|LO|FX|LI|UI)|FR|MI|PL|BV)(?: (?P<set>\S++))? (?P<column>\S++)"
    rf"(?(1) {_NUMBER}|(?: {_NUMBER})?)",
    "QUADOBJ": _PRODUCT,
    "QMATRIX": _PRODUCT,
}
_PATTERNS = {section: re.compile(pattern) for section, pattern in _LINES.items()}
_SIDES = dict.fromkeys(["LO", "LI", "MI"], ("lower",)) | dict.fromkeys(
    ["UP", "UI", "PL"], ("upper",)
)
_UNREAD = r"SOS|SETS|INDICATORS|QCMATRIX|[QC]SECTION|GENCONS|PWLOBJ|LAZYCONS|USERCUTS|OBJNAME"
_HARMLESS = "fractional|not integer"  # of an integer's bound
# HiGHS would take a cost or bound of 1e20 for infinite. It allows no smaller small value.
_OPTIONS = dict.fromkeys(["infinite_cost", "infinite_bound", "large_matrix_value"], np.inf) | {
    "small_matrix_value": 1e-12,
    "log_to_console": False,
}


def read_mps(text: Text) -> Problem:
    highspy, lines = optional_library("highspy", "an MPS file"), _Lines()
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "model.mps")).open("w", encoding="ascii") as file:
            file.writelines(line + "\n" for line in lines.checked(text))
        model = _model(highspy, path, lines.restored)
    lp, hessian, size = model.lp_, model.hessian_, model.lp_.num_col_
    rows, columns = (list(lines.names[kind]) for kind in ("row", "column"))
    is_integer = [kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]
    # The objective is half of vᵀHv, and HiGHS keeps one triangle of H.
    triangle = _matrix(hessian, size, size) if hessian.dim_ else csr_array((size, size))
    program = Program(
        [columns[int(name[1:])] for name in lp.col_names_],
        np.where(is_integer or [False] * size, "INTEGER", "REAL"),
        np.array([lp.col_lower_, lp.col_upper_]),
        np.array(lp.col_cost_),
        csr_array(triangle - diags_array(triangle.diagonal() / 2, shape=(size, size))),
        lp.offset_,
        [rows[int(name[1:])] for name in lp.row_names_],
        _matrix(lp.a_matrix_, lp.num_row_, size),
        np.array([lp.row_lower_, lp.row_upper_]),
        lines.sense.upper().startswith("MAX"),
    )
    return to_problem(program)


def _matrix(stored: Any, rows: int, columns: int) -> csr_array:
    parts = np.array(stored.value_, float), np.array(stored.index_, int), stored.start_
    return csr_array(csc_array(parts, (rows, columns)))


def _model(highspy: Any, path: Path, restored: Callable[[str], str]) -> Any:
    """Whatever HiGHS warns of, it has dropped or changed."""
    highs, complaints = highspy.Highs(), []

    def note(event: Any) -> None:
        if re.match("WARNING|ERROR", event.message) and not re.search(_HARMLESS, event.message):
            complaints.append(" ".join(event.message.split()[1:]))

    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.cbLogging.subscribe(note)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError or complaints:
        raise ValueError(f"HiGHS cannot read it as it stands: {restored(''.join(complaints[:1]))}")
    return highs.getModel()


class _Lines:
    """Rows and columns go to HiGHS by number, as it mistakes some names for keywords."""

    def __init__(self) -> None:
        self.sense = "MIN"
        self.names: dict[str, dict[str, int]] = {"row": {}, "column": {}}
        self._section = ""
        self._free_rows: list[str] = []
        self._sets: dict[str, str] = {}
        self._seen: set[tuple[str, ...]] = set()

    def checked(self, text: Text) -> Iterator[str]:
        yield "NAME"
        last = 1
        for first, slab in text.slabs():
            for number, line in enumerate(slab.decode().split("\n"), first):
                if sense := re.match(r"\*SENSE:(\w+)", line):  # all that PuLP says of it
                    self.sense = sense[1]
                elif line.strip() and not line.startswith("*"):
                    last = number
                    try:
                        yield from self._line(line.split(), line[0].isspace())
                    except ValueError as error:
                        raise ValueError(f"line {number}: {error}: {line.strip()[:60]!r}") from None
        if self._section != "ENDATA":
            raise ValueError(f"line {last}: its last line is not ENDATA")

    def restored(self, message: str) -> str:
        """Put the file's names back into a message from HiGHS."""
        names = {
            f"{kind[0]}{i}": name for kind in self.names for name, i in self.names[kind].items()
        }
        return re.sub(r"\b[rc]\d+\b", lambda found: names.get(found[0], found[0]), message)

    def _line(self, words: list[str], is_indented: bool) -> Iterator[str]:
        first, is_early = words[0].upper(), self._section in ("", "NAME", "OBJSENSE")
        if self._section == "ENDATA":
            raise ValueError("only comments may follow ENDATA")
        if is_early and first in ("NAME", "OBJSENSE"):
            self._section = first
            if first == "OBJSENSE" and words[1:]:
                yield from self._line(words[1:], True)
        elif len(words) == 1 and first in (*_LINES, "ENDATA") and first != "OBJSENSE":
            self._section = first
            yield first
        elif re.fullmatch(_UNREAD, first) and len(words) < 3 and not is_indented:
            raise ValueError("jaxpt does not read this section")
        elif self._section == "BOUNDS" and first in ("SC", "SI"):
            raise ValueError("jaxpt reads no semi-continuous variables")
        elif self._section not in _LINES:
            raise ValueError("expected a section, such as ROWS")
        elif not (found := _PATTERNS[self._section].fullmatch(" ".join(words))):
            raise ValueError(f"this is neither a section nor a line of {self._section}")
        elif self._section == "OBJSENSE":
            self.sense = first
        else:
            yield from self._entry(found)

    def _entry(self, found: re.Match[str]) -> Iterator[str]:
        section, words, parts = self._section, found[0].split(), found.groupdict()
        if parts.get("set") and self._sets.setdefault(section, parts["set"]) != parts["set"]:
            raise ValueError(f"jaxpt reads only one set of {section}")
        if section == "ROWS":
            self._once("ROWS", words[1])
            self.names["row"][words[1]] = len(self.names["row"])
            self._free_rows += words[1:] * (words[0] == "N")
            yield f" {words[0]} {self._name('row', words[1])}"
        elif section == "BOUNDS":
            for side in _SIDES.get(words[0], ("lower", "upper")):
                self._once(side, parts["column"])
            column = self._name("column", parts["column"])
            yield f" {words[0]} set {column} {words[-1] if found[1] else ''}"
        elif section in ("QUADOBJ", "QMATRIX"):
            self._once(section, *(sorted(words[:2]) if section == "QUADOBJ" else words[:2]))
            yield f" {self._name('column', words[0])} {self._name('column', words[1])} {words[2]}"
        elif not parts["row"]:
            yield f" marker {words[1]} {words[2]}"
        else:
            yield from self._row_entries(parts.get("column"), words[len(words) % 2 :])

    def _row_entries(self, column: str | None, words: list[str]) -> Iterator[str]:
        columns = self.names["column"]
        if column and columns.setdefault(column, len(columns)) != len(columns) - 1:
            raise ValueError("the lines of a column must stand together")
        for row, value in zip(words[::2], words[1::2], strict=True):
            self._once(self._section, column or "", row)
            # Of the rows without bounds, only the first is the objective.
            if column or row not in self._free_rows[1:]:
                owner = self._name("column", column) if column else "set"
                yield f" {owner} {self._name('row', row)} {value}"

    def _name(self, kind: str, name: str) -> str:
        if name not in self.names[kind]:
            raise ValueError(f"the {kind} {name[:40]!r} is not declared")
        return f"{kind[0]}{self.names[kind][name]}"

    def _once(self, *entry: str) -> None:
        if entry in self._seen:
            raise ValueError("this repeats an earlier entry")
        self._seen.add(entry)
