"""Presolving keeps the minimum, and says what each remaining state is worth."""

import numpy as np
import pytest
import scipy.linalg
from exact import all_states, energies
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpt
from jaxpt.problems._enumeration import lowest_states
from jaxpt.targets.ising._presolve import Presolved


def random_terms(seed, sites, density, is_whole, with_fields):
    rng = np.random.default_rng(seed)
    values = rng.integers(-2, 3, (sites, sites)) if is_whole else rng.standard_t(2, (sites, sites))
    values = values * (rng.random((sites, sites)) < density)
    return np.triu(values, 1) + np.triu(values, 1).T, np.diag(values) * with_fields


terms = st.builds(
    random_terms,
    st.integers(0, 999),
    st.integers(0, 11),
    st.floats(0, 1),
    st.booleans(),
    st.booleans(),
)


@settings(max_examples=150)
@given(terms, st.booleans())
def test_the_minimum_stays(drawn, enumerates):
    problem = jaxpt.ising(*drawn, 2.5)
    presolved = Presolved(problem, enumerates)
    states = all_states(len(presolved.kept))
    left = presolved.problem.energy(states)
    np.testing.assert_allclose(left.min(), energies(*drawn).min() + 2.5, atol=1e-9)
    np.testing.assert_allclose(problem.energy(presolved.expand(states)), left, atol=1e-9)


@given(terms, st.integers(1, 9))
def test_the_lowest_states_are_those_of_enumeration(drawn, count):
    found = lowest_states(jaxpt.ising(*drawn), count)
    assert len({state.tobytes() for state in found}) == len(found)
    np.testing.assert_allclose(
        energies(*drawn, found), np.sort(energies(*drawn))[:count], atol=1e-9
    )


def test_a_tree_and_small_components_need_no_search(key):
    rng = np.random.default_rng(0)
    tree = np.zeros((500, 500))
    tree[np.arange(1, 500), rng.integers(0, np.arange(1, 500))] = rng.normal(size=499)
    cliques = [random_terms(seed, 12, 1, False, False)[0] for seed in range(5)]
    problem = jaxpt.ising(scipy.linalg.block_diag(tree + tree.T, *cliques))
    best = jaxpt.solve(key, problem, initial_state=np.ones(560))
    assert (best.attrs["stop_reason"], best.attrs["searched_sites"]) == ("proof", 0)
    lowest = sum(energies(J, np.zeros(12)).min() for J in cliques) - abs(tree).sum()
    assert best.best_energy == pytest.approx(lowest)
    assert best.best_state.shape == (560,)
