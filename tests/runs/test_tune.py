import jax
import numpy as np
import pytest
import xarray as xr

import jaxpt
from jaxpt.runs._loop import Loop

LADDER = jaxpt.schedules.geometric(1, 6, 6)
BATCH = jaxpt.problems.sk(jax.random.key(1), 16, instances=2)

pytestmark = pytest.mark.filterwarnings("ignore::jaxpt.FlowWarning")


class Killed(Exception):
    pass


def stop_at(monkeypatch, sweep, kills):
    """Make each call end at this sweep: by its time limit, or with no chance to save."""
    run = Loop.run

    def limited(loop, simulation, until, *arguments, **hooks):
        if until <= sweep:
            return run(loop, simulation, until, *arguments, **hooks)
        run(loop, simulation, sweep, *arguments, **hooks)
        if kills:
            raise Killed
        return False

    monkeypatch.setattr(Loop, "run", limited)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "feedback", "sweeps": 200, "iterations": 3},
        {"method": "feedback", "sweeps": 200, "iterations": 3, "restart": True, "pool": True},
        {"method": "feedback", "sweeps": "auto", "iterations": 2},
        {"method": "energy", "sweeps": 50, "iterations": 12},
        {"method": "gradient", "sweeps": 200, "iterations": 3},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
@pytest.mark.slow
def test_a_resumed_tuning_is_bit_identical(key, tmp_path, settings):
    path = tmp_path / "tuning.nc"
    whole = jaxpt.tune(key, BATCH, LADDER, **settings)
    for share, kills in (0.01, False), (1 / 3, True), (0.57, False), (0.9, True):
        with pytest.MonkeyPatch.context() as patch:
            stop_at(patch, sweep := round(share * whole.attrs["sweeps"]), kills)
            with pytest.raises(Killed) if kills else np.errstate():
                every = 1e-9 if kills and sweep < 1000 else None
                jaxpt.tune(key, BATCH, LADDER, checkpoint=path, checkpoint_every=every, **settings)
        assert 0 < jaxpt.load(path).attrs["sweeps"] <= sweep
    for _ in range(2):  # the second finds nothing left to do
        resumed = jaxpt.tune(key, BATCH, LADDER, checkpoint=path, **settings)
        xr.testing.assert_equal(resumed, whole)
        assert resumed.attrs["sweeps"] == whole.attrs["sweeps"]


def test_a_tuning_resumes_no_other_call(key, tmp_path):
    path, settings = tmp_path / "tuning.nc", {"sweeps": 16, "iterations": 2, "epsilon": 0.4}
    jaxpt.tune(key, BATCH, LADDER, checkpoint=path, **settings)
    before = path.read_bytes()
    for call, cause in [
        (lambda **x: jaxpt.sample(key, BATCH, LADDER, **x), "checkpoint of tune, not of sample"),
        (lambda **x: jaxpt.tune(key, BATCH, 2 * LADDER, **settings, **x), "other temperatures"),
        (lambda **x: jaxpt.tune(key, BATCH[0], LADDER, **settings, **x), "another problem"),
        (lambda **x: jaxpt.tune(key, BATCH, LADDER, sweeps=16, iterations=2, **x), "epsilon=0.4"),
        (lambda **x: jaxpt.tune(jax.random.key(5), BATCH, LADDER, **settings, **x), "key="),
    ]:
        with pytest.raises(ValueError, match=cause):
            call(checkpoint=path)
    assert path.read_bytes() == before
