"""dimod's binary files of quadratic models."""

import io
import json

import numpy as np

from jaxpt.formats._entries import Entries, named_entries
from jaxpt.formats._json_models import from_plus_convention
from jaxpt.formats._source import Source, optional_library, refused_as

BQM_MAGIC = b"DIMODBQM"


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
