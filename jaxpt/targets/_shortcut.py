"""The kernels for ±J couplings in the pure layer, which serve if the problem is not traced.

A state must keep its form as a loop's carry, even if `with_problem` or `clamp` changes it. So it
holds such a kernel beside the general one, and a flag says whose replicas count.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import is_traced
from jaxpt._options import Options
from jaxpt._types import Array, Scalar, Storage
from jaxpt.kernels._backend import Backend
from jaxpt.kernels._base import Job, Kernel, Spec
from jaxpt.kernels._rules import choose
from jaxpt.problems._problem import Problem, as_batch
from jaxpt.targets.ising._couplings import scaled
from jaxpt.targets.ising._packed import CHAINS, Packed
from jaxpt.targets.ising._popcount import Popcount
from jaxpt.targets.ising._rules import RULES


class Shortcut(NamedTuple):
    kernel: Kernel  # for one tile
    unit: Scalar  # of its energies
    storage: Storage  # with the tile as a leading axis
    is_taken: Scalar

    def spins(self) -> jax.Array:
        return jnp.concatenate(jax.vmap(self.kernel.unpack)(self.storage))


def shortcut_for(backend: Backend, problem: Problem, spins: Array) -> Shortcut | None:
    if is_traced(problem) or not backend.is_native:
        return None
    (terms, unit, _), (runs, rungs, sites) = scaled(as_batch(problem)), spins.shape
    if not terms.has_only_signs:
        return None
    kind = choose(RULES, job := Job(terms, 1, sites, rungs, Options(runs), backend))
    tiles = -(-runs // CHAINS) if kind is Packed else 1
    if kind not in (Packed, Popcount) or runs % tiles:
        return None
    kernel = kind.build(job, np.zeros(runs // tiles, int), Spec(runs // tiles, rungs, backend))
    kernel = jax.tree.map(jnp.asarray, kernel)
    storage = _pack(kernel, spins.reshape(tiles, -1, rungs, sites))
    return Shortcut(kernel, jnp.float32(unit[0]), storage, jnp.array(True))


@jax.jit
def _pack(kernel: Kernel, spins: Array) -> Storage:
    return jax.vmap(kernel.pack)(spins)
