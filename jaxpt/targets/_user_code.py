"""Telling users' functions apart, for compiled code and for checkpoints."""

import dataclasses
import hashlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Tree
from jaxpt._warnings import FileWarning

_MOST_REPLICAS, _MOST_NUMBERS = 64, 256  # of a trial
_ROUNDING = 1e-5


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A function that equals another only if both compute the same.

    Identity is not enough: a function may read a variable that has changed since it was compiled.
    """

    function: Callable[..., Tree] = dataclasses.field(compare=False)
    digest: bytes

    def __call__(self, *arguments: Tree) -> Tree:
        return self.function(*arguments)


def pinned(function: Callable[..., Tree], *arguments: Tree) -> Pinned:
    """`arguments` give the shapes with which `function` will be called."""
    # A new lambda gets past JAX's own cache of traces.
    traced = jax.jit(lambda *given: function(*given), keep_unused=True).trace(*arguments)
    if any(jax.typeof(x).sharding.mesh.size > 1 for x in traced.jaxpr.consts):
        raise ValueError(
            "a function of the model or of measure uses an array on a mesh of several devices, "
            "but each replica runs on one; give it a NumPy array instead"
        )
    lowered = traced.lower()
    text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
    return Pinned(function, hashlib.sha256(text.encode()).digest())


class Trial(NamedTuple):
    """A function, and arguments with one leading axis on which to try it."""

    function: Pinned
    arguments: tuple[Tree, ...]
    is_random: bool = False


def signatures(trials: dict[str, Trial]) -> dict[str, Any]:
    """Return what `require_same_code` needs, in types that JSON has."""
    return {
        name: {"jax": _setup(), "code": x.function.digest.hex(), "results": _results(x).tolist()}
        for name, x in trials.items()
    }


def require_same_code(trials: dict[str, Trial], stored: dict[str, Any]) -> None:
    """Refuse a function whose code and whose results both differ from the stored ones.

    Either alone may change while the function stays the same: its code with the order of a set,
    its results with the processor, and both with the random numbers of another version of JAX.
    """
    doubtful = []
    for name in sorted(trials.keys() & stored.keys()):
        trial, is_same_jax = trials[name], stored[name]["jax"] == _setup()
        if is_same_jax and trial.function.digest.hex() == stored[name]["code"]:
            continue
        if is_same_jax or not trial.is_random:
            old, new = np.array(stored[name]["results"]), _results(trial)
            sizes = np.abs(old[np.isfinite(old)])
            slack = _ROUNDING * np.quantile(sizes, 0.1 if is_same_jax else 0.9) if sizes.size else 0
            if old.shape != new.shape or not np.allclose(new, old, _ROUNDING, slack, True):
                raise ValueError(f"it was made with another {name}, which gave other results")
        if is_same_jax:
            doubtful.append(name)
    if doubtful:
        warnings.warn(
            f"the code of the {' and the '.join(doubtful)} has changed since the checkpoint. It "
            "gives the same results on the states that were tried, so the run goes on; if it "
            "differs on others, start afresh",
            FileWarning,
            stacklevel=2,
        )


def _setup() -> str:
    flags = (jax.config.values.get(f"jax_{x}") for x in ("enable_x64", "threefry_partitionable"))
    return f"{jax.__version__} {jax.default_backend()} {list(flags)}"


def _results(trial: Trial) -> np.ndarray:
    """Return a few of the numbers that the function gives."""
    arguments = jax.tree.map(lambda x: x[_spread(len(x), _MOST_REPLICAS)], trial.arguments)
    leaves = jax.tree.leaves(_each(trial.function, *arguments))
    numbers = np.concatenate([np.asarray(leaf).astype(complex).ravel() for leaf in leaves])
    return (numbers.real + numbers.imag)[_spread(len(numbers), _MOST_NUMBERS)]


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


@jax.jit(static_argnums=0)
def _each(function: Pinned, *arguments: Tree) -> Tree:
    return jax.vmap(lambda *one: jax.tree.map(jnp.asarray, function(*one)))(*arguments)
