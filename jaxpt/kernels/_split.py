"""One ladder on several cores or devices, each of which sweeps some of its replicas.

The replicas stay where they are, and an exchange moves only their places on the ladder. Each gets
the temperature and the random numbers of its rung, so the run is that of the whole kernel.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._checks import is_traced, namespace
from jaxpt._types import Array, ByRung, States, Storage, Tree
from jaxpt.kernels._base import Draw, Kernel, Swept, kernel_class
from jaxpt.kernels._lanes import take_lanes, total
from jaxpt.kernels._native import native

AXIS = "tile"  # along which devices hold the parts


class Parts(NamedTuple):
    storages: tuple[Storage, ...]  # all of them, or on several devices this one's
    place: Array  # (rung,): which replica is there, counting through the parts


@kernel_class
class Split(Kernel):
    """`tables` is the kernel of a part, without its `weights`.

    Devices meet within `sweep`. Threads cannot, so each calls `sweep_part` beforehand, and `sweep`
    finds their energies and flips in place of the weights.
    """

    # The engine asks these of the part's kernel.
    memory = tiling = build = NotImplemented

    @property
    def sites(self) -> int | None:
        return self.tables.sites

    def calling(self, natively: bool) -> Self:
        """Return the kernel that makes each use of a part a native call, or does not."""
        backend = dataclasses.replace(self.spec.backend, is_native=natively)
        return dataclasses.replace(self, spec=self.spec._replace(backend=backend))

    def pack(self, states: States) -> Parts:
        rungs = np.arange(self.spec.parts * self.tables.spec.rungs) % self.spec.rungs
        storages = (self.tables.pack(states[:, own]) for own in np.split(rungs, self.spec.parts))
        return Parts(tuple(storages), np.arange(self.spec.rungs, dtype=np.int32))

    def take(self, mask: ByRung, source: Parts, distance: int, kept: Parts) -> Parts:
        return kept._replace(place=take_lanes(mask, source.place, distance, kept.place))

    def sweep(self, storage: Parts, beta: ByRung, draw: Draw) -> Swept:
        if self.has_all(storage):
            sums = self.weights
        else:
            own, *here = self.sweep_part(lax.axis_index(AXIS), storage, beta, draw)
            storage, sums = Parts((own,), storage.place), [here]
        energy, flips = (self._by_rung(x, storage) for x in zip(*sums, strict=True))
        return Swept(storage, energy, flips)

    def sweep_part(self, number: Array, storage: Parts, beta: ByRung, draw: Draw) -> Swept:
        """Sweep the part of this `number`, which is the only one in `storage`."""

        def sweep(part: Kernel, own: Storage, beta: ByRung, draw: Draw) -> Swept:
            return part.sweep(own, part.rates(beta), draw)

        size = self.tables.spec.rungs
        replica = number * size + np.arange(size, dtype=np.int32)
        rung = lax.argmax(replica[:, None] == storage.place, 1, jnp.int32)  # or 0, for a spare one
        beta, seeds = jax.tree.map(lambda x: x[:, rung], (beta, draw.seeds))
        part = dataclasses.replace(self.tables, weights=self.weights)
        return self._call(sweep, part, storage.storages[0], beta, draw._replace(seeds=seeds))

    def states_at(self, storage: Parts, rung: Array) -> States:
        place = namespace(storage, rung).asarray(storage.place)
        part, within = divmod(place[rung], self.tables.spec.rungs)
        first = 0 if self.has_all(storage) else lax.axis_index(AXIS)
        found = total(
            self._call(type(self.tables).states_at, self.tables, own, within)
            * (part == first + k)[..., None]
            for k, own in enumerate(storage.storages)
        )
        return found if self.has_all(storage) else lax.psum(found, AXIS)

    def count_negative(self, storage: Parts, terms: np.ndarray, paired: bool) -> jax.Array:
        count = functools.partial(type(self.tables).count_negative, terms=terms, paired=paired)
        return self._by_rung([self._call(count, self.tables, x) for x in storage.storages], storage)

    def has_all(self, storage: Parts) -> bool:
        return len(storage.storages) == self.spec.parts

    def _call(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        is_native = self.spec.backend.is_native and is_traced(arguments)
        return native(function, *arguments) if is_native else function(*arguments)

    def _by_rung(self, by_part: Sequence[jax.Array], storage: Parts) -> jax.Array:
        found = jnp.concatenate(by_part, -1)
        if not self.has_all(storage):
            found = lax.all_gather(found, AXIS, axis=found.ndim - 1, tiled=True)
        return found[..., storage.place]
