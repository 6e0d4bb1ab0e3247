"""A kernel that stands in for another, to be faster on some shapes, gives the same results."""

import jax
import numpy as np
import pytest
import scipy.sparse
from exact import assert_histogram

import jaxpt
from jaxpt._options import Options
from jaxpt.kernels import _tiling
from jaxpt.kernels._rules import choose
from jaxpt.runs import Simulation, _simulation, kernel_for
from jaxpt.targets.ising._along_sites import AlongSites
from jaxpt.targets.ising._cached import Cached
from jaxpt.targets.ising._popcount import Popcount
from jaxpt.targets.ising._sparse import Sparse
from jaxpt.targets.ising._tabulated import Tabulated
from jaxpt.targets.ising._target import Ising


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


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


def real_numbers(sites, density):
    rng = np.random.default_rng(sites)
    is_pair = np.triu(rng.random((sites, sites)) < density, 1)
    return jaxpt.ising(rng.normal(size=is_pair.shape) * is_pair, rng.normal(size=sites))


@pytest.mark.parametrize(
    ("kind", "sites", "density", "largest", "runs", "rungs", "options"),
    [
        (AlongSites, 400, 0.02, 40, 2, 7, {"swap": "sequential", "measure": "spin_glass"}),
        (AlongSites, 1500, 0.001, 3, 4, 8, {"update": "heatbath"}),
        (Cached, 150, 0.8, 9, 2, 7, {"swap": "sequential", "measure": "spin_glass"}),
        slow(Cached, 530, 0.8, 3, 1, 3, {"update": "heatbath"}),
        (Tabulated, 100, 1.0, 9, 10, 9, {"swap": "sequential", "measure": "spin_glass"}),
    ],
)
def test_whole_numbers_give_identical_runs(
    with_and_without, kind, sites, density, largest, runs, rungs, options
):
    batch = whole_numbers(sites, sites, density, largest, instances=2)
    ladder = largest * max(1, (sites * density) ** 0.5 / 5) * np.geomspace(2, 2.5, rungs)
    first, second = with_and_without(
        kind, batch, ladder, 60, runs, record=("energy", "state"), thin=6, **options
    )
    assert first.swap_acceptance.mean() > 0.1
    assert first.equals(second)


@pytest.mark.parametrize(("kind", "runs"), [(Tabulated, 8), slow(Cached, 1), slow(AlongSites, 1)])
def test_real_couplings_differ_only_by_rounding(key, with_and_without, kind, runs):
    sites, density = (400, 0.02) if kind is AlongSites else (130, 1.0)
    problem = real_numbers(sites, density)
    first, second = with_and_without(
        kind, problem, np.geomspace(2, 20, 8), 5, runs, record=("energy", "state")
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
    monkeypatch.setattr("jaxpt.targets.ising._popcount.SHARING_SITES", 0)
    assert shared.equals(jaxpt.sample(key, batch, ladders, 50, 2))
    assert tilings[0].chains.shape[1] > 2 >= tilings[-1].chains.shape[1]


def test_cached_fields_keep_free_flips_random_however_cold(key):
    """Flips that cost nothing are accepted 7 times in 8, although β dwarfs float32's digits."""
    triangle = jaxpt.ising(np.eye(3) - 1)
    run = jaxpt.sample(key, triangle, [1e-12], 30_000, burn_in=20, record="state", thin=10)
    assert run.attrs["kernel_used"] == "dense"
    assert_histogram(run.state.values[:, :, 0], np.array([0, 1, 1, 1, 1, 1, 1, 0]) / 6)


def test_fixed_point_is_refused_where_it_would_lose_the_couplings():
    plain = real_numbers(30, 1.0)
    pinned = jaxpt.ising(plain.matrix(), np.eye(30)[0] * 1e7)
    for problem, is_cached in (plain, True), (pinned, False):
        kernel = kernel_for(Ising(problem), Ising.rules, Options(), np.ones(2))
        assert (kernel is Cached) == is_cached


@pytest.mark.parametrize(
    ("kind", "runs", "make"),
    [
        slow(Cached, 1, lambda sites: real_numbers(sites, 1.0)),
        slow(AlongSites, 1, lambda sites: real_numbers(sites, 2 / sites)),
        (Sparse, 8, lambda sites: real_numbers(sites, 2 / sites)),
        slow(Tabulated, 8, lambda sites: real_numbers(sites, 1.0)),
        slow(Popcount, 8, lambda sites: jaxpt.problems.sk(jax.random.key(0), sites)),
    ],
)
def test_sizes_share_a_program_and_padding_changes_no_bit(key, monkeypatch, kind, runs, make):
    def run(sites):
        ladder = np.geomspace(1, 9, 8)
        simulation = Simulation(key, Ising(make(sites)), ladder, Options(runs), kernel=kind)
        simulation.advance(20)
        return simulation._engine.compile(), simulation.save()

    (first, padded), (second, _) = run(70), run(290)
    assert first is second
    monkeypatch.setattr(_tiling, "ROOMS", ())
    own, tight = run(70)
    assert own is not first
    jax.tree.map(np.testing.assert_array_equal, padded, tight)
