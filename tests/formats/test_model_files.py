"""Other tools' files: their offsets, scales and senses, their limits, and a fuzz of them all."""

import bz2
import gzip
import io
import json
import lzma
import random
import re
import sys
import time
import tracemalloc
import warnings
import zipfile
from pathlib import Path

import dimod
import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from exact import all_states

import jaxpt
from jaxpt.studies._config import load_config

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPINS = all_states(2)
s, x = SPINS.T, (SPINS.T + 1) // 2
SPIN_MODEL, CUT = 2 * s[0] - s[1] + 0.5 * s[0] * s[1], 2.5 * (s[0] != s[1])
GSET = b"2 1\n1 2 2.5\n"
BQM = dimod.BQM({"a": 2, "b": -1}, {("a", "b"): 0.5}, 3, "SPIN")
GRAPH = nx.Graph([(0, 1, {"weight": 2.5})])
LP = "\\ note\nMaximize\n obj: x - 3 y + [ 4 x * y + 2 x^2 ]/2 + 5\nSubject To\nBinary\n x y\nEnd\n"
QPLIB = (
    "q\nQBN\nmaximize\n2 # n\n2\n1 1 6\n2 1 4\n-1 # default\n1\n2 -3\n7\n1E20\n0\n0\n0\n0\n0\n0\n"
)
BQPJSON = {
    "variable_ids": [0, 1],
    "variable_domain": "spin",
    "scale": 2,
    "offset": 1,
    "linear_terms": [{"id": 0, "coeff": 2}, {"id": 1, "coeff": -1}],
    "quadratic_terms": [{"id_tail": 0, "id_head": 1, "coeff": 0.5}],
}


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return buffer.getvalue()


def saved(save, *args, **keywords):
    save(buffer := io.BytesIO(), *args, **keywords)
    return buffer.getvalue()


def read(folder, content, name="p.txt", format=None):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return jaxpt.read(folder / name, format)


# name: content, format, objective, whether it is maximised
FILES = {
    "scaled.qubo": (
        "c scale : 2.0\nc offset : 10.0\np qubo 0 2 1 1\n0 0 -1\n0 1 3\n",
        None,
        2 * (10 - x[0] + 3 * x[0] * x[1]),
        False,
    ),
    "p.qs": (
        "# ObjectiveOffset 10\n2 2\n1 1 -1\n1 2 1\n",
        None,
        10 - x[0] + 2 * x[0] * x[1],
        False,
    ),
    "p.qh": ("2 3\n0 0 2\n1 1 -1\n0 1 0.5\n", None, SPIN_MODEL, False),
    "mqlib.txt": ("2 2\n1 1 4\n1 2 -3\n", "mqlib", 4 * x[0] - 6 * x[0] * x[1], True),
    "bqp.json": (json.dumps(BQPJSON), None, 2 * (SPIN_MODEL + 1), False),
    "dimod.json": (json.dumps(BQM.to_serializable()), None, SPIN_MODEL + 3, False),
    "p.bqm": (BQM.to_file().read(), None, SPIN_MODEL + 3, False),
    "p.lp": (LP, None, 2 * x[0] - 3 * x[1] + 2 * x[0] * x[1] + 5, True),
    "p.qplib": (QPLIB, None, 2 * x[0] - 3 * x[1] + 2 * x[0] * x[1] + 7, True),
    "p.graphml": ("\n".join(nx.generate_graphml(GRAPH)), None, CUT, True),
    "p.gml": ("\n".join(nx.generate_gml(GRAPH)).replace("weight", "value"), None, CUT, True),
    "p.col": ("c two\np edge 2 1\ne 1 2\n", None, CUT / 2.5, True),
    "ising.col": ("p edge 2 1\ne 1 2 3\n", "edges-ising", -3 * s[0] * s[1], False),
    "p.xz": (lzma.compress(GSET), None, CUT, True),
    "p.bz2": (bz2.compress(GSET), None, CUT, True),
    "p.zip": (zipped(**{"g.txt": GSET, "__MACOSX/._g.txt": b"\0"}), None, CUT, True),
}


@pytest.mark.parametrize("name", FILES)
def test_offset_scale_and_sense(tmp_path, name):
    content, format, objective, is_maximised = FILES[name]
    as_windows_saves = isinstance(content, str) and content.replace("\n", "\r\n").encode("utf-16")
    for data in filter(None, [content, as_windows_saves]):
        problem = read(tmp_path, data, name, format)
        np.testing.assert_array_equal(problem.objective(SPINS), objective)
        best = objective.max() if is_maximised else objective.min()
        assert objective[problem.energy(SPINS).argmin()] == best


@pytest.mark.parametrize(
    ("content", "format"),
    [
        ("2 2\n1 1 7\n1 2 2.5\n", "maxcut"),
        ("1 1 7\n1 2 2.5\n", "edges-maxcut"),
        ("7 2.5\n2.5 0\n", "matrix-maxcut"),
    ],
    ids=range(3),
)
def test_a_diagonal_is_never_lost_in_silence(tmp_path, content, format):
    with pytest.warns(UserWarning, match="a cut leaves out its 1 diagonal"):
        np.testing.assert_array_equal(read(tmp_path, content, format=format).objective(SPINS), CUT)


REFUSALS = [
    ("2 2\n1 1 7\n1 2 1\n", "maxcut, biqmac, mqlib, qubist"),
    ("2 1\n0 1 1\n", "only qubist counts from 0"),
    ("c offset : 1e999\np qubo 0 1 0 0\n", "line 1: '1e999'"),
    (LP.replace("To\n", "To\n c: [ x * y ] <= 0\n"), "constraint 'c' is quadratic"),
    (LP.replace("To\n", "To\n x + y <= 1\n x + y >= 3\n"), "constraint 2 cannot be met"),
    (LP.replace(" x y\n", " x\n"), "'y' is real"),
    (LP.replace(" x y\n", " x\nGeneral\n y\n"), "'y' runs from 0 to .* give it bounds"),
    (QPLIB.replace("QBN", "QBL"), "QPLIB problem of the type QBL, with constraints"),
    (QPLIB.replace("QBN", "QCB"), "not all binary"),
    (QPLIB.replace("2 1 4", "3 1 4"), "line 7: indices"),
    (json.dumps(BQPJSON | {"variable_ids": [0]}), "not declared"),
    (json.dumps(BQM.to_serializable() | {"quadratic_head": [-1]}), "do not fit together"),
    ("NAME m\nROWS\n N obj\nCOLUMNS\n", "line 4: its last line is not ENDATA"),
    ("NAME: t\nNODE_COORD_SECTION\n1 0 0\n2 3 4\n", "a TSPLIB tour problem"),
    ("just words\n", "no line of numbers"),
    (
        "%%MatrixMarket matrix coordinate real general\n% jaxpt format=matrix-qubo\nx2 2 1\n",
        "line 3",
    ),
    (b"MATLAB 5.0 MAT-file\0", "a MATLAB file.*loadmat"),
    (dimod.CQM().to_file().read(), "model of dimod's"),
    (zipped(a=GSET, b=GSET), "a zip archive of 2 files"),
    ("2 2\n1 2 1e308\n1 2 1e308\n", "more than a float64 holds"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=[m[:20] for _, m in REFUSALS])
def test_a_refusal_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_known_format_is_refused_by_its_name(tmp_path):
    with pytest.raises(ValueError, match="QAPLIB assignment problem, which jaxpt does not read"):
        read(tmp_path, GSET, format="qaplib")
    with pytest.raises(ValueError, match="Its suffix is that of a METIS graph"):
        read(tmp_path, "3 2\n2\n1 3\n2\n", "p.graph")


@pytest.mark.parametrize(
    ("library", "content"),
    [
        ("dimod", FILES["p.bqm"][0]),
        ("highspy", "ROWS\n N cost\nENDATA\n"),
        ("networkx", FILES["p.gml"][0]),
        ("openpyxl", zipped(**{"xl/workbook.xml": "", "other": ""})),
    ],
    ids=range(4),
)
def test_a_missing_library_is_named(tmp_path, monkeypatch, library, content):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ModuleNotFoundError, match=f"pip install {library}"):
        read(tmp_path, content)


def bomb(start, filling):
    """Return a gzip file of about 200 kB that unpacks to 200 MB."""
    return gzip.compress(start) + gzip.compress(filling * (2**20 // len(filling))) * 200


@pytest.mark.parametrize(
    ("content", "format", "message"),
    [
        (bomb(b"3 2\n", b"1 2 1\n"), None, "line 4: its header promises 2 entries"),
        (bomb(b"3 2\n", b"\n"), None, "past the limit of 4 MiB"),
        (bomb(b"3 2\n", b"1 "), "maxcut", "line 2 is longer than the limit"),
        (bomb(b"", b"1 2 1\n"), "matrix-qubo", "of 3 cells, so it is not square"),
        (bomb(b"", b"1 2 1\n"), None, "give --format"),
        ("2 1\n1 2 " + "1" * 20_000 + "x\n", None, "line 2: .* limit of 1,000 digits"),
        ("1" * 20_000 + "x 2 1\n", "edges-ising", "line 1: .* limit of 1,000 digits"),
        ("1 " * 20_000, "edges-ising", "the limit is 1,000 more than it has lines"),
        (bomb(b"Minimize\n obj: ", b"x + "), "lp", "line 2 is longer than the limit"),
        (bomb(b"ROWS\n N cost\n", b"x "), None, "line 3 is longer than the limit"),
        ("Minimize\n obj: " + "[" * 10**6, None, "line 2: expected a variable"),
        ("Minimize\n obj: " + "x[" * 10**6, "lp", "line 2: expected"),
        ("Minimize\n obj: " + "-" * 10**6, None, "line 2: expected a number"),
        ('{"problem":' + "[" * 10**6, None, "nested too deeply"),
        (f"0 {2**53} 1\n0 {2**53 + 1} 1\n", "chook", f"from 0 to {2**53 - 1}"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', None, "XML entities"),
    ],
    ids=range(16),
)
def test_a_limit_is_met_quickly(tmp_path, content, format, message):
    start = time.process_time()
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, format=format)
    assert time.process_time() - start < 3


def mutated(data, rng):
    pieces = [*b'\n , ; \t " # % - . e c { [ < \0 \xff 0 -1 nan 1e999 1e30 9999'.split(b" "), b" "]
    for _ in range(rng.randint(1, 3)):
        at, length = rng.randrange(len(data) + 1), rng.choice([0, 0, 1, 1, 4])
        piece = rng.choice([b"", rng.choice(pieces), data[rng.randrange(at + 1) : at]])
        data = data[:at] + piece[:20] * rng.choice([1] * 19 + [2000]) + data[at + length :]
    return data


SEEDS = [
    *((content, format) for content, format, *_ in FILES.values()),
    (",source,target,weight\n0,a,b,1.5\n1,c,2,-2\n", "edges-ising"),
    ("3\n0 1 1,5\n1 2 {'weight': 2}\n", "edges-maxcut"),
    (",a,b\na,1,2\nb,0,-3\n", "matrix-qubo"),
    ("2\n0;1\n1;0\n", "matrix-ising"),
    ("%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 3\n", "matrix-qubo"),
    ("1\n2 2\n1 1 -4\n1 2 3\n", None),
    ("0\t1\t2\n2\t-3\n", "chook"),
    ('{"problem": {"type": "ising", "terms": [{"w": 2, "ids": [0, 1]}]}}', None),
    (saved(np.save, np.eye(2)), "matrix-qubo"),
    (saved(scipy.sparse.save_npz, scipy.sparse.csr_array(np.eye(2))), "matrix-qubo"),
]


def test_fuzzed_files_are_read_or_refused_within_caps(tmp_path, monkeypatch):
    def within_cap(size, what):
        if size > 2**25:
            raise MemoryError(what)

    # Otherwise a header may rightly claim as much memory as the machine has.
    for module in ("_lists", "_arrays", "_cells", "_matrix_tables"):
        monkeypatch.setattr(f"jaxpt.formats.{module}.require_memory", within_cap)
    rng, outcomes = random.Random(0), []
    tracemalloc.start()
    try:
        for content, format in SEEDS * 25:
            data = mutated(content.encode() if isinstance(content, str) else content, rng)
            start = time.process_time()
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem = read(tmp_path, data, format=rng.choice([format, format, None]))
                outcomes.append(np.isfinite(problem.couplings).all())
            except (ValueError, MemoryError) as error:
                assert re.match(r".*p\.txt: \w", str(error)), data[:200]
            assert time.process_time() - start < 3, data[:200]
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
    assert all(outcomes) and len(outcomes) > 30


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-8-sig", "cp1252"])
def test_a_study_as_windows_saves_it(tmp_path, encoding):
    text = '# Größe\r\n[[problems]]\r\nclass = "wishart"\r\nsizes = 64\r\n'
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    assert load_config(tmp_path / "s.toml")[0] == {"problems": [{"class": "wishart", "sizes": 64}]}
    (tmp_path / "s.toml").write_bytes((text + 'files = "C:\\data"').encode(encoding))
    with pytest.raises(ValueError, match=r"line 5.*write a path with /"):
        load_config(tmp_path / "s.toml")


SHARED_CASES = {
    "edges-maxcut": {
        "pandas_edges_index.csv": 4,
        "weight_middle.csv": 18,
        "names_mixed.csv": 57,
        "pandas_wedges_index.csv": 10,
        "gephi.csv": 7,
        "names.csv": 7,
        "extra_column.csv": 1255.5,
    },
    "edges-ising": {"size_first.txt": -2.25},
    "mqlib": {"mqlib_qubo.txt": 4},
    "matrix-qubo": {"matrix.xlsx": -3}
    | {f"pandas_{name}.csv": -4 for name in ("default", "noindex", "named")},
    None: {"offset.qubo": 14, "offset.qs": 7, "triangle.col": 2, "bqp.json": -5}
    | dict.fromkeys(["qubist_fields.qh", "qubist_zero.qh", "dimod.json", "dimod.bqm"], -3.5)
    | dict.fromkeys(["nx_default.edgelist", "graph.graphml", "cut.txt.xz", "cut.zip"], 7)
    | {"cut.txt.bz2": 7, "model.lp": -3, "model.qplib": -3},
}


def test_the_shared_cases_have_their_best_values():
    folder = Path(__file__).resolve().parents[3] / "shared" / "cases" / "files"
    if not folder.is_dir():
        pytest.skip("the cases are not in ../shared/cases/files")
    for format, cases in SHARED_CASES.items():
        for name, best in cases.items():
            problem = jaxpt.read(folder / name, format)
            spins = all_states(problem.sites)
            assert problem.objective(spins[problem.energy(spins).argmin()]) == best, name
