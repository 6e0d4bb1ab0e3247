"""Sampling polynomials and formulas, against enumeration."""

import os
import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import xarray as xr
from exact import all_states, assert_histogram, assert_same_run, assert_within_error
from formulas import boltzmann_of, broken, random_clauses, random_terms, value
from layouts import use_accelerator_layout

import jaxpt
from jaxpt._options import Options
from jaxpt.engine import _compile
from jaxpt.problems._polynomial import members_of
from jaxpt.runs import Simulation
from jaxpt.targets import target_of
from jaxpt.targets.polynomial._layout import colour, lay_out
from jaxpt.tempering._chunk import Orders

SITES, RUNS = 7, 32
STATES, LADDER = all_states(SITES), np.array([0.7, 1.5, 4.0, 1e4])
pytestmark = pytest.mark.filterwarnings("error::jaxpt.JaxptWarning")


def sampled(key, problem, ladder=LADDER, sweeps=1000, **options):
    options = {"record": ("energy", "state"), "thin": 10} | options
    return jaxpt.sample(key, problem, ladder, sweeps, RUNS, 50, **options)


def assert_boltzmann(run, energy, unit=1.0):
    p, log_z = boltzmann_of(energy, LADDER)
    assert_within_error(run.mean_energy / unit, p @ np.where(np.isinf(energy), 0, energy))
    for rung in range(len(LADDER)):
        assert_histogram(run.state.values[:, :, rung], p[rung])
    return log_z


def assert_log_z(run, truth):
    found = jaxpt.analysis.thermodynamics(run, LADDER)
    assert (abs(found.log_z - truth) < 6 * found.log_z_error + 1e-6).all(), (found, truth)


@pytest.mark.parametrize("vartype", ["binary", "spin"])
@pytest.mark.parametrize("degrees", [(1, 2), (3, 4, 5, 6)], ids=str)
def test_means_and_log_z_match_enumeration(key, vartype, degrees):
    systems = [random_terms(np.random.default_rng(degree), SITES, degree) for degree in degrees]
    run = sampled(key, jaxpt.problems.stack(jaxpt.polynomial(x, vartype) for x in systems))
    for i, terms in enumerate(systems):
        own = run.isel(instance=i)
        assert_log_z(own, assert_boltzmann(own, value(terms, vartype, STATES)))


def test_so_do_packed_parities_of_mixed_lengths(key):
    rng = np.random.default_rng(0)
    keys = [[(), (0,), (1, 2), (0, 1, 3), (2, 3, 4), (1, 4, 5, 6)], [(0, 1, 2), (3, 4, 5), (6,)]]
    systems = [{term: rng.choice([-0.8, 0.8]) for term in own} for own in keys]
    run = sampled(key, jaxpt.problems.stack(jaxpt.polynomial(x, "spin") for x in systems))
    assert run.kernel_used == "packed"
    for i, terms in enumerate(systems):
        own = run.isel(instance=i)
        assert_log_z(own, assert_boltzmann(own, value(terms, "spin", STATES)))


@pytest.mark.parametrize(("unit", "towering"), [(1e-200, 0), (1e200, 0), (1, 1e15), (1, 2**63)])
def test_clauses_at_any_scale(key, unit, towering):
    clauses = [[], [1, -1], *random_clauses(np.random.default_rng(1), SITES, 12, 7), [1, 7]]
    weights = [1, 2, 3] * 4 + [1, 2, towering]
    run = sampled(key, jaxpt.maxsat(clauses, [unit * w for w in weights]), unit * LADDER)
    assert_boltzmann(run, np.array([broken(clauses, s, weights) for s in STATES], float), unit)


def test_a_sample_keeps_to_the_hard_clauses(key):
    clauses = random_clauses(np.random.default_rng(2), SITES, 12)
    hard = [[1, 2, 3, 4, -5, 6, 7], [-1, -2], [2, -3, 5]]
    problem = jaxpt.maxsat(clauses, hard=hard)
    run = sampled(key, problem)
    energy = np.array([np.inf if broken(hard, s) else broken(clauses, s) for s in STATES])
    assert_boltzmann(run, energy)
    assert run.feasible.all() and problem.is_feasible(run.state.values).all()
    assert run.attrs["constraints"] == 3  # which keeps analysis from counting 2^N states
    with pytest.raises(ValueError, match=r"not feasible: 1 hard .* \[-1, -2\]"):
        sampled(key, problem, initial_state=np.ones(SITES))


def test_and_spins_keep_to_their_constraints(key):
    terms, A = random_terms(np.random.default_rng(3), SITES, 5), np.array([1, 2, 0, 1, -1, 3, 1])
    run = sampled(key, jaxpt.polynomial(terms, "spin", True, (A, -np.inf, 3)))
    assert_boltzmann(run, np.where((STATES > 0) @ A > 3, np.inf, -value(terms, "spin", STATES)))


def test_a_sample_that_may_be_wrong_is_refused_or_doubted(key):
    equal = [[v, -v - 1] for v in range(1, 30)] + [[-v, v + 1] for v in range(1, 30)]
    with pytest.raises(ValueError, match="do not reach every state"):
        sampled(key, jaxpt.maxsat([[1]], hard=[equal[0], equal[29]]))
    with pytest.raises(jaxpt.UnreliableWarning, match="may not reach"):
        sampled(key, jaxpt.maxsat([[1]], hard=equal))
    with pytest.raises(ValueError, match="found no state"):
        sampled(key, jaxpt.maxsat([[1]], hard=[[2], [-2]]))
    with pytest.raises(ValueError, match=r"a weight of 1 beside one of 1e\+100"):
        sampled(key, jaxpt.maxsat([[1], [2]], [1, 1e100]))
    with pytest.raises(ValueError, match="cluster moves need"):
        sampled(key, jaxpt.maxsat([[1]]), cluster_every=2)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["sparse", "packed"])
def test_measures_see_only_the_problems_own_sites(key, kernel):
    terms = {(0, 1, 2): -1, (2, 3, 4, 5, 6): 1, (0,): -1, (3, 6): 1}
    measure = ["magnet", "spin_glass", {"spins": lambda spins: spins}]
    options = {"measure": measure, "record": "magnetisation", "update": "heatbath"}
    run = sampled(key, jaxpt.polynomial(terms, "spin"), kernel=kernel, **options)
    p, m = boltzmann_of(value(terms, "spin", STATES), LADDER)[0], STATES.mean(1)
    assert_within_error(run.spins, p @ STATES)
    assert_within_error(run.magnetisation.mean("sweep"), p @ m)
    assert_within_error(run.m2, p @ m**2)
    assert_within_error(run.q2[::2], (p @ (STATES @ STATES.T / SITES) ** 2 * p).sum(1))


def test_a_checkpoint_resumes_the_same_run_and_no_other(key, tmp_path):
    clauses = [[SITES], *random_clauses(np.random.default_rng(4), SITES, 11)]
    path = tmp_path / "run.nc"
    problem = jaxpt.maxsat(clauses, [2**60 + 1] + [1] * 11, [[1, 2]])
    sampled(key, problem, sweeps=30, checkpoint=path)
    resumed, whole = sampled(key, problem, checkpoint=path), sampled(key, problem)
    jaxpt.save(whole, tmp_path / "whole.nc")
    assert_same_run(jaxpt.load(tmp_path / "whole.nc"), whole)
    xr.testing.assert_equal(resumed[list(whole)], whole)
    with pytest.raises(ValueError, match="problem"):
        sampled(key, jaxpt.maxsat(clauses, [2**60 + 2] + [1] * 11, [[1, 2]]), checkpoint=path)


def long_and_crowded(rng, sites, hub, long):
    clauses = [[1, *clause] for clause in random_clauses(rng, sites, hub, 2, 2)]
    return clauses + [(rng.permutation(sites)[:k] + 1).tolist() for k in long]


@pytest.mark.parametrize("is_native", [True, False])
def test_tables_follow_the_number_of_literals(is_native):
    clauses = long_and_crowded(np.random.default_rng(5), 3000, 10_000, [50] * 100 + [3000])
    (one,) = batch = members_of(jaxpt.maxsat(clauses))
    assert len(np.unique(one.term * 3000 + colour(one)[one.site])) == len(one.site)
    tracemalloc.start()
    lay_out(batch, is_native)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * len(one.site)  # the pairs of the longest clause would take more


def test_similar_sizes_share_a_program(key):
    def shapes(problem):
        plans = lay_out(members_of(problem), True)
        return str(jax.tree.map(np.shape, plans))

    assert len({shapes(jaxpt.problems.random_sat(key, n)) for n in (20, 40, 60)}) == 1
    assert len({shapes(jaxpt.problems.random_sat(key, n)) for n in (230, 240, 250)}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["sparse", "packed"])
def test_an_accelerator_makes_the_same_run_in_loops_of_fixed_length(key, monkeypatch, kernel):
    rngs = map(np.random.default_rng, range(2))
    formulas = (long_and_crowded(rng, 40, 70, [9, 40]) for rng in rngs)
    problem = jaxpt.problems.stack(jaxpt.maxsat(x, hard=[[2, 3, 4, 5, 6]]) for x in formulas)
    problem = jaxpt.problems.xorsat(key, 40, instances=2) if kernel == "packed" else problem
    on_a_cpu = sampled(key, problem, sweeps=40)
    use_accelerator_layout(monkeypatch)
    xr.testing.assert_allclose(sampled(key, problem, sweeps=40), on_a_cpu, rtol=1e-6)

    options = Options(RUNS, record=("energy", "state"), thin=10)
    engine = Simulation(key, target_of(problem), LADDER, options)._engine
    assert engine._kernel.name == kernel
    wave = _compile.wave_program(engine._program, type(engine._kernel), engine._kernel.spec, False)
    arguments = engine._arguments(0, np.ones(len(Orders._fields), np.uint32))
    text = engine.compile().as_text()
    assert text.count(" while(") == text.count("known_trip_count") > 0
    jax.export.export(jax.jit(wave), platforms=["cuda", "tpu"])(
        *jax.tree.map(np.asarray, arguments)
    )


RUN_A_BATCH = """
import sys, jax, jaxpt
key = jax.random.key(0)
batch = jaxpt.problems.p_spin(key, 30, 5, "gaussian", instances=3, terms=40)
jaxpt.save(jaxpt.sample(key, batch, [0.5, 1, 2], 200, 5), sys.argv[1])
"""


@pytest.mark.slow
def test_four_devices_and_x64_change_nothing(tmp_path, monkeypatch):
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-c", RUN_A_BATCH, tmp_path / "four.nc"]
    subprocess.run(command, env=os.environ | settings, check=True)
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "one.nc")])
    exec(RUN_A_BATCH, {})
    four = jaxpt.load(tmp_path / "four.nc")
    assert four.attrs["device"] == "4 x cpu"
    assert_same_run(four, jaxpt.load(tmp_path / "one.nc"))


@pytest.mark.slow
def test_tuning_and_studies(key, tmp_path):
    (tmp_path / "a.wcnf").write_text("h 1 2 0\n3 -1 0\n4 -2 0\n")
    entries = [
        {"class": "xorsat", "sizes": 12},
        {"files": str(tmp_path / "a.wcnf"), "references": [3]},
    ]
    settings = {"instances": 3, "runs": 4, "sweeps": 500}
    settings |= {"t_min": 0.4, "t_max": 2, "rungs": 6, "methods": ["rejection"]}
    tuning = {"rejection": {"iterations": 2, "sweeps": 50, "runs": 4}}
    study = jaxpt.study(settings | {"problems": entries, "tuning": tuning}, progress=False)
    assert (study.solved_fraction == 1).all()
    assert study.reference_energy.isel(instance=0).values.tolist() == [-12, 3]
