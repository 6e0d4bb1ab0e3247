"""MPS files, above all where HiGHS alone would drop or change something."""

import gzip
import random
import re

import numpy as np
import pytest
from exact import all_states

import jaxpt

MPS = """NAME m
ROWS
 N cost
 L r
COLUMNS
 M 'MARKER' 'INTORG'
 a cost -5 r 1
 b cost -4 r 2
 M 'MARKER' 'INTEND'
RHS
 RHS r 2
BOUNDS
 BV BND a
 UP BND b 1
ENDATA
"""
SPINS = all_states(2)
a, b = (SPINS.T + 1) // 2
COST, FITS = -5 * a - 4 * b, a + 2 * b <= 2


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "m.mps.gz").write_bytes(gzip.compress(text.encode()))
        return jaxpt.read(tmp_path / "m.mps.gz")

    return read_text


MEANINGS = [
    ({}, COST, FITS),
    ({"RHS r 2": "r 2 cost 3"}, COST - 3, FITS),
    ({" L r": " L r\n N free", "RHS r 2": "RHS r 2 free 3"}, COST, FITS),
    ({"BOUNDS": "RANGES\n R r 1\nBOUNDS"}, COST, FITS & (a + b > 0)),
    ({" L r": " E r", "BOUNDS": "RANGES\n R r -1\nBOUNDS"}, COST, FITS & (a + b > 0)),
    ({" L r": " E r", "BOUNDS": "RANGES\n R r 1\nBOUNDS"}, COST, b == 1),
    ({"ENDATA": "QUADOBJ\n a b 3\n b b 4\nENDATA"}, COST + 3 * a * b + 2 * b, FITS),
    ({"ENDATA": "QMATRIX\n a b 3\n b a 3\n b b 4\nENDATA"}, COST + 3 * a * b + 2 * b, FITS),
    ({"-5": "-5e21", "-4": "-4D21"}, COST * 1e21, FITS),
    ({"r 1": "r 1e20", "r 2": "r 2e20"}, COST, FITS),
    ({" UP BND b 1\n": ""}, COST, FITS),
    ({"UP BND b 1": "PL BND b"}, COST, FITS),
    ({"b 1": "b 1.5"}, COST, FITS),
    ({" a": " NAME", " b": " RHS", " r": " MAX"}, COST, FITS),
]


@pytest.mark.parametrize(("changes", "objective", "is_feasible"), MEANINGS)
def test_the_meaning(read, changes, objective, is_feasible):
    text = MPS
    for old, new in changes.items():
        text = text.replace(old, new)
    problem = read(text)
    np.testing.assert_allclose(problem.objective(SPINS), objective, rtol=1e-15)
    np.testing.assert_array_equal(problem.is_feasible(SPINS), is_feasible)


@pytest.mark.parametrize("start", ["OBJSENSE MAXIMIZE", "OBJSENSE\n  MAX", "*SENSE:Maximize"])
def test_the_sense(read, start):
    problem = read(start + "\n" + MPS)
    np.testing.assert_array_equal([problem.objective(SPINS), -problem.energy(SPINS)], [COST] * 2)


REFUSALS = [
    ("r 1", "r 1e-13", "1e-13.*ignored"),
    ("r 1", "r 1,5", "line 7: this is neither"),
    ("r 1", "q 1", "line 7: the row 'q' is not declared"),
    ("r 1", "cost 1", "line 7: this repeats"),
    ("-5", "-5e999", 'row "cost" in column "a"'),
    ("BND b", "BND z", "line 14: the column 'z'"),
    ("UP BND b 1", "SC BND b 1", "line 14: .*semi-continuous"),
    ("UP BND b 1", "UP BND b -1", "'b' has no value"),
    ("RHS r 2", "RHS r 2\n OTHER cost 1", "line 12: .*only one set"),
    ("ROWS", "OBJSENSE\n UP\nROWS", "line 3: this is neither"),
    ("ENDATA", "", "line 14: its last line is not ENDATA"),
    ("ENDATA", "ENDATA\nQUADOBJ", "line 16: only comments"),
    ("ENDATA", "QUADOBJ\n a b 1\n b a 1\nENDATA", "line 17: this repeats"),
    ("ENDATA", "QMATRIX\n a b 1\nENDATA", "symmetr"),
    ("BOUNDS", "RANGES\n R cost 1\nBOUNDS", "HiGHS cannot"),
    *(
        ("ENDATA", f"{s}\nENDATA", "line 15: .*not read")
        for s in ("SOS", "INDICATORS", "QCMATRIX r")
    ),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSALS)
def test_a_refusal_names_the_place(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(MPS.replace(old, new))


def test_fuzzed_files_are_read_or_refused(read):
    rng, read_count = random.Random(0), 0
    seed = re.findall(r"\s+|\S+", MPS.replace("ENDATA", "RANGES\n R r 1\nQUADOBJ\n a b 1\nENDATA"))
    for _ in range(300):
        lines = "".join(rng.choice(seed) if rng.random() < 0.01 else w for w in seed).split("\n")
        at = rng.randrange(len(lines))
        lines[at : at + rng.randint(0, 3)] = rng.choices(lines, k=rng.randint(0, 1))
        try:
            assert np.isfinite(read("\n".join(lines)).couplings).all()
            read_count += 1
        except ValueError as error:
            assert re.search(r"line \d|variable|constraint|HiGHS", str(error)), lines
    assert read_count > 10
