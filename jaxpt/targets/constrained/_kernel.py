"""Constrained problems: moves that keep every choice and pool (see `_choices.py`).

A move gives one choice another value, exchanges the values of two, or on a tour reverses a
stretch. All lanes try it on the same choices, whatever their values, so it is its own reverse or as
likely as that, and the Metropolis rule applies. It is made one choice at a time, summing the change
in energy, and then unmade in the lanes that reject it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpt._types import Array, ByRung, Scalar, Seeds, States, Storage, Tree
from jaxpt.kernels._base import Draw, Job, Spec, Swept, kernel_class
from jaxpt.kernels._bits import random_bits, site_codes
from jaxpt.kernels._lanes import SpinKernel, total
from jaxpt.kernels._metropolis import is_flipped
from jaxpt.kernels._native import Index, entry, loop, part, row, rows, set_part, stage, staged
from jaxpt.targets.constrained._choices import values_of
from jaxpt.targets.constrained._potts import Potts
from jaxpt.targets.constrained._tables import CHANGE, REVERSE, energy_table, lay_out

# A state that breaks a row stands this many times its violation, behind every feasible one.
_INFEASIBLE = 1e28
# From this many lanes on, LLVM keeps the cheap operations as vectors.
_VECTOR_LANES = 96


class Weights(NamedTuple):
    energies: Array  # flat; see `Tables`
    penalty: Array | None  # (row,)


class _Lanes(NamedTuple):
    """Flat arrays, with the lane last."""

    values: jax.Array  # (choice × lane,)
    sums: jax.Array | None  # (row × lane,)


class _Move(NamedTuple):
    """Choices change in the order low, high, low + 1, high − 1, ..."""

    low: Scalar
    high: Scalar
    changes: Scalar


@kernel_class
class PottsKernel(SpinKernel):
    """Storage is int32 (choice, lane). One more row holds the bits of each lane's violation."""

    name = "potts"
    bytes_per_spin, fewest_fast_lanes = 4, 32

    @classmethod
    def memory(cls, job: Job[Potts]) -> float:
        entries = lay_out(job.terms, job.backend).entries
        return super().memory(job) + 8 * entries * (job.instances + job.workers)

    @classmethod
    def busy_chains(cls, job: Job[Potts]) -> int:
        """Look-ups cost the same in any tile, but updating rows is as fast in a wider one."""
        tables = lay_out(job.terms, job.backend).tables
        mostly_rows = job.terms.choices.loose.matrix.nnz > tables.neighbour.size / 2
        return max(super().busy_chains(job), mostly_rows * -(-_VECTOR_LANES // job.rungs))

    @classmethod
    def cached_lanes(cls, job: Job[Potts]) -> int:
        return _VECTOR_LANES + 32

    @classmethod
    def build(cls, job: Job[Potts], instances: np.ndarray, spec: Spec) -> Self:
        layout, penalty = lay_out(job.terms, spec.backend), job.terms.penalty[instances[0]]
        energies = energy_table(job.terms, layout, instances[0])
        weights = Weights(energies, penalty.astype(np.float32) if len(penalty) else None)
        return cls(layout.tables, weights, spec)

    @property
    def block_rows(self) -> int:
        return len(self.tables.start) + 1

    def pack(self, spins: States) -> Storage:
        values = values_of(spins, self.tables.slot, self.tables.value, self.block_rows)
        # Spare lanes repeat a replica, so that they too keep the pools.
        return np.resize(values, (self.lanes, self.block_rows)).T.ravel()

    def read(self, storage: Storage, lane: Array) -> Array:
        return 2 * (super().read(storage, lane) == self.tables.value) - 1

    def signs(self, storage: Storage) -> jax.Array:
        values = rows(storage.reshape(-1, self.lanes), self.tables.slot)
        return (values != self.tables.value[:, None]).astype(jnp.int8)

    def ranking_energy(self, storage: Storage, energy: ByRung) -> ByRung:
        if self.tables.loose is None:
            return energy
        bits = storage[-self.lanes :][: energy.size].reshape(energy.shape)
        violation = lax.bitcast_convert_type(bits, jnp.float32)
        return stage(lambda: jnp.where(violation > 0, _INFEASIBLE * violation, energy))

    def sweep(self, storage: jax.Array, beta: jax.Array, draw: Draw) -> Swept:
        seeds, moves = self.seed_lanes(draw.seeds), len(self.tables.moves)
        schedule = site_codes(draw.number)

        def attempt(step: Scalar, carry: Tree) -> Tree:
            old, taken = carry
            code = stage(lambda: site_codes(step))
            move, value = self._propose(old.values, step, site_codes(schedule ^ code), seeds)
            everywhere = stage(lambda: seeds[0] | 1)
            new, value, cost = self._make(move, old, value, everywhere, is_costed=True)
            is_rejected = stage(
                lambda: (~is_flipped(self.spec, cost / 2, beta, seeds, code)).astype(jnp.uint32)
            )
            new = self._make(move, new, value, is_rejected, is_costed=False)[0]
            return new, stage(lambda: taken + (is_rejected == 0))

        start = _Lanes(storage, self._sums(storage)), jnp.zeros(self.lanes, jnp.int32)
        (storage, sums), taken = loop(0, moves, attempt, start)
        energy = self._energy(storage)
        if sums is not None:
            paid = self._weighted_excess(sums, self.weights.penalty)
            violation = self._weighted_excess(sums, self.tables.loose.share)
            bits = stage(lambda: lax.bitcast_convert_type(violation, jnp.int32))
            storage, energy = set_part(storage, self.block_rows - 1, bits), energy + paid
        # As a number of flips, so that it gives the share of moves that were accepted.
        flips = self.from_lanes(taken) * (self.sites / moves)
        return Swept(storage, self.from_lanes(energy), flips)

    def _propose(
        self, values: jax.Array, step: Scalar, bits: Scalar, seeds: Seeds
    ) -> tuple[_Move, jax.Array]:
        """Return the move, and the value (lane,) that it gives if it changes only one choice."""
        kind, choice, first, count = (entry(self.tables.moves, step, k) for k in range(4))
        # `count` is that of the values for a change, and else of the choices from `first` on.
        shift = stage(lambda: 1 + (bits % jnp.maximum(count - 1, 1).astype(jnp.uint32)))
        shift = shift.astype(jnp.int32)
        other = stage(
            lambda: jnp.where(
                kind == CHANGE, choice, first + lax.rem(choice - first + shift, count)
            )
        )
        low, high = (
            stage(lambda: jnp.minimum(choice, other)),
            stage(lambda: jnp.maximum(choice, other)),
        )
        changes = stage(
            lambda: jnp.where(kind == REVERSE, (high - low + 1) & -2, 2 - (kind == CHANGE))
        )

        @staged
        def shifted() -> jax.Array:
            is_up = random_bits(self.spec.rng, seeds, site_codes(step + 2**30)) >> 31 == 0
            value = part(values, choice, self.lanes) + jnp.where(is_up, shift, count - shift)
            return jnp.where(value >= count, value - count, value)

        return _Move(low, high, changes), shifted()

    def _make(
        self, move: _Move, lanes: _Lanes, value: jax.Array, mask: jax.Array, is_costed: bool
    ) -> tuple[_Lanes, jax.Array, jax.Array]:
        """Make the move where `mask` is set. Also return the last value replaced, and the cost."""

        def change(index: Scalar, carry: Tree) -> Tree:
            (values, sums), held, cost, paid = carry
            is_second, depth = index & 1 == 1, index >> 1
            choice = stage(lambda: jnp.where(is_second, move.high - depth, move.low + depth))
            old = stage(lambda: part(values, choice, self.lanes))

            @staged
            def incoming() -> jax.Array:
                mirrored = part(values, move.high - depth, self.lanes)
                wanted = jnp.where(is_second | (move.changes == 1), held, mirrored)
                return jnp.where(mask != 0, wanted, old)

            new = incoming()
            values = set_part(values, choice, new)
            if is_costed:
                cost = self._add_terms(cost, values, choice, new, old)
            if sums is not None:
                sums, paid = self._shift_sums(sums, paid, choice, new, old)
            return _Lanes(values, sums), old, cost, paid

        # The penalty is summed apart, as it may be so large that it would round the energy away.
        zeros = jnp.zeros(self.lanes, jnp.float32)
        start = lanes, value, zeros, zeros if is_costed else None
        lanes, value, cost, paid = loop(0, move.changes, change, start)
        return lanes, value, cost + paid if is_costed else cost

    def _add_terms(
        self,
        energy: jax.Array,
        values: jax.Array,
        choice: Scalar,
        new: jax.Array,
        old: Array | None,
    ) -> jax.Array:
        """Add what `choice` contributes with the `new` values, less that with the `old` ones.

        Without `old` it is part of a sum over all choices, which meets each bond twice.
        """
        tables, energies = self.tables, self.weights.energies
        start, stride = row(tables.start, choice), row(tables.stride, choice)

        def look_up(own: Array, column: Index, other: Index) -> jax.Array:
            if tables.bits is None:
                return rows(energies, start + own * stride + column + other)
            # Choosing among four numbers is many times faster than a gather.
            (a, b), (c, d) = (
                [row(energies, start + k * stride + column + m) for m in (0, 1)] for k in (0, 1)
            )
            return jnp.where(own == 0, jnp.where(other == 0, a, b), jnp.where(other == 0, c, d))

        def term(column: Index, other: Index) -> jax.Array:
            found = look_up(new, column, other)
            return found if old is None else found - look_up(old, column, other)

        @staged
        def add(step: Scalar, energy: jax.Array) -> jax.Array:
            def bond(k: int) -> jax.Array:
                other = part(values, entry(tables.neighbour, step, k), self.lanes)
                return term(entry(tables.column, step, k), other)

            bonds = total(map(bond, range(tables.neighbour.shape[1])))
            return energy + (bonds / 2 if old is None else bonds)

        with_own = stage(lambda: energy + term(0, 1))
        return loop(row(tables.steps, choice), row(tables.steps, choice + 1), add, with_own)

    def _energy(self, values: jax.Array) -> jax.Array:
        def add(choice: Scalar, energy: jax.Array) -> jax.Array:
            own = stage(lambda: part(values, choice, self.lanes))
            return self._add_terms(energy, values, choice, own, None)

        return loop(1, len(self.tables.start), add, jnp.zeros(self.lanes, jnp.float32))

    def _sums(self, values: jax.Array) -> jax.Array | None:
        if self.tables.loose is None:
            return None

        def add(choice: Scalar, sums: jax.Array) -> jax.Array:
            own = stage(lambda: part(values, choice, self.lanes))
            return self._shift_sums(sums, None, choice, own, None)[0]

        zeros = jnp.zeros(len(self.tables.loose.lower) * self.lanes, jnp.int32)
        return loop(1, len(self.tables.start), add, zeros)

    def _shift_sums(
        self, sums: jax.Array, paid: Array | None, choice: Scalar, new: jax.Array, old: Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Update the sums of the choice's rows, and add the change in penalty to `paid`."""
        loose = self.tables.loose

        def shift(term: Scalar, carry: Tree) -> Tree:
            sums, paid = carry
            number, value, size = (row(x, term) for x in (loose.row, loose.value, loose.size))
            before = stage(lambda: part(sums, number, self.lanes))

            @staged
            def shifted() -> jax.Array:
                gone = 0 if old is None else jnp.where(old == value, size, 0)
                return before + jnp.where(new == value, size, 0) - gone

            @staged
            def pay() -> jax.Array:
                worse = self._excess(after, number) - self._excess(before, number)
                return paid + row(self.weights.penalty, number) * worse.astype(jnp.float32)

            after = shifted()
            return set_part(sums, number, after), None if paid is None else pay()

        return loop(row(loose.starts, choice), row(loose.starts, choice + 1), shift, (sums, paid))

    def _excess(self, sums: jax.Array, number: Scalar) -> jax.Array:
        lower, upper = row(self.tables.loose.lower, number), row(self.tables.loose.upper, number)
        return jnp.maximum(jnp.maximum(lower - sums, sums - upper), 0)

    def _weighted_excess(self, sums: jax.Array, weights: jax.Array) -> jax.Array:
        @staged
        def add(number: Scalar, paid: jax.Array) -> jax.Array:
            excess = self._excess(part(sums, number, self.lanes), number)
            return paid + row(weights, number) * excess.astype(jnp.float32)

        return loop(0, len(weights), add, jnp.zeros(self.lanes, jnp.float32))
