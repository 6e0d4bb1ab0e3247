"""`jaxpt.write`. Numbers are written with all their digits."""

import gzip
import io
import json
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import scipy.io
import scipy.sparse

from jaxpt._checks import one_of, require_memory
from jaxpt.io._atomic import PathLike, replacing
from jaxpt.io._formats import FORMATS, suffix
from jaxpt.io._matrices import own_arrays
from jaxpt.problems._problem import Problem, as_batch, graph_of, is_negated, own_terms

_KINDS = {
    "maxcut": ("maxcut",),
    "coo": ("ising", "qubo"),
    **dict.fromkeys(("coo-spin", "chook"), ("ising",)),
    **dict.fromkeys(("biqmac", "orlib", "qbsolv", "coo-binary", "chook-hobo"), ("qubo",)),
}
_SLAB = 2**18


def write(problem: Problem, path: PathLike, format: str | None = None) -> None:
    """Write a problem to a file, all at once. A name that ends in .gz is gzipped.

    Without `format`, the suffix decides; see docs/formats.md. Only "npz" keeps every label,
    an offset, a batch and a planted state. The others number the sites, and refuse a problem
    whose objective they would change.
    """
    batch, ending = as_batch(problem), suffix(Path(path))
    problem = batch if problem.instances else batch[0]
    format = (
        _by_suffix(ending, problem.kind) if format is None else one_of("format", format, FORMATS)
    )
    _check_fits(problem, format)
    with replacing(path) as scratch, scratch.open("wb") as raw:
        packed = str(path).lower().endswith(".gz")
        with gzip.GzipFile("", "wb", 6, raw, mtime=0) if packed else raw as file:
            file.writelines(_contents(problem, format, ending))


def _by_suffix(ending: str, kind: str) -> str:
    formats = {
        ".npz": "npz",
        ".sparse": "biqmac",
        ".qubo": "qbsolv",
        ".coo": "coo",
        ".csv": f"edges-{kind}",
        ".mtx": f"matrix-{kind}",
        ".npy": f"matrix-{kind}",
        ".json": "chook" if kind == "ising" else "chook-hobo",
    }
    return formats.get(ending, "maxcut" if kind == "maxcut" else "coo")


def _check_fits(problem: Problem, format: str) -> None:
    if format == "npz":
        return
    if format == "qs":
        raise ValueError("jaxpt reads the format qs, but does not write it")
    lost = {
        f"a problem of the kind {problem.kind}": problem.kind
        not in _KINDS.get(format, format.split("-")[1:]),
        "a batch": problem.instances is not None and format != "orlib",
        "a maximised objective": is_negated(problem),
        "an offset": own_terms(problem).constant.any(),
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
    elif format in ("maxcut", "biqmac", "qbsolv"):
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
    return ends, np.concatenate(
        [own_terms(problem).linear[sites], pair_factor * own_terms(problem).quadratic]
    )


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
    if format == "biqmac":
        diagonal[:1] = True  # so that the file cannot pass for a max-cut file
    ends, values = _entries(problem, diagonal, 0.5 if format == "biqmac" else 1.0)
    if format == "qbsolv":
        yield b"p qubo 0 %d %d %d\n" % (problem.sites, diagonal.sum(), len(problem.edges))
    else:
        yield b"%d %d\n" % (problem.sites, len(values))
    yield from _lines(ends + (format != "qbsolv"), values)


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
        f"# vartype={vartype}\n" if format.startswith("coo") else f"# jaxpt format={format}\n"
    ).encode()
    yield from _lines(ends, values, "," if ending == ".csv" and format.startswith("edges") else " ")


def _matrix(problem: Problem, format: str, ending: str) -> Iterator[bytes]:
    ends, values = _entries(problem, own_terms(problem).linear != 0)
    matrix = scipy.sparse.coo_array((values, tuple(ends.T)), shape=(problem.sites,) * 2)
    if problem.kind != "qubo":
        matrix = matrix + matrix.T
    mark = f" jaxpt format={format}"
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
