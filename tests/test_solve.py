import numpy as np
import pytest
from exact import energies

import jaxpt
from jaxpt.solving._auto import PILOT_SWEEPS
from jaxpt.solving._solve import SCHEDULES


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_finds_the_enumerated_minima(key, schedule):
    batch = jaxpt.problems.sk(key, 14, "gaussian", instances=2)
    best = jaxpt.solve(key, batch, schedule=schedule, sweeps=400)
    assert best.best_state.dims == ("instance", "site")
    assert best.attrs["sweeps"] == 400
    np.testing.assert_allclose(
        best.best_energy, [energies(J, np.zeros(14)).min() for J in batch.matrix()]
    )


@pytest.mark.parametrize("disorder", ["bimodal", "gaussian"])
def test_scaling_the_coefficients_changes_only_the_units(key, disorder):
    J = jaxpt.problems.lattice(key, (8, 8), disorder).matrix()
    usual = jaxpt.solve(key, jaxpt.ising(J), sweeps=100)
    assert usual.attrs["cluster_every"] > 0
    for factor in (1e-12, 0.37, 3e25):
        scaled = jaxpt.solve(key, jaxpt.ising(factor * J), sweeps=100)
        np.testing.assert_allclose(scaled.temperature, factor * usual.temperature, rtol=1e-12)
        np.testing.assert_allclose(scaled.mean_energy, factor * usual.mean_energy, rtol=1e-5)
        for name in ("best_state", "run_best_state", "best_sweep", "swap_acceptance"):
            np.testing.assert_array_equal(scaled[name], usual[name])


def test_the_planted_state_of_wishart_64_is_found(key):
    problem = jaxpt.problems.wishart(key, 64)
    best = jaxpt.solve(key, problem, target=problem.ground_energy, sweeps=50_000)
    assert best.best_objective.dims == ()
    assert abs(best.best_state.values @ problem.planted_state) == 64
    assert best.best_sweep <= best.attrs["sweeps"] < 50_000


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("G11.txt", 564),
        ("t3g7_5555", 28302918),
        ("ising2.5-100_5555", 2460049),
        ("bqp500-1.sparse", -116586),
    ],
)
def test_published_optima(key, instances, name, published):
    best = jaxpt.solve(key, jaxpt.read(instances / name), target=published, sweeps=50_000)
    assert best.best_objective == published
    assert best.attrs["sweeps"] < 50_000


@pytest.mark.parametrize("sweeps", [8, 9, 10, *(PILOT_SWEEPS + extra for extra in (0, 1, 2, 25))])
def test_tuning_stays_within_the_sweeps(key, sweeps):
    best = jaxpt.solve(key, jaxpt.problems.sk(key, 12), schedule="rejection", sweeps=sweeps)
    assert best.attrs["sweeps"] == sweeps


def test_a_long_chain_reaches_the_minimum_of_its_transfer_matrix(key):
    sites, reach = 400, 5
    bonds = np.random.default_rng(0).normal(size=(sites, reach)) / np.arange(1, reach + 1) ** 2.5
    bonds[np.arange(sites)[:, None] <= np.arange(reach)] = 0
    # Bit k of a window is the spin k + 1 sites back.
    windows = np.arange(2**reach)
    spins = 2 * ((windows[:, None] >> np.arange(reach)) & 1) - 1
    lowest = np.zeros(len(windows))
    for row in bonds:
        longer = np.stack([lowest + spins @ row, lowest - spins @ row], axis=1)
        lowest = longer.reshape(2, -1).min(0)
    J = {(i, i - k - 1): value for (i, k), value in np.ndenumerate(bonds) if value}
    best = jaxpt.solve(key, jaxpt.ising(J), target=lowest.min(), sweeps=10_000)
    assert best.best_energy.item() == pytest.approx(lowest.min(), abs=1e-8)
