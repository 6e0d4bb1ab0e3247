"""What a kernel is: how it describes itself to the engine, and what tempering asks of it."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpt._options import Options
from jaxpt._types import Array, ByRung, Scalar, Seeds, States, Storage, Tree
from jaxpt.kernels._backend import Backend

_Terms = TypeVar("_Terms")


@dataclasses.dataclass(frozen=True)
class Job(Generic[_Terms]):
    """What is to be swept, how, and where."""

    terms: _Terms  # a target's energy, in the form and the units that its kernels take
    instances: int
    sites: int
    rungs: int
    options: Options
    backend: Backend
    workers: int = 1
    one_ladder: bool = True  # all chains have the same β
    stops_early: bool = False  # chains stop at different times

    @property
    def runs(self) -> int:
        return self.options.runs

    @property
    def replicas(self) -> int:
        return self.instances * self.runs * self.rungs


class Tiling(NamedTuple):
    chains: np.ndarray  # (tile, chain): instance × runs + run, or −1 where a tile has room
    shares_bits: bool = False  # a tile's chains are different instances, and share random numbers


class Spec(NamedTuple):
    """All that is fixed when a tile is compiled."""

    chains: int
    rungs: int
    backend: Backend
    update: str = "metropolis"
    rng: str = "mixer"
    shares_bits: bool = False
    room: int | None = None  # a kernel that pads to so many sites can share its program
    parts: int = 1  # among which its one ladder is split


class Draw(NamedTuple):
    """Which sweep this is, and its randomness."""

    number: Scalar
    seeds: Seeds  # (chain, rung)


class Swept(NamedTuple):
    storage: Storage
    energy: ByRung  # float32
    flips: ByRung  # float32: the moves that were accepted


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """Sweeps one tile: `spec.chains` ladders of `spec.rungs` replicas.

    A replica's state may be any pytree. Packing and reading also work on the host, in NumPy.
    """

    name: ClassVar[str]
    takes_cluster_moves: ClassVar[bool] = False  # it keeps an int8 for each slot and lane
    needs: ClassVar[str] = "a run without cluster moves"  # what `accepts` asks for, in words
    # If a ladder may be split among workers: the fewest rungs for which a part saves time.
    fewest_split_rungs: ClassVar[int | None] = None
    cpu_options: ClassVar[dict[str, object]] = {}  # for XLA, where the tile is not native

    tables: Tree  # arrays that all tiles share
    weights: Tree  # arrays that depend on the tile's instances
    spec: Spec = dataclasses.field(metadata={"static": True})

    # What the engine asks before a run.

    @classmethod
    def accepts(cls, job: Job) -> bool:
        """Return whether it can do the job at all. Its target's rules say whether it should."""
        return job.options.cluster_every is None

    @classmethod
    @abc.abstractmethod
    def memory(cls, job: Job) -> float:
        """Return the bytes that the whole job needs."""

    @classmethod
    @abc.abstractmethod
    def tiling(cls, job: Job) -> Tiling: ...

    @classmethod
    def busy_chains(cls, job: Job) -> int:
        """Return the fewest chains that keep one worker busy."""
        return max(job.backend.busy_lanes(job.sites) // job.rungs, 1)

    @classmethod
    @abc.abstractmethod
    def build(cls, job: Job, instances: np.ndarray, spec: Spec) -> Self:
        """Lay out a tile whose chains belong to these `instances` (chain,)."""

    @property
    def sites(self) -> int | None:
        """The length of its states, if it may exceed the target's. The engine pads to it."""
        return None

    # What tempering asks during it.

    def rates(self, beta: ByRung) -> Tree:
        """Return what `sweep` needs to know of the inverse temperatures."""
        return beta

    @abc.abstractmethod
    def sweep(self, storage: Storage, rates: Tree, draw: Draw, /) -> Swept:
        """Move every replica, leaving the distribution of its rung unchanged."""

    @abc.abstractmethod
    def take(self, mask: ByRung, source: Storage, distance: int, kept: Storage) -> Storage:
        """Return `kept`, but where `mask` holds, the replica of `source` `distance` rungs on."""

    def swap(self, lower: ByRung, upper: ByRung, storage: Storage) -> Storage:
        """Exchange the replicas of disjoint pairs of neighbours, whose two rungs the masks mark."""
        return self.take(lower, storage, 1, self.take(upper, storage, -1, storage))

    @abc.abstractmethod
    def pack(self, states: States) -> Storage: ...

    @abc.abstractmethod
    def states_at(self, storage: Storage, rung: Array) -> States:
        """Return states (chain, k, ...) from the rungs (chain, k)."""

    def unpack(self, storage: Storage) -> States:
        rung = np.arange(self.spec.rungs, dtype=np.int32)
        return self.states_at(storage, np.tile(rung, (self.spec.chains, 1)))

    def ranking_energy(self, storage: Storage, energy: ByRung) -> ByRung:
        """Return the level by which the best state is chosen."""
        return energy

    # What only a kernel of spins can do.

    def holding(self, is_held: Array) -> Self:
        """Return the kernel that never flips the sites (site,) where `is_held`."""
        raise NotImplementedError(f"the {self.name} kernel cannot clamp spins")

    def count_negative(self, storage: Storage, terms: np.ndarray, paired: bool) -> jax.Array:
        """Count the negative products of spins in each group, as int32 (group, chain, rung).

        `terms` holds sites (group, term, factor), with −1 for a factor of one. If `paired`, a
        spin is the product of those of chains 2k and 2k + 1, and the result has half the chains.
        """
        raise NotImplementedError(f"the {self.name} kernel has no spins")


_Kind = TypeVar("_Kind", bound=type[Kernel])


@dataclass_transform(frozen_default=True)
def kernel_class(cls: _Kind) -> _Kind:
    """Make a `Kernel` subclass a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
    return cls
