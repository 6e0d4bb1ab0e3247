"""For searches that reject nearly every flip: cached fields, and a flip at every step.

Each step flips one spin, drawn with a weight of exp(−βΔE) from all but the one that has just
flipped. That passes over the waiting in a minimum, and over the step straight back into it, so
the states do not follow the Boltzmann distribution. A replica shows the lowest state of its
last sweep. The sites lie along the vector, and fields are whole numbers, which cannot drift.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Array, ByRung, Scalar, Seeds, States, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._base import Draw, Job, Kernel, Spec, Swept, Tiling, kernel_class
from jaxpt.kernels._bits import random_bits
from jaxpt.kernels._native import loop, part, row, set_part, stage, staged
from jaxpt.kernels._tiling import lane_tiles
from jaxpt.targets.ising._couplings import Couplings
from jaxpt.targets.ising._dense import square

_WIDTH, _FEWEST_SITES = 128, 64
# A key holds a site's number in its low bits, and above them βΔE plus noise, in 1/64.
_SITE_BITS, _STEPS, _LARGEST = 13, 64, 2**16
_BARRED = np.int32(2**31 - 1)
_NOISE_SHIFTS = 4096


class Tables(NamedTuple):
    sites: Array  # (site,), for its length
    noise: Array  # minus Gumbel variates; each step reads them from a random shift


class Weights(NamedTuple):
    couplings: Array  # (slot, slot), in the narrowest whole type that holds them
    stride: Array  # (): the units in one step of the couplings
    fields: Array  # (slot,)
    unit: Array  # ()


class Replicas(NamedTuple):
    """Each leaf is (chain, rung, slot)."""

    spins: Array
    shown: Array
    field: Array  # `_BARRED` until the first sweep has summed it


class _Walk(NamedTuple):
    spins: jax.Array
    field: jax.Array
    last: Scalar  # the site that has just flipped
    path: jax.Array  # the site that each step flipped
    change: Scalar
    lowest: Scalar
    steps_to_lowest: Scalar


@kernel_class
class RejectionFree(Kernel):
    is_exact = False
    name = "rejection_free"

    @classmethod
    def accepts(cls, job: Job[Couplings]) -> bool:
        # An accelerator gains nothing from one flip at a time.
        fits = job.sites >= _FEWEST_SITES and job.instances * job.sites**2 <= 4**_SITE_BITS
        return super().accepts(job) and job.backend.is_native and fits

    @classmethod
    def memory(cls, job: Job[Couplings]) -> float:
        return job.sites * (4 * job.sites * (job.instances + 3) + 18 * job.replicas)

    @classmethod
    def busy_chains(cls, job: Job[Couplings]) -> int:
        return 1

    @classmethod
    def tiling(cls, job: Job[Couplings]) -> Tiling:
        return lane_tiles(job, job.rungs)

    @classmethod
    def build(cls, job: Job[Couplings], instances: np.ndarray, spec: Spec) -> Self:
        graph, (couplings, given) = job.terms.graph, job.terms.of(instances[0])
        slots = round_up(graph.sites, _WIDTH)
        fields = np.zeros(graph.sites) if given is None else np.asarray(given, float)
        strongest = (graph.sum_at_sites(np.abs(couplings)) + np.abs(fields)).max()
        unit = 2.0 ** np.ceil(np.log2(strongest / 2**29 or 1))
        steps = _byte_steps(job)
        step = unit if steps is None else max(steps[instances[0]], unit)
        stride = np.floor(step / unit)
        kind, unit = np.int32 if steps is None else np.int8, step / stride
        weights = Weights(
            square(graph, np.rint(couplings / np.float64(step)).astype(kind), slots),
            np.array(stride, np.int32),
            np.pad(np.rint(fields / unit), (0, slots - graph.sites)).astype(np.int32),
            np.array(unit, np.float32),
        )
        noise = -_STEPS * np.random.default_rng(0).gumbel(size=slots + _NOISE_SHIFTS)
        return cls(Tables(np.ones(graph.sites, bool), noise.astype(np.int32)), weights, spec)

    def pack(self, spins: States) -> Replicas:
        spare = self._slots - spins.shape[-1]
        spins = np.pad(spins, ((0, 0), (0, 0), (0, spare)))
        return Replicas(spins, spins, np.full(spins.shape, _BARRED))

    def states_at(self, storage: Replicas, rung: Array) -> States:
        chain = np.arange(self.spec.chains, dtype=np.int32)[:, None]
        return storage.shown[chain, rung, : self.sites]

    def take(self, mask: ByRung, source: Replicas, distance: int, kept: Replicas) -> Replicas:
        def move(source: jax.Array, kept: jax.Array) -> jax.Array:
            flat, edge = source.ravel(), jnp.zeros(abs(distance) * source.shape[2], source.dtype)
            padded = stage(lambda: jnp.concatenate([edge, flat, edge]))
            taken = padded[len(edge) + distance * source.shape[2] :][: len(flat)]
            return stage(lambda: jnp.where(mask[..., None], taken.reshape(kept.shape), kept))

        return jax.tree.map(move, source, kept)

    def sweep(self, storage: Replicas, beta: ByRung, draw: Draw) -> Swept:
        slots, steps = self._slots, self._steps
        rates = stage(lambda: beta.ravel() * (2 * _STEPS * self.weights.unit))

        def advance(replica: Scalar, carry: Tree) -> Tree:
            flat, energies = carry
            old = stage(lambda: part(flat.spins, replica, slots))
            field = self._summed(stage(lambda: part(flat.field, replica, slots)), old)
            energy = self._energy(old, field)
            seeds = row(draw.seeds[0].ravel(), replica), row(draw.seeds[1].ravel(), replica)
            zero = jnp.zeros((), jnp.float32)
            path = jnp.zeros(steps, jnp.int32)
            walk = _Walk(old, field, jnp.int32(-1), path, zero, zero, jnp.int32(0))
            step = functools.partial(self._step, row(rates, replica), seeds)
            walk = loop(0, steps, step, walk)
            shown = loop(0, walk.steps_to_lowest, lambda i, s: _flip(s, row(walk.path, i)), old)
            new = Replicas(walk.spins, shown, walk.field)
            flat = jax.tree.map(lambda whole, one: set_part(whole, replica, one), flat, new)
            return flat, set_part(energies, replica, (energy + walk.lowest) * self.weights.unit)

        start = jax.tree.map(jnp.ravel, storage), jnp.zeros(beta.size, jnp.float32)
        flat, energies = loop(0, beta.size, advance, start)
        storage = jax.tree.map(lambda leaf: leaf.reshape(*beta.shape, slots), flat)
        return Swept(storage, energies.reshape(beta.shape), jnp.full_like(beta, steps))

    @property
    def sites(self) -> int:
        return len(self.tables.sites)

    @property
    def _slots(self) -> int:
        return round_up(self.sites, _WIDTH)

    @property
    def _steps(self) -> int:
        return -(-self.sites // 8)

    def _step(self, rate: Scalar, seeds: Seeds, step: Scalar, walk: _Walk) -> _Walk:
        bits = random_bits("mixer", seeds, step.astype(jnp.uint32) + 1)
        shift = stage(lambda: (bits % _NOISE_SHIFTS).astype(jnp.int32))

        @staged
        def compare(block: Scalar, least: jax.Array) -> jax.Array:
            site = block * _WIDTH + lax.iota(jnp.int32, _WIDTH)
            aligned = part(walk.spins, block, _WIDTH) * part(walk.field, block, _WIDTH)
            noise = lax.dynamic_slice(
                self.tables.noise, [shift + block * _WIDTH], [_WIDTH], allow_negative_indices=False
            )
            key = (_rounded(aligned.astype(jnp.float32) * rate) + noise) << _SITE_BITS | site
            is_barred = (site == walk.last) | (site >= self.sites)
            return jnp.minimum(least, jnp.where(is_barred, _BARRED, key))

        least = loop(0, self._slots // _WIDTH, compare, jnp.full(_WIDTH, _BARRED))
        site = stage(lambda: least.reshape(4, -1).min() & (2**_SITE_BITS - 1))
        spin = stage(lambda: row(walk.spins, site).astype(jnp.int32))
        change = stage(lambda: walk.change + 2 * (spin * row(walk.field, site)).astype(jnp.float32))
        # Depending on `change`, which reads the field, lets XLA update that in place.
        factor = stage(lambda: jnp.where(change == change, -2 * spin, 0))
        return _Walk(
            set_part(walk.spins, site, (-spin).astype(jnp.int8)),
            self._add_row(walk.field, site, factor),
            site,
            set_part(walk.path, step, site),
            change,
            jnp.minimum(change, walk.lowest),
            jnp.where(change < walk.lowest, step + 1, walk.steps_to_lowest),
        )

    @staged
    def _add_row(self, field: jax.Array, site: Scalar, factor: Scalar) -> jax.Array:
        return field + factor * self.weights.stride * row(self.weights.couplings, site)

    def _summed(self, field: jax.Array, spins: jax.Array) -> jax.Array:
        def add(site: Scalar, field: jax.Array) -> jax.Array:
            return self._add_row(field, site, row(spins, site).astype(jnp.int32))

        is_stale = stage(lambda: field[0] == _BARRED)
        field = stage(lambda: jnp.where(is_stale, self.weights.fields, field))
        return loop(0, jnp.where(is_stale, len(field), 0), add, field)

    def _energy(self, spins: jax.Array, field: jax.Array) -> Scalar:
        @staged
        def add(block: Scalar, total: jax.Array) -> jax.Array:
            spin, felt, own = (part(x, block, _WIDTH) for x in (spins, field, self.weights.fields))
            return total + (spin * (felt + own)).astype(jnp.float32)

        columns = loop(0, self._slots // _WIDTH, add, jnp.zeros(_WIDTH, jnp.float32))
        return stage(lambda: columns.reshape(4, -1).sum() / -2)


def _rounded(cost: jax.Array) -> jax.Array:
    """Round to int32. LLVM does not vectorise XLA's own conversion, which saturates."""
    magic = np.float32(1.5 * 2**23)
    bounded = lax.clamp(np.float32(-_LARGEST), cost, np.float32(_LARGEST))
    return lax.bitcast_convert_type(bounded + magic, jnp.int32) - magic.view(np.int32)


def _flip(spins: jax.Array, site: Scalar) -> jax.Array:
    return set_part(spins, site, stage(lambda: -row(spins, site)))


def _byte_steps(job: Job[Couplings]) -> np.ndarray | None:
    """Return each instance's least coupling, if all are multiples of it that fit in a byte."""
    sizes = np.abs(job.terms.couplings).astype(np.float32)
    least = sizes.min(1, keepdims=True, initial=np.finfo(np.float32).max, where=sizes > 0)
    sizes /= least
    fits = sizes.max(1, initial=0).min() > 0 and sizes.max() < 127.5
    return least[:, 0] if fits and np.allclose(sizes, np.rint(sizes), 5e-7, 0) else None
