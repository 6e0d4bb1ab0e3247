"""Every measured number is tested, and one that cannot change passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpt
from jaxpt import analysis


@pytest.fixture(scope="module")
def run():
    measure = {"pairs": lambda s: jnp.outer(s, s), "constant": lambda s: jnp.array([0.2, 1e9 / 7])}
    problem = jaxpt.ising({}, np.array([0.1, 0.5, 1.0]))
    return jaxpt.sample(
        jax.random.key(0), problem, [1.0, 3.0], 10_000, 8, 100, measure=[measure, "spin_glass"]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("runs", [2, 8])
def test_constants_and_settled_arrays_pass(run, runs):
    found = analysis.equilibration(run.isel(run=slice(runs)))
    assert found.is_equilibrated
    assert (found.bin_drift.sel(observable="constant") == 0).all()


@pytest.mark.parametrize("offset", [0, 1e4])
def test_one_drifting_entry_of_an_array_fails(run, offset):
    drifting = run.copy(deep=True)
    drifting["pairs_by_block"][..., 0, 2] += offset - 0.1 * np.arange(run.sizes["block"])[:, None]
    with pytest.warns(UserWarning, match="raise burn_in"):
        found = analysis.equilibration(drifting)
    assert not found.is_equilibrated
    assert (found.bin_drift.sel(observable="pairs") < -8).all()


@pytest.mark.filterwarnings("error")
def test_a_measured_rung_at_infinite_temperature_passes(run):
    infinite = run.assign_coords(temperature=("rung", [1, np.inf]))
    infinite["heat_capacity_by_block"] = run.heat_capacity_by_block * [1, 0]
    assert analysis.equilibration(infinite).is_equilibrated
    assert analysis.heat_capacity(infinite).heat_capacity[-1] == 0
