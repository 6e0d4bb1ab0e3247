"""A kernel that stands in for another, to be faster on some shapes, gives the same results."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxpt
from jaxpt.kernels._rules import choose
from jaxpt.runs import _simulation
from jaxpt.targets.ising._along_sites import AlongSites
from jaxpt.targets.ising._popcount import Popcount
from jaxpt.targets.ising._tabulated import Tabulated
from jaxpt.targets.ising._target import Ising


@pytest.fixture
def with_and_without(monkeypatch):
    def both(kind, *arguments, **options):
        chosen, runs = [], []
        monkeypatch.setattr(
            _simulation, "choose", lambda *a: chosen.append(choose(*a)) or chosen[-1]
        )
        for rules in (Ising.rules, [rule for rule in Ising.rules if rule.kernel is not kind]):
            monkeypatch.setattr(Ising, "rules", rules)
            runs.append(jaxpt.sample(jax.random.key(2), *arguments, **options))
        assert chosen[0] is kind is not chosen[1]
        assert runs[0].attrs["kernel_used"] == runs[1].attrs["kernel_used"]
        return runs

    return both


def whole_numbers(seed, sites, density, largest, instances):
    rng = np.random.default_rng(seed)
    pattern = scipy.sparse.triu(
        scipy.sparse.random_array((sites, sites), density=density, rng=rng), 1
    )

    def draw(size):
        return rng.integers(1, largest + 1, size) * rng.choice([-1, 1], size)

    return jaxpt.problems.stack(
        jaxpt.ising(
            scipy.sparse.coo_array((draw(pattern.nnz), pattern.coords), pattern.shape), draw(sites)
        )
        for _ in range(instances)
    )


@pytest.mark.parametrize(
    ("kind", "sites", "density", "largest", "runs", "rungs", "options"),
    [
        (AlongSites, 400, 0.02, 40, 2, 7, {"swap": "sequential", "measure": "spin_glass"}),
        (AlongSites, 1500, 0.001, 3, 4, 8, {"update": "heatbath"}),
        (Tabulated, 100, 1.0, 9, 10, 9, {"swap": "sequential", "measure": "spin_glass"}),
    ],
)
def test_whole_numbers_give_identical_runs(
    with_and_without, kind, sites, density, largest, runs, rungs, options
):
    batch = whole_numbers(sites, sites, density, largest, instances=2)
    ladder = largest * np.geomspace(2, 2.5, rungs)
    first, second = with_and_without(
        kind, batch, ladder, 60, runs, record=("energy", "state"), thin=6, **options
    )
    assert first.swap_acceptance.mean() > 0.1
    assert first.equals(second)


def test_tabulated_real_couplings_differ_only_by_rounding(key, with_and_without):
    problem = jaxpt.problems.sk(key, 130, "gaussian")
    first, second = with_and_without(
        Tabulated, problem, np.geomspace(5, 20, 8), 5, 8, record=("energy", "state")
    )
    np.testing.assert_allclose(first.energy, problem.energy(first.state.values), atol=1e-3)
    # Rounding turns about one decision in 10⁷, and there are 4 × 10⁴.
    np.testing.assert_array_equal(first.state, second.state)


def test_small_instances_that_share_a_tile_keep_their_own_results(key, monkeypatch):
    batch, tilings, tiling = jaxpt.problems.sk(key, 50, instances=11), [], Popcount.tiling
    monkeypatch.setattr(Popcount, "tiling", lambda job: tilings.append(tiling(job)) or tilings[-1])
    monkeypatch.setattr("jaxpt.engine._devices.cores", lambda: 2)
    ladders = np.outer(np.linspace(1, 2, 11), [2.0, 3.0, 5.0])
    shared = jaxpt.sample(key, batch, ladders, 50, 2)
    monkeypatch.setattr("jaxpt.targets.ising._popcount._SHARING_SITES", 0)
    assert shared.equals(jaxpt.sample(key, batch, ladders, 50, 2))
    assert tilings[0].chains.shape[1] > 2 >= tilings[-1].chains.shape[1]
