"""What a run can average as it goes. Each measure gives float arrays (chain, rung, ...)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Replica, Storage
from jaxpt.kernels._base import Kernel
from jaxpt.kernels._native import stage
from jaxpt.problems._graph import Graph

Values: TypeAlias = dict[str, jax.Array]
# (chain, edge): which edges are bonds of the chain's own instance, unless all of them are.
Bonds: TypeAlias = jax.Array | None

# Sums are cut into this many groups, which are counted side by side.
_WIDTH = 8
# Beside the sum of a user's measure, under its name and this suffix, is what rounding took from it.
LOST = "_error"


@dataclasses.dataclass(frozen=True)
class Magnet:
    """Moments of the magnetisation m, and on a lattice |m(k)|² at the smallest k."""

    graph: Graph
    NAMES: ClassVar = "abs_m", "m2", "m4", "m2_k"
    is_native: ClassVar[bool] = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.NAMES[: 3 + _has_waves(self.graph)]

    def __call__(self, kernel: Kernel, storage: Storage, bonds: Bonds) -> Values:
        m, *wave = _modes(self.graph, kernel, storage, paired=False)
        return dict(zip(self.names, (abs(m), m**2, m**4, *wave), strict=True))


@dataclasses.dataclass(frozen=True)
class SpinGlass:
    """The same for the overlap q of chains 2k and 2k + 1, and their overlap on the bonds."""

    graph: Graph
    needs_bonds: bool = False
    NAMES: ClassVar = "q2", "q4", "link_overlap", "q2_k"

    @property
    def is_native(self) -> bool:
        return not self.needs_bonds

    @property
    def names(self) -> tuple[str, ...]:
        return self.NAMES[: 3 + _has_waves(self.graph)]

    def __call__(self, kernel: Kernel, storage: Storage, bonds: Bonds) -> Values:
        q, *wave = _modes(self.graph, kernel, storage, paired=True)
        sites, edges = self.graph.sites, self.graph.edges
        if len(edges) == 0:
            link = jnp.full_like(q, jnp.nan)
        elif bonds is not None:
            spins, own = kernel.unpack(storage), bonds[::2, None]
            overlap = spins[::2] * spins[1::2]
            links = jnp.where(own, overlap[..., edges[:, 0]] * overlap[..., edges[:, 1]], 0)
            link = jnp.divide(*(x.sum(-1, jnp.int32).astype(jnp.float32) for x in (links, own)))
        elif self.graph.density == 1:
            link = (sites * q**2 - 1) / (sites - 1)
        else:
            broken = kernel.count_negative(storage, _side_by_side(edges), paired=True)
            link = _mean_sign(broken, len(edges))
        values = (stage(functools.partial(jnp.repeat, x, 2, 0)) for x in (q**2, q**4, link, *wave))
        return dict(zip(self.names, values, strict=True))


@dataclasses.dataclass(frozen=True)
class Custom:
    """A user's function of one replica."""

    name: str
    function: Callable[[Replica], jax.typing.ArrayLike]
    is_native: ClassVar[bool] = False  # it may sort, scatter or call a library

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def __call__(self, kernel: Kernel, storage: Storage, bonds: Bonds) -> Values:
        values = jax.vmap(jax.vmap(lambda state: jnp.asarray(self.function(state), float)))
        return {self.name: values(kernel.unpack(storage))}


Measure: TypeAlias = Magnet | SpinGlass | Custom
STANDARD: dict[str, type[Magnet | SpinGlass]] = {"spin_glass": SpinGlass, "magnet": Magnet}


def add_measurement(
    measures: tuple[Measure, ...], kernel: Kernel, bonds: Bonds, sums: Values, storage: Storage
) -> Values:
    new = {}
    for measure in measures:
        for name, value in measure(kernel, storage, bonds).items():
            if name + LOST in sums:
                new[name], lost = _two_sum(sums[name], value)
                new[name + LOST] = sums[name + LOST] + lost
            else:
                new[name] = sums[name] + value
    return new


def _two_sum(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the rounded sum and, by Knuth's method, exactly what it lacks."""
    # The compiler must not merge these sums with the arithmetic that gave the terms.
    first, second = jax.lax.optimization_barrier((first, second))
    total = first + second
    taken = total - first
    return total, jnp.where(jnp.isfinite(total), (first - (total - taken)) + (second - taken), 0)


def _has_waves(graph: Graph) -> bool:
    return graph.shape is not None and max(graph.shape) > 1


def _modes(graph: Graph, kernel: Kernel, storage: Storage, paired: bool) -> list[jax.Array]:
    """Return the mean spin, and for a lattice the squared amplitude of its longest waves."""
    sites = np.arange(graph.sites)
    if graph.shape is None or not _has_waves(graph):
        down = kernel.count_negative(storage, _side_by_side(sites[:, None]), paired)
        return [_mean_sign(down, graph.sites)]
    side, grid = max(graph.shape), sites.reshape(graph.shape)
    axes = [axis for axis, length in enumerate(graph.shape) if length == side]
    planes = np.concatenate([np.moveaxis(grid, axis, 0).reshape(side, -1, 1) for axis in axes])
    down = stage(lambda: kernel.count_negative(storage, planes, paired))
    # A constant has no such wave, so the count of down spins gives the whole amplitude.
    angle = 2 * np.pi * np.arange(side) / side
    phases = (np.stack([np.cos(angle), np.sin(angle)]) * 2 / graph.sites).astype(np.float32)
    by_plane = down.reshape(len(axes), side, -1).swapaxes(0, 1).astype(jnp.float32)
    amplitudes = _summed(stage(lambda: phases.T[:, :, None, None] * by_plane[:, None]))
    power = _summed(amplitudes.reshape(-1, *down.shape[1:]) ** 2) / len(axes)
    return [_mean_sign(down[:side], graph.sites), power]


def _side_by_side(terms: np.ndarray) -> np.ndarray:
    padded = np.pad(terms, ((0, -len(terms) % _WIDTH), (0, 0)), constant_values=-1)
    return padded.reshape(_WIDTH, -1, terms.shape[1])


def _mean_sign(negative: jax.Array, count: int) -> jax.Array:
    return stage(lambda: (count - 2 * _summed(negative)).astype(jnp.float32) / count)


def _summed(array: jax.Array) -> jax.Array:
    """Sum over the first axis in a fixed order, so that rounding never depends on the tile."""
    if len(array) == 1:
        return array[0]
    half = len(array) // 2
    paired = _summed(array[:half] + array[half : 2 * half])
    return paired + array[-1] if len(array) % 2 else paired
