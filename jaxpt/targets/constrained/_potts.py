"""A constrained batch as a Potts model: its energy as a function of the choices' values."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array

from jaxpt.problems._divisor import common_divisor
from jaxpt.problems._problem import Problem, binary_terms, constraints_of
from jaxpt.problems._rows import FREE
from jaxpt.targets.constrained._choices import NONE, Block, Choices, find_choices

# A penalty that no temperature overcomes. Sums of its multiples are exact, and fit in float32.
FORBIDDING = 2.0**90


@dataclasses.dataclass(frozen=True, eq=False)
class Potts:
    """The energy in `unit`, less all that is the same for every state that keeps the choices.

    A state pays `penalty` for each step by which it misses a loose row.
    """

    choices: Choices
    pairs: np.ndarray  # (pair, 2): options of different choices
    quadratic: np.ndarray  # (instance, pair)
    linear: np.ndarray  # (instance, option)
    penalty: np.ndarray  # (instance, loose row)
    unit: np.ndarray  # (instance,)
    is_whole: np.ndarray  # (instance,)
    # What kernels have made of the choices and the pairs, kept for when only the penalty changes.
    layouts: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def chosen(self, spins: np.ndarray) -> np.ndarray:
        """Return 1 for the options that spins (state, site) take, as (option, state)."""
        chosen = np.zeros((self.linear.shape[1], len(spins)))
        chosen[self.choices.first_option + self.choices.values(spins), np.c_[: len(spins)]] = 1
        return chosen

    def excess(self, spins: np.ndarray) -> np.ndarray:
        """Return by how much spins (state, site) miss each loose row, as (state, row)."""
        matrix, lower, upper, *_ = self.choices.loose
        sums = (matrix @ self.chosen(spins)).T
        return np.maximum(np.maximum(lower - sums, sums - upper), 0)

    def energies(self, instance: int, spins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return those of spins (state, site) with their penalties, and the size of their terms."""
        chosen = self.chosen(spins)
        upper = csr_array((self.quadratic[instance], tuple(self.pairs.T)), (len(chosen),) * 2)
        linear, paid = self.linear[instance, :, None], self.excess(spins) @ self.penalty[instance]
        energy = (chosen * (upper @ chosen + linear)).sum(0)
        return energy + paid, (chosen * (abs(upper) @ chosen + abs(linear))).sum(0) + paid

    def strengths(self, share: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the size of the terms (instance, choice), if options are set this often."""
        weights, options = np.broadcast_to(share, self.linear.shape[1]), self.linear.shape[1]
        sizes = abs(self.linear)
        for own, other in (self.pairs.T, self.pairs.T[::-1]):
            sizes += [np.bincount(own, abs(q) * weights[other], options) for q in self.quadratic]
        return np.maximum.reduceat(sizes, self.choices.first_option, axis=1)

    def energy_range(self) -> np.ndarray:
        return self.strengths().sum(1)

    def first_penalty(self) -> np.ndarray:
        """Return weights at which a typical change costs as much in a row as it does in energy."""
        choices, rows = self.choices, len(self.choices.loose.names)
        row, _, least, most = choices.ranges(choices.loose.matrix)
        step = np.bincount(row, most - least, rows) / np.bincount(row, minlength=rows)
        strengths = self.strengths(1 / choices.sizes[choices.choice_of_option])
        typical = strengths.sum(1) / np.maximum(np.count_nonzero(strengths, axis=1), 1)
        return np.where(typical > 0, typical, 1)[:, None] / step


class _Terms(NamedTuple):
    ends: np.ndarray  # (pair, 2): sites
    values: np.ndarray  # (instance, pair)

    def where(self, mask: np.ndarray) -> "_Terms":
        return _Terms(self.ends[mask], self.values[:, mask])


def potts_form(batch: Problem) -> tuple[Potts, np.ndarray]:
    """Return the model, and each instance's H − unit × its energy."""
    constraints = constraints_of(batch)
    assert constraints is not None
    choices, (quadratic, linear, _) = find_choices(constraints.rows), binary_terms(batch)
    if not np.isfinite(abs(quadratic).sum() + abs(linear).sum()):
        raise ValueError("the coefficients are so large that the energy overflows float64")
    terms, linear = _Terms(batch.edges, quadratic), linear.copy()
    for own, other in (terms.ends.T, terms.ends.T[::-1]):
        beside_one = choices.forced[other] == 1
        np.add.at(linear.T, own[beside_one], quadratic.T[beside_one])
    terms = _without_constants(choices, terms.where((choices.forced[terms.ends] == FREE).all(1)))
    choices = choices.with_blocks(_oriented(choices, terms.ends))
    by_option = np.zeros((len(linear), len(choices.choice_of_option)))
    by_option[:, choices.option] = np.where(choices.forced == FREE, linear, 0)
    _centre(choices, by_option)

    sizes = np.hstack([terms.values, by_option])
    divisors = [common_divisor(own) for own in sizes]
    is_whole = np.array([divisor is not None for divisor in divisors])
    unit = np.array([d or abs(own).max() for d, own in zip(divisors, sizes, strict=True)])
    sizes /= unit[:, None]
    sizes[is_whole] = np.rint(sizes[is_whole])
    penalty = np.zeros((len(unit), len(choices.loose.names)))
    pairs, (quadratic, by_option) = choices.option[terms.ends], np.hsplit(sizes, [len(terms.ends)])
    potts = Potts(choices, pairs, quadratic, by_option, penalty, unit, is_whole)
    any_state = choices.spins(choices.random_values(np.random.default_rng(0), (1,)))
    levels = [potts.energies(i, any_state)[0][0] for i in range(len(unit))]
    offset = batch.energy(any_state[0]) - unit * levels
    return dataclasses.replace(potts, penalty=potts.first_penalty()), offset


def _without_constants(choices: Choices, terms: _Terms) -> _Terms:
    """Drop what never changes, such as a penalty on a group, which would drown the rest."""
    first, second = terms.ends.T
    block = np.searchsorted(choices.starts, choices.choice, "right") - 1
    # Of all pairs with one value in one pool, always the same number are set.
    column = choices.first_option[np.append(choices.starts[:-1], 0)[block]] + choices.value
    is_kept, values = choices.choice[first] != choices.choice[second], terms.values.copy()
    alike = np.flatnonzero(column[first] == column[second])
    for pairs in _grouped(alike, column[first[alike]]):
        site = first[pairs[0]]
        sites, counts, _ = choices.blocks[block[site]]
        if counts is not None and counts[choices.value[site]] == 1:
            is_kept[pairs] = False
        elif counts is not None and 2 * len(pairs) == len(sites) * (len(sites) - 1):
            values[:, pairs] -= np.quantile(values[:, pairs], 0.5, 1, keepdims=True, method="lower")
    return _Terms(terms.ends, values).where(is_kept & values.any(0))


def _grouped(items: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(keys, kind="stable")
    return np.split(items[order], np.unique(keys[order], return_index=True)[1])[1:]


def _oriented(choices: Choices, ends: np.ndarray) -> list[Block]:
    """Make choices of a permutation's rows or of its columns, whichever interact less."""
    blocks, block = (
        list(choices.blocks),
        np.searchsorted(choices.starts, choices.choice, "right") - 1,
    )
    inside = ends[block[ends[:, 0]] == block[ends[:, 1]]]
    for pairs in _grouped(inside, block[inside[:, 0]]):
        number = block[pairs[0, 0]]
        sites, counts, _ = blocks[number]
        if counts is None:
            continue
        ways = [(sites, choices.choice[pairs] - choices.starts[number])]
        if (counts == 1).all() and (sites != NONE).all():
            ways.append((sites.T, choices.value[pairs]))
        graphs = [(_links(places, len(sites)), way) for way, places in ways]
        links, sites = min(graphs, key=lambda graph: graph[0].nnz)
        degrees = np.diff(links.indptr)
        order = scipy.sparse.csgraph.depth_first_order(
            links, degrees.argmin(), return_predecessors=False
        )
        is_tour = degrees.max() <= 2 and len(order) == len(sites) > 3
        blocks[number] = Block(sites[order] if is_tour else sites, counts, is_tour)
    return blocks


def _links(pairs: np.ndarray, count: int) -> csr_array:
    one_way = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return one_way + one_way.T


def _centre(choices: Choices, linear: np.ndarray) -> None:
    """Make the least term of each choice, and of each value of a pool, zero; in place."""
    for block, start in zip(choices.blocks, choices.first_option[choices.starts[:-1]], strict=True):
        span = slice(start, start + block.sites.size)
        terms = linear[:, span].reshape(-1, *block.sites.shape)
        if block.counts is not None:
            terms = terms - terms.min(1, keepdims=True)
        linear[:, span] = (terms - terms.min(2, keepdims=True)).reshape(len(linear), -1)
