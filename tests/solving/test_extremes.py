"""The search copes with empty problems and extreme scales."""

import numpy as np
import pytest
from exact import energies

import jaxpt

FRUSTRATED = np.triu(np.random.default_rng(0).choice([-1.0, 1.0], (14, 14)), 1)
MINIMUM = energies(FRUSTRATED + FRUSTRATED.T, np.zeros(14)).min()
ASYMMETRIC = np.array([[-1, 3], [0, -1]])


@pytest.mark.parametrize(
    ("problem", "minimum"),
    [
        (jaxpt.ising({}, offset=1.5), 1.5),
        (jaxpt.qubo(np.zeros((0, 0)), 1.5), 1.5),
        (jaxpt.ising(np.zeros((3, 3))), 0),
        (jaxpt.ising([[0]], [1]), -1),
        (jaxpt.ising({}, 0.001 * (-1) ** np.arange(100)), pytest.approx(-0.1, rel=1e-14)),
        (jaxpt.ising({(0, 1): 1e-40, (1, 2): 1.0}), -1),
        (jaxpt.ising(1e30 * FRUSTRATED), pytest.approx(1e30 * MINIMUM, rel=1e-14)),
        (jaxpt.ising(1e-200 * FRUSTRATED), pytest.approx(1e-200 * MINIMUM, rel=1e-14, abs=0)),
        (jaxpt.qubo(np.diag([-(2**24), -1])), -16777217),
        *((jaxpt.qubo(Q), -1) for Q in (ASYMMETRIC, ASYMMETRIC.T, (ASYMMETRIC + ASYMMETRIC.T) / 2)),
        (jaxpt.ising({(0, 0): 2.0, (0, 1): 1.0}), -3),
        (jaxpt.qubo({(0, 0): -2.0, (0, 1): 1.0}), -2),
        (jaxpt.maxcut({(0, 0): 5.0, (0, 1): 1.0}), 1),
        (jaxpt.ising({("a", "b"): 1.0, ("b", "a"): 2.0}), -3),
    ],
    ids=str,
)
def test_the_minimum_is_found_with_a_finite_ladder(key, problem, minimum, without_proofs):
    best = jaxpt.solve(key, problem, sweeps=200)
    assert best.best_objective.item() == minimum
    assert problem.objective(best.best_state.values) == minimum
    assert np.isfinite(best.temperature).all()
    assert (np.diff(best.temperature, prepend=0) > 0).all()


def test_a_tiny_coupling_is_satisfied_too(key, without_proofs):
    couplings = {(0, leaf): -1e-40 for leaf in range(2, 22)} | {(0, 1): 1.0}
    hub, partner, *leaves = jaxpt.solve(key, jaxpt.ising(couplings), sweeps=100).best_state.values
    assert hub == partner and set(leaves) == {-hub}


@pytest.mark.parametrize("scale", [1e-200, 1e30])
def test_the_sweeps_are_the_same_in_any_unit(key, scale, without_proofs):
    """Descent alone would find the minimum of so small a problem."""
    plain, scaled = (jaxpt.solve(key, jaxpt.ising(x * FRUSTRATED), sweeps=200) for x in (1, scale))
    np.testing.assert_allclose(scaled.mean_energy / scale, plain.mean_energy)
