"""Every kernel, update and exchange order samples the Boltzmann distribution."""

import jax
import numpy as np
import pytest
import scipy.linalg
from exact import assert_histogram, assert_within_error, boltzmann, energies, small_systems
from layouts import use_accelerator_layout
from scipy.special import ellipk

import jaxpt
from jaxpt.kernels._rules import Rule
from jaxpt.targets.ising._along_sites import AlongSites
from jaxpt.targets.ising._cached import Cached
from jaxpt.targets.ising._target import Ising

SYSTEMS = small_systems()
LADDER = [0.9, 1.5, 2.5, 5.0, 1e6]
SUITS = {
    "dense": list(SYSTEMS),
    "sparse": list(SYSTEMS),
    "packed": ["lattice", "ring", "free spin", "irregular", "complete"],
    "popcount": ["complete"],
}


def check_side_by_side(names, sweeps=8000, **options):
    """Run the systems as one disconnected problem, which needs a single compilation."""
    J = scipy.linalg.block_diag(*(SYSTEMS[name][0] for name in names))
    h = np.concatenate([SYSTEMS[name][1] for name in names])
    run = jaxpt.sample(
        jax.random.key(1), jaxpt.ising(J, h), LADDER, sweeps, 32, 200,
        record=("energy", "state"), thin=40, **options,
    )  # fmt: skip
    states = run.state.values
    np.testing.assert_allclose(run.energy, energies(J, h, states), atol=1e-4)
    start, mean, capacity = 0, 0, 0
    for name in names:
        p, own_mean, own_capacity = boltzmann(*SYSTEMS[name], LADDER)
        mean, capacity, stop = (
            mean + own_mean,
            capacity + own_capacity,
            start + len(SYSTEMS[name][1]),
        )
        for rung in range(len(LADDER)):
            assert_histogram(states[:, :, rung, start:stop], p[rung])
        start = stop
    # Runs that exchange clusters are independent only in pairs.
    pairs = run.coarsen(run=2).mean()
    assert_within_error(pairs.mean_energy, mean)
    assert_within_error(pairs.heat_capacity, capacity, floor=2e-3 * capacity)
    return run


# Each kernel meets each update and each order of exchanges, and so do those two.
COMBINATIONS = [
    (kernel, ("metropolis", "heatbath")[(k + s) % 2], swap)
    for k, kernel in enumerate(SUITS)
    for s, swap in enumerate(["even_odd", "random", "sequential"])
]


@pytest.mark.parametrize(("kernel", "update", "swap"), COMBINATIONS)
def test_boltzmann_distribution(kernel, update, swap):
    run = check_side_by_side(SUITS[kernel], kernel=kernel, update=update, swap=swap)
    assert run.attrs["kernel_used"] == kernel


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Cached, {"update": "heatbath", "swap": "random"}),
        (AlongSites, {}),
        pytest.param(Cached, {"swap": "sequential", "rng": "threefry"}, marks=pytest.mark.slow),
    ],
)
def test_sites_along_the_vector_keep_the_distribution(monkeypatch, kind, options):
    monkeypatch.setattr(Ising, "rules", [Rule(kind)])
    check_side_by_side(list(SYSTEMS), **options)


@pytest.mark.parametrize("kernel", ["sparse", "packed"])
@pytest.mark.slow
def test_threefry_bits_agree(kernel):
    check_side_by_side(SUITS[kernel], kernel=kernel, rng="threefry")


@pytest.mark.parametrize(
    ("cluster", "kernel"),
    [
        ("houdayer", "sparse"),
        ("houdayer", "packed"),  # whose systems have no fields
        *(pytest.param(x, "sparse", marks=pytest.mark.slow) for x in ("swendsen_wang", "jorg")),
    ],
)
def test_cluster_moves_keep_the_distribution(cluster, kernel):
    check_side_by_side(SUITS[kernel], cluster=cluster)


@pytest.mark.parametrize("kernel", ["dense", "sparse"])
@pytest.mark.slow
def test_the_accelerator_layout_keeps_the_distribution(monkeypatch, kernel):
    use_accelerator_layout(monkeypatch)
    check_side_by_side(["dense with fields", "ring", "complete"], 2000, kernel=kernel)


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_alone_with_no_exchanges(key, name):
    """Exchanges could hide a sweep that is not ergodic."""
    J, h = SYSTEMS[name]
    ladder = [3.0, 1e9]
    run = jaxpt.sample(
        key, jaxpt.ising(J, h), ladder, 400_000, record="state", thin=50, swap_every=2**30
    )
    for rung, p in enumerate(boltzmann(J, h, ladder)[0]):
        assert_histogram(run.state.values[:, :, rung], p)


@pytest.mark.parametrize("kernel", ["sparse", "packed"])
def test_ferromagnet_has_onsagers_energy(key, kernel):
    # Away from T_c the finite-size correction on 32 x 32 sites is below 1e-6 per spin.
    ladder = np.array([1.5, 1.8, 3.2, 4.0])
    problem = jaxpt.problems.lattice(key, (32, 32), "ferromagnet")
    run = jaxpt.sample(
        key, problem, ladder, 3000, 32, 300, initial_state=np.ones(1024), kernel=kernel
    )
    k = 2 * np.sinh(2 / ladder) / np.cosh(2 / ladder) ** 2
    exact = -(1 + 2 / np.pi * (2 * np.tanh(2 / ladder) ** 2 - 1) * ellipk(k**2)) / np.tanh(
        2 / ladder
    )
    assert_within_error(run.mean_energy / 1024, exact, floor=1e-6)


@pytest.mark.parametrize(("kernel", "n"), [("dense", 50), ("popcount", 300)])
def test_kernels_of_many_blocks_match_the_curie_weiss_model(key, kernel, n):
    gauge = np.random.default_rng(0).choice([-1, 1], n)
    ladder = n * np.array([0.6, 0.9, 1.0, 1.3])
    run = jaxpt.sample(
        key, jaxpt.ising(np.outer(gauge, gauge) - np.eye(n)), ladder, 3000, 16, 200, kernel=kernel
    )
    up = np.arange(n + 1)
    energy = -((2 * up - n) ** 2 - n) / 2
    log_weight = scipy.stats.binom.logpmf(up, n, 0.5) - energy / ladder[:, None]
    assert_within_error(run.mean_energy, scipy.special.softmax(log_weight, axis=1) @ energy)


@pytest.mark.parametrize("swap", ["even_odd", "random", "sequential"])
def test_acceptances_match_their_exact_values(key, swap):
    J, h = SYSTEMS["dense with fields"]
    run = jaxpt.sample(
        key, jaxpt.ising(J, h), LADDER, 6000, 32, 100, swap=swap, swap_every=3, update="heatbath"
    )
    p, energy, beta = boltzmann(J, h, LADDER)[0], energies(J, h), 1 / np.array(LADDER)
    gain = energy[:, None] - energy
    swaps = [
        p[m] @ np.minimum(1, np.exp((beta[m] - beta[m + 1]) * gain)) @ p[m + 1] for m in range(4)
    ]
    assert_within_error(run.swap_acceptance, swaps)
    cost = energy[np.arange(128)[:, None] ^ 2 ** np.arange(7)] - energy[:, None]
    flips = [p[m] @ (1 / (1 + np.exp(beta[m] * cost))).mean(1) for m in range(5)]
    assert_within_error(run.flip_acceptance, flips)


def test_round_trips_and_flow_match_the_replicas_walks(key):
    J, h = SYSTEMS["dense with fields"]
    run = jaxpt.sample(key, jaxpt.ising(J, h), LADDER, 3000, 2, record="replica", swap="sequential")
    for r in range(2):
        last, seen_cold, trips, counts = {}, set(), 0, np.zeros((2, 5))
        for order in run.replica.values[r]:
            assert sorted(order) == list(range(5))
            trips += last.get(order[0]) == 1 and order[0] in seen_cold
            last[order[0]], last[order[-1]] = 0, 1
            seen_cold.add(order[0])
            for rung, replica in enumerate(order):
                if replica in last:
                    counts[last[replica], rung] += 1
        assert run.round_trips[r] == trips > 10
        np.testing.assert_allclose(run.flow[r], counts[0] / counts.sum(0))


def test_energies_do_not_drift(key):
    problem = jaxpt.problems.sk(key, 40, "gaussian", scale=1e5)
    run = jaxpt.sample(
        key, problem, [2e5, 4e5, 8e5], 300_000, record=("energy", "state"), thin=100_000
    )
    np.testing.assert_allclose(run.energy, problem.energy(run.state.values), rtol=1e-6)


def test_a_large_offset_does_not_spoil_the_heat_capacity(key):
    J, h = SYSTEMS["dense with fields"]
    plain, moved = (jaxpt.sample(key, jaxpt.ising(J, h, c), LADDER, 2000) for c in (0, 1e9))
    np.testing.assert_allclose(moved.heat_capacity, plain.heat_capacity)
    np.testing.assert_allclose(moved.mean_energy - 1e9, plain.mean_energy, atol=1e-6)


@pytest.mark.parametrize("share_bits", [True, False])
def test_instances_that_share_a_word_are_each_exact(key, share_bits):
    batch = jaxpt.problems.lattice(key, (3, 3), instances=30)
    run = jaxpt.sample(key, batch, LADDER, 2000, 24, 100, share_bits=share_bits)
    assert (run.attrs["kernel_used"], run.attrs["shared_bits"]) == ("packed", share_bits)
    exact = np.array([boltzmann(J, np.zeros(9), LADDER)[1] for J in batch.matrix()])
    assert_within_error(run.mean_energy.transpose("run", ...), exact)
    np.testing.assert_array_equal(
        run.best_energy.T - [energies(J, np.zeros(9)).min() for J in batch.matrix()], 0
    )
