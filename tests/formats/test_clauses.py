import contextlib
import gzip
import lzma
import os
import warnings

import numpy as np
import pytest
from exact import all_states
from formulas import broken, random_clauses
from pysat.formula import WCNF

import jaxpt

STATES = all_states(4)
SOFT, WEIGHTS, HARD = [[1, -2], [3], [-1, -3, 4]], [5, 2**62 + 1, 7], [[2, 3]]
NEW = f"c a remark\n5 1 -2 0\nh 2 3 0\n{2**62 + 1} 3 0\n7 -1 -3 4 0\n"
OLD = f"p wcnf 4 4 {2**62 + 14}\n" + NEW.replace("h ", f"{2**62 + 14} ")
PLAIN = "p cnf 4 3\n1 -2 0\n3 0\n-1 -3 4 0\n"


@pytest.fixture
def read(tmp_path):
    def call(name, text, pack=bytes, **options):
        (tmp_path / name).write_bytes(pack(text.encode()))
        return jaxpt.read(tmp_path / name, **options)

    return call


def assert_means(problem, clauses, weights=None, hard=()):
    assert problem.objective(STATES).tolist() == [broken(clauses, s, weights) for s in STATES]
    assert problem.is_feasible(STATES).tolist() == [not broken(hard, s) for s in STATES]


@pytest.mark.parametrize("text", [NEW, OLD, OLD.replace(" 1 -2", "\n1\nc between\n-2")])
def test_both_layouts_of_wcnf(read, text):
    for name, pack in (("a.wcnf", bytes), ("a.wcnf.xz", lzma.compress), ("a", gzip.compress)):
        assert_means(read(name, text, pack), SOFT, WEIGHTS, HARD)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN + "%\n0\n\n",
        PLAIN.replace("\n", "\r\n").replace(" ", " \t").rstrip(),
        "A title\nc\n% remark\np  cnf 4 3 \n 1 -2 0 3\n0 -1\n-3 +4 0 c done\n",
        "p cnf 4 4\n1 -2 1 0\n3 3 0\n2 4 -2 0\n-1 -3 4 0\n",
    ],
)
def test_what_real_cnf_files_hold(read, text):
    assert_means(read("a.txt", text), SOFT)


def test_empty_clauses_unused_variables_and_other_weights(read):
    assert_means(read("a.cnf", "p cnf 4 2\n0\n2 0\n"), [[], [2]])
    assert_means(read("a.wcnf", "p wcnf 4 3\n0 1 0\n2.5 2 0\n9 0\n"), [[2], []], [2.5, 9])
    assert_means(read("a.wcnf", "h 0\n1 4 0\n"), [[4]], hard=[[]])
    assert_means(read("a.txt", "3 1 4 0\n", format="wcnf"), [[1, 4]], [3])
    with pytest.warns(jaxpt.FileWarning, match="line 1 has no closing 0"):
        assert_means(read("a.wcnf", "3 1\n4 2 0\n"), [[1, 4, 2]], [3])
    with pytest.warns(jaxpt.FileWarning, match="it has 4 clauses, but line 1 says 9"):
        read("a.wcnf", 'c "ncls": 9,\n' + NEW)


def test_files_that_python_sat_wrote(tmp_path):
    rng, formula = np.random.default_rng(0), WCNF()
    clauses, hard = [[4], *random_clauses(rng, 4, 9)], random_clauses(rng, 4, 2, 3, 2)
    formula.extend(hard)
    formula.extend(clauses, list(range(1, 11)))
    formula.to_file(str(tmp_path / "a.wcnf"))
    assert_means(jaxpt.read(tmp_path / "a.wcnf"), clauses, range(1, 11), hard)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN[:-3], "line 4: the clause has no closing 0"),
        (PLAIN.replace("4 3", "4 5"), "line 4: the file ends after 3 of the 5 clauses that line 1"),
        (PLAIN.replace("4 3", "4 2"), "line 4: there are more than the 2 clauses"),
        (PLAIN.replace("4 3", "3 3"), "line 4: the variable 4 is beyond the 3 that line 1"),
        (PLAIN.replace("4 3", "4"), 'line 1 must be "p cnf VARIABLES CLAUSES"'),
        (PLAIN.replace("3 0", "x3 0"), "line 3: 'x3' is not a literal"),
        (PLAIN.replace("3 0", "1_0 0"), "line 3: '1_0' is not a literal"),
        (PLAIN + "%\n0\n1 0\n", "line 7: it goes on after the closing % of line 5"),
        (PLAIN + PLAIN, "line 5"),
        ("1 2 0\n" + PLAIN, "line 1: a clause comes before the p line"),
        ("1 2 0\n", 'no line "p cnf'),
        (NEW + "-3 1 0\n", "line 6: a clause begins with its weight, which cannot be -3"),
        (NEW + "1,5 1 0\n", "line 6: '1,5' is not a finite number"),
        (NEW + "3 1\nh 2 0\n", "line 7: 'h' is not a literal"),
        (NEW + "3", "line 6: the clause has no closing 0"),
    ],
)
def test_faults_are_named_with_their_line(read, text, message):
    with pytest.raises(ValueError, match=message):
        read("a.cnf", text)


def test_an_empty_file_and_options_that_do_not_suit(read):
    with pytest.raises(ValueError, match="it is empty"):
        read("a.wcnf", "")
    with pytest.raises(ValueError, match="is not maximised"):
        read("a.cnf", PLAIN, maximize=True)
    with pytest.raises(ValueError, match="its format is cnf, not maxcut"):
        read("a.cnf", PLAIN, format="maxcut")


def test_a_file_with_a_header_is_refused_wherever_it_is_cut(read):
    for text in (PLAIN, OLD):
        for length in range(1, len(text) - 1):
            with pytest.raises(ValueError):
                read("a.cnf", text[:length])


def test_damaged_files_are_read_or_refused(read):
    rng = np.random.default_rng(0)
    pieces = [*"0123-+ \n\thpc%.e#é\0", "p cnf", "p wcnf 1 1", "9" * 30, "9" * 400, "nan", "\x0b"]
    for number in range(int(os.environ.get("JAXPT_TEST_FUZZ", 300))):
        text = list((NEW, OLD, PLAIN)[number % 3])
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text[at] = rng.choice([*pieces, ""]) + text[at] * rng.integers(2)
        with contextlib.suppress(ValueError, MemoryError), warnings.catch_warnings(action="ignore"):
            problem = read("a.wcnf", "".join(text))
            assert problem.sites > 10**6 or problem.objective(np.ones(problem.sites)) >= 0
