"""The cheap mixer has to earn its place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import assert_within_error
from scipy import stats

import jaxpt
from jaxpt.kernels._backend import CPU
from jaxpt.kernels._base import Spec
from jaxpt.kernels._bits import _threefry, _unrolled, random_bits, site_codes, sweep_seeds, uniform
from jaxpt.kernels._metropolis import flip_probability, highest_half_cost

KEY = np.array([0, 1], np.uint32)


def draws(sweep, replicas, sites):
    seeds = sweep_seeds(KEY, jnp.uint32(sweep), jnp.arange(replicas, dtype=jnp.uint32))
    return np.asarray(random_bits("mixer", seeds, site_codes(np.arange(sites))[:, None]))


def test_streams_neither_repeat_nor_overlap():
    """A shifted or repeated stream would repeat pairs of successive draws, which hold 64 bits."""
    bits = np.concatenate([draws(s, 512, 2048) for s in (0, 1, 2**16, 2**31, 2**32 - 1)], axis=1)
    pairs = np.sort(bits[:-1].astype(np.uint64) << 32 | bits[1:], axis=None)
    assert (np.diff(pairs) != 0).all()
    # Single words must collide as often as chance has it.
    repeats = (np.diff(np.sort(bits, axis=None)) == 0).sum()
    expected = bits.size * (bits.size - 2560) / 2**33
    assert abs(repeats - expected) < 5 * np.sqrt(expected)


def test_seeds_are_distinct_for_every_sweep_and_replica():
    sweeps, replicas = np.indices((2000, 1000), np.uint32)
    first, second = map(np.asarray, sweep_seeds(KEY, sweeps * 2_000_003, replicas))
    assert (np.diff(np.sort(first.astype(np.uint64) << 32 | second, axis=None)) != 0).all()


@pytest.mark.parametrize("shift", [0, 12, 26])
def test_neighbouring_sites_replicas_and_sweeps_are_independent(shift):
    now, then = (draws(sweep, 1024, 1024) >> shift & 63 for sweep in (7, 8))
    for first, second in ((now[::2], now[1::2]), (now[:, ::2], now[:, 1::2]), (now, then)):
        counts = np.bincount((first * 64 + second).ravel(), minlength=4096)
        assert 1e-5 < stats.chisquare(counts).pvalue < 1 - 1e-5


@pytest.mark.parametrize(
    ("kernel", "instances", "runs", "sweeps"),
    [("sparse", None, 32, 10_000), ("packed", None, 64, 10_000), ("packed", 32, 2, 20_000)],
)
@pytest.mark.slow
def test_rare_flips_have_their_odds(key, kernel, instances, runs, sweeps):
    """In a frozen pair of spins, each uphill flip is followed by one downhill."""
    odds = np.array([1e-7, 2e-7, 4e-7, 1e-6, 1e-5, 1e-4, 5e-4, 2e-3])
    problem = jaxpt.ising({(2 * i, 2 * i + 1): 1.0 for i in range(500)})
    problem = jaxpt.problems.stack([problem] * instances) if instances else problem
    run = jaxpt.sample(
        key,
        problem,
        -2 / np.log(odds),
        sweeps,
        runs,
        10,
        kernel=kernel,
        swap_every=2**30,
        initial_state=np.ones(1000),
    )
    assert run.attrs["shared_bits"] == bool(instances)
    attempts = runs * sweeps * 1000
    events = (run.isel(instance=0) if instances else run).flip_acceptance.mean("run") * attempts / 2
    expected = attempts * odds / (1 + odds)
    assert (stats.poisson.ppf(1e-6, expected) <= events + 1).all(), (events, expected)
    assert (events <= stats.poisson.isf(1e-6, expected)).all(), (events, expected)


@pytest.mark.parametrize(("kernel", "instances"), [("sparse", 1), ("packed", 1), ("packed", 32)])
def test_runs_and_rungs_of_one_instance_are_uncorrelated(key, kernel, instances):
    """Replicas that shared any randomness would drift towards the same state."""
    problem = jaxpt.problems.lattice(key, (4, 4), instances=instances)
    runs = 32 if instances == 1 else 4
    run = jaxpt.sample(
        jax.random.key(3), problem, [3.0, 3.001], 8000, runs, 100,
        record="state", thin=20, kernel=kernel, update="heatbath",
    )  # fmt: skip
    assert run.attrs["shared_bits"] == (instances > 1)
    spins = run.state.values[0].transpose(1, 3, 0, 2).reshape(400, 16, 2 * runs).astype(float)
    overlaps = np.einsum("tsa,tsb->tab", spins, spins)[:, *np.triu_indices(2 * runs, 1)]
    assert_within_error(overlaps, 0)
    assert_within_error(overlaps.mean(1), 0)


def test_unrolled_threefry_gives_the_bits_of_jaxs_own():
    words = np.random.default_rng(0).integers(0, 2**32, (4, 100), np.uint32)
    np.testing.assert_array_equal(_unrolled(*words), _threefry(*words))


def test_the_highest_cost_of_a_flip_is_where_its_chance_meets_the_draw():
    seeds, code = (np.uint32(5), np.uint32(9)), site_codes(np.arange(10**5))
    draw = np.asarray(uniform(random_bits("mixer", seeds, code)))
    for update in "metropolis", "heatbath":
        cost = highest_half_cost(Spec(1, 1, CPU, update), seeds, jnp.asarray(code))
        np.testing.assert_allclose(flip_probability(update, cost), draw, rtol=2e-6)
