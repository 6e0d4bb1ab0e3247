"""The arrays that pass between packages, named for their shapes.

A chain is one run of one instance: a whole ladder of replicas, one on each rung.
"""

from typing import Annotated, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = jax.Array | np.ndarray
Tree: TypeAlias = Annotated[Any, "a pytree of arrays"]

# What users pass.
Key: TypeAlias = Annotated[Array, "a JAX key, or its uint32 words"]
Temperatures: TypeAlias = Annotated[ArrayLike, "(rung,) or (instance, rung)"]
Replica: TypeAlias = Annotated[Tree, "one state of a model; for spins float32 ±1 (site,)"]

# In compiled code.
Scalar: TypeAlias = Annotated[jax.Array, "()"]
ByChain: TypeAlias = Annotated[jax.Array, "(chain,)"]
ByRung: TypeAlias = Annotated[jax.Array, "(chain, rung)"]
Seeds: TypeAlias = Annotated[tuple[jax.Array, jax.Array], "two uint32 words for each replica"]

# In compiled code and on the host.
Storage: TypeAlias = Annotated[Tree, "all replicas of a tile, laid out as their kernel likes"]
States: TypeAlias = Annotated[Tree, "leaves (chain, rung, ...); for spins int8 (chain, rung, site)"]
ChainStates: TypeAlias = Annotated[Tree, "leaves (chain, ...); for spins int8 (chain, site)"]

# On the host.
Ladder: TypeAlias = Annotated[np.ndarray, "(rung,) or (instance, rung), ascending"]
PerInstance: TypeAlias = Annotated[np.ndarray, "(instance, ...)"]
PerRun: TypeAlias = Annotated[np.ndarray, "(instance, run, ...)"]
PerChain: TypeAlias = Annotated[np.ndarray, "(chain, ...), where chain = instance × runs + run"]
Records: TypeAlias = Annotated[dict[str, np.ndarray], "each trace (chain, record, rung, ...)"]
Shape: TypeAlias = Annotated[tuple[int, int, int], "the numbers of instances, runs and rungs"]
# Each name's dimensions, and its values with a leading instance axis.
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], np.ndarray]]
