"""Models that dimod parses: its own binary files, and LP files."""

import io
import json
import re

import numpy as np

from jaxpt.formats._cqm import encode, to_problem
from jaxpt.formats._entries import Entries, named_entries
from jaxpt.formats._json_models import from_plus_convention
from jaxpt.formats._source import Source, optional_library, refused_as
from jaxpt.formats._text import Text
from jaxpt.problems._problem import Problem, with_negated_objective

BQM_MAGIC = b"DIMODBQM"
LP_START = r"(?i)(?:\s++|\\.*+)*+(min|max)(?:imi[sz]e|imum)?\s"
_LP_ROWS = r"(?ims)^[ \t]*+(?:subject to|such that|s\.?t\.?)\s.*?^[ \t]*+(?:bound|bin|gen|end\b)"
_LP_RELATION = r"[^<>=]*+(?:[<>]?=\s*+(?:[-+]?\s*+[\d.]++(?:[eE][-+]?\d++)?)?\s*+)?"


def read_bqm(source: Source) -> Entries:
    dimod, data = optional_library("dimod", "a .bqm file"), source.whole()
    with refused_as("it is a damaged model of dimod's"):
        _check_indices(data)
        model = dimod.BinaryQuadraticModel.from_file(io.BytesIO(data))
    kind = "ising" if model.vartype is dimod.SPIN else "qubo"
    linear = [(v, v, bias) for v, bias in model.linear.items()]
    entries = named_entries(kind, model.variables, [*linear, *model.iter_quadratic()])
    return from_plus_convention(entries, model.offset)


def _check_indices(data: bytes) -> None:
    """dimod hands them to compiled code unchecked, where a bad one ends the interpreter."""
    start = 14 + int.from_bytes(data[10:14], "little")
    header = json.loads(data[14:start])
    (sites, pairs), bias = header["shape"], np.dtype(header["dtype"])
    start += bias.itemsize
    linear = np.frombuffer(data, [("first", header["ntype"]), ("bias", bias)], sites, start)
    layout = [("site", header["itype"]), ("bias", bias)]
    neighbours = np.frombuffer(data, layout, 2 * pairs, start + linear.nbytes)["site"]
    bounds = np.append(linear["first"], 2 * pairs)
    if bounds[0] or (np.diff(bounds) < 0).any() or ((neighbours < 0) | (neighbours >= sites)).any():
        raise ValueError("an index is out of range")


def read_lp(text: Text) -> Problem:
    dimod, content = optional_library("dimod", "an LP file"), text.whole()
    if not (start := re.match(LP_START, content)):
        raise ValueError("an LP file starts with Minimize or Maximize")
    if found := re.search(r"(?im)^[ \t]*+(sos[12]?|semi-continuous|semis?)[ \t]*$", content):
        raise ValueError(f"it is an LP file with {found[1]} constraints, which jaxpt does not read")
    try:
        with refused_as("it is not a valid LP file, by dimod's parser"):
            model = dimod.lp.loads(content)
    except ValueError:
        _name_the_fault(content)
        raise
    # A constraint without a label goes by its place in the file, from 1.
    numbered = enumerate(model.constraints, 1)
    model.relabel_constraints({label: n for n, label in numbered if not isinstance(label, str)})
    problem = to_problem(model, encode(model))
    # dimod has negated a maximised objective.
    return with_negated_objective(problem) if start[1].lower() == "max" else problem


def _name_the_fault(content: str) -> None:
    """dimod's parser says neither what it refuses nor where."""
    content = re.sub(r"\\.*", "", content)
    if not re.search(r"(?i)\bend\s*$", content.rstrip()[-4:]):
        raise ValueError("it is not a valid LP file: its last line is not End")
    if rows := re.search(_LP_ROWS, content):
        first = content.count("\n", 0, rows.start()) + 1
        for number, line in enumerate(rows[0].split("\n"), first):
            if not re.fullmatch(_LP_RELATION, line):
                raise ValueError(
                    f"line {number}: a constraint needs its variables on the left, one of <=, >= "
                    "and =, and a number on the right"
                )
