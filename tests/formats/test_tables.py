"""Edge tables and matrices, as pandas, networkx and spreadsheets write them."""

import io
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from exact import all_states
from hypothesis import given
from hypothesis import strategies as st

import jaxpt

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
Q = np.array([[-1.5, 2, 0], [0, 1250.5, -3], [0.25, 0, 4]])
X = (all_states(3) + 1) // 2


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read_table(content, format="edges-maxcut", **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxpt.read(path, format, **options)

    return read_table


def weights(problem):
    pairs = zip(problem.edges, -problem.couplings, strict=True)
    return {(problem.labels[i], problem.labels[j]): weight for (i, j), weight in pairs}


PATH, UNWEIGHTED = {(5, 6): 1.5, (6, 7): -2}, {(5, 6): 1, (6, 7): 1}


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (",source,target\n0,5,6\n1,6,7\n", UNWEIGHTED),
        ("target,source,\n6,5,0\n7,6,1\n", UNWEIGHTED),
        ("# FromNodeId\tToNodeId\n5\t6\n6\t7\n", UNWEIGHTED),
        ("source,weight,target\n5,1.5,6\n6,-2,7\n", PATH),
        ("# weight source target\n1.5 5 6\n-2 6 7\n", PATH),
        (",0,1,2\n0,5,6,1.5\n1,6,7,-2\n", PATH),
        (" source target weight\n0 5 6 1.5\n1 6 7 -2\n", PATH),
        ("J,i,j\n1.5,5,6\n-2,6,7\n", PATH),
        ("left,right,strength\n5,6,1.5\n6,7,-2\n", PATH),
        ("Source,Target,Type,Id,Weight\n5,6,Undirected,8,1.5\n6,7,Undirected,9,-2\n", PATH),
        ('from,to,w,note\n5,6,1.5,"a, b\nand; c"\n6,7,-2,\n', PATH),
        ('sep=;\nExport;2026\n\nsource;target;weight;\n5;6;1,5;\n;;;\n6;7;"-2";\n', PATH),
        ("5 6 1,5 # a, b\n#9 9 9\nc some words here\n6.0 7e0 -2D0 % c\n", PATH),
        (",,,\n,5,6,1.5\n,6,7,-2\n", PATH),
        ("```csv\n\uff15,6,1.5\n6,7,\u22122\n```\n", PATH),
        ("source,target,weight\nhub,gate,50\n1,2,3\n", {(1, 2): 3, ("gate", "hub"): 50}),
        ("hub,gate,50\n1,2,3\n", {(1, 2): 3, ("gate", "hub"): 50}),
        ("a b 1\nc d 2\nb c 3\n", {("a", "b"): 1, ("b", "c"): 3, ("c", "d"): 2}),
        ("u v\nv c\nc u\n", {("c", "u"): 1, ("c", "v"): 1, ("u", "v"): 1}),
        ("u,v,w\n#a,#b,1\nC#,http://x,2\n", {("#a", "#b"): 1, ("C#", "http://x"): 2}),
        ("u,v,w\nNA,True,1\n007,7,2\n", {(7, "007"): 2, ("NA", "True"): 1}),
        ("u,v,w\nRoom 1 a,Room #2,1\n", {("Room #2", "Room 1 a"): 1}),
        (f"0 {2**53} 1\n0 {2**53 + 1} 2\n", {(0, 2**53): 1, (0, 2**53 + 1): 2}),
        (f"0.0 {2**53}.0 1\n0 {2**53 + 1} 2\n", {(0, 2**53): 1, (0, 2**53 + 1): 2}),
        (f"0 {2**70} 1\n0 {2**70 + 1} 2\n", {(0, 2**70): 1, (0, 2**70 + 1): 2}),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_every_row_is_read_by_its_column_names(read, content, expected):
    assert weights(read(content)) == expected


labels = st.integers(0, 9) | st.sampled_from(["c", "e", "p", "Ann", "é", "a b", "x,y", 'q"', "5%"])
graphs = st.dictionaries(
    st.frozensets(labels, min_size=2, max_size=2), st.floats(-1e9, 1e9), min_size=2, max_size=6
)


@given(
    graphs,
    st.permutations(["source", "target", "weight", "note"]),
    st.sampled_from([",", ";", "\t"]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_whatever_pandas_writes_reads_back(read, graph, order, separator, index, encoding):
    rows = [(*sorted(pair, key=str), weight, "seen") for pair, weight in graph.items()]
    frame = pd.DataFrame(rows, columns=["source", "target", "weight", "note"])[order]
    text = frame.to_csv(sep=separator, index=index, decimal="," if separator == ";" else ".")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is read as a label")
        found = weights(read(text.encode(encoding)))
    assert {frozenset(pair): weight for pair, weight in found.items()} == graph


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Graph of 2026\n1 2 3\n2 3 4\n", "line 1: 'Graph' stands among numbers"),
        ("1 2 3\nc 2 3\nc 4 5\n", "line 2: 'c' stands among numbers"),
        ("Ann,Bo\nBo,Cy,4\nCy,Di,5\n", "line 1: 'Ann Bo' is neither an edge nor column names"),
        ("person,friend\nAnn,Bo\n", "line 1: .* could be an edge or the column names"),
        ("1.5,5,6\n-2,6,7\n", "is not an index"),
        ("0,5,6,1\n1,6,7,2\n", "line 1: expected two indices and a value.*more cells"),
        ("source,target\n1,2,5\n2,3,7\n", "line 2: expected the columns of line 1"),
        ("source,target,year,cost\n1,2,3,4\n", "could be any of 'year', 'cost'"),
        ("source,weight\n1,2\n", "needs two columns"),
        ("u,v,w\n1,2,3\n\n# c\nn/a,2,4\n", "line 5: 'n/a' is a missing value"),
        ("u,v,w\n1,2,3\nTotal,,3\n", "line 3 has an empty cell"),
        ("u,v,w\n1,2,True\n", "line 2: 'True' is not a finite number"),
        ('u,v,w\n1,2,"1,234"\n', "line 2: the comma in 1,234"),
        ("source,target\n1,2\nsource,target\n2,3\n", "line 3 repeats the column names"),
        ('u,v,w,note\n1,2,3,"a\n2,3,4,b\n3,4,5,c"\n', "line 2: a quote opens a cell"),
        ("u,v,w\n" + "1,2,3\n" * 300 + "1,2,3,4\n", "line 302 has more cells"),
        ("2\n0 5 1\n5 7 1\n7 0 1\n", "starts with the size 2"),
    ],
    ids=lambda value: value[:24],
)
def test_a_doubtful_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "expected", "message"),
    [
        ("source,target,cost\n5,6,1.5\n6,7,-2\n", PATH, "'cost' is taken for the weights"),
        ("u,v,day\n5,6,1 May\n6,7,2 May\n", UNWEIGHTED, "every edge weighs 1"),
        ("left,right\n5,6\n6,7\n", UNWEIGHTED, "taken for column names"),
        ("u,v,w\n1,l,3\n", {(1, "l"): 3}, "line 2: 'l' is read as a label"),
        ("u,v,w\nMüll,Möll,3\n".encode("cp1252"), {("Möll", "Müll"): 3}, "not UTF-8"),
        ("# offset: 3\n5 6 1.5\n6 7 -2\n", PATH, "line 1 states the offset 3"),
    ],
    ids=range(6),
)
def test_a_guess_is_announced(read, content, expected, message):
    with pytest.warns(UserWarning, match=message):
        assert weights(read(content)) == expected


def test_dimods_coo_goes_by_column_names_too(read):
    assert read("bias,i,j\n2,4,7\n", "coo-spin").couplings.tolist() == [-2]


def test_a_size_line_adds_the_sites_without_edges(read):
    problem = read("5\n0 0 0.5\n0 2 1\n", "edges-ising")
    assert (problem.fields.tolist(), problem.edges.tolist()) == ([0.5, 0, 0, 0, 0], [[0, 2]])


def test_networkxs_edge_list_is_a_cut(read):
    graph = nx.Graph([(5, 6, {"weight": np.float64(1.5), "note": "a, b"}), (6, 7)])
    assert weights(read("\n".join(nx.generate_edgelist(graph)), None)) == {(5, 6): 1.5, (6, 7): 1}


def test_pairs_listed_both_ways(read):
    content = "0 1 1\n1 0 1\n1 2 1\n2 1 1\n3 2 5\n"
    with pytest.warns(UserWarning, match=r"2 pair\(s\), such as \(0, 1\).*both_ways='once'"):
        assert read(content, "edges-ising").couplings.tolist() == [2, 2, 5]
    assert read(content, "edges-ising", both_ways="add").couplings.tolist() == [2, 2, 5]
    assert read(content, "edges-ising", both_ways="once").couplings.tolist() == [1, 1, 5]
    with pytest.raises(ValueError, match=r"the pair \(0, 1\) cannot count once"):
        read("0 1 1\n1 0 2\n", both_ways="once")


NAMED, NUMBERED = (pd.DataFrame(Q, names, names) for names in (["x", "c", "a"], [2, 0, 1]))


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        (pd.DataFrame(Q).to_csv(), [0, 1, 2]),
        (pd.DataFrame(Q).to_csv(index=False), [0, 1, 2]),
        (pd.DataFrame(Q).to_csv(header=False), [0, 1, 2]),
        (pd.DataFrame(Q).to_csv(sep=" "), [0, 1, 2]),
        (NAMED.to_csv(), NAMED.index),
        (NAMED.to_csv(index=False), NAMED.index),
        (NAMED.to_string(), NAMED.index),
        (NAMED.reset_index(drop=True).to_csv(), NAMED.index),
        ("Costs\n" + NAMED.to_csv(sep=";", decimal=",", index_label="site"), NAMED.index),
        (NAMED[["a", "x", "c"]].to_csv(sep="\t").encode("utf-16"), NAMED.index),
        (NUMBERED[[0, 1, 2]].to_csv(), [2, 0, 1]),
        (workbook([[], *([None, *row] for row in Q.tolist())]), [0, 1, 2]),
    ],
    ids=range(12),
)
def test_a_matrix_keeps_its_labels(read, content, labels):
    problem = read(content, "matrix-qubo")
    assert list(problem.labels) == list(labels)
    np.testing.assert_array_equal(problem.objective(2 * X - 1), np.einsum("si,ij,sj->s", X, Q, X))


def test_a_matrix_that_lost_a_row_does_not_pass(read):
    with pytest.raises(ValueError, match="expected 2 numbers, as the matrix has 2 rows"):
        read(NAMED[:2].to_csv(), "matrix-qubo")
    with pytest.warns(UserWarning, match="line 1 counts up like column labels"):
        read(pd.DataFrame(Q)[:2].to_csv(index=False), "matrix-qubo")
    with pytest.raises(ValueError, match="a row 'z' but no such column"):
        read(NAMED.rename({"a": "z"}).to_csv(), "matrix-qubo")


def test_a_workbook_names_the_sheets_that_it_leaves_out(read):
    content = workbook([["Read me"]], [["source", "target", "weight"], [5, 6, 1.5], [6, 7, -2]])
    with pytest.warns(UserWarning, match="only the sheet 'Sheet2' is read, not 'Sheet1'"):
        assert weights(read(content)) == PATH
