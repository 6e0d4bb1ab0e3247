import unittest

import dimod
import numpy as np
import pytest
from exact import all_states

import jaxpt
from jaxpt.dimod import ParallelTemperingSampler


@dimod.testing.load_sampler_bqm_tests(ParallelTemperingSampler)
class TestDimodsOwn(unittest.TestCase):
    def test_api(self):
        dimod.testing.assert_sampler_api(ParallelTemperingSampler())


@pytest.fixture(params=["SPIN", "BINARY"])
def bqm(request):
    model = dimod.generators.gnp_random_bqm(
        ["z", 3, ("a", 1), *"bcdefghi", 0],
        0.8,
        request.param,
        random_state=1,
        bias_generator=np.random.default_rng(0).standard_normal,
    )
    model.offset = 2.5
    return model


def test_a_problem_has_the_models_energies(bqm):
    problem, spins = jaxpt.dimod.from_bqm(bqm), all_states(12)
    values = spins if bqm.vartype is dimod.SPIN else (spins + 1) // 2
    np.testing.assert_allclose(
        problem.objective(spins), bqm.energies((values, problem.labels)), atol=1e-12
    )


def test_reads_reach_the_exact_minimum_and_repeat_with_a_seed(bqm):
    options = {"num_reads": 3, "num_sweeps": 200, "seed": 2**32 - 1, "beta_range": (0.3, 5)}
    first, second = (ParallelTemperingSampler().sample(bqm, **options) for _ in range(2))
    np.testing.assert_array_equal(first.record, second.record)
    assert first.record.energy == pytest.approx([dimod.ExactSolver().sample(bqm).first.energy] * 3)
    assert first.info["beta_range"] == pytest.approx([0.3, 5])
    assert first.info["sweeps"] == 200


def test_initial_states_are_matched_by_label(bqm):
    lowest = dimod.ExactSolver().sample(bqm).truncate(1)
    reads = ParallelTemperingSampler().sample(
        bqm, (1e-6, 2e-6), 3, 1, initial_states=lowest, initial_states_generator="tile"
    )
    assert list(reads.samples()) == [lowest.first.sample] * 3


def test_a_time_limit_alone_sets_the_length(bqm):
    assert (
        ParallelTemperingSampler().sample(bqm, num_reads=3, time_limit=1e-3).info["sweeps"] < 1000
    )


def test_bad_input():
    sampler = ParallelTemperingSampler()
    with pytest.raises(ValueError, match="holds 10"):
        sampler.sample_ising({"a": 1}, {}, initial_states={"a": 10})
    with pytest.raises(ValueError, match=r"bias of \('a',\) is nan"):
        sampler.sample_ising({"a": np.nan}, {})
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        sampler.sample_ising({"a": 1}, {}, beta_schedule_type="linear")
