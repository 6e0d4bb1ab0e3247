"""LP files: what each form means, what is refused, and a fuzz."""

import random
import re

import numpy as np
import pytest
from exact import all_states

import jaxpt

ROW = "Subject To\n r: a + b + c <= 2\n"
ABC = "Binaries\n a b c\nEnd\n"
PLAIN = "Maximize\n 5 a + 4 b + 3 c\n" + ROW + ABC
GUROBI = """\\ Model m
\\ LP format - for model browsing. Use MPS format to capture full model detail.
Maximize
  5 x[0,a] + 4 x[-1] + z + 10 Constant + [ 4 x[0,a] * z - 2 z ^2 ] / 2
Subject To
 load[0]: 3 x[0,a] + 3 x[-1]
   + z + Rgload[0] = 4
 empty: <= 1
Bounds
 Rgload[0] <= 3
 Constant = 1
Binaries
 x[0,a] x[-1] z
End
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "m.lp").write_text(text, encoding="utf-8")
        return jaxpt.read(tmp_path / "m.lp")

    return read_text


def optimum(problem):
    spins = all_states(problem.sites)
    spins = spins[problem.is_feasible(spins)]
    return problem.objective(spins[problem.energy(spins).argmin()])


def named(name):
    return re.sub(r"\ba\b", name, PLAIN)


OPTIMA = {
    "British": (PLAIN.replace("Maximize", "Maximise"), 9),
    "one line": ("max 5a+4b+3c st a+b+c<=2 bin a b c end", 9),
    "not hexadecimal": ("Max\n 0x1 + 4x2 + 3x3\nst\n x1 + x2 + x3 <= 2\nbin\n x1 x2 x3\nend", 7),
    "range": (PLAIN.replace("a + b + c <= 2", "1 <= 3 a + 3 b + c <= 4"), 8),
    "falling range": (PLAIN.replace("a + b + c <= 2", "-1 >= -3 a - 3 b - c >= -3"), 5),
    "other relations": (PLAIN.replace("<= 2", "=< 2\n c => 1\n b < 1"), 8),
    "constant on the left": (PLAIN.replace("c <= 2", "c + 1 <= 2"), 5),
    "repeated terms": (PLAIN.replace("3 c", "3 c + 3 c + -1 a - 2 + 1.5"), 9.5),
    "negated bracket": (PLAIN.replace("3 c", "3 c - [ 4 a * b - 2 c^2 ]/2"), 9),
    "empty sections": (PLAIN.replace("End", "gen\nsemi\nSOS\nend"), 9),
    "lazy": (PLAIN.replace(ABC, "Lazy Constraints\n a + b <= 1\n" + ABC), 8),
    "Gurobi": (GUROBI, 17),
    "bounded by a row": ("Max\n 5 a + 4 b\nst\n 3 a + 2 b <= 7\nGenerals\n a b\nEnd", 13),
    "by a chain": ("Min\n a\nst\n a - b >= 0\n b >= -2\n a <= 1\nBounds\n a free\n b free\n"
                   "gen a b\nEnd", -2),
    "by tenths": ("Max\n a\nst\n 0.1 a <= 0.3\ngen\n a\nEnd", 3),
    "fixed tenths": ("Max\n a\nst\n 1e9 a + 0.1 n = 1000000000.3\nBounds\n n = 3\nbin a\nEnd", 1),
    "defined cost": ("Max\n z\nst\n 2 z - 5 a - 4 b - 3 c = 1\nBounds\n z <= 4.5\n" + ABC, 4.5),
    "dummy": (PLAIN.replace(ROW, ROW + "_d: __dummy = 0\n e: __dummy + a <= 0\n"), 7),
    "no variables": ("Minimize\n obj: 3\nEnd", 3),
    **{name: (named(name), 9) for name in ["inflow", "nanny", "e1", "bin", "end", "st", "größe"]},
}  # fmt: skip


@pytest.mark.parametrize("name", OPTIMA)
def test_the_optimum(read, name):
    text, best = OPTIMA[name]
    assert optimum(read(text)) == best


REFUSALS = [
    ("Maximize", "Maximze", "line 1: an LP file starts"),
    ("<= 2", "<= 2 c\n c <= 0", "line 4: a constraint has its variables on the left"),
    ("<= 2", ">= 1 - b", "line 4: a constraint has"),
    ("<= 2", "<= 2,5", "line 4: a constraint has"),
    ("r: a", "r: 1 >= a", "line 4: a constraint has"),
    ("<= 2", "= 1 -> a <= 0", "line 4: jaxpt reads no indicator"),
    ("3 c", "3 c + 2 [ a * b ] / 2", "line 2: expected"),
    ("3 c", "3 c + [ a * b ] / 4", "line 2: expected"),
    ("3 c", "3 c + [ a ^ 3 ] / 2", "line 2: a term in brackets"),
    ("3 c", "3 c * a", "line 2: expected"),
    ("+ 3 c", "3 c", "line 2: expected"),
    ("3 c", "1e999 c", "line 2: '1e999'"),
    ("3 c", "3e1 + e1", "line 2: this is a number, or a variable"),
    ("End", "SOS \\ sets\n s: S1:: a:1 b:2\nEnd", "line 7: jaxpt does not read.*SOS"),
    ("End", "Semi-Continuous\n a\nEnd", "line 7: jaxpt does not read"),
    ("End", "General Constraints\n g: a = MAX ( b , c )\nEnd", "line 7: jaxpt does not read"),
    (" c\nEnd", "\nGenerls\n c\nEnd", "line 7: this is neither a section"),
    ("End", "", "line 6: its last line is not End"),
    ("End", "End\n a <= 0", "line 8: only comments"),
    ("Binaries", " End + a <= 1\nEnd\nBinaries", "line 6: this is both"),
    ("Binaries", "Bounds\n 0 <= a >= 1\nBinaries", "line 6: the two relations"),
    ("Binaries", "Bounds:\n a <= 1\nBinaries", "line 5: the heading"),
    ("Binaries", "Bounds\n a <= -1\nBinaries", "'a' has no value"),
    ("<= 2", "+ s <= 2", "'s' is real"),
    ("<= 2", "+ s + t = 2", "'s' is real"),
    ("<= 2", "+ s = 2\n s + a <= 1", "'s' is real"),
]


@pytest.mark.parametrize(("old", "new", "message"), REFUSALS)
def test_a_refusal_names_the_place(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(PLAIN.replace(old, new))


def test_no_token_is_passed_over(read):
    """A stray token, wherever it stands, changes the problem or is refused."""

    def meaning(text):
        problem = read(text)
        spins = all_states(problem.sites)
        return problem.labels, [*problem.objective(spins)], [*problem.is_feasible(spins)]

    words, original = re.findall(r"\S+\s*", PLAIN), meaning(PLAIN)
    for at in range(len(words) + 1):
        for stray in ["7", "q", "*", "^", "[", "]", "<=", "/", ",", "->"]:
            text = "".join([*words[:at], stray + " ", *words[at:]])
            try:
                assert meaning(text) != original, text
            except ValueError as error:
                assert re.search(r"line \d|is real|cannot be met", str(error)), text


def test_fuzzed_files_are_read_or_refused(read):
    rng, read_count = random.Random(0), 0
    seeds = [re.findall(r"\s+|\w+|.", text) for text, _ in OPTIMA.values()]
    pieces = [word for seed in seeds for word in seed] + ["inf", "-inf", "1e308", "1e-320", "\\"]
    for words in map(list, seeds * 20):
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(words))
            words[at : at + rng.randint(0, 2)] = rng.choices(pieces, k=rng.randint(0, 2))
        try:
            assert np.isfinite(read("".join(words)).couplings).all()
            read_count += 1
        except ValueError as error:
            assert re.search(r"line \d|variable|constraint|float64|format", str(error)), words
    assert read_count > 30
