"""What all targets share whose state is a vector of labelled spins."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpt._checks import spin_array
from jaxpt._keys import generator, key_words
from jaxpt._options import Options
from jaxpt._types import Key, Ladder, PerInstance, Replica, Shape, States, Tree
from jaxpt.targets._searchable import Searchable

_DIMS = ("instance", "run", "rung", "site")
# A flip that costs this many T is as good as forbidden.
_FORBIDDEN = 20


class Spins(Searchable):
    """A state is int8 ±1 (site,)."""

    # No energy feels so small a β, but a move that breaks a constraint is still forbidden.
    smallest_beta = 2.0**-64

    def __init__(self, labels: Sequence[Hashable], terms: Tree, instances: int | None) -> None:
        super().__init__(jax.ShapeDtypeStruct((len(labels),), np.int8), terms, instances)
        self.labels = labels

    def check(self, options: Options) -> None:
        """Every option suits spins."""

    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        spins, words = np.empty((*shape, self.sites), np.int8), np.asarray(key_words(key))
        for i, own in enumerate(spins):
            own[...] = generator(words, "spins", i, position).integers(0, 2, own.shape, np.int8)
        spins *= 2
        spins -= 1
        return spins

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        if isinstance(initial_state, xr.DataArray) and set(initial_state.dims) <= set(_DIMS):
            missing = [dim for dim in _DIMS if dim not in initial_state.dims]
            initial_state = initial_state.expand_dims(missing).transpose(*_DIMS)
        given = spins = spin_array("initial_state", initial_state, self.labels)
        if self.instances is None and spins.ndim < 4:
            spins = spins[None]
        # Leading axes come in the order of `_DIMS`; those left out are repeated.
        leading = spins.shape[:-1] + (1,) * (4 - spins.ndim)
        if len(leading) > 3 or any(n not in (1, m) for n, m in zip(leading, shape, strict=True)):
            wanted = shape[self.instances is None :]
            raise ValueError(
                f"initial_state has shape {given.shape}; before the site it may have the first "
                f"few of the axes {_DIMS[3 - len(wanted) : 3]}, whose sizes are {wanted}"
            )
        return spins.reshape(*leading, self.sites)

    def first_replicas(
        self, key: Key, shape: Shape, position: int, ladder: Ladder, given: States | None
    ) -> tuple[States, np.ndarray]:
        if given is None:  # the first sweep will beat them, so they are not worth summing
            return self.random_states(key, shape, position), np.array(np.inf)
        return super().first_replicas(key, shape, position, ladder, given)

    def on_state(self, function: Callable[[Replica], Tree]) -> Callable[[Replica], Tree]:
        """In int8 a product would overflow, and with x64 on, float32 would lose digits."""
        try:
            jax.eval_shape(lambda spins: function(spins.astype(float)), self.layout)
        except TypeError:  # it insists on float32
            return lambda spins: function(spins.astype(np.float32))
        return lambda spins: function(spins.astype(float))

    def coords(self) -> dict[str, np.ndarray]:
        """Keep 1 apart from "1", and tuples whole."""
        if isinstance(labels := self.labels, range):
            return {"site": np.arange(labels.start, labels.stop, labels.step)}
        are_whole = all(
            isinstance(x, numbers.Integral) and not isinstance(x, bool) and abs(int(x)) < 2**63
            for x in labels
        )
        return {"site": np.fromiter(labels, np.int64 if are_whole else object, len(labels))}

    def state_dims(self, name: str, axes: int) -> list[str]:
        return ["site"] * axes

    def ends_around(self, sizes: Iterable[tuple[np.ndarray, np.ndarray, float]]) -> PerInstance:
        """Return `widest_ends`, from each instance's sizes in levels.

        They are those of its terms of several sites, of single sites, and of all on any one site.
        """
        ends = np.tile([1 / _FORBIDDEN, 2.0], (len(self), 1))
        for i, (shared, own, strongest) in enumerate(sizes):
            some = np.append(shared[:: len(shared) // 2**16 + 1], own)
            if strongest > 0:
                weak = np.quantile(some[some > 0], 0.02) if some.any() else strongest
                ends[i] = weak / _FORBIDDEN, 2 * strongest
        return ends * self.unit[:, None]
