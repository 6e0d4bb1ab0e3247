"""A kernel is one class and one entry in a list, and its states need not be spins."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import assert_within_error, boltzmann, small_systems

import jaxpt
from jaxpt.kernels import _choice
from jaxpt.kernels._backend import CPU
from jaxpt.kernels._base import Kernel, Spec, Swept, kernel_class
from jaxpt.kernels._bits import random_bits, uniform
from jaxpt.tempering import _exchange, _tally
from jaxpt.tempering._chunk import Orders, Program, TileState, run_chunk
from jaxpt.tempering._walkers import Walkers, first_tags


def test_the_manuals_kernel_samples_exactly(key, monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
    scope = {"__name__": __name__}
    exec(re.search(r"^```python\n(.*?)^```", page, re.S | re.M)[1], scope)
    monkeypatch.setattr(_choice, "KERNELS", [scope["FreeSpins"], *_choice.KERNELS])
    fields, ladder = np.array([0.3, -1.0, 0.7]), [0.5, 1.0, 3.0]
    run = jaxpt.sample(key, jaxpt.ising({}, fields), ladder, 2000, 16)
    assert run.attrs["kernel_used"] == "free"
    assert_within_error(run.mean_energy, boltzmann(np.zeros((3, 3)), fields, ladder)[1])
    coupled = jaxpt.ising(*small_systems()["ring"])
    with pytest.raises(ValueError, match="needs a problem without couplings"):
        jaxpt.sample(key, coupled, ladder, kernel="free")


@kernel_class
class Oscillator(Kernel):
    """States are {"x": ..., "twice": ...} with E = x; each sweep moves x by a random step."""

    accepts = cost = memory = tiling = build = None

    def sweep(self, storage, beta, draw):
        step, chance = (uniform(random_bits("threefry", draw.seeds, np.uint32(n))) for n in (1, 2))
        moved = abs(storage["x"] + 4 * step - 2)
        accepted = chance < jnp.exp(-beta * (moved - storage["x"]))
        x = jnp.where(accepted, moved, storage["x"])
        return Swept({"x": x, "twice": 2 * x}, x, accepted.astype(jnp.float32))

    def take(self, mask, source, distance, kept):
        return jax.tree.map(lambda a, b: _exchange.take_values(mask, a, distance, b), source, kept)

    def pack(self, states):
        return states

    def states_at(self, storage, rung):
        return jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, rung, 1), storage)


def test_tempering_moves_any_pytree():
    chains, ladder = 64, np.array([0.25, 0.5, 1.0], np.float32)
    ones = np.ones((chains, 3), np.float32)
    walkers = Walkers({"x": ones, "twice": 2 * ones}, ones, first_tags(chains, 3))
    best = _tally.first_best({"x": ones[:, 0], "twice": 2 * ones[:, 0]}, np.full(chains, np.inf))
    state, traces = jax.jit(run_chunk, static_argnums=0)(
        Program("sequential", ("energy", "state"), capacity=101),
        Oscillator((), (), Spec(chains, 3, CPU)),
        ones / ladder,
        np.arange(3 * chains, dtype=np.uint32).reshape(chains, 3),
        TileState(walkers, _tally.no_sums(chains, 3), best),
        np.array(Orders(0, 1, 0, 0, 1000, 1, 10, 10), np.uint32),
    )
    # The density exp(−x / T) on x > 0 has the mean T.
    assert_within_error(traces["energy"][5:100].mean(0), ladder)
    np.testing.assert_array_equal(traces["state"]["twice"], 2 * traces["energy"])
    np.testing.assert_array_equal(state.best.state["twice"], 2 * state.best.energy)
