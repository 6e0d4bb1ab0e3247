"""Laying out a Potts model for its kernel, on the host."""

from typing import NamedTuple

import numpy as np

from jaxpt._types import Array
from jaxpt.kernels._backend import Backend
from jaxpt.kernels._neighbours import starts_of, step_width, tabulate
from jaxpt.targets.constrained._choices import Choices
from jaxpt.targets.constrained._potts import Potts

CHANGE, EXCHANGE, REVERSE = range(3)
_NATIVE_WIDTHS, _WIDTHS = (1, 2, 4), (1, 2, 4, 8, 16, 32)
# What a step costs beside its neighbours, in neighbours.
_NATIVE_OVERHEAD, _OVERHEAD = 1, 32


class Loose(NamedTuple):
    """The rows that are penalised. Their terms are listed choice by choice."""

    starts: Array  # (choice + 1,)
    row: Array  # (term,)
    value: Array  # (term,): that of the choice for which it counts
    size: Array  # (term,)
    lower: Array  # (row,)
    upper: Array  # (row,)
    share: Array  # (row,): one over its largest term


class Tables(NamedTuple):
    """The energies of a choice's value lie from `start + value × stride` on.

    First comes a zero, for padding; then the value's own term; then from each neighbour's `column`
    on, the term for each value of that.
    """

    slot: Array  # (site,): its choice, which is a row of the storage
    value: Array  # (site,)
    start: Array  # (choice,)
    stride: Array  # (choice,)
    steps: Array  # (choice + 1,): where each choice's neighbours start
    neighbour: Array  # (step, width)
    column: Array  # (step, width)
    moves: Array  # (move, 4): its kind, its choice, and the first and the count of its candidates
    loose: Loose | None
    bits: Array | None  # the values, if no choice has more than two


class Layout(NamedTuple):
    tables: Tables
    entries: int
    places: np.ndarray  # (2, pair): each pair's entry in the energies of its two ends


def lay_out(potts: Potts, backend: Backend) -> Layout:
    if backend not in potts.layouts:
        potts.layouts[backend] = _layout(potts, backend)
    return potts.layouts[backend]


def _layout(potts: Potts, backend: Backend) -> Layout:
    choices, count = potts.choices, len(potts.choices.sizes)
    own, other = np.concatenate([potts.pairs, potts.pairs[:, ::-1]]).T
    choice, value = choices.choice_of_option, _value_of_option(choices)
    bonds, bond = np.unique(choice[own] * count + choice[other], return_inverse=True)
    owner, neighbour = np.divmod(bonds, count)
    filled = np.bincount(owner, choices.sizes[neighbour], count).astype(int)
    column = 2 + starts_of(choices.sizes[neighbour])[:-1] - starts_of(filled)[owner]
    stride = 2 + filled
    start = starts_of(stride * choices.sizes)
    if start[-1] >= 2**31:
        raise MemoryError(
            f"the interacting groups of variables would need a table of {start[-1]:,} energies"
        )
    places = start[choice[own]] + value[own] * stride[choice[own]] + column[bond] + value[other]

    degrees = np.bincount(owner, minlength=count)
    widths, overhead = (
        (_NATIVE_WIDTHS, _NATIVE_OVERHEAD) if backend.is_native else (_WIDTHS, _OVERHEAD)
    )
    width = step_width(degrees, widths, overhead)
    steps = starts_of(-(-degrees // width))
    shape = steps[-1] + 1, width, 1
    by_step = tabulate(shape, steps[owner], 0 * owner, (neighbour, 0), (column, 0))
    arrays = (
        *(choices.choice, choices.value, start[:-1], stride, steps),
        *(table[..., 0] for table in by_step),
        _moves(choices),
    )
    bits = np.arange(2, dtype=np.int32) if choices.sizes.max() == 2 else None
    tables = Tables._make([*(x.astype(np.int32) for x in arrays), _loose(choices), bits])
    return Layout(tables, int(start[-1]), places.reshape(2, -1))


def energy_table(potts: Potts, layout: Layout, instance: int) -> np.ndarray:
    table, choice = np.zeros(layout.entries, np.float32), potts.choices.choice_of_option
    own = (
        layout.tables.start[choice] + _value_of_option(potts.choices) * layout.tables.stride[choice]
    )
    table[own + 1], table[layout.places] = potts.linear[instance], potts.quadratic[instance]
    return table


def _value_of_option(choices: Choices) -> np.ndarray:
    return np.arange(len(choices.choice_of_option)) - choices.first_option[choices.choice_of_option]


def _moves(choices: Choices) -> np.ndarray:
    """A sweep offers each choice about as many moves as it has other values."""
    moves, (row, met, *_) = [], choices.ranges(choices.loose.matrix)
    for (sites, counts, is_tour), first in zip(choices.blocks, choices.starts, strict=False):
        count, size = sites.shape
        kinds = [CHANGE] * (size - 1) if counts is None else []
        # Under a tight row one choice can often change only if another in that row does too.
        most_in_a_row = np.bincount(row[(first <= met) & (met < first + count)], minlength=1).max()
        if counts is not None or most_in_a_row > max(count / 2, 1):
            kinds += [EXCHANGE] * (size // 2)
        if is_tour:
            kinds = [EXCHANGE] * -(-size // 8) + [REVERSE] * -(-size // 4)
        kind, choice = (x.ravel() for x in np.meshgrid(kinds, first + np.arange(count)))
        candidates = np.where(kind == CHANGE, size, count)
        moves.append(np.column_stack([kind, choice, np.full_like(choice, first), candidates]))
    return np.concatenate(moves or [np.array([[CHANGE, 0, 0, 1]])])


def _loose(choices: Choices) -> Loose | None:
    matrix, lower, upper, names, _ = choices.loose
    if not len(names):
        return None
    by_option = matrix.tocsc()
    starts = by_option.indptr[np.append(choices.first_option, matrix.shape[1])]
    value = np.repeat(_value_of_option(choices), np.diff(by_option.indptr))
    share = 1 / np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])
    whole = starts, by_option.indices, value, by_option.data, lower, upper
    return Loose._make([*(x.astype(np.int32) for x in whole), share.astype(np.float32)])
