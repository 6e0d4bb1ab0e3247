"""Instance files: each format's own convention, round trips, and files as people save them."""

import csv
import gzip
import io
import json

import dimod.serialization.coo
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from exact import all_states
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxpt
from jaxpt.formats._formats import WRITTEN_FORMATS
from jaxpt.problems._problem import fingerprint

SPINS = all_states(3)
s, x = SPINS.T, (SPINS.T + 1) // 2
CLEAN = "3 3\n1 2 1.5\n2 3 -0.25\n1 3 100\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@pytest.fixture
def read(folder):
    def read_content(content, format=None, name="problem.txt", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxpt.read(folder / name, format, **options)

    return read_content


def saved(save, *args, **keywords):
    save(buffer := io.BytesIO(), *args, **keywords)
    return buffer.getvalue()


def chook_json(kind):
    return json.dumps(
        {"problem": {"type": kind, "terms": [{"w": 2, "ids": [0, 1]}, {"w": -3, "ids": [2]}]}}
    )


@pytest.mark.parametrize(
    ("content", "format", "name", "objective"),
    [
        ("3 2\n1 2 5\n3 2 -2\n", None, "g.txt", 5 * (s[0] != s[1]) - 2 * (s[1] != s[2])),
        ("3 2\n1 1 -4\n1 3 3\n", None, "q.sparse", -4 * x[0] + 6 * x[0] * x[2]),
        ("1\n3 2\n1 1 -4\n1 3 3\n", None, "bqp.txt", 4 * x[0] - 6 * x[0] * x[2]),
        (
            "c a\np qubo 0 3 1 1\nc b\n0 0 -4\nc c\n0 2 3\n",
            None,
            "q.txt",
            -4 * x[0] + 3 * x[0] * x[2],
        ),
        ("# vartype=SPIN\n0 1 2\n2 2 -3\n", None, "m.txt", 2 * s[0] * s[1] - 3 * s[2]),
        ("0 1 2\n2 2 -3\n", "coo-binary", "m.txt", 2 * x[0] * x[1] - 3 * x[2]),
        ("0\t1\t2.0000000e+00\r\n2\t-3\r\n", "chook", "c.txt", 2 * s[0] * s[1] - 3 * s[2]),
        ("0\t1\t2\r\n2\t-3\r\n", "chook-hobo", "c.txt", 2 * x[0] * x[1] - 3 * x[2]),
        (chook_json("ising"), None, "c.json", 2 * s[0] * s[1] - 3 * s[2]),
        (chook_json("hobo"), None, "c.json", 2 * x[0] * x[1] - 3 * x[2]),
        ("u,v,J\n4,7,2\n9,9,-3\n", "edges-ising", "e.csv", -2 * s[0] * s[1] + 3 * s[2]),
        ("weight,u,v\n2,4,7\n-3,9,9\n", "edges-qubo", "e.csv", 2 * x[0] * x[1] - 3 * x[2]),
        ("0 1\n1 2\n", "edges-maxcut", "e.txt", 1 * (s[0] != s[1]) + (s[1] != s[2])),
        ("1 2 0\n3 0 0\n0 0 -1\n", "matrix-qubo", "m.txt", x[0] + 5 * x[0] * x[1] - x[2]),
        ("3\n1 2 0\n2 0 0\n0 0 -1\n", "matrix-qubo", "m.mat", x[0] + 4 * x[0] * x[1] - x[2]),
        (
            saved(np.savez, Q=np.diag([1, 2, 3]), offset=7),
            None,
            "q.npz",
            x[0] + 2 * x[1] + 3 * x[2] + 7,
        ),
        (
            saved(np.savez, J=np.eye(3, k=2), h=[0, 4, 0]),
            "matrix-ising",
            "j.npz",
            -s[0] * s[2] - 4 * s[1],
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 14 else "",
)
def test_each_format_has_its_own_convention(read, content, format, name, objective):
    np.testing.assert_array_equal(read(content, format, name).objective(SPINS), objective)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetric", [False, True])
def test_matrix_market_as_scipy_writes_it(read, form, symmetric):
    Q = np.array([[1.5, 2, 0], [-7, 0, 3], [4, 0, -1]])
    Q = Q + Q.T if symmetric else Q
    problem = read(saved(scipy.io.mmwrite, form(Q)), "matrix-qubo")
    np.testing.assert_array_equal(problem.objective(SPINS), np.einsum("is,ij,js->s", x, Q, x))


def test_dimod_reads_what_we_write(folder):
    problem = jaxpt.ising({(0, 1): 1e-7, (1, 2): -3e20}, {2: 0.5})
    jaxpt.write(problem, folder / "p.coo")
    model = dimod.serialization.coo.loads((folder / "p.coo").read_text())
    assert (model.quadratic[0, 1], model.quadratic[1, 2], model.linear[2]) == (-1e-7, 3e20, -0.5)


WRITABLE = [
    *[("maxcut", name, "p.txt") for name in ("maxcut", "edges-maxcut", "matrix-maxcut")],
    *[
        ("qubo", name, "p.txt")
        for name in (
            "biqmac",
            "qs",
            "orlib",
            "qbsolv",
            "coo",
            "coo-binary",
            "chook-hobo",
            "edges-qubo",
        )
    ],
    *[
        ("ising", name, "p.txt")
        for name in ("coo", "coo-spin", "chook", "qubist", "edges-ising", "matrix-ising")
    ],
    *[("qubo", "matrix-qubo", f"p.{ending}") for ending in ("csv", "mtx", "npy", "npz", "txt.gz")],
    *[(kind, "npz", "p.npz") for kind in ("ising", "qubo", "maxcut")],
    *[("ising", None, f"p.{ending}") for ending in ("txt", "csv", "json", "coo.gz")],
    *[("qubo", None, f"p.{ending}") for ending in ("sparse", "qubo", "json", "mtx")],
]
sizes = st.floats(1e-30, 1e30) | st.integers(0, 9)
entries = st.dictionaries(
    st.tuples(*[st.integers(0, 4)] * 2), sizes | sizes.map(lambda v: -v), min_size=1
)


def test_the_round_trips_cover_every_format():
    assert {format for _, format, _ in WRITABLE} == {*WRITTEN_FORMATS, None} - {"mqlib"}


@pytest.mark.parametrize(("kind", "format", "name"), WRITABLE)
@settings(max_examples=10)
@given(entries=entries)
def test_round_trip(folder, kind, format, name, entries):
    if kind == "ising":
        fields = {
            u: 0 if format == "matrix-ising" else v for (u, w), v in entries.items() if u == w
        }
        problem = jaxpt.ising(
            {pair: v for pair, v in entries.items() if pair[0] != pair[1]}, fields
        )
    else:
        problem = getattr(jaxpt, kind)(entries)
    assume(problem.sites > 0)
    jaxpt.write(problem, folder / name, format)
    again = jaxpt.read(folder / name, format)
    assert (again.kind, again.sites) == (kind, problem.sites)
    np.testing.assert_array_equal(again.matrix(), problem.matrix())
    np.testing.assert_array_equal(again._linear, problem._linear)


def test_npz_keeps_everything(key, folder):
    for problem in (
        jaxpt.problems.wishart(key, 5, instances=2),
        jaxpt.qubo({((0, 1), "a"): 1, (1, "1"): 2}, 3),
    ):
        jaxpt.write(problem, folder / "p.npz")
        again = jaxpt.read(folder / "p.npz")
        assert (fingerprint(again), again.labels) == (fingerprint(problem), problem.labels)
        np.testing.assert_array_equal(again.planted_state, problem.planted_state)


@pytest.mark.parametrize(
    ("problem", "name", "lost"),
    [
        (jaxpt.qubo([[1]], 2), "p.qubo", "an offset"),
        (jaxpt.ising([[0]], 1), "p.npy", "fields"),
        (jaxpt.ising([[0]]), "p.sparse", "the kind ising"),
        (jaxpt.qubo(np.ones((2, 1, 1))), "p.coo", "a batch"),
    ],
)
def test_a_format_refuses_what_it_would_lose(tmp_path, problem, name, lost):
    with pytest.raises(ValueError, match=lost):
        jaxpt.write(problem, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").rstrip(),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace(" ", gap) for gap in ("\t", ",", ", ", ";", "   ")),
        *(CLEAN.replace(" ", gap).replace(".", ",") for gap in (" ", "\t", ";")),
        '3,3,\n1,2,"1,5"\n2,3,"-0,25"\n1,3,100\n,,\n',
        '"3","3"\n"1","2","1.5"\n"2","3","-0.25"\n"1","3","100"\n',
        "# a, b; 1.0\n% c\n" + CLEAN.replace("\n", " # d\n\nc e\n"),
        "Graph 7 of 2026\n\nnodes edges\n" + CLEAN,
        "2026 benchmark\n" + CLEAN,
        "Größe\n".encode("cp1252") + CLEAN.encode(),
        CLEAN.replace("3 3", "3 3 J"),
        "3 3\n1 2 15E-1\n2 3 \u22122.5D-01\n1.0 3e0 +1e2\n",
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    ],
    ids=lambda content: repr(content)[:20],
)
def test_files_as_people_save_them(read, content):
    problem = read(content)
    assert (problem.kind, list(problem.labels)) == ("maxcut", [1, 2, 3])
    np.testing.assert_array_equal(-problem.couplings, [1.5, 100, -0.25])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", ["u1", "u4", "u8"])
def test_unsigned_matrix_market(read, form, dtype):
    weights = np.array([[0, 2, 1], [2, 0, 3], [1, 3, 0]], dtype)
    problem = read(saved(scipy.io.mmwrite, form(weights)), "matrix-maxcut")
    np.testing.assert_array_equal(-problem.couplings, [2, 1, 3])


@pytest.mark.parametrize(
    ("content", "format", "message"),
    [
        ("3 3\n1 2 1\n\n2 3 1\n", None, "promises 3 entries, but it has 2, up to line 4"),
        ("3 1\n1 2 1\n# c\n2 3 1\n", None, "line 4: its header promises 1 entries, but it has 2"),
        ("3 2\n1 2 1\n2 4 1\n", None, "line 3: indices must be whole numbers from 1 to 3.*'2 4 1'"),
        ("3 2\n0 1 1\n1 2 1\n", None, "line 2: indices"),
        ("3 1\n1.5 2 1\n", None, "line 2: indices"),
        ("title\n3 2\n1 2 1\n2 3 l\n", None, "line 4: 'l' is not a finite number"),
        ("3 1\n1 2 nan\n", None, "line 2: 'nan'"),
        ("3 1\n1 2 1e999\n", None, "line 2: '1e999'"),
        ("3 2\n1 2 1\n2 3\n", None, "line 3: expected two indices and a value"),
        ("3 1\n1 2 1,234\n", None, "line 2: the comma in 1,234 may mark decimals or thousands"),
        ("3 2\n1 2 1,5\n1 3 1.234\n", None, "line 2: decimal points and commas are mixed"),
        ("1 2 x\n2 3 1\n", "edges-ising", "line 1: 'x'"),
        ("l 2 1\n2 3 1\n", "edges-ising", "line 1: 'l'"),
        ("1 x 2 1\n2 3 1\n", "edges-ising", "line 1: 'x'"),
        ("1,2,1\n#REF!,3,1\n", "edges-ising", "line 2: '#REF!'"),
        ("u,v,w\n1,2,\n2,3,\n", "edges-maxcut", "line 2 has an empty cell"),
        ("0\t1\t2\n1\t\t2\n", "chook", "line 2 has an empty cell"),
        ("3 2\n1 2 1\n2 3 1\n", "edges-maxcut", "line 1: expected two indices and a value"),
        ("2 2\n1 2 1\n2 1 1\n", "biqmac", "line 3: this format gives each entry"),
        ("2 2\n1 1 1\n1 2 1\n", None, "--format.*maxcut, biqmac"),
        ("0 1 1\n1 2 1\n", None, "--format.*edges-maxcut, edges-ising"),
        ("0 1 1\n1 0 1\n1 1 0\n", None, "--format.*edges-qubo.*matrix-qubo"),
        ("1 2\n3\n", "matrix-qubo", "line 2: expected 2 numbers"),
        ("0 1 2 -1\n", "chook", "line 1: jaxpt takes terms of one or two"),
        ("p qubo 0 2 2 0\n0 0 1\n0 1 1\n", None, "promises 2 nodes, but the file has 1"),
        ("# vartype=SPIN\n0 1 1\n", "coo-binary", "vartype=SPIN"),
        ("2\n1 1\n1 1 1\n2 1\n1 2 1\n", None, "--instance"),
        ("", None, "no line of numbers"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], None, "gzip data are damaged"),
        (saved(np.save, np.eye(2)), None, "--format.*matrix-ising"),
        (saved(np.save, np.eye(9))[:-9], "matrix-qubo", "damaged"),
        (saved(np.save, np.array([{}])), "matrix-qubo", "plain NumPy arrays"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_line(read, content, format, message):
    with pytest.raises(ValueError, match=rf"problem\.txt: .*{message}"):
        read(content, format)


@pytest.mark.parametrize(
    ("content", "format"),
    [
        ("1000000000000 1\n1 2 1\n", None),
        ("5 1000000000000\n1 2 1\n", None),
        ("p qubo 0 1000000000000 0 0\n", None),
        ("%%MatrixMarket matrix array real general\n9000000 9000000\n1\n", "matrix-qubo"),
        (
            saved(
                np.lib.format.write_array_header_1_0,
                {"descr": "<f8", "fortran_order": False, "shape": (10**7,) * 2},
            ),
            "matrix-qubo",
        ),
    ],
    ids=range(5),
)
def test_a_huge_header_is_refused_with_the_limit(read, content, format):
    with pytest.raises(MemoryError, match="the limit here is"):
        read(content, format)


def test_lines_are_counted_across_slabs(read, monkeypatch):
    monkeypatch.setattr("jaxpt.formats._text._SLAB", 16)
    with pytest.raises(ValueError, match="line 42: 'x'"):
        read("9 21\n" + "1 2 3\n\n" * 20 + "1 2 x\n")


def test_one_problem_of_several(read):
    content = "2\n1 1\n1 1 5\n1 1\n1 1 7\n"
    assert read(content).objective([1]).tolist() == [-5, -7]
    assert read(content, instance=1).objective([1]) == -7


def test_the_public_instances_are_detected(instances):
    for row in csv.DictReader((instances / "best.csv").read_text().splitlines()):
        found, told = (
            jaxpt.read(instances / row["file"], format) for format in (None, row["format"])
        )
        assert fingerprint(found) == fingerprint(told)
