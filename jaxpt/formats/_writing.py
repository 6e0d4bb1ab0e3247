"""`jaxpt.write`. Numbers are written with all their digits."""

import bz2
import gzip
import io
import json
import lzma
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import jax
import numpy as np
import scipy.sparse

from jaxpt._checks import one_of, require_memory
from jaxpt.formats._arrays import own_arrays
from jaxpt.formats._formats import FORMATS, WRITTEN_FORMATS
from jaxpt.formats._source import suffix
from jaxpt.problems._problem import (
    Problem,
    as_batch,
    constraints_of,
    graph_of,
    is_negated,
    own_terms,
)
from jaxpt.storage._atomic import PathLike, replacing

_KINDS = {
    "maxcut": ("maxcut",),
    "coo": ("ising", "qubo"),
    **dict.fromkeys(("coo-spin", "chook", "qubist"), ("ising",)),
    **dict.fromkeys(
        ("biqmac", "qs", "mqlib", "orlib", "qbsolv", "coo-binary", "chook-hobo"), ("qubo",)
    ),
}
_PACKERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".gz": lambda raw: gzip.GzipFile("", "wb", 6, raw, mtime=0),
    ".xz": partial(lzma.open, mode="wb"),
    ".bz2": partial(bz2.open, mode="wb"),
}
_SLAB = 2**18


def write(problem: Problem, path: PathLike, format: str | None = None) -> None:
    """Write `problem` to `path`, all at once. A name that ends in .gz, .xz or .bz2 is packed.

    Without `format`, the suffix decides; see docs/formats.md. Only "npz" keeps every label,
    an offset, a batch, constraints and a planted state. The others number the sites, and
    refuse a problem whose objective they would change.

    Example:
        >>> import jaxpt, pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp(), "pair.npz")
        >>> jaxpt.write(jaxpt.ising({("a", "b"): 1.0}), path)
        >>> list(jaxpt.read(path).labels)
        ['a', 'b']
    """
    batch, ending = as_batch(problem), suffix(Path(path))
    problem = batch if problem.instances else batch[0]
    format = _by_suffix(ending, problem) if format is None else one_of("format", format, FORMATS)
    _check_fits(problem, format, ending)
    with replacing(path) as scratch, scratch.open("wb") as raw:
        pack = _PACKERS.get(Path(path).suffix.lower())
        with pack(raw) if pack else raw as file:
            file.writelines(_contents(problem, format, ending))


def _by_suffix(ending: str, problem: Problem) -> str:
    kind = problem.kind
    formats = {
        ".npz": "npz",
        ".sparse": "biqmac",
        ".qubo": "qbsolv",
        ".qs": "qs",
        ".qh": "qubist",
        ".coo": "coo",
        ".csv": f"edges-{kind}",
        ".mtx": f"matrix-{kind}",
        ".npy": f"matrix-{kind}",
        ".json": "chook" if kind == "ising" else "chook-hobo",
    }
    plain = f"edges-{kind}" if is_negated(problem) else "maxcut" if kind == "maxcut" else "coo"
    return formats.get(ending, plain)


def _check_fits(problem: Problem, format: str, ending: str) -> None:
    if format == "npz":
        return
    if format not in WRITTEN_FORMATS:
        raise ValueError(f"jaxpt reads the format {format}, but does not write it")
    has_mark = format.startswith("edges") or (
        format.startswith("matrix") and ending not in (".npy", ".npz")
    )
    lost = {
        f"a problem of the kind {problem.kind}": problem.kind
        not in _KINDS.get(format, format.split("-")[1:]),
        "constraints": constraints_of(problem) is not None,
        "a batch": problem.instances is not None and format != "orlib",
        "a maximised objective": is_negated(problem) and not has_mark and format != "mqlib",
        "a minimised objective": format == "mqlib" and not is_negated(problem),
        "an offset": own_terms(problem).constant.any() and format != "qs",
        "fields": format == "matrix-ising" and own_terms(problem).linear.any(),
    }
    for what, is_lost in lost.items():
        if is_lost:
            raise ValueError(f"the format {format} cannot hold {what}; write an .npz file")


def _contents(problem: Problem, format: str, ending: str) -> Iterator[bytes]:
    if format == "npz":
        yield _saved(np.savez_compressed, **own_arrays(problem))
    elif format.startswith("matrix"):
        yield from _matrix(problem, format, ending)
    elif format == "orlib":
        yield b"%d\n" % (problem.instances or 1)
        for instance in problem if problem.instances else [problem]:
            yield from _counted(jax.tree.map(np.negative, instance), "biqmac")
    elif format in ("maxcut", "biqmac", "qs", "mqlib", "qubist", "qbsolv"):
        yield from _counted(problem, format)
    else:
        yield from _uncounted(problem, format, ending)


def _saved(save: Any, *args: Any, **keywords: Any) -> bytes:
    save(buffer := io.BytesIO(), *args, **keywords)
    return buffer.getvalue()


def _entries(
    problem: Problem, with_diagonal: Any, pair_factor: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends and values of the linear terms of these sites, then of all pairs."""
    sites = np.flatnonzero(with_diagonal)
    ends = np.concatenate([np.stack([sites, sites], 1), problem.edges])
    terms = own_terms(problem)
    values = np.concatenate([terms.linear[sites], pair_factor * terms.quadratic])
    return ends, -values if is_negated(problem) else values


def _mark(problem: Problem, format: str) -> str:
    return f" jaxpt format={format}" + " maximize" * is_negated(problem)


def _number(value: float) -> str:
    # dimod's reader skips, in silence, a line with an exponent.
    text = repr(value + 0.0)
    return np.format_float_positional(value, trim="-") if "e" in text else text.removesuffix(".0")


def _lines(ends: np.ndarray, values: np.ndarray, gap: str = " ") -> Iterator[bytes]:
    for start in range(0, len(values), _SLAB):
        rows = zip(
            ends[start : start + _SLAB].tolist(),
            values[start : start + _SLAB].tolist(),
            strict=True,
        )
        yield "".join(f"{i}{gap}{j}{gap}{_number(value)}\n" for (i, j), value in rows).encode()


def _counted(problem: Problem, format: str) -> Iterator[bytes]:
    diagonal = own_terms(problem).linear != 0
    is_triangle = format in ("biqmac", "qs", "mqlib")
    if is_triangle or format == "qubist":
        diagonal[:1] = True  # so that the file cannot pass for a max-cut file
    ends, values = _entries(problem, diagonal, 0.5 if is_triangle else 1.0)
    if format == "qs":
        yield f"# ObjectiveOffset {_number(float(own_terms(problem).constant))}\n".encode()
    elif format == "mqlib":
        yield b"# jaxpt format=mqlib\n"
    if format == "qbsolv":
        yield b"p qubo 0 %d %d %d\n" % (problem.sites, diagonal.sum(), len(problem.edges))
    else:
        yield b"%d %d\n" % (problem.sites, len(values))
    yield from _lines(
        ends + (format not in ("qbsolv", "qubist")), -values if format == "qubist" else values
    )


def _uncounted(problem: Problem, format: str, ending: str) -> Iterator[bytes]:
    # With no header, a site exists only if some line names it.
    ends, values = _entries(
        problem, (own_terms(problem).linear != 0) | (graph_of(problem).degrees == 0)
    )
    labels = cast(list[int], list(problem.labels))
    is_index = all(isinstance(x, numbers.Integral) and 0 <= x < 2**53 for x in labels)
    if is_index and labels == sorted(labels):
        ends = np.array(labels, np.int64)[ends]
    if problem.kind == "ising" and not format.startswith("edges"):
        values = -values
    if format.startswith("chook"):
        terms = [
            (sorted(set(pair)), w) for pair, w in zip(ends.tolist(), values.tolist(), strict=True)
        ]
        if ending == ".json":
            body = {"type": "hobo" if problem.kind == "qubo" else "ising"}
            yield json.dumps(
                {"problem": body | {"terms": [{"w": w, "ids": ids} for ids, w in terms]}}
            ).encode()
        else:
            # Pairs go first, since a first line of two numbers would read as a header.
            terms.sort(key=lambda term: -len(term[0]))
            yield from (
                "\t".join([*map(str, ids), _number(w)]).encode() + b"\n" for ids, w in terms
            )
        return
    vartype = "SPIN" if problem.kind == "ising" else "BINARY"
    yield (
        f"# vartype={vartype}\n" if format.startswith("coo") else f"#{_mark(problem, format)}\n"
    ).encode()
    yield from _lines(ends, values, "," if ending == ".csv" and format.startswith("edges") else " ")


def _matrix(problem: Problem, format: str, ending: str) -> Iterator[bytes]:
    ends, values = _entries(problem, own_terms(problem).linear != 0)
    matrix = scipy.sparse.coo_array((values, tuple(ends.T)), shape=(problem.sites,) * 2)
    if problem.kind != "qubo":
        matrix = matrix + matrix.T
    mark = _mark(problem, format)
    if ending == ".mtx":
        yield _saved(scipy.io.mmwrite, matrix, comment=mark, symmetry="general")
    elif ending == ".npz":
        yield _saved(scipy.sparse.save_npz, matrix)
    else:
        require_memory(16 * problem.sites**2, f"a dense matrix of {problem.sites:,} sites")
        if ending == ".npy":
            yield _saved(np.save, matrix.toarray())
            return
        yield f"#{mark}\n".encode()
        for row in matrix.toarray():
            yield ("," if ending == ".csv" else " ").join(
                map(_number, row.tolist())
            ).encode() + b"\n"
