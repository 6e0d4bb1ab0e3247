"""Reweighting is right, or says that it is not, where the records alone would mislead."""

import jax
import numpy as np
import pytest
import xarray as xr
from exact import all_states, boltzmann, energies, log_z

import jaxpt
from jaxpt import analysis

MOMENTS = ["uniform_energy", "uniform_energy_spread"]
COOL, HOT = [1.0, 2.0, 4.0], [1.0, 4.0, 1e9]


def chain(*couplings):
    return np.diag(couplings, 1) + np.diag(couplings, -1)


NONE, SOFT = np.zeros(4), chain(0.3, -0.2, 0.25)
SYSTEMS = {
    "soft": (SOFT, NONE + 0.1, COOL),
    "soft and hot": (SOFT, NONE + 0.1, HOT),
    "stiff bond": (chain(1.0, 100.0, 0.5), NONE, COOL),
    "stiff bond, thawed": (chain(1.0, 1000.0, 0.5), NONE + 0.3, HOT),
    "stiff field": (SOFT, np.array([50.0, 0, 0, 0]), COOL),
    "stiff beyond a billion": (SOFT, np.array([1e11, 0, 0, 0]), [1e8, 3e8, 1e9]),
    "frozen": (0 * SOFT, NONE + 1, [0.05, 0.07, 0.1]),
    "trapped": (chain(0.1, 100.0, 0.1), np.array([0, 0.7, 0.7, 0]), COOL),
}


@pytest.fixture(scope="module")
def runs():
    J, h, ladders = map(np.array, zip(*SYSTEMS.values(), strict=True))
    record = ("energy", "overlap", "magnetisation")
    run = jaxpt.sample(jax.random.key(0), jaxpt.ising(J, h), ladders, 2000, 16, 100, record=record)
    return {name: run.isel(instance=i) for i, name in enumerate(SYSTEMS)}


def assert_right(found, name, truth):
    assert found.is_reliable.all()
    assert (abs(found[name] - truth) < 6 * found[f"{name}_error"] + 1e-9).all(), (found, truth)


@pytest.mark.parametrize("dropped", [[], MOMENTS], ids=["new", "stored by 0.2.0"])
@pytest.mark.parametrize("name", ["stiff bond", "stiff field", "stiff beyond a billion", "frozen"])
def test_log_z_is_withheld_if_a_part_never_thaws(runs, name, dropped):
    run, hottest = runs[name].drop_vars(dropped), SYSTEMS[name][2][-1]
    with pytest.warns(UserWarning) as caught:
        found = analysis.thermodynamics(run, [hottest, 100 * hottest])
        assert np.isnan(analysis.density_of_states(run).log_z(hottest))
    assert any("does not reach high enough" in str(one.message) for one in caught)
    assert found.log_z.isnull().all() and found.entropy.isnull().all()
    assert not found.is_reliable[1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "dropped"),
    [
        ("soft", []),
        ("stiff bond, thawed", []),
        ("stiff bond, thawed", MOMENTS),
        ("soft and hot", [*MOMENTS, "flip_acceptance"]),
    ],
)
def test_log_z_is_given_if_all_thaws(runs, name, dropped):
    (J, h, _), grid = SYSTEMS[name], [1.0, 3.0, np.inf]
    found = analysis.thermodynamics(runs[name].drop_vars(dropped), grid)
    assert_right(found, "log_z", [log_z(J, h, t) for t in grid])
    assert_right(found, "mean_energy", boltzmann(J, h, grid)[1])


@pytest.mark.filterwarnings("ignore:log Z")
def test_runs_that_are_trapped_or_drift_are_unreliable(runs):
    soft = runs["soft"]
    for run in runs["trapped"], soft.assign(energy=soft.energy + (soft.sweep < 200)):
        with pytest.warns(UserWarning, match="disagree or drift"):
            assert not analysis.thermodynamics(run, [1.0]).is_reliable


@pytest.mark.filterwarnings("error")
def test_observables_of_two_replicas(runs):
    run, (J, h, _), grid = runs["soft"], SYSTEMS["soft"], [1.0, 1.5, 10.0]
    p, energy, states = boltzmann(J, h, grid)[0], energies(J, h), all_states(4)
    q, m = states @ states.T / 4, states.mean(1)
    partner = run.energy.isel(run=np.arange(16) ^ 1).assign_coords(run=run.run)
    for observable, table in [
        (run.overlap**2 * run.energy, q**2 * energy),
        (run.overlap * run.magnetisation + 1e9, q * m + 1e9),
        (run.magnetisation**2 * partner, np.outer(m**2, energy)),
    ]:
        truth = np.einsum("ta,ab,tb->t", p, table - table[0, 0], p) + table[0, 0]
        assert_right(analysis.reweight(run, observable, grid), "average", truth)


def test_an_observable_that_cannot_be_reweighted_is_unreliable(runs):
    run = runs["soft"]
    for observable in run.energy / run.temperature, run.energy * run.energy.roll(run=2).variable:
        with pytest.warns(UserWarning, match="rungs' own means"):
            assert not analysis.reweight(run, observable, [1.0]).is_reliable


@pytest.mark.parametrize(("unit", "offset"), [(1e15, 0), (1e-15, 0), (4e-21, 0), (1, 2.0**40)])
def test_units_and_offsets_cost_no_digits(runs, unit, offset):
    def results(run, unit):
        found = analysis.thermodynamics(run, [1.5 * unit]).squeeze(drop=True)
        pooled, settled = analysis.heat_capacity(run), analysis.equilibration(run)
        return [
            *(found[name] for name in ("entropy", "heat_capacity", "log_z_error", "is_reliable")),
            found.mean_energy_error / unit,
            *pooled.heat_capacity,
            *pooled.heat_capacity_error,
            *pooled.mean_energy_error / unit,
            *settled.r_hat,
            *settled.effective_samples,
            *analysis.autocorrelation_time(run),
        ]

    # Energies on this grid survive the offset exactly.
    run = runs["soft"].assign(energy=(runs["soft"].energy * 4096).round() / 4096)
    moved = run.assign({name: run[name] * unit + offset for name in ("energy", MOMENTS[0])})
    moved[MOMENTS[1]] = run[MOMENTS[1]] * unit
    moved = moved.assign_coords(temperature=run.temperature * unit)
    np.testing.assert_allclose(results(moved, unit), results(run, 1), rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_rung_at_infinite_temperature(runs):
    run = runs["soft and hot"]
    infinite = run.assign_coords(temperature=("rung", [1, 4, np.inf]))
    found = analysis.thermodynamics(infinite)
    assert found.is_reliable.all() and found.temperature[-1] == np.inf
    assert found.entropy[-1] == pytest.approx(4 * np.log(2))
    for dropped in [], ["energy"]:
        ours, theirs = (analysis.heat_capacity(x.drop_vars(dropped)) for x in (infinite, run))
        xr.testing.assert_allclose(ours.drop_vars("temperature"), theirs.drop_vars("temperature"))
    assert analysis.equilibration(infinite).is_equilibrated


def test_log_partition_with_stiff_bonds(key):
    """Of 40 spins, four form a chain and the rest are free; in the last instance, frozen."""
    chains = [chain(1, stiff, 0.5) for stiff in (1, 30, 100, 1e4, 1)]
    J, h = np.pad(chains, [(0, 0), (0, 36), (0, 36)]), np.zeros((5, 40))
    h[:, :4], h[-1, 4:] = 0.2, 100
    with pytest.warns(UserWarning, match="raise rungs"):
        found = jaxpt.log_partition(key, jaxpt.ising(J, h), 1.0)
    truths = [log_z(one, NONE + 0.2, 1.0) + 36 * np.log(2) for one in chains[:-1]]
    # 4,000 samples on each of 16 rungs leave an error near 0.03.
    np.testing.assert_allclose(found, [*truths, np.nan], atol=0.15)
