"""`infer` against closed forms and quadrature."""

import os
import signal
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from jax.scipy.stats import norm, uniform
from scipy import integrate, special, stats

import jaxpt
from jaxpt.engine._compile import _compile
from jaxpt.inference import _ladder
from jaxpt.inference._tally import Tally

KEY = jax.random.key(0)


def two_modes(shift=0.0, width=0.2):
    """Weights of 1 : 3, a likelihood that is NaN on half the prior, and a gradient that is too."""

    def log_likelihood(p, data):
        x, width = p["x"], data["width"]
        modes = jnp.logaddexp(norm.logpdf(x[0], -2, width), norm.logpdf(x[0], 2, width) + np.log(3))
        return modes + jnp.log(x[1]) + jnp.where(x[1] > 9, jnp.sqrt(x[1] - 9), 0) + data["shift"]

    return jaxpt.Posterior(
        sample_prior=lambda key: {"x": jax.random.uniform(key, (2,), minval=-5, maxval=5)},
        log_prior=lambda p: uniform.logpdf(p["x"], -5, 10).sum(),
        log_likelihood=log_likelihood,
        data={"shift": shift, "width": width},
    )


TWO_MODES = np.log(4 * 12.5 / 100)


def gaussian(log_likelihood, dtype=float, **options):
    return jaxpt.Posterior(
        sample_prior=lambda key: jax.random.normal(key, (2,), dtype),
        log_prior=lambda x: norm.logpdf(x).sum(),
        log_likelihood=log_likelihood,
        **options,
    )


def assert_evidence(result, exact):
    found = result["tempering"]
    assert found["is_reliable"] and found.attrs["stop_reason"] == "converged"
    assert found["log_evidence_error"] <= 0.1 and found["r_hat"] < 1.01
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_error"]


def assert_mean(values, exact):
    """The runs are independent. Student's t with 7 degrees exceeds 5 once in 640 times."""
    means = np.asarray(values, float).mean(1)
    assert abs(means.mean() - exact) < 5 * stats.sem(means)


def assert_same(one, other):
    for group in one.children:
        xr.testing.assert_equal(one[group].to_dataset(), other[group].to_dataset())
    assert (
        one["tempering"].attrs["likelihood_calls"] == other["tempering"].attrs["likelihood_calls"]
    )


@pytest.fixture(scope="module")
def result():
    with warnings.catch_warnings():
        warnings.simplefilter("error", jaxpt.JaxptWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return jaxpt.infer(KEY, two_modes())


def interrupt_at(monkeypatch, sweeps):
    add, seen = Tally.add, []

    def counting(self, records):
        add(self, records)
        before = sum(seen)
        seen.append(records["state_position"].shape[1])
        if before < sweeps <= sum(seen):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Tally, "add", counting)
    monkeypatch.setattr("jaxpt.runs._signals.Signals._last_interrupt", -np.inf)


def test_the_evidence_and_the_weights_of_the_modes(result):
    assert_evidence(result, TWO_MODES)
    x = result["posterior"]["x"]
    assert x.dims == ("chain", "draw", "x_dim_0") and x[..., 1].min() > 0
    assert_mean(x[..., 0] > 0, 0.75)
    assert_mean(x[..., 1], 10 / 3)
    assert abs(result["tempering"]["likelihood_support"] - 0.5) < 4 * 0.5 / 64
    assert result["tempering"]["beta"][[0, -1]].values.tolist() == [1, 0]


def test_other_data_need_no_compiling_and_may_be_huge(result):
    programs = _compile.cache_info().misses
    assert_evidence(jaxpt.infer(KEY, two_modes(shift=-1e8)), TWO_MODES - 1e8)
    assert _compile.cache_info().misses == programs
    assert not jax.config.jax_enable_x64


def test_it_saves_loads_and_plots(result, tmp_path):
    jaxpt.save(result, tmp_path / "result.nc")
    loaded = jaxpt.load(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, result)
    figure = jaxpt.plot.summary(loaded)
    assert f"{result['tempering']['log_evidence'].item():.2f} ±" in figure.get_suptitle()
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(result["tempering"]["barrier"])
    plt.close(figure)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_it(result):
    import arviz

    tree = arviz.from_datatree(result) if arviz.__version__.startswith("0.") else result
    assert list(arviz.summary(tree).index) == ["x[0]", "x[1]"]
    assert arviz.rhat(tree)["x"].max() <= result["tempering"]["r_hat"] + 1e-4
    arviz.plot_pair(tree)
    plt.close("all")


def test_an_interrupted_call_resumes_exactly(result, tmp_path, monkeypatch):
    path = tmp_path / "infer.nc"
    with monkeypatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpt.UnreliableWarning)
        interrupt_at(patch, 400)
        part = jaxpt.infer(KEY, two_modes(), checkpoint=path)
    assert part["tempering"].attrs["stop_reason"] == "interrupted"
    assert_same(jaxpt.infer(KEY, two_modes(), checkpoint=path), result)
    with pytest.raises(ValueError, match="another problem"):
        jaxpt.infer(KEY, two_modes(shift=1.0), checkpoint=path)


def test_too_little_time_gives_an_unreliable_evidence(result):
    with pytest.warns(jaxpt.UnreliableWarning, match="no round trip.*time limit"):
        early = jaxpt.infer(KEY, two_modes(), time_limit=1e-6)
    assert not early["tempering"]["is_reliable"]
    assert early["tempering"].attrs["stop_reason"] == "time_limit"
    with pytest.warns(jaxpt.UnreliableWarning, match="no round trip"):
        plt.close(jaxpt.plot.summary(early))


def test_discrete_parameters_beside_a_likelihood_without_a_gradient():
    def sample_prior(key):
        keys = jax.random.split(key, 3)
        bit, count = jax.random.bernoulli(keys[0], 0.3), jax.random.randint(keys[1], (), 0, 20)
        return {"bit": bit, "count": count, "x": jax.random.normal(keys[2])}

    def log_prior(p):
        inside = jnp.where((p["count"] >= 0) & (p["count"] < 20), 0, -jnp.inf)
        return inside + jnp.log(jnp.where(p["bit"], 0.3, 0.7)) + norm.logpdf(p["x"])

    def log_likelihood(p):
        total = jax.lax.while_loop(
            lambda c: c[0] < p["bit"], lambda c: (c[0] + 1, 2 * c[1]), (0, p["x"])
        )[1]
        return norm.logpdf(3.0, total + p["count"], 0.2)

    result = jaxpt.infer(
        KEY,
        jaxpt.Posterior(
            sample_prior=sample_prior, log_prior=log_prior, log_likelihood=log_likelihood
        ),
    )
    counts = np.arange(20)
    joint = np.array([[0.7], [0.3]]) / 20 * stats.norm.pdf(3, counts, np.hypot([[1], [2]], 0.2))
    assert result["tempering"].attrs["move"] == "random_walk"
    assert_evidence(result, np.log(joint.sum()))
    assert result["posterior"]["bit"].dtype == bool
    assert_mean(result["posterior"]["bit"], joint[1].sum() / joint.sum())
    assert_mean(result["posterior"]["count"] == 3, joint[:, 3].sum() / joint.sum())


@pytest.mark.slow
def test_a_ladder_that_is_far_too_short_grows_and_resumes(result, tmp_path, monkeypatch):
    posterior, path, first = two_modes(width=3e-3), tmp_path / "infer.nc", _ladder.first_ladder
    monkeypatch.setattr(_ladder, "first_ladder", lambda a, b, rungs=4: first(a, b, rungs))
    monkeypatch.setattr(_ladder, "_RUNGS", np.array([4, 16]))
    whole = jaxpt.infer(KEY, posterior, time_limit=60)
    assert whole["tempering"].sizes["rung"] == 16
    assert_evidence(whole, TWO_MODES)
    with monkeypatch.context() as patch, pytest.warns(jaxpt.UnreliableWarning):
        interrupt_at(patch, 130)
        jaxpt.infer(KEY, posterior, checkpoint=path)
    assert_same(jaxpt.infer(KEY, posterior, checkpoint=path), whole)


def exact_move(key, x, beta, y):
    return (beta * y + jnp.sqrt(1 + beta) * jax.random.normal(key, (2,))) / (1 + beta)


@pytest.mark.slow
def test_a_move_of_ones_own_and_arrays_that_the_user_has_traced_too():
    constants = np.array([-0.5, -0.5])
    log_likelihood = jax.jit(lambda x, y: constants @ (x - y) ** 2 - np.log(2 * np.pi))
    before = log_likelihood(jnp.ones(2), 3.0)
    result = jaxpt.infer(KEY, gaussian(log_likelihood, data=3.0, move=exact_move))
    assert result["tempering"].attrs["precision"] == "float64"
    assert_evidence(result, 2 * stats.norm.logpdf(3, 0, np.sqrt(2)))
    assert log_likelihood(jnp.ones(2), 3.0) == before and jnp.ones(2) @ constants == -1


@pytest.mark.slow
def test_float32_is_named_when_it_is_too_coarse():
    posterior = gaussian(
        lambda x, y: norm.logpdf(y, x).sum() - 1e6, np.float32, data=3.0, move=exact_move
    )
    with pytest.warns(jaxpt.UnreliableWarning, match="float32 resolves"):
        assert not jaxpt.infer(KEY, posterior)["tempering"]["is_reliable"]


@pytest.mark.slow
def test_a_numpyro_model_keeps_its_names_supports_and_plates():
    import numpyro
    import numpyro.distributions as dist

    y, sigma = np.array([28.0, 8, -3, 7]), np.array([15.0, 10, 16, 11])

    def model(y, *, schools):
        tau = numpyro.sample("tau", dist.HalfNormal(10))
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        numpyro.factor("counts", jnp.log(shares) @ jnp.array([2.0, 3, 5]))
        with numpyro.plate("school", schools):
            theta = numpyro.sample("theta", dist.Normal(0, tau))
            numpyro.deterministic("z", theta / tau)
            numpyro.sample("y", dist.Normal(theta, sigma), obs=y)

    def marginal(tau):
        return stats.halfnorm.pdf(tau, 0, 10) * stats.norm.pdf(y, 0, np.hypot(sigma, tau)).prod()

    total, low = (integrate.quad(marginal, 0, end, epsabs=0)[0] for end in (100, 3))
    result = jaxpt.infer(KEY, jaxpt.Posterior.from_numpyro(model, y, schools=4))
    assert_evidence(result, np.log(total * 2 * special.gamma([3, 4, 6]).prod() / special.gamma(13)))
    draws = result["posterior"]
    assert set(draws.data_vars) == {"tau", "shares", "theta", "z"}
    assert draws["theta"].dims == draws["z"].dims == ("chain", "draw", "school")
    np.testing.assert_allclose(draws["z"], draws["theta"] / draws["tau"])
    assert_mean(draws["tau"] < 3, low / total)
    assert_mean(draws["shares"][..., 2], 6 / 13)


@pytest.mark.slow
def test_two_devices_give_the_same_result(result, tmp_path):
    code = (
        "import runpy, sys, jaxpt\n"
        "assert not {'blackjax', 'numpyro', 'arviz'} & set(sys.modules)\n"
        f"test = runpy.run_path({__file__!r})\n"
        "jaxpt.save(jaxpt.infer(test['KEY'], test['two_modes']()), sys.argv[1])"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "two.nc"], env=environment, check=True)
    other = jaxpt.load(tmp_path / "two.nc")
    assert other["tempering"].attrs["device"].startswith("2 x")
    for group in result.children:  # the compiler may round otherwise
        xr.testing.assert_allclose(
            other[group].to_dataset(), result[group].to_dataset(), 1e-3, 1e-3
        )
