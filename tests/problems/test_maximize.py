"""A maximised objective keeps the user's sign, and the energy is its negative."""

import lzma

import jax
import numpy as np
import pandas as pd
import pytest
from exact import all_states, energies

import jaxpt
from jaxpt.problems._problem import fingerprint, to_energy, to_objective

Q = np.random.default_rng(0).integers(-9, 10, (6, 6))
SPINS = all_states(6)
VALUES = np.einsum("si,ij,sj->s", (SPINS + 1) // 2, Q, (SPINS + 1) // 2) + 2.5
PROBLEM = jaxpt.qubo(Q, 2.5, maximize=True)


def test_the_energy_is_the_negative_of_the_objective():
    np.testing.assert_array_equal(PROBLEM.objective(SPINS), VALUES)
    np.testing.assert_array_equal(PROBLEM.energy(SPINS), -VALUES)
    np.testing.assert_array_equal(
        energies(PROBLEM.matrix(), PROBLEM.fields) + PROBLEM.offset, -VALUES
    )
    np.testing.assert_array_equal(to_objective(PROBLEM, to_energy(PROBLEM, VALUES)), VALUES)
    traced = jax.jit(lambda Q: jaxpt.qubo(Q, 2.5, maximize=True).objective(SPINS))(Q)
    np.testing.assert_array_equal(traced, VALUES)


def test_a_run_stops_at_a_target_in_the_users_sign(key):
    run = jaxpt.sample(key, PROBLEM, [1, 3, 9], 10**6, target=VALUES.max())
    assert (run.best_objective.item(), run.best_energy.item()) == (VALUES.max(), -VALUES.max())
    assert run.attrs["sweeps"] < 10**6


def test_the_sense_is_part_of_the_problem(tmp_path):
    twin = jaxpt.qubo(-Q, -2.5)
    assert fingerprint(twin) != fingerprint(PROBLEM)
    with pytest.raises(ValueError, match="one sense"):
        jaxpt.problems.stack([PROBLEM, twin])
    jaxpt.write(jaxpt.problems.stack([PROBLEM] * 2), tmp_path / "p.npz")
    np.testing.assert_array_equal(jaxpt.read(tmp_path / "p.npz")[1].objective(SPINS), VALUES)
    with pytest.raises(ValueError, match="cannot hold a maximised objective"):
        jaxpt.write(jaxpt.qubo(Q, maximize=True), tmp_path / "p.coo")
    with pytest.raises(ValueError, match="maximize must be True or False"):
        jaxpt.qubo(Q, maximize="no")


@pytest.mark.parametrize(
    ("content", "format", "maximum"),
    [
        ("# ObjectiveOffset 10\n2 3\n1 1 -1\n1 2 4\n2 2 -3\n", None, 14),
        ("0 1 2\n0 0 1\n", "coo-spin", 3),
        ("1\n2 2\n1 1 -4\n1 2 3\n", None, 2),
        ("2 1\n1 2 5\n", None, 5),
    ],
    ids=["qs", "spins", "orlib", "a cut"],
)
def test_a_file_is_maximised(tmp_path, content, format, maximum):
    (tmp_path / "p.xz").write_bytes(lzma.compress(content.encode()))
    problem, spins = jaxpt.read(tmp_path / "p.xz", format, maximize=True), all_states(2)
    assert problem.objective(spins[problem.energy(spins).argmin()]) == maximum


@pytest.mark.parametrize(
    ("name", "format"),
    [("p.txt", None), ("p.csv.xz", None), ("p.mtx.bz2", None), ("p.txt", "mqlib")],
)
def test_a_text_file_keeps_the_sense(tmp_path, name, format):
    jaxpt.write(jaxpt.qubo(Q, maximize=True), tmp_path / name, format)
    again = jaxpt.read(tmp_path / name)
    np.testing.assert_array_equal(again.objective(SPINS), VALUES - 2.5)
    np.testing.assert_array_equal(again.energy(SPINS), 2.5 - VALUES)


def test_a_series_of_spins_goes_by_labels_that_look_like_positions():
    frame = pd.DataFrame(np.diag([1.0, 10.0, 100.0]), [2, 0, 1], [2, 0, 1])
    assert jaxpt.qubo(frame).objective(pd.Series([1, -1, -1])) == 10


def test_tts_refuses_a_maximised_objective_as_its_reference(key):
    run = jaxpt.sample(key, jaxpt.qubo(np.diag([1.0, 2.0]), maximize=True), [1, 2], 20, 2)
    assert jaxpt.tts(run, -3).solved_fraction == 1
    with pytest.raises(ValueError, match="maximised objective"):
        jaxpt.tts(run, 3)
