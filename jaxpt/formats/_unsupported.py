"""Formats that jaxpt knows and does not read, and what to do about each."""

import re
from typing import NamedTuple

from jaxpt.formats._source import Source


class Unsupported(NamedTuple):
    title: str
    advice: str
    signature: bytes = b""  # at the start of the file, or of a line if it begins with ^
    suffixes: str = ""


def _load_with(loader: str) -> str:
    return f"load it with {loader} and pass the result to jaxpt.ising, qubo or maxcut"


_MODEL = "build its costs and constraints, and pass them to jaxpt.qubo"
_UNPACK, _SAVE = "unpack it first", "save it as .xlsx or CSV"
_TO_LP = "save it as an LP or MPS file"
_KNOWN = {
    "tsplib": Unsupported("a TSPLIB tour problem", _MODEL, rb"^(NODE_COORD|EDGE_WEIGHT)_SECTION"),
    "qaplib": Unsupported("a QAPLIB assignment problem", _MODEL),
    "opb": Unsupported("an OPB pseudo-Boolean model", _TO_LP, rb"^(\* #variable=|min:.*;)", ".opb"),
    "minizinc": Unsupported("a MiniZinc model", _TO_LP, rb"^solve +m\w+mize", ".mzn .fzn"),
    "metis": Unsupported("a METIS graph", "save it as a list of edges", b"", ".graph .metis"),
    "adjlist": Unsupported("an adjacency list", _load_with("networkx"), b"", ".adjlist"),
    "pajek": Unsupported("a Pajek graph", _load_with("networkx"), rb"^\*[Vv]ertices\b"),
    "gexf": Unsupported("a GEXF graph", _load_with("networkx"), rb"^[ \t]*+<gexf\b"),
    "dot": Unsupported("a DOT graph", _load_with("networkx"), rb"(strict )?(di)?graph [^{\n]*\{"),
    "matlab": Unsupported("a MATLAB file", _load_with("scipy.io.loadmat"), rb"MATLAB \d\.\d MAT"),
    "hdf5": Unsupported(
        "an HDF5 or NetCDF file",
        "open a saved run with jaxpt.load, and for a matrix, " + _load_with("xarray or h5py"),
        rb"\x89HDF|CDF[\x01\x02\x05]",
    ),
    "parquet": Unsupported("a Parquet or Arrow table", "save it as CSV", rb"PAR1\x15|ARROW1\0"),
    "pickle": Unsupported(
        "a pickle", f"if you trust it, {_load_with('pickle')}", rb"\x80[\x02-\x05]"
    ),
    "cqm": Unsupported(
        "a constrained, discrete or general quadratic model of dimod's",
        "load it with dimod, and pass it to jaxpt.dimod.from_cqm",
        rb"DIMOD[CD]?QM",
    ),
    "xls": Unsupported("an old Excel workbook", _SAVE, rb"\xd0\xcf\x11\xe0"),
    "ods": Unsupported("an OpenDocument file", _SAVE, rb"(?s:PK.{28}mimetypeapplication/vnd)"),
    "tar": Unsupported("a tar archive", _UNPACK, rb"(?s:.{257}ustar[ \0])"),
    "zstd": Unsupported("a Zstandard file", _UNPACK, rb"\x28\xb5\x2f\xfd"),
    "7z": Unsupported("a 7-Zip or RAR archive", _UNPACK, rb"7z\xbc\xaf|Rar!\x1a"),
}


def _refusal(known: Unsupported) -> str:
    return f"{known.title}, which jaxpt does not read; {known.advice}"


def refuse_by_name(format: object) -> None:
    if isinstance(format, str) and format in _KNOWN:
        raise ValueError(f"the format {format} is that of {_refusal(_KNOWN[format])}")


def refuse_by_content(head: bytes) -> None:
    for known in _KNOWN.values():
        find = re.search if known.signature.startswith(b"^") else re.match
        if known.signature and find(known.signature, head[: 2**16], re.M):
            raise ValueError(f"it is {_refusal(known)}")


def suffix_hint(source: Source) -> str:
    """A suffix proves nothing, but may explain why a file could not be read."""
    known = [k for k in _KNOWN.values() if source.suffix in k.suffixes.split()]
    return f". Its suffix is that of {_refusal(known[0])}" if known else ""
