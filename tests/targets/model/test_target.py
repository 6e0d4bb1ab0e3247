"""Users' own models against exact results."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from exact import all_states, assert_same_run, assert_within_error

import jaxpt
from jaxpt import analysis, tempering


def double_well(tilt=0.5):
    def energy(state):
        return 4 * (state["x"] ** 2 - 1) ** 2 + tilt * state["x"]

    def move(key, state, beta):
        step, chance = jax.random.uniform(key, (2,))
        trial = {"x": state["x"] + step - 0.5}
        accept = chance < jnp.exp(-beta * (energy(trial) - energy(state)))
        return {"x": jnp.where(accept, trial["x"], state["x"])}

    return jaxpt.Model(init=lambda key: {"x": 1.0}, energy=energy, move=move)


def potts(shape, colours):
    """A periodic lattice with even sides."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    around = np.stack([np.roll(sites, step, axis).ravel() for axis in (0, 1) for step in (1, -1)])
    is_black = np.indices(shape).sum(0).ravel() % 2 == 0

    def move(key, state, beta):
        draw, chance = jax.random.uniform(key, (2, sites.size))
        trial = (draw * colours).astype(state.dtype)

        def update(state, turn):
            gain = (state[around] == trial).sum(0) - (state[around] == state).sum(0)
            return jnp.where(turn & (chance < jnp.exp(beta * gain)), trial, state), None

        return jax.lax.scan(update, state, np.stack([is_black, ~is_black]))[0]

    def energy(state):
        return -(state[around] == state).sum() / 2

    return jaxpt.Model(lambda key: jnp.zeros(sites.size, jnp.int32), energy, move)


TRIPLES = np.array(list(itertools.combinations(range(7), 3)))
STRENGTHS = np.random.default_rng(0).normal(0, 0.4, len(TRIPLES))


def three_spin():
    def energy(spins):
        return -spins[TRIPLES].prod(1) @ STRENGTHS

    def move(key, spins, beta):
        chances = jax.random.uniform(key, spins.shape)

        def visit(site, spins):
            trial = spins.at[site].multiply(-1)
            accept = chances[site] < jax.nn.sigmoid(beta * (energy(spins) - energy(trial)))
            return jnp.where(accept, trial, spins)

        return jax.lax.fori_loop(0, len(spins), visit, spins)

    return jaxpt.Model(lambda key: jnp.ones(7, jnp.int8), energy, move)


def weights(energies, ladder):
    weight = np.exp(-(energies - energies.min()) / np.array(ladder)[:, None])
    return weight / weight.sum(1, keepdims=True)


WELL, WELL_LADDER = double_well(), [0.25, 0.6, 1.5, 4.0]
GRID = np.linspace(-3, 3, 6001)
WELL_ENERGY = 4 * (GRID**2 - 1) ** 2 + 0.5 * GRID


def sample_well(key, sweeps, model=WELL, **options):
    options |= {"measure": {"x": lambda state: state["x"]}, "record": ("energy", "state")}
    return jaxpt.sample(key, model, WELL_LADDER, sweeps, 32, 1000, thin=10, **options)


def test_a_double_well_matches_quadrature(key):
    run, p = sample_well(key, 4000), weights(WELL_ENERGY, WELL_LADDER)
    assert_within_error(run.mean_energy, p @ WELL_ENERGY)
    assert_within_error(run.x, p @ GRID)
    np.testing.assert_allclose(run.state_x.mean("sweep"), run.x, atol=1e-5)
    np.testing.assert_allclose(run.best_energy, WELL_ENERGY.min(), atol=1e-4)
    np.testing.assert_allclose(run.best_state_x, GRID[WELL_ENERGY.argmin()], atol=5e-3)
    between = analysis.reweight(run, "state_x", [0.4])
    assert abs(between.average - weights(WELL_ENERGY, [0.4]) @ GRID) < 6 * between.average_error
    assert analysis.thermodynamics(run, [0.4]).log_z.isnull().all()


def test_a_model_resumes_from_its_own_checkpoint_only(key, tmp_path):
    path = tmp_path / "well.nc"
    sample_well(key, 333, checkpoint=path)
    assert_same_run(sample_well(key, 700, checkpoint=path), sample_well(key, 700))
    with pytest.raises(ValueError, match="another model"):
        sample_well(key, 800, double_well(0.6), checkpoint=path)


def test_a_potts_model_matches_enumeration(key):
    grids, ladder = np.indices((3,) * 8).reshape(2, 4, -1), [0.7, 1.0, 1.8]
    energies = -1.0 * sum((np.roll(grids, 1, axis) == grids).sum((0, 1)) for axis in (0, 1))
    p, run = weights(energies, ladder), jaxpt.sample(key, potts((2, 4), 3), ladder, 2000, 32, 200)
    assert_within_error(run.mean_energy, p @ energies)
    found = analysis.heat_capacity(run)
    exact = (p @ energies**2 - (p @ energies) ** 2) / np.square(ladder)
    assert (abs(found.heat_capacity - exact) < 5.5 * found.heat_capacity_error).all()
    assert run.best_state.shape == (32, 8)


def test_three_spin_interactions_match_enumeration(key):
    energies, ladder = -all_states(7)[:, TRIPLES].prod(2) @ STRENGTHS, [0.7, 1.4, 3.0]
    model, exact = three_spin(), weights(energies, ladder) @ energies
    assert_within_error(jaxpt.sample(key, model, ladder, 1000, 32, 100).mean_energy, exact)
    solved = jaxpt.sample(key, model, ladder, 10**9, 32, target=energies.min())
    np.testing.assert_allclose(solved.best_energy, energies.min(), rtol=1e-6)
    kept = jaxpt.sample(key, model, ladder, 1, 32, initial_state=solved.best_state)
    xr.testing.assert_equal(kept.best_state, solved.best_state)


def test_the_pure_layer_takes_a_model(key):
    @jax.jit
    def simulate(key):
        state = tempering.init(key, WELL, WELL_LADDER, 32)
        return jax.lax.scan(lambda s, k: tempering.step(k, s), state, jax.random.split(key, 4000))

    state, info = simulate(key)
    assert_within_error(info.energy[1000:].mean(0), weights(WELL_ENERGY, WELL_LADDER) @ WELL_ENERGY)
    np.testing.assert_allclose(state.energy, WELL.energy(state.states), atol=1e-5)


@pytest.mark.slow
def test_feedback_raises_the_round_trips_across_a_first_order_transition(key):
    model, geometric = potts((6, 6), 10), jaxpt.schedules.geometric(0.4, 3.0, 8)
    tuned = jaxpt.tune(key, model, geometric, iterations=3, sweeps=2000, runs=8)
    before, after = (
        jaxpt.sample(key, model, ladder, 6000, 8, 500).round_trips.values
        for ladder in (geometric, tuned)
    )
    print("round trips of each run:", before, after)
    assert after.mean() - before.mean() > 4 * np.sqrt((before.var(ddof=1) + after.var(ddof=1)) / 8)


def broken(**parts):
    whole = {"init": lambda key: jnp.ones(2), "energy": jnp.sum, "move": lambda key, x, beta: x - 1}
    return jaxpt.Model(**whole | parts)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (broken(energy=lambda x: x), {}, r"energy must return one real number, not .*\(2,\)"),
        (broken(energy=lambda x: None), {}, "energy must return one real number"),
        (broken(move=lambda key, x, beta: x[:1]), {}, r"move returned state as .* shape \(1,\)"),
        (broken(move=lambda key, x, beta: (x, 1)), {}, "move returned a PyTreeDef"),
        (broken(move=lambda key, x, beta: x > 0), {}, "move returned state as bool"),
        (broken(init=lambda key: None), {}, "init returned None"),
        (broken(init=lambda key: jnp.full(2, jnp.nan)), {}, "init gave NaN in state, in run 0"),
        (broken(energy=lambda x: jnp.sqrt(x[0] + 2)), {}, "energy returned NaN .* in run 0"),
        (broken(move=lambda key, x, beta: jnp.log(x)), {}, "move gave NaN in state, in run 0"),
        (broken(), {"initial_state": np.ones(3)}, r"initial_state has shape \(3,\)"),
        (broken(), {"measure": "magnet"}, "is for spins, and not for a Model"),
        (broken(), {"update": "heatbath"}, "is for spins, and not for a Model"),
    ],
)
def test_a_faulty_model_is_named(key, model, options, message):
    with pytest.raises(ValueError, match=message):
        jaxpt.sample(key, model, [1.0], 10, **options)
