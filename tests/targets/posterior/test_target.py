"""What is refused before a run, the walls of a prior, and the moves' invariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, uniform
from scipy import stats

import jaxpt
from jaxpt.problems._posterior import statement_of
from jaxpt.targets import PosteriorTarget
from jaxpt.targets.posterior._bounds import bounded, find_bounds, freed
from jaxpt.targets.posterior._kernel import Point, _moved
from jaxpt.targets.posterior._quick_keys import quick_key


def posterior(**changes):
    usual = {
        "sample_prior": lambda key: {"a": jax.random.uniform(key, (2,))},
        "log_prior": lambda p: uniform.logpdf(p["a"]).sum(),
        "log_likelihood": lambda p: p["a"].sum(),
    }
    return jaxpt.Posterior(**usual | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_prior": lambda p: 0.0}, r"disagree on a\[.*must be proper"),
        (
            {"log_prior": lambda p: (uniform.logpdf(p["a"]) + jnp.array([0, 2]) * p["a"]).sum()},
            r"disagree on a\[1\]",
        ),
        ({"log_prior": lambda p: uniform.logpdf(p["a"], 0, 0.9).sum()}, "not finite at 1[789]"),
        ({"log_likelihood": lambda p: p["a"]}, "log_likelihood must return one real number"),
        ({"log_likelihood": lambda p: jnp.log(p["a"][0] - 2)}, "NaN or -inf at all of"),
        ({"log_likelihood": lambda p: 1 / (p["a"][0] > 0.5)}, r"\+inf at a\[0\] = 0\.[0-4]"),
        ({"move": lambda key, p, beta: {"a": p["a"][0]}}, "move returned the shapes"),
        ({"move": "nuts"}, "move must be a function"),
    ],
)
def test_a_faulty_posterior_is_refused(key, changes, message):
    with pytest.raises(ValueError, match=message):
        jaxpt.infer(key, posterior(**changes))


def test_a_posterior_and_other_problems_are_not_mistaken(key):
    with pytest.raises(TypeError, match="from_numpyro"):
        jaxpt.infer(key, lambda: None)
    with pytest.raises(TypeError, match=r"jaxpt\.infer"):
        jaxpt.sample(key, posterior(), [1, 2], 10)


def test_an_improper_numpyro_site_is_named():
    import numpyro
    import numpyro.distributions as dist

    for prior in (dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)):
        with pytest.raises(ValueError, match="site 'flat' is improper"):
            jaxpt.Posterior.from_numpyro(lambda prior=prior: numpyro.sample("flat", prior))


def test_only_walls_that_stand_still_are_found():
    def log_prior(x):
        is_inside = (abs(x[:, 0]) <= 3) & (x[:, 1] <= 5) & (x[:, 3] >= 0) & (x[:, 3] <= x[:, 4])
        return np.where(is_inside & (x[:, 4] <= 1), 0, -np.inf)

    random = np.random.default_rng(0)
    columns = random.uniform(-3, 3, 999), 5 - random.exponential(size=999), random.normal(size=999)
    draws = np.column_stack([*columns, np.sort(random.random((999, 2)))])
    bounds = find_bounds(log_prior, draws, 5)
    assert bounds.walls.tolist() == [2, 1, 0, 1, 1]
    np.testing.assert_allclose(bounds.wall, [-3, 5, 0, 0, 1], atol=1e-12)
    np.testing.assert_allclose(bounds.width, [6, -1, 1, 1, -1])
    np.testing.assert_allclose(bounded(bounds, freed(bounds, draws))[0], draws, atol=1e-12)


def test_quick_keys_give_independent_numbers():
    def numbers(words):
        key = quick_key(words)
        keys = key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)
        return jnp.concatenate([jax.random.uniform(one, (6,)) for one in keys])

    words = np.random.default_rng(0).integers(2**32, size=(40_000, 2), dtype=np.uint32)
    values = np.asarray(jax.jit(jax.vmap(numbers))(words))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    correlation = np.corrcoef(np.hstack([values, (values - 0.5) ** 2]).T) - np.eye(60)
    assert abs(correlation).max() < 5 / np.sqrt(len(values))


@pytest.mark.slow
@pytest.mark.parametrize("move", [None, "random_walk"])
def test_a_move_leaves_a_funnel_unchanged(key, move):
    def log_likelihood(x):
        return (norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)) - norm.logpdf(x[1:], 0, 3)).sum()

    funnel = jaxpt.Posterior(
        sample_prior=lambda key: 3 * jax.random.normal(key, (3,)),
        log_prior=lambda x: norm.logpdf(x, 0, 3).sum(),
        log_likelihood=log_likelihood,
        move=move,
    )
    target = PosteriorTarget(key, statement_of(funnel)).started(np.array([1, 0.5, 0]))
    random, count = np.random.default_rng(0), 20_000
    start = random.normal(size=(count, 3)).astype(np.float32)
    start[:, 0] *= 3
    start[:, 1:] *= np.exp(start[:, :1] / 2)

    @jax.jit
    @jax.vmap
    def step(words, x):
        point = Point(x, 0.0, *(jnp.zeros(like.shape) for like in target.layout[2:]))
        metric = 0.5 * jnp.eye(3)[None], jnp.array([0.0, 1, 1])
        return _moved(target.terms, words, point, 1.0, metric, jnp.uint32(0), 0.0)[0].position

    x = start
    for _ in range(20):
        x = np.asarray(step(random.integers(2**32, size=(count, 2), dtype=np.uint32), x))
    assert np.median(abs(x - start)[:, 0]) > 0.5
    for standard in (x[:, 0] / 3, x[:, 1] * np.exp(-x[:, 0] / 2)):
        assert stats.kstest(standard, "norm").pvalue > 1e-4
