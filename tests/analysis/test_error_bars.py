"""Over many seeds, each public error bar covers the exact value at its stated rate.

`JAXPT_TEST_SEEDS=1000 pytest -s` takes more seeds, and prints the rates.
"""

import os

import jax
import numpy as np
import pytest
import xarray as xr
from exact import all_states, boltzmann, energies, log_z
from scipy import optimize, stats

import jaxpt
from jaxpt import analysis

SEEDS = int(os.environ.get("JAXPT_TEST_SEEDS", "40"))
KEY = jax.random.key(0)
LIMITS = np.array([1, 2, 3])


def scores(found, name, truth):
    return (abs(found[name] - truth) / found[f"{name}_error"]).values.ravel()


def assert_covers(label, scores, at_least=False):
    """There are 15 or 16 groups, and Student's law for them gives the rates."""
    inside = (np.asarray(scores)[:, None] < LIMITS).sum(0)
    print(label, (inside / len(scores)).round(3))
    low, high = stats.binom.interval(1 - 1e-5, len(scores), 1 - 2 * stats.t.sf(LIMITS, 14))
    assert (low <= inside).all() and (at_least or (inside <= high).all()), (label, inside)


def thermal(J, h, temperature):
    _, (energy,), (capacity,) = boltzmann(J, h, [temperature])
    value = log_z(J, h, temperature)
    entropy = value + energy / temperature
    return {"log_z": value, "mean_energy": energy, "heat_capacity": capacity, "entropy": entropy}


@pytest.fixture(scope="module")
def glass():
    problem = jaxpt.problems.lattice(KEY, (3, 3), "gaussian")
    options = {"record": ("energy", "overlap"), "measure": ("spin_glass", "magnet"), "thin": 4}
    return problem, jaxpt.sample(KEY, problem, [1.5, 3.0, 1e9], 960, SEEDS * 16, 50, **options)


@pytest.mark.filterwarnings("ignore:the runs disagree")
@pytest.mark.parametrize("runs", [1, 2, 16])
def test_thermal_averages(glass, runs):
    problem, pool = glass
    J, h, states = problem.matrix(), np.zeros(9), all_states(9).astype(float)
    p, exact = boltzmann(J, h, [1.5])[0][0], thermal(J, h, 1.5)
    m, q, both = states.mean(1), states @ states.T / 9, np.outer(p, p)
    waves = np.exp(2j * np.pi * np.indices((3, 3)).reshape(2, 9) / 3) / 9
    q2_k = np.mean([(both * abs(states * wave @ states.T) ** 2).sum() for wave in waves])
    q2, q4 = (both * q**2).sum(), (both * q**4).sum()
    bonds = p @ states[:, problem.edges].prod(-1)

    chosen = xr.DataArray(np.arange(SEEDS * runs).reshape(-1, runs), dims=("seed", "own"))
    each = pool.isel(run=chosen).drop_vars("run").rename(own="run")
    each = each.assign_coords(run=range(runs), seed=range(SEEDS))
    batch, cold = each.rename(seed="instance"), each.isel(rung=[0])
    found = analysis.thermodynamics(batch, [1.5])
    assert found.is_reliable.mean() > 0.95
    cases = [
        ("thermodynamics", found, exact),
        ("heat_capacity", analysis.heat_capacity(cold), {
            name: exact[name] for name in ("mean_energy", "heat_capacity")
        }),
        ("magnet", analysis.magnet(cold), {
            "magnetisation": p @ abs(m),
            "binder_ratio": (3 - p @ m**4 / (p @ m**2) ** 2) / 2,
            "susceptibility": 9 * (p @ m**2 - (p @ abs(m)) ** 2) / 1.5,
        }),
    ]  # fmt: skip
    if runs > 1:
        product = analysis.reweight(batch, batch.overlap**2 * batch.energy, [1.5])
        assert product.is_reliable.mean() > 0.95
        cases += [
            ("reweight", product, {"average": p * energies(J, h) @ q**2 @ p}),
            ("binder_ratio", analysis.binder_ratio(cold), {"binder_ratio": (3 - q4 / q2**2) / 2}),
            ("spin_glass", analysis.spin_glass(cold), {
                "binder_ratio": (3 - q4 / q2**2) / 2,
                "susceptibility": 9 * q2,
                "correlation_ratio": np.sqrt(q2 / q2_k - 1) / (6 * np.sin(np.pi / 3)),
                "link_overlap": (bonds**2).mean(),
            }),
        ]  # fmt: skip
    for label, result, truths in cases:
        for name, truth in truths.items():
            assert_covers(f"{runs} runs: {label} {name}", scores(result, name, truth))


def test_disorder_averages():
    """The overlap of an instance is normal, with a width that is uniform from 0.2 to 0.3."""
    rng = np.random.default_rng(0)
    overlap = rng.uniform(0.2, 0.3, (SEEDS, 16, 1, 1)) * rng.normal(size=(SEEDS, 16, 1, 400))
    dims, coords = ("rung", "instance", "run", "sweep"), {"temperature": ("rung", np.ones(SEEDS))}
    run = xr.Dataset({"overlap": (dims, overlap.repeat(2, axis=2))}, coords, {"sites": 1})
    found, (second, fourth) = analysis.spin_glass(run), map(stats.uniform(0.2, 0.1).moment, (2, 4))
    for name, truth in ("susceptibility", second), ("binder_ratio", 1.5 - 1.5 * fourth / second**2):
        assert_covers(f"disorder {name}", scores(found, name, truth))


@pytest.mark.filterwarnings("ignore")
def test_what_is_called_reliable_is_right():
    """Some bonds and fields are stiff, and the ladders end anywhere from frozen to hot."""
    rng, count = np.random.default_rng(0), SEEDS

    def coefficients(*shape):
        stiffness = np.where(rng.random(shape) < 0.06, 10 ** rng.uniform(0.5, 3, shape), 0.5)
        return rng.normal(size=shape) * stiffness * (rng.random(shape) < 0.6)

    J, h = np.triu(coefficients(count, 6, 6), 1), coefficients(count, 6)
    coldest = 10 ** rng.uniform(-1.3, 0.3, count)
    ladders = np.geomspace(coldest, coldest * 10 ** rng.uniform(0.2, 3.5, count), 6).T
    ladders[::4, -1] = 1e9
    run = jaxpt.sample(KEY, jaxpt.ising(J, h), ladders, 1000, 8, 200, record="energy")
    by_name = {}
    for i, ladder in enumerate(ladders):
        grid = np.sort([*ladder[[0, 2]], 1.2 * ladder[0], ladder[0] / 2, 3 * ladder[-1]])
        found = analysis.thermodynamics(run.isel(instance=i), grid)
        found = found.to_dataframe()
        for temperature, one in found[found.is_reliable].iterrows():
            for name, truth in thermal(J[i] + J[i].T, h[i], temperature).items():
                # Energies are sampled in float32.
                rounding = 3e-7 * (abs(J[i]).sum() + abs(h[i]).sum())
                rounding /= 1 if name == "mean_energy" else temperature
                score = abs(one[name] - truth) / (one[f"{name}_error"] + rounding + 1e-12)
                if not np.isnan(one[name]):
                    by_name.setdefault(name, {}).setdefault(i, []).append(score)
    assert len(by_name) == 4
    for name, each in by_name.items():
        worst = max(each, key=lambda i: max(each[i]))
        print(name, len(each), "of", count, "worst", worst, np.round(each[worst], 1))
        assert len(each) > count / 5
        assert max(each[worst]) < stats.t.isf(1e-4 / count, 15), (name, worst)
        assert_covers(f"reliable {name}", [rng.choice(x) for x in each.values()], at_least=True)


@pytest.mark.parametrize(
    ("step", "noise"), [(0.005, 0.01), (0.02, 0.002), (0.05, 1e-4), (0.3, 1e-3)]
)
def test_crossings(step, noise):
    def curve(size, temperature):
        return 1 / (1 + np.exp(size * (temperature - 2.27) - 2.4))

    def measured(size, ladder):
        values = curve(size, ladder) + rng.normal(0, noise, len(ladder))
        variables = {"binder_ratio": values, "binder_ratio_error": noise + 0 * values}
        return xr.Dataset(
            {n: ("rung", x) for n, x in variables.items()}, {"temperature": ("rung", ladder)}
        )

    rng = np.random.default_rng(0)
    truth = optimize.brentq(lambda t: curve(16, t) - curve(8, t), 2, 3)
    ladders = [np.arange(1.5 + step * rng.random(), 3.2, step) for _ in range(2 * SEEDS)]
    results = [{size: measured(size, ladder) for size in (8, 16)} for ladder in ladders]
    found = xr.concat([analysis.crossings(one, "binder_ratio") for one in results], "seed")
    found = found.dropna("seed")
    assert found.sizes["seed"] > SEEDS
    off = scores(found, "crossing_temperature", truth)
    assert_covers(f"crossing {step} {noise}", off, at_least=True)
    assert np.mean(off**2) > 0.2**2  # nor is the error idly wide


@pytest.mark.parametrize(("instances", "runs"), [(1, 200), (1, 40), (32, 50), (128, 20)])
def test_time_to_solution(instances, runs):
    """A run succeeds with a chance whose median over the instances is 0.2."""
    rng = np.random.default_rng(0)
    odds = 0.25 * rng.lognormal(0, instances > 1, (2 * SEEDS, instances, 1))
    is_hit = rng.random((2 * SEEDS, instances, runs)) < odds / (1 + odds)
    hits = {"first_hit": (("seed", "instance", "run"), np.where(is_hit, 1, np.nan)), "sweeps": 10}
    found = jaxpt.tts(xr.Dataset(hits), resamples=200)
    off = scores(found, "tts", 10 * np.log(0.01) / np.log(0.8))
    assert_covers(f"tts {instances} x {runs}", off, at_least=True)
