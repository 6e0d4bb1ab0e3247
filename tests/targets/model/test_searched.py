import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpt


def mixed_model(scale):
    """Twelve flags and a real number, whose energy is least at a pattern and 0.25."""
    pattern = np.arange(12) % 3 == 0

    def energy(state):
        return scale * ((state["flags"] != pattern).sum() + (state["x"] - 0.25) ** 2)

    def move(key, state, beta):
        def step(state, key):
            site, size, chance = jax.random.split(key, 3)
            flip = jnp.arange(12) == jax.random.randint(site, (), 0, 24)
            new = {"flags": state["flags"] ^ flip, "x": state["x"] + 0.1 * jax.random.normal(size)}
            takes = jnp.log(jax.random.uniform(chance)) < beta * (energy(state) - energy(new))
            return jax.tree.map(lambda a, b: jnp.where(takes, a, b), new, state), None

        return jax.lax.scan(step, state, jax.random.split(key, 8))[0]

    start = {"flags": jnp.zeros(12, bool), "x": jnp.float32(3)}
    return jaxpt.Model(lambda key: start, energy, move), pattern


@pytest.mark.parametrize("scale", [1e-15, 1e15])
@pytest.mark.slow
def test_solve_finds_the_lowest_state_of_a_model_in_any_unit(key, tmp_path, scale):
    (model, pattern), path = mixed_model(scale), tmp_path / "search.nc"
    best = jaxpt.solve(key, model, sweeps=400, runs=2, keep=3, checkpoint=path)
    np.testing.assert_array_equal(best.best_state_flags, pattern)
    assert best.best_state_flags.dtype == bool and abs(best.best_state_x - 0.25) < 0.01
    assert best.best_energy == pytest.approx(scale * (best.best_state_x.item() - 0.25) ** 2)
    assert best.top_state_flags.dims[0] == "rank" and best.attrs["stop_reason"] == "sweeps"
    resumed = jaxpt.solve(key, model, sweeps=400, runs=2, checkpoint=path)
    assert resumed.best_state_x == best.best_state_x
    given = {"flags": pattern, "x": 0.25}
    assert jaxpt.solve(key, model, target=0, runs=2, initial_state=given).best_sweep == 0
