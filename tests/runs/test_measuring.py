"""`measure=` against recorded states, and its errors against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from exact import assert_same_run
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpt
from jaxpt import analysis
from jaxpt.problems import lattice, sk
from jaxpt.runs import _bins

KEY = jax.random.key(0)
BOTH = ("spin_glass", "magnet")


def by_hand(problem, spins, shape):
    """Return each observable of `spins` (..., run, sweep, rung, site), from its formula."""
    spins = spins.astype(float)
    overlap = spins * np.take(spins, np.arange(spins.shape[-4]) ^ 1, axis=-4)
    first, second = problem.edges.T
    values = {"abs_m": abs(spins.mean(-1))}
    values["link_overlap"] = (overlap[..., first] * overlap[..., second]).mean(-1)
    for name, field in (("m", spins), ("q", overlap)):
        values |= {f"{name}{power}": field.mean(-1) ** power for power in (2, 4)}
        if shape:
            places = np.indices(shape).reshape(len(shape), -1)[np.equal(shape, max(shape))]
            waves = field @ np.exp(2j * np.pi * places.T / max(shape)) / problem.sites
            values[f"{name}2_k"] = (abs(waves) ** 2).mean(-1)
    return values


@pytest.mark.parametrize(
    ("kernel", "problem", "shape"),
    [
        ("packed", lattice(KEY, (4, 3, 4), instances=17, periodic=(True, True, False)), (4, 3, 4)),
        ("sparse", lattice(KEY, (5, 5), "gaussian"), (5, 5)),
        ("popcount", sk(KEY, 37), None),
    ],
    ids=["packed", "sparse", "popcount"],
)
def test_means_bins_and_blocks_are_those_of_the_recorded_states(kernel, problem, shape):
    options = {"record": "state", "measure": BOTH, "thin": 3, "kernel": kernel}
    run = jaxpt.sample(KEY, problem, [1.0, 2.0, 6.0], 113, 4, 1000, **options)
    assert run.bin.values.tolist() == [3, 6, 12, 24, 48, 113]
    assert run.block.values.tolist() == [*range(12, 97, 12), 113]
    for name, values in by_hand(problem, run.state.values, shape).items():
        np.testing.assert_allclose(run[name], values.mean(-2), atol=1e-6)
        for dim in ("bin", "block"):
            parts = np.split(values, run[dim].values[:-1] // 3, axis=-2)
            means = np.stack([part.mean(-2) for part in parts], axis=-2)
            np.testing.assert_allclose(run[f"{name}_by_{dim}"], means, atol=1e-6)
    measured, recorded = analysis.magnet(run), analysis.magnet(run[["state"]])
    xr.testing.assert_allclose(measured.susceptibility, recorded.susceptibility, rtol=1e-4)


def test_own_functions_survive_checkpoints_and_see_changed_variables(tmp_path):
    problem, weights = sk(KEY, 200, "gaussian", 0.1), np.ones(3)
    measure = {"norm": lambda s: s @ s, "lowest": lambda s: jnp.sort(s[:3]) * weights}

    def run(sweeps, **options):
        return jaxpt.sample(
            KEY, problem, [1, 2], sweeps, 2, 5, record=("energy", "state"), **options
        )

    whole, path = run(100, measure=measure), tmp_path / "checkpoint.nc"
    assert (whole.norm == 200).all()
    np.testing.assert_allclose(whole.lowest, np.sort(whole.state[..., :3]).mean(1), atol=1e-6)
    last = whole.energy.isel(sweep=slice(64, None))
    np.testing.assert_allclose(whole.mean_energy_by_bin[:, -1], last.mean("sweep"), rtol=1e-6)
    last = whole.energy.isel(sweep=slice(88, None))
    capacity = last.var("sweep") / whole.temperature**2
    np.testing.assert_allclose(whole.heat_capacity_by_block[:, -1], capacity, rtol=1e-4)
    run(37, measure=measure, checkpoint=path)
    assert_same_run(run(100, measure=measure, checkpoint=path), whole)
    with pytest.raises(ValueError, match="it has measure=lowest norm, and this call None"):
        run(100, checkpoint=path)
    weights = 2 * weights
    xr.testing.assert_allclose(run(100, measure=measure).lowest, 2 * whole.lowest)


@given(st.integers(1, 2**40))
def test_bins_and_blocks_need_only_the_marks_that_are_kept(count):
    kept, blocks = _bins.marks_kept(count), _bins.block_starts(count)
    assert {*blocks, *_bins.bin_starts(count)} <= set(kept) - {count}
    assert min(count, 8) <= len(blocks) < 16
    assert len(kept) <= 16 + count.bit_length()
    following = _bins.next_mark(count)
    assert set(_bins.marks_kept(following)) - set(kept) == {following}
    assert _bins.marks_kept(following - 1) == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "glass"}, "must be one of 'spin_glass', 'magnet'"),
        ({"measure": "spin_glass", "runs": 3}, "runs must be even"),
        ({"measure": "magnet", "target": 0}, "target"),
        ({"measure": {"flow": jnp.sum}}, "cannot use the name 'flow'"),
        ({"measure": {"a b": jnp.sum}}, "identifier"),
        ({"measure": {"pair_": lambda s: (s, s)}}, r"measure\['pair_'\] must return a real"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxpt.sample(KEY, sk(KEY, 4), [1.0], **options)


def test_averages_over_nothing_warn():
    problem = lattice(KEY, (5, 5), "gaussian")
    options = {"record": "state", "measure": BOTH, "thin": 3, "kernel": "sparse"}
    with pytest.warns(UserWarning, match="nothing was measured or recorded"):
        assert jaxpt.sample(KEY, problem, [1, 2, 6], 2, 4, **options).q2.isnull().all()
    with pytest.warns(UserWarning, match="stopped before any measured sweep"):
        run = jaxpt.sample(KEY, problem, [1, 2, 6], 9, 4, 10**9, time_limit=1e-9, **options)
    assert run.mean_energy.isnull().all()


@pytest.mark.filterwarnings("ignore:the energy drifts")
def test_a_gaussian_batch_is_judged_as_a_whole():
    batch = lattice(KEY, (4, 4, 4), "gaussian", instances=32)
    ladder = jaxpt.schedules.geometric(0.7, 2.0, 8)
    short, long = (
        analysis.equilibration(jaxpt.sample(KEY, batch, ladder, n, 2, n, measure="spin_glass"))
        for n in (8, 600)
    )
    assert not short.is_batch_equilibrated
    assert short.link_identity[0] > 4  # the energy is still too high, and the overlap too low
    assert long.is_batch_equilibrated
    assert abs(long.link_identity).max() < stats.t.isf(1e-5, 31)
