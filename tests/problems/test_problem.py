"""Constructors and ensembles, against formulas written out by hand."""

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from exact import all_states, assert_within_error, energies
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.experimental import sparse

import jaxpt
from jaxpt import problems
from jaxpt.targets.ising._descent import SpinLandscape

squares = st.integers(1, 6).flatmap(lambda n: arrays(float, (n, n), elements=st.integers(-9, 9)))


def as_dict(matrix):
    return {pair: matrix[pair] for pair in np.ndindex(matrix.shape)}


@given(squares, st.sampled_from([np.array, scipy.sparse.csr_array, as_dict]))
def test_qubo_is_taken_as_written(Q, form):
    spins = all_states(len(Q))
    x = (spins + 1) / 2
    problem = jaxpt.qubo(form(Q), 2.5)
    value = np.einsum("si,ij,sj->s", x, Q, x) + 2.5
    np.testing.assert_array_equal(problem.objective(spins), value)
    np.testing.assert_array_equal(
        energies(problem.matrix(), problem.fields) + problem.offset, value
    )


@given(squares, st.sampled_from([np.array, scipy.sparse.coo_matrix]))
def test_symmetric_and_triangular_matrices_give_each_pair_once(A, form):
    upper, h, spins = np.triu(A, 1), np.diag(A), all_states(len(A))
    for J in (upper, upper.T, upper + upper.T):
        np.testing.assert_array_equal(
            jaxpt.ising(form(J), h, 3).energy(spins), energies(upper + upper.T, h) + 3
        )


@given(squares)
def test_maxcut_counts_the_cut(A):
    graph = nx.from_numpy_array(np.triu(A) + np.triu(A, 1).T)
    spins = all_states(len(A))
    cuts = [nx.cut_size(graph, np.flatnonzero(s > 0).tolist(), weight="weight") for s in spins]
    for problem in map(jaxpt.maxcut, (graph, np.triu(A), as_dict(np.triu(A)))):
        np.testing.assert_array_equal(problem.objective(spins), cuts)
        np.testing.assert_array_equal(
            problem.energy(spins), energies(problem.matrix(), problem.fields)
        )


@given(squares, st.integers(0, 2**31))
def test_descent_and_merging_never_raise_the_energy(A, seed):
    problem = jaxpt.ising(np.triu(A, 1), np.diag(A))
    landscape = SpinLandscape(problem)
    first, second = np.random.default_rng(seed).choice(np.int8([-1, 1]), (2, len(A)))
    low = landscape.descend(first).state
    neighbours = low * (1 - 2 * np.eye(len(A), dtype=int))
    assert problem.energy(low) <= min(problem.energy(first), problem.energy(neighbours).min())
    for others in (second[None], np.stack([second, low])):
        merged = landscape.merge(first, others)
        assert problem.energy(merged.state) <= problem.energy(first)
        assert merged.level == pytest.approx(problem.energy(merged.state), abs=1e-9)


def test_merging_takes_the_good_half_of_each_state():
    chain = jaxpt.ising({(i, i + 1): 1 for i in range(19)})
    first, second = np.ones((2, 20), np.int8)
    first[3:7] = second[12:16] = -1
    assert chain.energy(SpinLandscape(chain).merge(first, second[None]).state) == -19


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_an_asymmetric_matrix_is_ambiguous(form):
    with pytest.raises(ValueError, match=r"ambiguous.*J\[0, 1\] is 1.0 but J\[1, 0\] is 2.0"):
        jaxpt.ising(form([[0, 1], [2, 0]]))


@pytest.mark.parametrize(
    ("shape", "edges", "ground"),
    [((3, 4), 24, -24), ((5,) * 4, 2500, -2500), ((2, 2), 4, -8), ((1, 5), 5, -5)],
)
def test_lattices_are_periodic(key, shape, edges, ground):
    problem = problems.lattice(key, shape, "ferromagnet")
    assert len(problem.edges) == edges
    assert problem.energy(np.ones(problem.sites)) == ground


def test_disorder_has_its_distribution(key):
    assert set(problems.sk(key, 30).couplings) == {-1, 1}
    couplings = problems.sk(key, 200, "gaussian", scale=1e5).couplings
    assert_within_error(couplings, 0)
    assert_within_error(couplings**2, 1e10)


def test_wisharts_planted_state_is_the_minimum(key):
    for problem in problems.wishart(key, 12, instances=10):
        levels = energies(problem.matrix(), np.zeros(12))
        assert levels.min() == pytest.approx(problem.ground_energy, abs=1e-12)
        assert abs(all_states(12)[levels.argmin()] @ problem.planted_state) == 12


def test_wishart_has_the_papers_scale(key):
    # The ground energy is -tr(WW^T) / 2N, and each of the 48 columns has mean square N.
    assert_within_error(problems.wishart(key, 64, instances=50).ground_energy, -24)


def test_an_instance_does_not_depend_on_the_size_of_its_batch(key):
    few, many = (problems.lattice(key, (4, 4), instances=n) for n in (2, 5))
    np.testing.assert_array_equal(few.couplings, many[:2].couplings)
    assert (many[0].couplings != many[1].couplings).any()


def test_a_stack_may_mix_graphs():
    parts = [jaxpt.ising({(0, 1): 2}, {2: 1}), jaxpt.ising({(1, 2): -3}, {0: 5})]
    spins = all_states(3)
    np.testing.assert_array_equal(
        problems.stack(parts).energy(spins[None]), [p.energy(spins) for p in parts]
    )


def test_energy_is_differentiable_in_the_couplings():
    spins = np.array([1, -1, -1])
    gradient = jax.grad(lambda J: jaxpt.ising(J).energy(spins))(np.triu(np.ones((3, 3)), 1))
    np.testing.assert_array_equal(np.triu(gradient, 1), -np.triu(np.outer(spins, spins), 1))


def test_a_problem_prints_a_summary(key):
    text = repr(problems.lattice(key, (4, 4), instances=3))
    assert text == "Problem(ising, 3 instances, 16 sites, 32 pairs, J in [-1, 1])"


def test_a_request_too_large_is_refused_with_the_limit(key):
    with pytest.raises(MemoryError, match="the limit here is"):
        problems.sk(key, 10**7)
    with pytest.raises(MemoryError, match="the limit here is"):
        jaxpt.sample(key, problems.sk(key, 100), [1, 2], runs=10**11)
    with pytest.raises(MemoryError, match="raise thin"):
        jaxpt.sample(key, problems.sk(key, 100), [1, 2], 10**12, record="state")


def test_a_labelled_matrix_and_its_fields_agree_on_the_sites():
    order, J = [2, 0, 1], np.array([[0, 1, 0], [1, 0, -5], [0, -5, 0]])
    frame, h = pd.DataFrame(J, order, order), pd.Series([10, 20, 30])
    array = xr.DataArray(J, {"i": order, "j": order})
    for matrix, fields in [
        (frame, h),
        (frame[[0, 1, 2]], h.to_dict()),
        (frame.rename(columns=str), h[::-1]),
        (array.sortby("j"), xr.DataArray(h.values, {"i": h.index})),
    ]:
        problem = jaxpt.ising(matrix, fields)
        assert (list(problem.labels), problem.fields.tolist()) == (order, [30, 10, 20])
        np.testing.assert_array_equal(problem.matrix(), J)
    batch = jaxpt.maxcut(array.expand_dims(instance=2, axis=2))
    assert (batch.instances, list(batch.labels)) == (2, order)
    with pytest.raises(ValueError, match="a row 'a' but no such column"):
        jaxpt.qubo(pd.DataFrame(np.eye(2), ["a", "b"], ["b", "c"]))
    with pytest.raises(ValueError, match="the label 'a' twice"):
        jaxpt.qubo(pd.DataFrame(np.eye(2), ["a", "a"], ["a", "a"]))


def test_jaxs_sparse_matrices_are_accepted():
    Q, spins = np.array([[-1.0, 2, 0], [0, 0, 3], [4, 0, 0]]), all_states(3)
    padded = sparse.BCOO(
        (np.array([-1.0, 2, 3, 4, 9]), np.array([[0, 0], [0, 1], [1, 2], [2, 0], [3, 3]])),
        shape=(3, 3),
    )
    expected = jaxpt.qubo(Q).objective(spins)
    for matrix in (padded, sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(Q))):
        np.testing.assert_array_equal(jaxpt.qubo(matrix).objective(spins), expected)
    traced = jax.jit(lambda matrix: jaxpt.qubo(matrix).objective(spins))(padded)
    np.testing.assert_array_equal(traced, expected)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=1, max_size=3))
def test_a_lattice_joins_its_neighbours_and_wraps_where_asked(axes):
    shape, periodic = zip(*axes, strict=True)
    problem = problems.lattice(jax.random.key(0), shape, "ferromagnet", periodic=periodic)
    expected = np.zeros((problem.sites,) * 2)
    for site, place in enumerate(np.ndindex(shape)):
        for axis, (side, wraps) in enumerate(axes):
            if side > 1 and (wraps or place[axis] + 1 < side):
                ahead = np.add(place, np.arange(len(shape)) == axis)
                expected[site, np.ravel_multi_index(ahead, shape, mode="wrap")] += 1
    np.testing.assert_array_equal(problem.matrix(), expected + expected.T)


def test_a_lattice_remembers_its_shape(key, tmp_path):
    batch = problems.lattice(key, (3, 5), instances=2)
    jaxpt.write(batch, tmp_path / "batch.npz")
    for problem in (batch, batch[1], problems.stack(batch), jaxpt.read(tmp_path / "batch.npz")):
        assert problem.lattice_shape == (3, 5)
    assert jaxpt.ising(batch.matrix()).lattice_shape is None
    with pytest.raises(ValueError, match="periodic must be"):
        problems.lattice(key, (3, 5), periodic=[True])


@pytest.mark.parametrize("make", [jaxpt.ising, jaxpt.qubo])
def test_traced_energies_of_a_dense_problem_need_no_product_for_each_pair(make):
    rng = np.random.default_rng(0)
    problem = make(np.triu(rng.integers(-9, 10, (200, 200)), 1))
    spins = rng.choice(np.int8([-1, 1]), (4, 50, 200))
    energy = jax.jit(jaxpt.Problem.energy).lower(problem, spins).compile()
    np.testing.assert_array_equal(energy(problem, spins), problem.energy(spins))
    assert energy.cost_analysis()["bytes accessed"] < 4 * 50 * len(problem.edges)
