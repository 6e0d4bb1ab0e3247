"""Messages name the argument that cures them, and a crossing's error knows the ladder."""

import numpy as np
import pytest
import xarray as xr

from jaxpt import analysis


def curves(ladder, **values):
    values |= {f"{name}_error": [1e-4] * len(ladder) for name in values}
    return xr.Dataset(
        {n: ("rung", x) for n, x in values.items()}, {"temperature": ("rung", ladder)}
    )


def test_messages_name_of():
    with pytest.raises(ValueError, match='of="magnetisation"'):
        analysis.binder_ratio(xr.Dataset({"m2_by_block": 1.0}))
    with pytest.raises(ValueError, match='of="overlap"'):
        analysis.binder_ratio(xr.Dataset({"overlap": 1.0}), "magnetisation")
    binder = curves([1, 2], binder_ratio=[1, 0])
    with pytest.raises(ValueError, match='of="binder_ratio"'):
        analysis.crossings({4: binder, 8: binder})
    off_lattice = curves([1, 2], binder_ratio=[1, 0], correlation_ratio=[np.nan] * 2)
    with pytest.warns(UserWarning, match='of="binder_ratio"'):
        analysis.crossings({4: off_lattice, 8: off_lattice})


@pytest.mark.parametrize("rungs", [slice(None), slice(1, 3)])
def test_a_crossing_between_distant_rungs_covers_their_step(rungs):
    ladder = [1.91, 2.157, 2.434, 2.75, np.inf]
    small = curves(ladder, binder_ratio=[0.99, 0.96, 0.8, 0.45, 0]).isel(rung=rungs)
    large = curves(ladder, binder_ratio=[0.995, 0.98, 0.64, 0.2, 0]).isel(rung=rungs)
    found = analysis.crossings({8: small, 16: large}, "binder_ratio")
    reach = found.crossing_temperature + 2 * found.crossing_temperature_error * xr.DataArray(
        [-1, 1]
    )
    assert 1.8 < reach.min() < 2.157 and 2.434 < reach.max() < 2.6
