"""Users' functions as keys to compiled code."""

import dataclasses
import hashlib
from collections.abc import Callable

import jax

from jaxpt._types import Tree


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
    lowered = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*arguments)
    text = f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"
    return Pinned(function, hashlib.sha256(text.encode()).digest())
