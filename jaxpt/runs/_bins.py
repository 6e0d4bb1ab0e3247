"""The running sums of `measure=`, kept at a few moments so that time can be cut into bins.

Time is counted in measurements. The sums are kept after 0, 1, 2, 4, ... of them, and at each
multiple of a width that doubles as the run grows, so that 8 to 15 equal blocks cover it. None of
this depends on the length that was asked for, so a run may be stopped or extended.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpt._types import PerChain

Sums = dict[str, PerChain]


class Mark(NamedTuple):
    """All that was measured up to some moment. Arrays are (chain, rung, ...)."""

    mean: PerChain  # of the energy, in the kernel's units
    squares: PerChain  # its summed squared deviations
    sums: Sums


class Stretch(NamedTuple):
    """The averages between two moments."""

    mean: PerChain
    variance: PerChain
    means: Sums


def _width(count: int) -> int:
    return 1 << max(count.bit_length() - 4, 0)


def next_mark(count: int) -> int:
    return (count // _width(count) + 1) * _width(count)


def marks_kept(count: int) -> list[int]:
    """Return the moments whose sums are needed once there have been `count` measurements."""
    width = _width(count)
    return [0, *(1 << k for k in range(width.bit_length() - 1)), *range(width, count + 1, width)]


def block_starts(count: int) -> list[int]:
    """What is left over joins the last block."""
    return list(range(0, count - _width(count) + 1, _width(count)))


def bin_starts(count: int) -> list[int]:
    """A last bin that would be under half full joins the one before."""
    return [0, *(1 << k for k in range(count.bit_length()) if 3 << k <= 2 * count)]


class Bins:
    def __init__(self, thin: int, empty: Mark) -> None:
        self._thin, self._marks = thin, {0: empty}

    def sweeps_to_mark(self, sweeps: int) -> int:
        return next_mark(sweeps // self._thin) * self._thin - sweeps

    def note(self, sweeps: int, now: Mark) -> None:
        """Keep the sums after this many measured sweeps, if that is a moment to keep."""
        if sweeps > 0 and self.sweeps_to_mark(sweeps - 1) == 1:
            count = sweeps // self._thin
            self._marks = {n: self._marks.get(n, now) for n in marks_kept(count)}

    def save(self) -> Mark:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *self._marks.values())

    def restore(self, sweeps: int, stacked: Mark) -> None:
        self._marks = {
            count: jax.tree.map(lambda leaf, i=i: leaf[i], stacked)
            for i, count in enumerate(marks_kept(sweeps // self._thin))
        }

    def cut(self, starts: list[int], sweeps: int, now: Mark) -> Stretch:
        """Return arrays (chain, stretch, rung, ...). The last stretch runs until `now`."""
        marks = [*(self._marks[count] for count in starts), now]
        edges = [*(count * self._thin for count in starts), sweeps]
        stretches = map(self._between, edges, edges[1:], marks, marks[1:])
        return jax.tree.map(lambda *x: np.stack(x, axis=1), *stretches)

    @np.errstate(invalid="ignore")  # at T = ∞ a model's energy may be infinite
    def _between(self, start: int, stop: int, before: Mark, after: Mark) -> Stretch:
        """Undo Chan's formula for the variance."""
        sweeps, count = stop - start, stop // self._thin - start // self._thin
        shift = (after.mean - before.mean) * (stop / sweeps)
        squares = after.squares - before.squares - shift**2 * (start * sweeps / stop)
        means = {name: (x - before.sums[name]) / count for name, x in after.sums.items()}
        mean = np.where(after.mean == np.inf, np.inf, before.mean + shift)
        return Stretch(mean, np.maximum(squares, 0) / sweeps, means)
