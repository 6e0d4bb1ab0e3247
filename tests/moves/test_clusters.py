"""Each cluster move is exact by itself, and within a run."""

import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from exact import all_states, assert_histogram, assert_same_run, assert_within_error, boltzmann
from layouts import use_accelerator_layout

import jaxpt
from jaxpt._options import CLUSTERS, Options
from jaxpt.kernels._backend import CPU
from jaxpt.kernels._base import Draw, Spec
from jaxpt.kernels._bits import sweep_seeds
from jaxpt.kernels._native import loop
from jaxpt.moves import compose
from jaxpt.problems import lattice
from jaxpt.runs import make_job
from jaxpt.targets import target_of
from jaxpt.targets.ising._sparse import Sparse

CRITICAL = 2 / np.log(1 + np.sqrt(2))
# A frustrated square with a diagonal, and a tail.
J = np.zeros((5, 5))
J[[0, 1, 2, 0, 0, 3], [1, 2, 3, 3, 2, 4]] = 1.0, -0.7, 0.5, 0.8, 0.3, -0.6
J += J.T
SOME, NONE = np.array([0.5, -0.3, 0, 0.7, -0.4]), np.zeros(5)  # fields
LADDER = np.array([0.9, 2.0, np.inf])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def after_moves(names, h, states, steps):
    """Make the moves on states (chain, rung, site), with no sweep that could hide a fault."""
    target, (chains, rungs, _) = target_of(jaxpt.ising(J, h)), states.shape
    job = make_job(target, Options(chains), rungs)
    kernel = Sparse.build(job, np.zeros(chains, int), Spec(chains, rungs, CPU))
    moves = sum((target.moves(Options(2, cluster=name)) for name in names), ())
    beta = np.tile(target.unit / LADDER, (chains, 1)).astype(np.float32)
    ids = np.arange(beta.size, dtype=np.uint32).reshape(beta.shape)

    @jax.jit
    def run(moves, kernel, beta, ids, storage):
        def step(number, storage):
            seeds = sweep_seeds(np.array([1, 2], np.uint32), number.astype(np.uint32), ids)
            return compose(moves, kernel, beta, Draw(number, seeds), storage)[0]

        return loop(0, steps, step, storage)

    first = jax.tree.map(lambda leaf: leaf[0], moves)
    return kernel.unpack(np.asarray(run(first, kernel, beta, ids, kernel.pack(states))))


@pytest.mark.parametrize("h", [SOME, slow(NONE)])
def test_swendsen_wang_alone_reaches_the_distribution(h):
    states = after_moves(["swendsen_wang"], h, np.ones((4000, 3, 5), np.int8), 30)
    for rung, p in enumerate(boltzmann(J, h, LADDER)[0]):
        assert_histogram(states[:, None, rung], p)


@pytest.mark.parametrize(
    ("names", "h"),
    [
        (["houdayer"], NONE),
        (["jorg"], SOME),
        slow(["houdayer"], SOME),
        slow(["jorg"], NONE),
        slow(CLUSTERS, SOME),
    ],
)
def test_moves_alone_keep_the_distribution_of_a_pair(names, h):
    rng, by_rung = np.random.default_rng(0), boltzmann(J, h, LADDER)[0]
    before = all_states(5)[np.transpose([rng.choice(32, 22_000, p=p) for p in by_rung])]
    after = after_moves(names, h, before, 8)
    assert (before != after).any(-1).mean(0).min() > 0.3
    for rung, p in enumerate(by_rung):
        assert_histogram(after[:, rung].reshape(-1, 1, 10), np.outer(p, p).ravel())
    if len(names) == 1:  # only Jörg's bonds can split a cluster, and so change the pair's energy
        old, new = (
            jaxpt.ising(J, h).energy(x[:, 1]).reshape(-1, 2).sum(1) for x in (before, after)
        )
        assert np.allclose(old, new) == (names == ["houdayer"])


@pytest.mark.filterwarnings("ignore::jaxpt.SpeedWarning")
@pytest.mark.parametrize("cluster", [CLUSTERS[0], *map(slow, CLUSTERS[1:])])
def test_kaufmans_solution(key, cluster):
    problem = lattice(key, (16, 16), "ferromagnet")
    run = jaxpt.sample(key, problem, [CRITICAL], 1000, 32, 200, cluster=cluster, measure="magnet")
    pairs = run[["mean_energy", "heat_capacity", "cluster_size", "m2"]].coarsen(run=2).mean() / 256
    assert_within_error(pairs.mean_energy, -1.453065)
    assert_within_error(pairs.heat_capacity, 1.49870, floor=0.03)  # a run's own variance is low
    if cluster == "swendsen_wang":  # Fortuin and Kasteleyn: the mean cluster holds m² of the sites
        assert_within_error(pairs.cluster_size - 256 * pairs.m2, 0)
        np.testing.assert_allclose(run.cluster_share, run.cluster_size / 256, rtol=1e-5)


@pytest.mark.slow
def test_a_frozen_magnet_turns_over_by_its_weight_in_the_fields(key):
    """No single flip is ever accepted. The fields nearly cancel, and differ vastly in size."""
    h = np.array([[8, -8, 0.25, 0, 0, 0], [0] * 6, [1e-30, 0, 0, 0, 0, 0]])
    problem = jaxpt.problems.stack([jaxpt.ising(60 * np.eye(6, k=1), own) for own in h])
    run = jaxpt.sample(
        key, problem, [1.0], 600, 15, cluster="swendsen_wang", measure={"m": lambda s: s.mean()},
        initial_state=np.ones((1, 6)),
    )  # fmt: skip
    assert_within_error(run.m.values[..., 0].T, np.tanh(h.sum(1)))
    assert (run.cluster_size == 6).all()


def diluted_batch(key):
    """Its instances lack different couplings, and only one has fields."""
    rng = np.random.default_rng(0)
    is_edge = np.triu(rng.random((40, 40)) < 0.1, 1)
    h = rng.integers(-1, 2, 40)
    return jaxpt.problems.stack(
        [jaxpt.ising(is_edge * rng.integers(-2, 3, (40, 40)), k * h) for k in (0, 1)]
    )


@pytest.mark.slow
def test_the_same_run_after_a_checkpoint_and_on_an_accelerator(key, tmp_path, monkeypatch):
    cluster = "swendsen_wang"

    def run(sweeps, **options):
        ladder = [0.5, 1.5, np.inf]
        return jaxpt.sample(
            key,
            diluted_batch(key),
            ladder,
            sweeps,
            4,
            5,
            cluster=cluster,
            cluster_every=3,
            **options,
        )

    short, whole = run(80), run(1100)
    assert whole.cluster_size.dims == ("instance", "run", "rung")
    assert (whole.cluster_size.isel(rung=-1) == 1).all()
    run(1050, checkpoint=tmp_path / "run.nc")
    assert_same_run(run(1100, checkpoint=tmp_path / "run.nc"), whole)
    use_accelerator_layout(monkeypatch)
    wide = run(80)
    for name in ("best_state", "mean_energy", "cluster_size"):
        np.testing.assert_array_equal(wide[name], short[name])


def test_a_released_checkpoint_goes_on_as_it_would_have(key, tmp_path):
    """The file is of jaxpt 0.2.0, with 60 sweeps of the same call."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures/v2/clusters.nc", tmp_path)
    arguments = key, diluted_batch(key), [0.5, 1.5, 4.0], 200, 4
    resumed = jaxpt.sample(*arguments, cluster_every=3, checkpoint=path)
    whole = jaxpt.sample(*arguments, cluster="houdayer", cluster_every=3)
    sizes = ["cluster_size", "cluster_share"]  # of which that release kept no count
    assert_same_run(resumed.drop_vars(sizes), whole.drop_vars(sizes))
    with pytest.raises(ValueError, match="cluster=houdayer, and this call jorg"):
        jaxpt.sample(*arguments, cluster="jorg", cluster_every=3, checkpoint=path)


@pytest.mark.slow
def test_percolating_clusters_are_warned_of(key):
    problem = lattice(key, (8, 8), "ferromagnet")
    with pytest.warns(jaxpt.SpeedWarning, match="percolate"):
        jaxpt.sample(key, problem, [1.0, 1.2, 1.4], 200, cluster="swendsen_wang")
    with pytest.warns(jaxpt.SpeedWarning, match="percolate"):
        jaxpt.tune(key, problem, [1.0, 1.2, 1.4], "energy", iterations=2, cluster="swendsen_wang")
    with warnings.catch_warnings(action="error"):
        jaxpt.sample(key, problem, [1.5, 2.3, 3.0], 200, cluster="swendsen_wang")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "wolff"}, "cluster must be"),
        ({"cluster": "jorg", "runs": 3}, "runs must be even"),
        ({"cluster": "swendsen_wang", "cluster_every": 0}, "cluster_every"),
        ({"cluster": "swendsen_wang", "kernel": "dense"}, "without cluster moves"),
    ],
)
def test_bad_options(key, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpt.sample(key, jaxpt.ising(J), [1.0], **options)
