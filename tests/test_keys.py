"""Keys of any generator are taken, and other data is not."""

import jax
import numpy as np
import pytest
import scenes
from exact import assert_same_run
from scenes import LADDER

import jaxpt


@pytest.mark.parametrize(
    "generator", ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]
)
def test_keys_of_every_generator_work(generator):
    def run(key):
        return jaxpt.sample(key, scenes.glass(), LADDER, 20, 2)

    first, second = (run(jax.random.key(seed, impl=generator)) for seed in range(2))
    assert not first.mean_energy.equals(second.mean_energy)
    assert_same_run(run(first.attrs["key"]), first)
    assert_same_run(run(jax.random.PRNGKey(0, impl=generator)), first)


def test_other_key_data_is_refused():
    with pytest.raises(TypeError, match=r"1, 2 or 4 words, not key data of shape \(3, 2\)"):
        jaxpt.problems.sk(np.zeros((3, 2), np.uint32), 4)
