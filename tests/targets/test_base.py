"""A new kind of target is one file: the manual's ring of rotors does all that any target does."""

import re
from pathlib import Path

import numpy as np
import pytest
from exact import assert_same_run, assert_within_error
from scipy.special import iv

import jaxpt

LADDER, SITES = np.array([0.5, 0.8, 1.3, 3.0]), 8


@pytest.fixture(scope="module")
def ring():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    code, scope = re.search(r"^```python\n(.*?)^```", page, re.S | re.M)[1], {"__name__": __name__}
    assert len(code.splitlines()) < 80
    exec(code, scope)
    return scope["Ring"](SITES)


def test_its_energy_is_that_of_the_transfer_matrix(key, ring):
    order, beta = np.arange(-20, 21)[:, None], 1 / LADDER
    slope = (iv(order - 1, beta) + iv(order + 1, beta)) / 2
    exact = -SITES * (iv(order, beta) ** (SITES - 1) * slope).sum(0)
    exact /= (iv(order, beta) ** SITES).sum(0)
    assert_within_error(jaxpt.sample(key, ring, LADDER, 2000, 16, 200).mean_energy, exact)


def test_its_ladder_is_tuned(key, ring):
    tuned = jaxpt.tune(key, ring, [0.5, 2.8, 2.9, 3.0], "rejection", runs=16)
    assert np.ptp(tuned.swap_acceptance[0].values) > 0.5
    assert np.ptp(tuned.swap_acceptance[-1].values) < 0.05


def test_its_checkpoint_resumes(key, ring, tmp_path):
    jaxpt.sample(key, ring, LADDER, 70, 16, checkpoint=tmp_path / "ring.nc")
    resumed = jaxpt.sample(key, ring, LADDER, 200, 16, checkpoint=tmp_path / "ring.nc")
    assert_same_run(resumed, jaxpt.sample(key, ring, LADDER, 200, 16))
    with pytest.raises(ValueError, match="another problem"):
        jaxpt.sample(key, type(ring)(6), LADDER, 200, 16, checkpoint=tmp_path / "ring.nc")
