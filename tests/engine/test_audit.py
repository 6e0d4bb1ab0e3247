"""Energies that compiled code gets wrong are noticed."""

import dataclasses

import numpy as np
import pytest
import scenes
from exact import assert_same_run
from scenes import LADDER, small_run
from workers import KEY

import jaxpt
from jaxpt.engine import _compile
from jaxpt.kernels._native import _is_staged
from jaxpt.targets.ising._cached import Cached


def test_wrong_energies_are_noticed_and_done_again(monkeypatch):
    expected, sweep = small_run(), Cached.sweep

    def wrong_under_the_hints(*arguments):
        swept = sweep(*arguments)
        return swept._replace(energy=swept.energy - 0.01 * _is_staged.get())

    monkeypatch.setattr(Cached, "sweep", wrong_under_the_hints)
    compile_ = _compile._compile
    monkeypatch.setattr(
        _compile,
        "_compile",
        lambda *args: (compile_.__wrapped__ if args[4] else compile_)(*args),  # spare the cache
    )
    with pytest.warns(UserWarning, match=r"dense kernel gave energies .* by 0.01 .* hints\.$"):
        assert_same_run(small_run(), expected)


def test_energies_that_stay_wrong_are_refused(monkeypatch):
    build = Cached.build

    def with_other_couplings(*arguments):
        kernel = build(*arguments)
        weights = kernel.weights._replace(unit=2 * kernel.weights.unit)
        return dataclasses.replace(kernel, weights=weights)

    monkeypatch.setattr(Cached, "build", with_other_couplings)
    with pytest.warns(UserWarning, match="done again"), pytest.raises(RuntimeError, match="differ"):
        jaxpt.tune(KEY, scenes.glass(), LADDER, runs=2)


@pytest.mark.filterwarnings("error:.*kernel gave energies")
def test_rounding_that_adds_up_raises_no_alarm():
    sites = 20_000
    ring = {(i, (i + 1) % sites): 0.1 for i in range(sites)} | {(0, 2): np.pi / 30}
    problem = jaxpt.ising(ring)
    run = jaxpt.sample(KEY, problem, [0.005, 0.01], 2, initial_state=np.ones(sites))
    assert abs(run.mean_energy - problem.energy(np.ones(sites))).min() > 1e-3
