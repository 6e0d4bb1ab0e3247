"""A sweep of a posterior: BlackJAX's moves on each rung, and a fresh draw on the hottest."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpt._types import Array, ByRung, Key, Scalar, Storage, Tree
from jaxpt.kernels._base import Draw, Job, Swept, Tiling, kernel_class
from jaxpt.kernels._native import loop
from jaxpt.kernels._plain import PlainKernel
from jaxpt.kernels._tiling import cut
from jaxpt.targets.posterior._bounds import Bounds, bounded, freed
from jaxpt.targets.posterior._flat import Flat
from jaxpt.targets.posterior._quick_keys import quick_key

# The acceptance at which steps aim.
_OF_TRAJECTORIES, _OF_ONE_COORDINATE, _OF_ALL_COORDINATES = 0.75, 0.4, 0.25
_JITTER = 0.7  # of the log of a trajectory's steps, either way
_MOST_WALKED, _MOST_JOINT = 64, 16  # steps of a random walk in a sweep
_RUNS_IN_A_TILE = 4

Density = Callable[[jax.Array], Scalar]


class Scales(NamedTuple):
    """How each rung moves. Only the first three have a rung axis."""

    factor: Array  # (rung, block, n, n): a root of the metric, in one block or in blocks of one
    narrowing: Array  # (rung, coordinate): how closely its width follows the gradient's size
    log_step: Array  # (rung, step): for each coordinate that walks alone, and last for all
    leaps: Array  # in a trajectory
    warm_up: Array  # the sweeps between these two adapt the steps


class Terms(NamedTuple):
    flat: Flat
    data: Tree
    bounds: Bounds | None
    spread: Array  # of each coordinate under the prior
    scales: Scales


class Point(NamedTuple):
    """Only the first two fields follow a replica in an exchange. The others stay on the rung."""

    position: Array  # without bounds
    log_likelihood: Array
    log_step: Array
    secant: Array  # the last trajectory's change of position and of gradient, and its last gradient


def walkers(flat: Flat) -> range:
    """Return the coordinates that walk alone."""
    return range(flat.size if flat.move else flat.continuous * flat.uses_gradient, flat.size)


def walk_steps(flat: Flat) -> tuple[int, int]:
    """Return a sweep's steps of one coordinate, and of all the continuous ones."""
    alone = walkers(flat)
    return min(len(alone), _MOST_WALKED), min(max(flat.continuous - alone.start, 0), _MOST_JOINT)


@kernel_class
class AdaptedMoves(PlainKernel):
    """`tables` are `Terms`. All rungs take equally many steps, so that none waits for another."""

    name = "posterior"
    # These halve the time to compile, which is most of the time for a cheap likelihood.
    cpu_options: ClassVar = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
    }

    @classmethod
    def tiling(cls, job: Job) -> Tiling:
        return Tiling(cut(1, job.runs, -(-job.runs // -(-job.runs // _RUNS_IN_A_TILE))))

    def take(self, mask: ByRung, source: Storage, distance: int, kept: Storage) -> Storage:
        return Point(*PlainKernel.take(self, mask, source[:2], distance, kept[:2]), *kept[2:])

    def sweep(self, storage: Storage, beta: ByRung, draw: Draw) -> Swept:
        flat, data, bounds, _, scales = self.tables
        words, (start, stop) = jnp.stack(draw.seeds, axis=-1), scales.warm_up
        age = (draw.number - start).astype(np.float32)
        gain = jnp.where(draw.number < stop, 2 / (2 + age) ** 0.6, 0)
        old = storage._replace(log_step=jnp.where(age == 0, scales.log_step, storage.log_step))

        def one(words: jax.Array, point: Point, beta: Scalar, metric: Tree) -> Tree:
            return _moved(self.tables, words, point, beta.astype(float), metric, draw.number, gain)

        new, acceptance = jax.vmap(jax.vmap(one), (0, 0, 0, None))(words, old, beta, scales[:2])
        fresh = jax.vmap(lambda own: freed(bounds, flat.draw(own, data)))(words[:, -1])
        position = jnp.where((beta == 0)[..., None], fresh[:, None], new.position)
        value = jax.vmap(jax.vmap(lambda x: flat.log_likelihood(bounded(bounds, x)[0], data)))(
            position
        )
        new = new._replace(position=position, log_likelihood=value)
        return Swept(new, -value, jnp.where(beta == 0, 1, acceptance) * flat.size)


def _moved(
    terms: Terms,
    words: jax.Array,
    point: Point,
    beta: Scalar,
    metric: tuple[jax.Array, jax.Array],
    sweep: Scalar,
    gain: Scalar,
) -> tuple[Point, Scalar]:
    """Return one replica after its moves, and how readily they were accepted."""
    flat, data, (factor, narrowing) = terms.flat, terms.data, metric
    if flat.move:
        position = flat.move(words, point.position, beta, data)
        return point._replace(position=position), (position != point.position).mean(dtype="f4")

    def density(position: jax.Array, reference: Array = point.log_likelihood) -> Scalar:
        values, jacobian = bounded(terms.bounds, position)
        # A large likelihood would otherwise round the other terms away.
        tempered = beta * (flat.log_likelihood(_with_finite_gradient(values), data) - reference)
        prior = flat.log_prior(_with_finite_gradient(values), data) + jacobian
        return jnp.where(jnp.isfinite(prior), prior + tempered, -jnp.inf)

    def stretch(offset: jax.Array) -> jax.Array:
        wide = factor[:, 0, 0] * offset if factor.shape[-1] == 1 else factor[0] @ offset
        return jnp.pad(wide, (0, flat.size - flat.continuous))

    for_walk, for_leaps = jax.random.split(quick_key(words))
    if walkers(flat):
        point, acceptance = _walk(terms, for_walk, point, density, stretch, sweep, gain)
    if flat.uses_gradient:
        point, acceptance = _leap(terms, for_leaps, point, density, stretch, narrowing, gain)
    return point, acceptance.astype(np.float32)


def _leap(
    terms: Terms,
    key: Key,
    point: Point,
    density: Density,
    stretch: Density,
    narrowing: jax.Array,
    gain: Scalar,
) -> tuple[Point, Scalar]:
    """One trajectory, in coordinates that start from 0 and in which the metric is 1.

    Half of them shrink their steps where the gradient is steep, as in the neck of a funnel. A
    second test asks that the same choice could be made at the end (GIST, arXiv:2404.15253).
    """
    from blackjax import hmc

    def local(offset: jax.Array) -> Scalar:
        return density(stretch(offset) + point.position)

    def log_width(state: Tree) -> Scalar:
        return -jnp.log(1 + (state.logdensity_grad**2).sum() / (len(narrowing) + 2)) / 2

    for_step, for_move = jax.random.split(key)
    coin, jitter = jax.random.uniform(for_step, (2,), np.float32)
    start, noise = hmc.init(jnp.zeros_like(narrowing), local), 2 * jitter - 1
    log_size = jnp.where(coin < 0.5, log_width(start), 0) + noise * _JITTER
    step, metric = jnp.exp(point.log_step[-1]), jnp.exp(2 * narrowing * log_size)
    end, info = hmc.build_kernel()(for_move, start, local, step, metric, terms.scales.leaps)
    could_return = (coin >= 0.5) | (abs(log_size - log_width(end)) <= _JITTER)
    change = gain * (info.acceptance_rate - _OF_TRAJECTORIES)
    force = end.logdensity_grad
    return point._replace(
        position=point.position + stretch(jnp.where(could_return, end.position, 0)),
        log_step=jnp.asarray(point.log_step).at[-1].add(change.astype(np.float32)),
        secant=jnp.stack([end.position, force - start.logdensity_grad, force]),
    ), info.acceptance_rate


def _walk(
    terms: Terms,
    key: Key,
    point: Point,
    density: Density,
    stretch: Density,
    sweep: Scalar,
    gain: Scalar,
) -> tuple[Point, Scalar]:
    """Metropolis steps of each coordinate in turn, and then of all the continuous ones."""
    from blackjax.mcmc import random_walk

    flat, alone, (single, joint) = terms.flat, walkers(terms.flat), walk_steps(terms.flat)

    def step(index: Scalar, carry: Tree) -> Tree:
        state, log_step, accepted = carry
        is_joint, turn = index >= single, (sweep.astype(np.int32) * single + index) % len(alone)
        is_used = np.arange(len(alone) + 1) == jnp.where(is_joint, len(alone), turn)
        for_reach, for_move = jax.random.split(jax.random.fold_in(key, index))
        # A quarter of the steps reach further, up to the prior's spread, for another mode.
        nearness = jnp.minimum(4 * jax.random.uniform(for_reach, dtype=np.float32), 1)
        size = jnp.exp(nearness * jnp.where(is_used, log_step, 0).sum())

        def offset(key: Key, position: jax.Array) -> jax.Array:
            noise = size * jax.random.normal(key, position.shape, np.float32)
            own = jnp.where(np.arange(flat.size) == alone.start + turn, noise * terms.spread, 0)
            whole = jnp.sign(own) * jnp.ceil(abs(own))
            own = jnp.where(np.arange(flat.size) < flat.continuous, own, whole)
            own = jnp.where(np.array(flat.is_boolean), jnp.sign(own) ** 2 * (1 - 2 * position), own)
            return jnp.where(is_joint, stretch(noise[: flat.continuous]), own) if joint else own

        state, info = random_walk.build_additive_step()(for_move, state, density, offset)
        rate = info.acceptance_rate.astype(np.float32)
        aim = jnp.where(is_joint, _OF_ALL_COORDINATES, _OF_ONE_COORDINATE).astype(np.float32)
        adapted = jnp.minimum(log_step + gain * (rate - aim), 2)
        return state, jnp.where(is_used & (gain > 0), adapted, log_step), accepted + rate

    start = random_walk.init(point.position, density), point.log_step, np.float32(0)
    state, log_step, accepted = loop(0, single + joint, step, start)
    return point._replace(position=state.position, log_step=log_step), accepted / (single + joint)


@jax.custom_vjp
def _with_finite_gradient(position: jax.Array) -> jax.Array:
    """`jnp.where` around a NaN gives a NaN gradient. A trajectory is valid under any force."""
    return position


_with_finite_gradient.defvjp(
    lambda position: (position, None), lambda _, force: (jnp.where(jnp.isfinite(force), force, 0),)
)
