"""Variables regrouped so that the common constraints hold by construction.

A *choice* is a set of variables of which at most one is set, and its *value* says which. A one-hot
group is a choice, and so is a lone variable, with the values "none" and itself. A *pool* is a set
of choices among which each value occurs a fixed number of times: k of n lone variables, the rows of
a permutation, or a partition into parts of given sizes. The other rows are *loose*.
"""

import collections
import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from jaxpt.problems._rows import FREE, Rows
from jaxpt.problems._tolerance import row_of_entries

NONE = -1
# A permutation stays one if up to this share of its entries is barred, by a loose row.
_BARRED_SHARE = 0.25


class Block(NamedTuple):
    """Choices with the same number of values."""

    sites: np.ndarray  # (choice, value); only the value 0 may be NONE
    counts: np.ndarray | None = None  # (value,), for a pool
    is_tour: bool = False  # each choice interacts only with the one before and the one after


class _Count(NamedTuple):
    """A row that says how many of some sites are set."""

    row: int
    sites: np.ndarray
    lower: int
    upper: int


class Choices:
    """Choice 0 has one value, which sets the sites that are forced to 1.

    An *option* is one value of one choice; they are numbered choice by choice.
    """

    def __init__(self, blocks: list[Block], forced: np.ndarray, rest: Rows) -> None:
        self.blocks, self.forced, self._rest = blocks, forced, rest
        self.starts = np.cumsum([1, *(len(block.sites) for block in blocks)])  # of the blocks
        self.sizes = np.repeat([1, *(b.sites.shape[1] for b in blocks)], np.diff([0, *self.starts]))
        self.first_option = np.cumsum(self.sizes) - self.sizes
        self.choice_of_option = np.repeat(np.arange(len(self.sizes)), self.sizes)
        site = np.concatenate([[NONE], *(block.sites.ravel() for block in blocks)])
        self.option = np.zeros(len(forced), int)
        self.option[site[site != NONE]] = np.flatnonzero(site != NONE)
        self.choice = self.choice_of_option[self.option]
        self.value = self.option - self.first_option[self.choice] + (forced == 0)

    def with_blocks(self, blocks: list[Block]) -> "Choices":
        return Choices(blocks, self.forced, self._rest)

    def pools(self) -> list[tuple[slice, np.ndarray]]:
        """Return the choices and the counts of each."""
        spans = map(slice, self.starts, self.starts[1:])
        pairs = zip(spans, self.blocks, strict=True)
        return [(span, block.counts) for span, block in pairs if block.counts is not None]

    @functools.cached_property
    def loose(self) -> Rows:
        """The rows that some values break, with a column for each option.

        A bound that cannot be passed is put at the end of the row's range.
        """
        rest, free = self._rest, np.flatnonzero(self.forced == FREE)
        shape = len(self.forced), len(self.choice_of_option)
        matrix = rest.matrix @ csr_array((np.ones_like(free), (free, self.option[free])), shape)
        row, _, least, most = self.ranges(matrix)
        low, high = (np.bincount(row, end, len(rest.names)).astype(int) for end in (least, most))
        fixed = rest.matrix @ (self.forced == 1)
        lower, upper = np.maximum(rest.lower - fixed, low), np.minimum(rest.upper - fixed, high)
        for r in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"the constraints contradict each other: {rest.names[r]} cannot be met with one "
                "variable of each one-hot group"
            )
        kept = np.flatnonzero((lower > low) | (upper < high)).tolist()
        names = [rest.names[r] for r in kept]
        return Rows(matrix[kept], lower[kept], upper[kept], names, self.forced)

    def ranges(self, matrix: csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return each row and choice that meet, and the least and the most that the choice adds."""
        code = row_of_entries(matrix) * len(self.sizes) + self.choice_of_option[matrix.indices]
        order = np.argsort(code, kind="stable")
        code, starts, filled = np.unique(code[order], return_index=True, return_counts=True)
        row, choice = np.divmod(code, len(self.sizes))
        least, most = (
            np.where(filled < self.sizes[choice], end(found, 0), found)
            for end in (np.minimum, np.maximum)
            for found in [end.reduceat(matrix.data[order], starts)]
        )
        return row, choice, least, most

    @functools.cached_property
    def rest_values(self) -> np.ndarray | None:
        """Values (choice,) that ease every loose row at once, or NONE for a choice that is in none.

        If they exist, single changes lead to them from any feasible state without breaking a
        row, so that the feasible states are connected.
        """
        matrix, lower, upper, *_ = self.loose
        row, choice, least, most = self.ranges(matrix)
        low, high, size = (np.bincount(row, x, len(lower)) for x in (least, most, most - least))
        is_met = np.bincount(choice, minlength=len(self.sizes)) > 0
        # Beyond 2²⁴, float32 could round a violation away.
        largest = max(size.max(initial=0), 2 * np.bincount(choice, most - least).max(initial=0))
        if ((lower > low) & (upper < high)).any() or largest >= 2**24:
            return None
        sign = np.where(upper < high, 1, -1)
        easiest = np.bincount(choice, np.where(sign[row] > 0, least, -most), len(self.sizes))
        eases = np.flatnonzero(sign @ matrix == easiest[self.choice_of_option])
        values = np.full(len(self.sizes), NONE)
        values[self.choice_of_option[eases]] = (
            eases - self.first_option[self.choice_of_option[eases]]
        )
        if (values[is_met] == NONE).any() or any(is_met[span].any() for span, _ in self.pools()):
            return None
        return np.where(is_met, values, NONE)

    def random_values(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        values = rng.integers(0, self.sizes, (*shape, len(self.sizes)))
        for span, counts in self.pools():
            values[..., span] = np.repeat(np.arange(len(counts)), counts)
            values[..., span] = rng.permuted(values[..., span], axis=-1)
        return values

    def spins(self, values: np.ndarray) -> np.ndarray:
        return np.where(values[..., self.choice] == self.value, 1, -1).astype(np.int8)

    def values(self, spins: np.ndarray) -> np.ndarray:
        return values_of(spins, self.choice, self.value, len(self.sizes))

    def changed(self, spins: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the share of choices that differ. On a tour only a value's neighbours count."""
        views = [self.values(spins), self.values(start)]
        for block, first in zip(self.blocks, self.starts, strict=False):
            for values in views if block.is_tour else ():
                tour = values[..., first : first + len(block.sites)]
                beside = np.sort([np.roll(tour, 1, -1), np.roll(tour, -1, -1)], 0)
                codes = beside[0] * len(block.sites) + beside[1]
                tour[...] = np.take_along_axis(codes, tour.argsort(), -1)
        return np.not_equal(*views).mean(-1)

    def holds(self, spins: np.ndarray) -> np.ndarray:
        """Whether each state keeps the choices and the pools."""
        values = self.values(spins)
        holds = (self.spins(values) == spins).all(-1)
        for span, counts in self.pools():
            wanted = np.repeat(np.arange(len(counts)), counts)
            holds &= (np.sort(values[..., span]) == wanted).all(-1)
        return holds


def values_of(spins: np.ndarray, choice: np.ndarray, value: np.ndarray, choices: int) -> np.ndarray:
    """Return (..., choice) for spins (..., site), given each site's choice and value."""
    *replica, site = np.nonzero(spins > 0)
    values = np.zeros((*spins.shape[:-1], choices), np.int32)
    values[(*replica, choice[site])] = np.where(choice > 0, value, 0)[site]
    return values


def find_choices(rows: Rows) -> Choices:
    """Arrange the rows, in the way that gives more pools: with or without the barred entries."""
    choices, groups = _arranged(rows), np.zeros(len(rows.forced), int)
    for count in _counts(rows, rows.forced != 1):
        groups[count.sites] += count.lower == count.upper == 1
    barred = (rows.forced == 0) & (groups >= 2)
    if 0 < barred.sum() <= _BARRED_SHARE * (rows.forced == FREE).sum():
        lenient = _arranged(
            Rows(
                vstack([rows.matrix, csr_array(barred[None] * 1)], "csr"),
                np.append(rows.lower, 0),
                np.append(rows.upper, 0),
                [*rows.names, "the variables that must be 0"],
                np.where(barred, FREE, rows.forced),
            )
        )
        if len(lenient.pools()) > len(choices.pools()):
            return lenient
    return choices


def _counts(rows: Rows, is_open: np.ndarray) -> list[_Count]:
    """Return the rows whose terms on these sites are all alike."""
    matrix, fixed, found = rows.matrix, rows.matrix @ (rows.forced == 1), []
    for r in range(len(rows.names)):
        part = slice(*matrix.indptr[r : r + 2])
        inside = is_open[matrix.indices[part]]
        sites, terms = matrix.indices[part][inside], matrix.data[part][inside].tolist()
        if len(terms) > 1 and len(set(terms)) == 1:
            ends = [(bound[r] - fixed[r]) / terms[0] for bound in (rows.lower, rows.upper)]
            lower, upper = max(np.ceil(min(ends)), 0), min(np.floor(max(ends)), len(sites))
            found.append(_Count(r, sites, int(lower), int(upper)))
    return found


def _arranged(rows: Rows) -> Choices:
    """Take one-hot groups, then pools of those or of lone variables, then groups of at most one."""
    is_lone, counts = rows.forced == FREE, _counts(rows, rows.forced == FREE)
    groups: list[np.ndarray] = []
    kept: set[int] = set()

    def take(count: _Count) -> bool:
        if is_free := bool(is_lone[count.sites].all()):
            is_lone[count.sites] = False
            kept.add(count.row)
        return is_free

    groups += [c.sites for c in counts if c.lower == c.upper == 1 and take(c)]
    exact = [c for c in counts if c.lower == c.upper > 0 and c.row not in kept]
    blocks, groups = _pooled(groups, exact, kept, rows)
    for count in sorted(exact, key=lambda c: -len(c.sites)):
        if take(count):
            times = np.array([len(count.sites) - count.upper, count.upper])
            blocks.append(Block(_or_none(count.sites), times))
    groups += [np.append(NONE, c.sites) for c in counts if c[2:] == (0, 1) and take(c)]
    by_size = collections.defaultdict(list)
    for group in [*groups, *_or_none(np.flatnonzero(is_lone))]:
        by_size[len(group)].append(group)
    blocks += [Block(np.array(alike)) for alike in by_size.values()]
    rest = [r for r in range(len(rows.names)) if r not in kept]
    names = [rows.names[r] for r in rest]
    others = Rows(rows.matrix[rest], rows.lower[rest], rows.upper[rest], names, rows.forced)
    return Choices(blocks, rows.forced, others)


def _or_none(sites: np.ndarray) -> np.ndarray:
    return np.column_stack([np.full_like(sites, NONE), sites])


def _pooled(
    groups: list[np.ndarray], exact: list[_Count], kept: set[int], rows: Rows
) -> tuple[list[Block], list[np.ndarray]]:
    """Return the pools, and the groups that are in none. Add the pools' rows to `kept`.

    A pool's columns each count one site of every group. One column may be left unstated.
    """
    owner = np.full(len(rows.forced), NONE)
    for g, group in enumerate(groups):
        owner[group] = g
    across = collections.defaultdict(list)
    for count in exact:
        sites = count.sites[np.argsort(owner[count.sites])]
        if (np.diff(owner[sites], prepend=NONE) > 0).all():
            across[tuple(owner[sites].tolist())].append(count._replace(sites=sites))
    pools, left = [], dict(enumerate(groups))
    for members, candidates in across.items():
        if not all(g in left for g in members):
            continue
        unseen, columns = set(np.concatenate([groups[g] for g in members]).tolist()), []
        for count in candidates:
            if unseen.issuperset(count.sites.tolist()):
                unseen.difference_update(count.sites.tolist())
                columns.append(count)
        last = np.array(sorted(unseen, key=owner.__getitem__), int)
        if unseen and tuple(owner[last].tolist()) != members:
            continue
        times = [count.upper for count in columns]
        if sum(times) > len(members) or (sum(times) < len(members) and not unseen):
            raise ValueError(
                f"the constraints contradict each other: {len(members)} one-hot groups set as "
                f"many variables, but {rows.names[columns[0].row]} and the {len(times) - 1} "
                f"like it ask for {sum(times)}"
            )
        by_value = [count.sites for count in columns] + [last] * bool(unseen)
        times += [len(members) - sum(times)] * bool(unseen)
        pools.append(Block(np.column_stack(by_value), np.array(times)))
        kept.update(count.row for count in columns)
        for g in members:
            del left[g]
    return pools, list(left.values())
