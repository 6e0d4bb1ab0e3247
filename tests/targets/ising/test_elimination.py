import numpy as np
import pytest
from exact import all_states
from hypothesis import given
from hypothesis import strategies as st

import jaxpt
from jaxpt.targets.ising import _elimination
from jaxpt.targets.ising._elimination import lowest_nearby


def glass(seed, sites, density):
    rng = np.random.default_rng(seed)
    couplings = rng.normal(size=(sites, sites)) * (rng.random((sites, sites)) < density)
    return jaxpt.ising(np.triu(couplings, 1), rng.normal(size=sites) * (seed % 2))


@given(st.integers(0, 999), st.integers(0, 11), st.floats(0, 1))
def test_a_narrow_graph_gets_its_enumerated_minimum(seed, sites, density):
    problem = glass(seed, sites, density)
    lowest = problem.energy(all_states(sites)).min()
    assert problem.energy(lowest_nearby(problem)) == pytest.approx(lowest)


@pytest.mark.parametrize("seed", range(6))
def test_a_wide_graph_gets_the_minimum_over_the_free_sites(seed, monkeypatch):
    monkeypatch.setattr(_elimination, "_WIDTH", 3)
    problem, states, free = glass(seed, 14, 0.6), all_states(14), {}
    order = _elimination._elimination_order
    monkeypatch.setattr(_elimination, "_elimination_order", lambda x: free.update(order(x)) or free)
    found = lowest_nearby(problem)
    allowed = states[(np.delete(states, list(free), 1) == 1).all(1)]
    assert 3 < len(free) < 14
    assert problem.energy(found) == pytest.approx(problem.energy(allowed).min())
