"""The order of a polynomial's sweep, as tables of the rows to multiply. Host code.

A sweep works on rows of replicas: each site in each form that the terms use, then a row of ones,
a row for waste, and partial products. A *link* joins a site to one of its terms, and lists the
term's other factors. For a long term these are just two partial products: that of the factors
which the sweep has passed, and that of those to come. So time and memory follow the literals.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpt._types import Array, Tree
from jaxpt.kernels._backend import round_up
from jaxpt.kernels._colouring import cut_into_blocks
from jaxpt.kernels._neighbours import starts_of, step_width, tabulate
from jaxpt.problems._products import BIT, FACTORS, NOT, SPIN, Products

ROWS = 4  # of storage, that an exchange moves at once
# The factors that a link may list, and what a partial product costs in factors.
_FACTOR_COUNTS, _COST_OF_A_PARTIAL = (2, 3, 5), 5
LONGEST_LISTED = _FACTOR_COUNTS[-1] + 1
# Up to about this many literals, or these sites, problems share one program.
_FEW_LITERALS, _FEW_SITES = 1024, 64
_MANY_LINKS = 64  # to a site, which repay longer steps


class Plan(NamedTuple):
    """One instance. Step 0 of each table does nothing."""

    site: Array  # (block, row)
    spans: Array  # (block, 2, 2): its first and last steps of `partials`, and of `links`
    partials: Array  # (step, 3, row): the row to set, and the two that it is the product of
    links: Array  # (step, width, factor, row)
    terms: Array  # (step, width, factor, row): soft ones, then hard ones
    counts: Array  # the blocks in use, and where the soft and the hard steps of `terms` end
    turns: Array  # (turn, 3): for an accelerator, a step of `partials`, one of `links`, a block
    link_weights: Array  # (step, width, row). On the host, which factor each is, or −1
    term_weights: Array  # likewise, which term
    ones: Array  # (row,), as long as the rows that are no site


def grown(length: int, least: int, steps: int = 1) -> int:
    """Round up to one of so many `steps` in an octave, so that similar sizes share a program."""
    return round_up(max(length, least), max(2 ** (length.bit_length() - 1) // steps, 1))


def stored_rows(sites: int) -> int:
    """The last is no site."""
    return grown(sites, _FEW_SITES, 4) + ROWS


def forms_of(batch: Sequence[Products]) -> np.ndarray:
    """Return the forms that have rows. The first is positive where a spin is."""
    has_spins, has_bits = np.any([((x.form == SPIN).any(), x.form.any()) for x in batch], 0)
    return np.array([SPIN] * int(has_spins or not has_bits) + [BIT, NOT] * int(has_bits))


def slopes(products: Products) -> np.ndarray:
    """Return half of what each factor gains when its spin turns up."""
    return ((FACTORS[:, 2] - FACTORS[:, 0]) / 2)[products.form]


def degrees(products: Products) -> np.ndarray:
    return np.bincount(products.site, minlength=max(products.sites, 1))


def colour(products: Products) -> np.ndarray:
    """Give the sites of each term different colours. A term keeps its colours as bits."""
    degree = degrees(products)
    terms = products.term[np.argsort(products.site, kind="stable")].tolist()
    start, used, colours = starts_of(degree).tolist(), [0] * len(products.lengths), 0 * degree
    for site in np.argsort(-degree, kind="stable").tolist():
        own, taken = terms[start[site] : start[site + 1]], 0
        for term in own:
            taken |= used[term]
        free = ~taken & (taken + 1)
        for term in own:
            used[term] |= free
        colours[site] = free.bit_length() - 1
    return colours


def factor_table(products: Products, rows: np.ndarray, width: int, filler: int) -> np.ndarray:
    """Return the `rows` of each term's first factors (term + 1, width). The last has none."""
    table = np.full((len(products.lengths) + 1, width), filler)
    place = np.arange(len(rows)) - products.starts[products.term]
    table[products.term[place < width], place[place < width]] = rows[place < width]
    return table


def without_own(products: Products, table: np.ndarray) -> np.ndarray:
    """Return, for each factor and for one past them, the other columns of its term's `table`."""
    place = np.append(np.arange(len(products.site)) - products.starts[products.term], 0)
    column = np.arange(table.shape[1] - 1)
    return table[np.c_[np.append(products.term, -1)], column + (column >= np.c_[place])]


def padded_alike(trees: list[Tree], least: Tree | None) -> list[Tree]:
    """Pad with zeros to one shape. With the `least` lengths, it is one of a few shapes."""

    def pad(least: int | None, *arrays: np.ndarray) -> list[np.ndarray]:
        length = max(map(len, arrays))
        length = grown(length, least) if least else length
        return [np.pad(x, [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)) for x in arrays]

    first, structure = jax.tree.flatten(trees[0])
    lengths = [None] * len(first) if least is None else least
    leaves = map(pad, lengths, *map(jax.tree.leaves, trees))
    return [jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True)]


@functools.lru_cache(maxsize=4)
def lay_out(batch: tuple[Products, ...], is_native: bool) -> list[Plan]:
    lengths, colours = np.concatenate([x.lengths for x in batch]), list(map(colour, batch))

    def cost(factors: int) -> int:
        return lengths @ (factors + 1 + 2 * _COST_OF_A_PARTIAL * (lengths > factors + 1))

    factors = min(_FACTOR_COUNTS, key=cost) if lengths.sum() > _FEW_LITERALS else _FACTOR_COUNTS[0]
    degree = np.concatenate(list(map(degrees, batch)))
    # A CPU's vectors are full of replicas, and a wider block would only add padding.
    width, rows = 4 if degree.mean() < _MANY_LINKS else 8, 1
    if not is_native:
        width = step_width(degree, (4, 8, 16, 32), 16)
        rows = min(map(_widest_block, batch, colours))
    shape, forms = (width, factors, rows), forms_of(batch)
    plans = [_plan(*one, forms, shape, is_native) for one in zip(batch, colours, strict=True)]
    # A CPU skips what a table does not use. Only the rows of ones cost time.
    n = stored_rows(batch[0].sites) - ROWS
    least = Plan._make([2 * n, 2 * n, 8 * n, 8 * n, 4 * n, 0, 0, 8 * n, 4 * n, 8 * _FEW_SITES])
    return padded_alike(plans, least if is_native else None)


def _widest_block(products: Products, colours: np.ndarray) -> int:
    """A small colour pads its block, and a hub pads every site of one."""
    degree = degrees(products) + 1
    return max(
        int(1.5 * min(len(degree), 4 * degree.sum() / degree.max()) / (colours.max() + 1)), 1
    )


def _plan(
    products: Products,
    colours: np.ndarray,
    forms: np.ndarray,
    shape: tuple[int, int, int],
    is_native: bool,
) -> Plan:
    (width, factors, rows), stored = shape, stored_rows(products.sites)
    one, degree = stored * len(forms), degrees(products)
    site, slot = cut_into_blocks(colours, rows, degree)
    block, position = np.divmod(slot[products.site], rows)
    own = products.site * len(forms) + np.searchsorted(forms, products.form)
    terms = factor_table(products, own, factors + 1, one)
    links = without_own(products, terms)

    # The factors of the long terms, in the order of the sweep.
    long = np.flatnonzero(products.lengths[products.term] > factors + 1)
    long = long[np.lexsort((block[long], products.term[long]))]
    term, number = products.term[long], np.arange(len(long))
    passed = number - np.searchsorted(term, term)
    coming = products.lengths[term] - 1 - passed
    before = np.where(passed, one + 2 + 2 * number, one)
    after = np.where(coming, one + 3 + 2 * number, one)
    links[long], terms[term] = one, one
    links[long, :2] = np.c_[before, after]
    terms[term[coming == 0], :2] = np.c_[before, own[long]][coming == 0]
    # What is to come is multiplied up before the empty block 0, from each term's end.
    back, on = np.flatnonzero(coming), np.flatnonzero(passed)
    operations = np.vstack(
        [
            np.c_[after[back], after[back + 1], own[long[back + 1]]],
            np.c_[before[on], before[on - 1], own[long[on - 1]]],
            [one + 1, one, one],
        ]
    )
    depth = coming.max(initial=0)
    phase = np.append(coming[back] - 1, depth + block[long[on]])
    starts = 1 + starts_of(-(-np.bincount(phase, minlength=depth + len(site)) // rows))
    partial = _listed((starts[-1], rows, 1), starts[phase], 0 * phase)[..., 0]
    partial_starts = np.append(1, starts[depth + 1 :])

    link_starts = 1 + starts_of(-(-np.append(degree, 0)[site].max(1) // width))
    link = _listed((link_starts[-1], width, rows), link_starts[block], position)
    ends = 1 + np.cumsum(-(-np.array([products.soft, products.hard]) // (width * rows)))
    first = np.where(np.arange(len(products.lengths)) < products.soft, 1, ends[0])
    summed = _listed((ends[1], width * rows, 1), first, 0 * first).reshape(-1, width, rows)
    both = np.c_[partial_starts, link_starts]
    spans = np.stack([both[:-1], both[1:]], 2)
    plan = Plan(
        np.where(site < 0, stored - 1, site),
        spans,
        operations[partial].swapaxes(1, 2),
        links[link].swapaxes(2, 3),
        terms[summed].swapaxes(2, 3),
        np.append(len(site), ends),
        np.zeros((1, 3)) if is_native else _turns(spans),
        link,
        summed,
        np.zeros(2 + 2 * len(long)),
    )
    return Plan(*(np.ascontiguousarray(table, np.int32) for table in plan))


def _listed(shape: tuple[int, ...], first: np.ndarray, row: np.ndarray) -> np.ndarray:
    return tabulate(shape, first, row, (np.arange(len(first)), -1))[0]


def _turns(spans: np.ndarray) -> np.ndarray:
    """Spell out the loops over blocks and steps as a single one."""
    turns = [[0, 0, 0]]
    for block, (partials, links) in enumerate(spans.tolist()):
        own = [[step, 0, 0] for step in range(*partials)] or [[0, 0, 0]]
        own[-1][1] = links[0] if links[1] > links[0] else 0
        own += [[0, step, 0] for step in range(links[0] + 1, links[1])]
        own[-1][2] = block
        turns += own * any(own[0])
    return np.array(turns[1:])
