"""Replicas for the pure layer, whose problems may be traced and so cannot be a `Target`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._checks import is_traced, namespace, spin_array
from jaxpt._options import Options
from jaxpt._types import Array, ByRung, Scalar, States, Storage
from jaxpt.kernels._backend import ACCELERATOR, Backend, users_backend
from jaxpt.kernels._base import Job, Kernel, Spec
from jaxpt.kernels._rules import choose
from jaxpt.problems import _model
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem, check_problem, graph_of
from jaxpt.targets._shortcut import Shortcut, shortcut_for
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._rules import RULES
from jaxpt.targets.model._kernel import UsersMove


class System(NamedTuple):
    """What stays the same from step to step."""

    kernel: Kernel
    offset: Scalar
    problem: Problem | Model
    is_held: Array  # (site,)
    shortcut: Shortcut | None = None

    def states(self, storage: Storage) -> States:
        states, shortcut = self.kernel.unpack(storage), self.shortcut
        return (
            states if shortcut is None else jnp.where(shortcut.is_taken, shortcut.spins(), states)
        )

    def spin_problem(self, caller: str) -> Problem:
        if isinstance(self.problem, Model):
            raise TypeError(f"{caller} takes the replicas of a Problem, not those of a Model")
        return self.problem

    def require_defined(self, energy: ByRung, states: Callable[[], States]) -> None:
        if isinstance(self.problem, Model) and not is_traced(energy):
            _model.require_defined(np.asarray(energy), states(), "the model's move")


Started = tuple[System, Storage, ByRung]  # and the replicas, with their energies


def start(
    words: jax.Array, problem: Problem | Model, shape: tuple[int, int], given: States | None
) -> Started:
    if isinstance(problem, Model):
        return _start_model(words, problem, shape, given)
    check_single(problem)
    if given is None:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        spins = jax.random.rademacher(key, (*shape, problem.sites), jnp.int8)
    else:
        given = spin_array("initial_state", given, problem.labels)
        spins = jnp.broadcast_to(given, (*shape, problem.sites)).astype(jnp.int8)
    backend = users_backend()
    system, storage, energy = with_spins(backend, problem, spins, np.zeros(problem.sites, bool))
    return system._replace(shortcut=shortcut_for(backend, problem, spins)), storage, energy


def with_spins(backend: Backend, problem: Problem, spins: Array, is_held: Array) -> Started:
    """The problem takes one form, whatever the user's, so that a state can be a loop's carry."""
    xp, terms = namespace(problem), (problem.couplings, problem.fields, problem.offset)
    couplings, fields, offset = (xp.asarray(values, np.float32) for values in terms)
    plain = Problem(couplings, fields, offset, graph_of(problem), "ising")
    return _with_spins(backend, plain, spins, is_held)


@jax.jit(static_argnums=0)
def _with_spins(backend: Backend, problem: Problem, spins: Array, is_held: Array) -> Started:
    couplings, fields, (runs, rungs, sites) = problem.couplings, problem.fields, spins.shape
    terms = Couplings(graph_of(problem), couplings[None], fields[None])
    job = Job(terms, 1, sites, rungs, Options(runs), backend)
    kernel = _built(choose(RULES, job), job).holding(is_held)
    energy = Problem(couplings, fields, 0.0, terms.graph, "ising").energy(spins).astype(jnp.float32)
    return System(kernel, problem.offset, problem, is_held), kernel.pack(spins), energy


def _start_model(words: jax.Array, model: Model, shape: tuple[int, int], given: States) -> Started:
    layout = _model.state_layout(model)
    if given is None:
        states = _model.first_states(model, words, *shape)
    else:
        states = _model.given_states(layout, given, *shape)
    energy, size = _model.energies_of(model, states), _model.state_size(layout)
    if not is_traced(energy):
        source = "the model's init" if given is None else "initial_state"
        _model.require_defined(np.asarray(energy), states, source)
    kernel = _built(UsersMove, Job(model, 1, size, shape[1], Options(shape[0]), ACCELERATOR))
    return System(kernel, jnp.float32(0), model, jnp.zeros(size, bool)), states, energy


def _built(kind: type[Kernel], job: Job) -> Kernel:
    spec = Spec(job.runs, job.rungs, job.backend)
    return jax.tree.map(jnp.asarray, kind.build(job, np.zeros(job.runs, int), spec))


def check_single(problem: Problem) -> None:
    check_problem(problem)
    if problem.instances is not None:
        raise ValueError(
            "tempering takes a single problem; for a batch, jax.vmap it over the problem"
        )
    if problem.sites == 0:
        raise ValueError("the problem has no sites")
    if is_traced(problem):
        return
    size = float(np.abs(problem.couplings).sum() + np.abs(problem.fields).sum())
    if size > 1e37 or 0 < size < 1e-30:
        raise ValueError(
            f"the coefficients sum to {size:.3g} in size, which float32 cannot work with; "
            "rescale the problem, or use jaxpt.sample, which does so itself"
        )
