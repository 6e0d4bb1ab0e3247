"""What the rest of the code may ask of the system that it tempers."""

import abc
import copy
import math
from collections.abc import Callable, Sequence, Set
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jaxpt._checks import is_jax_only
from jaxpt._options import STANDARD_MEASURES, Options
from jaxpt._types import Key, Ladder, PerInstance, PerRun, Replica, Shape, States, Tree, Variables
from jaxpt.kernels._rules import Rule
from jaxpt.moves import Move
from jaxpt.problems._graph import Graph
from jaxpt.targets._user_code import Trial


class Target(abc.ABC):
    """One system, or a batch of them. A new kind needs only `kind`, `rules` and three methods.

    Kernels count in *levels*, which fit their number type: energy = unit × level + offset.
    Unless a method says otherwise, its states have leaves (instance, run, rung, ...).
    """

    kind: str  # as a dataset names it
    rules: ClassVar[Sequence[Rule]]  # which kernel sweeps it
    format_version: ClassVar[int] = 2  # the first that could store its runs
    smallest_beta: ClassVar[float] = 0.0  # which stands for T = ∞
    may_be_undefined: ClassVar[bool] = False  # whether `require_defined` has anything to do
    level_type: np.dtype = np.dtype(np.float32)

    def __init__(self, layout: Replica, terms: Tree, instances: int | None = None) -> None:
        """`layout` has the shapes and types of one state. `terms` is what its kernels build on."""
        self.layout, self.terms, self.instances = layout, terms, instances
        self.sites = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(layout))
        self.size = self.sites  # about how many terms an instance's energy has
        self.unit, self.offset = np.ones(len(self)), np.zeros(len(self))
        self.is_whole = np.zeros(len(self), bool)  # whether the levels are whole numbers

    def __len__(self) -> int:
        return self.instances or 1

    def replace(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    @abc.abstractmethod
    def fingerprint(self) -> str:
        """Return a name that only this system has. A checkpoint resumes under no other."""

    @abc.abstractmethod
    def random_states(self, key: Key, shape: Shape, position: int) -> States:
        """Return first states, which differ with the sweep `position`."""

    @abc.abstractmethod
    def energy(self, instance: int, states: States) -> np.ndarray:
        """Return the float64 energies of one instance's states, which have two leading axes."""

    # Starting a run.

    def check(self, options: Options) -> None:
        """Raise if an option has no meaning for this kind."""
        unsuited: dict[str, Set[object]] = {
            "update": {options.update} - {"metropolis"},
            "kernel": {options.kernel} - {"auto"},
            "cluster": {options.cluster} - {None, "houdayer"},
            "cluster_every": {options.cluster_every} - {None},
            "record": {*options.record} & {"magnetisation", "overlap"},
            "measure": {*options.measure} & {*STANDARD_MEASURES},
        }
        for name, used in unsuited.items():
            for value in used:
                raise ValueError(
                    f"{name}={value!r} is for spins, and not for a {self.kind.title()}"
                )

    def for_sampling(self, ladder: Ladder) -> Self:
        """Return the form that gives exact averages on this ladder, or raise if there is none."""
        return self

    def moves(self, options: Options) -> tuple[Move, ...]:
        """Return what is to be done beside the sweeps, with leaves (instance, ...)."""
        return ()

    def given_states(self, initial_state: Any, shape: Shape) -> States:
        """Check a user's states, and return them in a form that broadcasts to `shape`."""
        raise ValueError(f"a {self.kind.title()} takes no initial_state")

    def first_replicas(
        self, key: Key, shape: Shape, position: int, ladder: Ladder, given: States | None
    ) -> tuple[States, np.ndarray]:
        """Return states and their levels that broadcast to `shape`. No run's best is at inf."""
        states = self.random_states(key, shape, position) if given is None else given
        unit, offset = self.unit[:, None, None], self.offset[:, None, None]
        return states, (self.energies(states) - offset) / unit

    def completed(self, states: States) -> States:
        """Fill in whatever its kernels leave out of states, which may have any leading axes."""
        return states

    # Energies in the user's terms.

    def energies(self, states: States) -> np.ndarray:
        """Return `energy` for all instances, or for one set of states that they share."""
        return np.stack(
            [
                self.energy(i, jax.tree.map(lambda x, i=i: x[i % len(x)], states))
                for i in range(len(self))
            ]
        )

    def objectives(self, states: PerRun) -> PerRun:
        """Return what the user calls the value of states (instance, k, ...)."""
        return self.energies(jax.tree.map(lambda x: x[:, None], states))[:, 0]

    def to_energy(self, objective: PerInstance) -> PerInstance:
        return objective

    def tolerance(self, goal: PerInstance | None) -> PerInstance:
        """Return how far above a reference an energy may lie, and still count as reaching it."""
        return 2.0**-12 * self.unit if goal is None else 1e-6 * np.abs(goal)

    def level_error(self, instance: int, states: States, reported: np.ndarray) -> float:
        """Return by how much, beyond rounding, a kernel misreports states (replica, ...)."""
        return 0.0

    def require_defined(
        self, levels: np.ndarray, states: States, ladder: Ladder, sweep: int
    ) -> None:
        """Raise, unless the summed levels (chain, rung) that are not finite may be so."""
        return

    # Measuring.

    def on_state(self, function: Callable[[Replica], Tree]) -> Callable[[Replica], Tree]:
        """Return a user's `function` of a state, for states in the form of `layout`."""
        return function

    def bonds(self) -> tuple[Graph, PerInstance]:
        """Return the graph for the standard measures, and which edges each instance has."""
        return Graph(range(self.sites), np.zeros((0, 2))), np.ones((len(self), 0), bool)

    def widest_ends(self) -> PerInstance:
        """Return temperatures (instance, 2): too cold for any change, and too hot for any order."""
        raise ValueError(
            f"only a Problem's temperatures can be measured; give a {self.kind.title()} a ladder"
        )

    def distance(self, states: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the share of each state (..., site) that is not as it was at the `start`."""
        return (states != start).sum(-1) / max(self.sites, 1)

    # Datasets and checkpoints.

    def attrs(self) -> dict[str, Any]:
        return {
            "problem_fingerprint": self.fingerprint(),
            "problem_kind": self.kind,
            "sites": self.sites,
        }

    def coords(self) -> dict[str, np.ndarray]:
        """Return the labels of any dimensions in `state_dims` that have some."""
        return {}

    def named_states(self, name: str, states: States) -> dict[str, np.ndarray]:
        """Return the arrays of some states, each with its name in a dataset."""
        leaves = jax.tree.leaves_with_path(states)
        keys = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
        if len(set(keys)) < len(keys):
            raise ValueError(
                f"the parts of the {self.kind}'s state need distinct names, not {keys}"
            )
        # xarray can neither average nor compare types such as bfloat16. float32 holds them exactly.
        arrays = (x.astype(np.float32) if is_jax_only(x.dtype) else x for _, x in leaves)
        return {f"{name}_{k}" if k else name: x for k, x in zip(keys, arrays, strict=True)}

    def state_dims(self, name: str, axes: int) -> list[str]:
        return [f"{name}_axis_{axis}" for axis in range(axes)]

    def state_variables(self, name: str, dims: tuple[str, ...], states: States) -> Variables:
        """`name` ends in "state", and `dims` are those between the instance and one state."""
        prefix, named = name.removesuffix("state"), self.named_states("state", states)
        return {
            prefix + own: ((*dims, *self.state_dims(own, x.ndim - 1 - len(dims))), x)
            for own, x in named.items()
        }

    def variables(self, best: PerRun, options: Options) -> Variables:
        """Return what else a run's dataset should hold, given each run's best state."""
        return {}

    def trials(self, states: States, ladder: Ladder) -> dict[str, Trial]:
        """Return a user's functions, with arguments (replica, ...) on which to compare them."""
        return {}

    def saved(self) -> dict[str, np.ndarray]:
        """Return the arrays that `resumed` needs of a checkpoint. Earlier files give zeros."""
        return {}

    def resumed(
        self, saved: dict[str, np.ndarray], states: States, levels: np.ndarray, ladder: Ladder
    ) -> Self:
        """Return the form in which these replicas (chain, rung) were stored, or raise."""
        return self
