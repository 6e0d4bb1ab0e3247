"""The evidence of `infer`: whether its error bar is honest, and what it costs beside its peers.

python benchmarks/evidence.py coverage [CASE ...] [--seeds 20]
python benchmarks/evidence.py calibration [--seeds 100]
python benchmarks/evidence.py peers [CASE ...] [--cap 20]

`peers` gives each sampler a fresh process, and its clock starts after the imports. The peers are
favoured: only their last, successful run counts, and they are told what `infer` had to find out
(dynesty the information, reddemcee the ladder, and SMC the bounds and the true error).
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import RESULTS, machine, markdown, save_rows
from posteriors import CASES

AIM = 0.1
COMPARED = ("shells_10", "regression_10", "eggbox", "shells_30")


def coverage(names, seeds):
    """Rows of other cases and seeds stay in the file, so a run can be done in parts."""
    import jax

    import jaxpt

    path = RESULTS / "evidence_coverage.csv"
    old = pd.read_csv(path).to_dict("records") if path.exists() else []
    rows = {(row["case"], row["seed"]): row for row in old}
    for name in names:
        case = CASES[name]()
        posterior = case.posterior()
        for seed in seeds:
            start = time.process_time()
            result = jaxpt.infer(jax.random.key(seed), posterior)
            found, weights = result["tempering"], case.region(result["posterior"]["x"].values)
            rows[name, seed] = {
                "case": name,
                "seed": seed,
                "deviation": found["log_evidence"].item() - case.exact,
                "error": found["log_evidence_error"].item(),
                "is_reliable": found["is_reliable"].item(),
                "weight": weights.mean(),
                "exact_weight": case.weight,
                "rungs": found.sizes["rung"],
                "stop_reason": found.attrs["stop_reason"],
                "calls": found.attrs["likelihood_calls"],
                "core_seconds": round(time.process_time() - start, 2),
            }
            save_rows(path.stem, rows.values())
    print(markdown(covered(pd.read_csv(path))))


def covered(table):
    table = table.assign(z=abs(table.deviation / table.error))
    rows = [
        {
            "case": name,
            "reliable": f"{part.is_reliable.sum()} of {len(part)}",
            "within 1 error": (part.z <= 1).sum(),
            "within 2": (part.z <= 2).sum(),
            "mean error": f"{part.error.mean():.3f}",
            "actual rms": f"{np.sqrt((part.deviation**2).mean()):.3f}",
            "bias": f"{part.deviation.mean():+.3f} ± {part.deviation.sem():.3f}",
            "weight": f"{part.weight.mean():.3f} ± {part.weight.sem():.3f}",
            "exact": f"{part.exact_weight.iloc[0]:.3f}",
        }
        for name, part in table.groupby("case", sort=False)
    ]
    return pd.DataFrame(rows)


def calibration(count):
    """Simulation-based calibration: the true parameters must rank uniformly among the draws."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from scipy.stats import kstest

    import jaxpt

    def model(y):
        root = numpyro.sample("root", dist.Normal(0.5, 1))  # its sign makes two modes
        spread = numpyro.sample("spread", dist.LogNormal(-1, 0.5))
        with numpyro.plate("group", 3):
            effect = numpyro.sample("effect", dist.Normal(root**2, spread))
            numpyro.sample("y", dist.Normal(effect, 0.3), obs=y)

    rows, random = [], np.random.default_rng(0)
    for seed in range(count):
        true = {"root": random.normal(0.5, 1), "spread": random.lognormal(-1, 0.5)}
        true["effect"] = random.normal(true["root"] ** 2, true["spread"], 3)
        posterior = jaxpt.Posterior.from_numpyro(model, random.normal(true["effect"], 0.3))
        draws = jaxpt.infer(jax.random.key(seed), posterior)["posterior"]
        rows.append({n: (draws[n].values < x).mean((0, 1)).flat[0] for n, x in true.items()})
        table = save_rows("evidence_calibration", rows)
    print({name: f"p = {kstest(table[name], 'uniform').pvalue:.2f}" for name in table})


def outcome(seconds, calls, value, error, is_done):
    return {"seconds": seconds, "calls": calls, "value": value, "error": error, "is_done": is_done}


def with_jaxpt(case, cap, hints):
    import blackjax  # noqa: F401
    import jax

    import jaxpt

    start = time.perf_counter()
    result = jaxpt.infer(jax.random.key(0), case.posterior(), time_limit=cap)
    seconds, found = time.perf_counter() - start, result["tempering"]
    value, error = found["log_evidence"].item(), found["log_evidence_error"].item()
    hints["information"] = result["sample_stats"]["total_log_likelihood"].mean().item() - value
    hints["beta"] = found["beta"].values
    is_done = error <= AIM and found["is_reliable"].item()
    return outcome(seconds, found.attrs["likelihood_calls"], value, error, is_done)


def from_cube(case, cube):
    from scipy.special import ndtri

    kind, a, b = case.prior
    return a + (b - a) * cube if kind == "uniform" else a + b * ndtri(cube)


def with_dynesty(case, cap, hints):
    import dynesty

    start = time.perf_counter()
    sampler = dynesty.NestedSampler(
        lambda x: case.log_likelihood(np, x),
        lambda cube: from_cube(case, cube),
        case.size,
        nlive=max(int(hints["information"] / AIM**2), 100),
        rstate=np.random.default_rng(0),
    )
    for _ in sampler.sample(dlogz=0.5):
        if time.perf_counter() - start > cap:
            return outcome(cap, sampler.ncall, np.nan, np.nan, False)
    sampler.add_final_live(print_progress=False)
    seconds, found = time.perf_counter() - start, sampler.results
    return outcome(seconds, sampler.ncall, found.logz[-1], found.logzerr[-1], True)


def with_reddemcee(case, cap, hints):
    """It is done when its error is small enough, and the exact value is within three such."""
    import reddemcee

    np.random.seed(0)  # noqa: NPY002
    beta, walkers, seconds, sweeps = hints["beta"], max(32, 4 * case.size), 0.0, 0
    sampler = reddemcee.PTSampler(
        walkers,
        case.size,
        lambda x: case.log_likelihood(np, x),
        lambda x: case.log_prior(np, x),
        betas=beta.copy(),
        ntemps=len(beta),
        vectorize=True,
        adapt_mode="NONE",
    )

    def log_densities(pairs):
        x, powers = map(np.array, zip(*pairs, strict=True))
        prior, likelihood = case.log_prior(np, x), case.log_likelihood(np, x)
        return list(zip(prior + powers * likelihood, likelihood, strict=True))

    sampler.log_prob_fn = log_densities  # its own wrapper takes one walker at a time
    state = from_cube(case, np.random.default_rng(0).random((len(beta), walkers, case.size)))
    began, value, error = time.perf_counter(), np.nan, np.nan
    while time.perf_counter() - began < cap:
        start, count = time.perf_counter(), int(np.clip(sweeps // 4, 20, 100))
        state = sampler.run_mcmc(state, nsweeps=count, nsteps=1)
        seconds, sweeps = seconds + time.perf_counter() - start, sweeps + count
        value, error = sampler.get_evidence_ss(discard=sweeps // 2)
        if is_done := error <= AIM and abs(value - case.exact) <= 3 * AIM:
            break
    return outcome(seconds, sweeps * walkers * len(beta), value, error, is_done)


def with_smc(case, cap, hints, repeats=5, moves=5, leaps=8):
    """It has no error bar. Its particles grow until the rms error of a few runs is small enough."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.smc import extend_params, resampling

    kind, a, b = case.prior

    def log_prior(y):
        return -(jax.nn.softplus(y) + jax.nn.softplus(-y) if kind == "uniform" else y**2 / 2).sum()

    def log_likelihood(y):
        x = a + (b - a) * jax.nn.sigmoid(y) if kind == "uniform" else a + b * y
        return case.log_likelihood(jnp, x)

    def stage(carry):
        key, state, step, total, count = carry
        key, own = jax.random.split(key)
        metric = jnp.cov(state.particles.T, aweights=state.weights) + 1e-9 * jnp.eye(case.size)

        def move(key, state, density, step_size):
            return blackjax.hmc.build_kernel()(key, state, density, step_size, metric, leaps)

        smc = blackjax.adaptive_tempered_smc(
            *(log_prior, log_likelihood, move, blackjax.hmc.init),
            *(extend_params({"step_size": step}), resampling.systematic, 0.8),
            num_mcmc_steps=moves,
        )
        state, info = smc.step(own, state)
        step *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.75))
        return key, state, step, total + info.log_likelihood_increment, count + 1

    @jax.jit
    def run(key, particles):
        start = key, blackjax.smc.tempered.init(particles), 0.3, 0.0, 0
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, start)[3:]

    began, random, particles = time.perf_counter(), np.random.default_rng(0), 1000
    draw = random.logistic if kind == "uniform" else random.normal
    while True:
        start, values = time.perf_counter(), []
        for seed in range(repeats):
            value, stages = run(jax.random.key(seed), draw(size=(particles, case.size)))
            values.append(float(value))
            seconds = seconds if seed else time.perf_counter() - start  # noqa: F821
            if is_late := time.perf_counter() - began > cap:
                break
        error = np.sqrt(np.mean((np.array(values) - case.exact) ** 2))
        if error <= AIM or is_late:
            calls = int(stages) * particles * (moves * leaps + 3)
            return outcome(seconds, calls, values[0], error, error <= AIM)
        particles *= 3


SAMPLERS = {
    "jaxpt": with_jaxpt,
    "BlackJAX SMC": with_smc,
    "dynesty": with_dynesty,
    "reddemcee": with_reddemcee,
}


def attempt(sampler, name, cap, hints):
    warnings.simplefilter("ignore")
    case = CASES[name]()
    row = SAMPLERS[sampler](case, cap, hints)
    row["deviation"], row["is_lower_bound"] = row.pop("value") - case.exact, not row.pop("is_done")
    return {"case": name, "sampler": sampler} | row, hints


def peers(names, cap):
    rows, spawn = [], multiprocessing.get_context("spawn")
    for name in names:
        hints = {}
        # The last two use one core each, so they run side by side.
        for group in (["jaxpt"], ["BlackJAX SMC"], ["dynesty", "reddemcee"]):
            with ProcessPoolExecutor(len(group), spawn) as pool:
                for job in [pool.submit(attempt, one, name, cap, hints) for one in group]:
                    row, hints = job.result()
                    rows.append(row)
                    table = save_rows("evidence_peers", rows)
    print(machine(), markdown(table.round(3)), sep="\n\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("command", choices=["coverage", "calibration", "peers"])
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, help="by default 20, or 100 for the calibration")
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--cap", type=float, default=20, help="seconds for each sampler and case")
    given = parser.parse_args()
    if given.command == "coverage":
        coverage(given.cases or CASES, given.first_seed + np.arange(given.seeds or 20))
    elif given.command == "calibration":
        calibration(given.seeds or 100)
    else:
        peers(given.cases or COMPARED, given.cap)
