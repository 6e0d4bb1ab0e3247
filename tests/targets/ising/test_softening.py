import networkx as nx
import numpy as np
import pytest
from exact import all_states
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpt
from jaxpt.targets.ising._softening import Softened


def packing(rng, sites, penalty, is_whole, rewards):
    """Choose valuable sites that do not clash. Some pairs are worth more together."""
    values = rng.integers(1, 4, sites) if is_whole else rng.uniform(0.1, 3, sites)
    kinds = rng.random((sites, sites))
    pairs = penalty * (kinds < 0.4) - rng.random((sites, sites)) * (kinds > 1 - rewards)
    return jaxpt.qubo(np.triu(pairs, 1) - np.diag(values), 7)


def with_some_spins_reversed(problem, rng):
    signs = rng.choice([-1, 1], problem.sites)
    couplings = problem.couplings * signs[problem.edges].prod(1)
    pairs = dict(zip(map(tuple, problem.edges.tolist()), couplings, strict=True))
    return jaxpt.ising(pairs, dict(enumerate(problem.fields * signs)), problem.offset)


@settings(max_examples=100)
@given(st.integers(0, 999), st.sampled_from([2, 10, 1e4]), st.booleans(), st.sampled_from([0, 0.2]))
def test_the_minimum_stays_and_no_state_is_worse_than_it_seems(seed, penalty, is_whole, rewards):
    rng, states = np.random.default_rng(seed), all_states(9)
    problem = with_some_spins_reversed(packing(rng, 9, penalty, is_whole, rewards), rng)
    softened = Softened(problem, None)
    seeming = softened.problem.energy(states)
    assert seeming.min() == pytest.approx(problem.energy(states).min(), abs=1e-8)
    assert (problem.energy(softened.expand(states)) <= seeming + 1e-8).all()


def test_exchanging_two_vertices_of_an_independent_set_meets_no_barrier():
    softened = Softened(jaxpt.qubo([[-1, 100, 100], [0, -1, 100], [0, 0, -1]]), None)
    path = np.array([[1, -1, -1], [1, 1, -1], [-1, 1, -1]])
    assert softened.pays and softened.problem.energy(path).tolist() == [-1, -1, -1]


@pytest.mark.parametrize("penalty", [2, 1e3, 1e12])
def test_solve_returns_a_largest_independent_set(key, penalty):
    graph = nx.gnp_random_graph(60, 0.2, seed=0)
    clashes = np.triu(nx.to_numpy_array(graph))
    best = jaxpt.solve(key, jaxpt.qubo(penalty * clashes - np.eye(60)), sweeps=400)
    largest, chosen = nx.max_weight_clique(nx.complement(graph), None)[1], best.run_best_state > 0
    assert best.best_objective == best.trace_objective[-1] == -largest
    assert not (chosen.values @ clashes * chosen.values).any()


def test_a_tie_between_exchanges_is_no_improvement(key):
    values = np.random.default_rng(0).uniform(1, 2, 48)
    clashes = np.triu(nx.to_numpy_array(nx.random_regular_graph(7, 48, seed=1)))
    best = jaxpt.solve(key, jaxpt.qubo(100 * clashes - np.diag(values)))
    assert (np.diff(best.trace_objective) < -1e-6).all() and best.stop_reason == "agreement"
