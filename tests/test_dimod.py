import unittest

import dimod
import networkx as nx
import numpy as np
import pytest
from exact import all_states, assert_histogram, boltzmann, small_systems
from scipy import stats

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


@pytest.mark.parametrize("num_sweeps", [None, 300])
def test_reads_spread_over_equal_optima(num_sweeps):
    graph = nx.petersen_graph()
    bqm = dimod.BQM(dict.fromkeys(graph, -1), dict.fromkeys(graph.edges, 2), 0, "BINARY")
    reads = ParallelTemperingSampler().sample(bqm, num_reads=200, num_sweeps=num_sweeps, seed=1)
    assert (reads.record.energy == -4).all()
    counts = reads.aggregate().record.num_occurrences
    assert len(counts) == 5
    assert stats.chisquare(counts).pvalue > 1e-5


@pytest.mark.parametrize("beta_range", [(0.7, 0.7), (0, 0.7), (0, 0)])
def test_boltzmann_reads_follow_the_distribution(beta_range):
    J, h = small_systems()["dense with fields"]
    bqm = dimod.BQM(-h, -np.triu(J), 0, "SPIN")
    reads = ParallelTemperingSampler().sample(bqm, beta_range, 2000, 30, seed=1, boltzmann=True)
    p = boltzmann(J, h, [1 / (beta_range[1] or 1e-30)])[0][0]
    assert_histogram(reads.record.sample[:, np.argsort(list(reads.variables))], p)


def test_what_an_annealer_takes(bqm):
    sampler, start = ParallelTemperingSampler(), dimod.ExactSolver().sample(bqm).slice(7, 9)
    unmoved = sampler.sample(bqm, num_sweeps=0, initial_states=start)
    assert list(unmoved.samples()) == list(start.samples())
    assert len(sampler.sample(bqm, num_sweeps=0, num_reads=9, seed=1).aggregate()) > 1
    lowest = dimod.ExactSolver().sample(bqm).first.energy
    assert sampler.sample(bqm, (0, 5), 3, 200, seed=1).first.energy == pytest.approx(lowest)
    with pytest.warns(UserWarning, match="boltzmann=True"):
        sampler.sample(bqm, (1, 1), 3, 5)
    with pytest.raises(ValueError, match="from 0 up"):
        sampler.sample(bqm, (-1, 1))


def test_numpy_scalars_do_as_well_as_pythons():
    model, sampler = dimod.generators.ran_r(1, 6, seed=0), ParallelTemperingSampler()
    start = {"initial_states": dict.fromkeys(model.variables, 1)}
    plain = sampler.sample(model, num_reads=2, seed=1, **start)
    for whole in (np.int32, np.uint8, np.uint64):
        found = sampler.sample(
            model, num_reads=whole(2), seed=whole(1), time_limit=np.float32(5), **start
        )
        assert (found.record == plain.record).all() and type(found.info["seed"]) is int
    assert len(sampler.sample(model, np.float32([1, 2]), np.int8(3), np.int8(0), seed=1)) == 3


def test_higher_order_models_match_dimods_exact_solver():
    h, J = {"a": 0.5, 3: -1}, {("a", "b", 3): 2, ("b", 3): -1, ("a", "b", 3, (0, 1)): 0.25}
    ours, exact = ParallelTemperingSampler(), dimod.ExactPolySolver()
    assert isinstance(ours, dimod.PolySampler)
    for call, model in (("sample_hising", (h, J)), ("sample_hubo", (J | {(): 4},))):
        found, truth = getattr(ours, call)(*model, num_reads=3), getattr(exact, call)(*model)
        assert (found.record.energy == truth.first.energy).all() and len(found) == 3
        assert found.first.sample in list(truth.lowest().samples())
    start = {"a": 1, "b": 0, 3: 1, (0, 1): 1}
    assert ours.sample_hubo(J, initial_states=start, num_sweeps=0).first.sample == start


@pytest.mark.slow
def test_thermal_samples_of_a_polynomial():
    poly = dimod.BinaryPolynomial({(0, 1, 2): 1, (0,): -0.5}, "SPIN")
    found = ParallelTemperingSampler().sample_poly(poly, (0.1, 1), 512, 50, boltzmann=True, seed=0)
    weight = np.exp(-poly.energies((all_states(3), range(3))))
    assert_histogram(found.record.sample[None], weight / weight.sum())
