"""Models that dimod parses: its own binary files, and LP files."""

import io
import json
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from jaxpt.io._entries import Entries, named_entries
from jaxpt.io._json_models import from_plus_convention
from jaxpt.io._source import Source, optional_library, refused_as
from jaxpt.io._text import Text

BQM_MAGIC = b"DIMODBQM"
LP_START = r"(?i)(?:\s++|\\.*+)*+(min|max)(?:imi[sz]e|imum)?\s"
PENALTIES = "fold them into the objective as penalties, as dimod.cqm_to_bqm does"


def _entries(model: Any, kind: str, variables: Iterable[Hashable]) -> Entries:
    linear = [(v, v, bias) for v, bias in model.linear.items()]
    entries = named_entries(kind, variables, [*linear, *model.iter_quadratic()])
    return from_plus_convention(entries, model.offset)


def read_bqm(source: Source) -> Entries:
    dimod, data = optional_library("dimod", "a .bqm file"), source.whole()
    with refused_as("it is a damaged model of dimod's"):
        _check_indices(data)
        model = dimod.BinaryQuadraticModel.from_file(io.BytesIO(data))
    return _entries(model, "ising" if model.vartype is dimod.SPIN else "qubo", model.variables)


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


def read_lp(text: Text) -> Entries:
    dimod, content = optional_library("dimod", "an LP file"), text.whole()
    if not (start := re.match(LP_START, content)):
        raise ValueError("an LP file starts with Minimize or Maximize")
    if found := re.search(r"(?im)^[ \t]*+(sos[12]?|semi-continuous|semis?)[ \t]*$", content):
        raise ValueError(f"it is an LP file with {found[1]} constraints, which jaxpt does not read")
    with refused_as("it is not a valid LP file, by dimod's parser"):
        model = dimod.lp.loads(content)
    if model.constraints:
        raise ValueError(
            f"it is an LP file with {len(model.constraints)} constraint(s), which jaxpt does not "
            f"read; {PENALTIES}"
        )
    for variable in model.variables:
        bounds = float(model.lower_bound(variable)), float(model.upper_bound(variable))
        if model.vartype(variable) is dimod.REAL or bounds != (0, 1):
            raise ValueError(
                f"its variable {variable!r} is {model.vartype(variable).name.lower()}, from "
                f"{bounds[0]:g} to {bounds[1]:g}; jaxpt reads LP files with free binary variables"
            )
    entries = _entries(model.objective, "qubo", model.variables)
    # dimod has negated a maximised objective.
    return entries.scaled(-1)._replace(maximize=True) if start[1].lower() == "max" else entries
