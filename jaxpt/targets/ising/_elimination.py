"""The exact minimum over a subgraph of low width, with the other spins held at +1.

Sites are eliminated one by one: each leaves a table of its least energy for every state of its
neighbours (Hamze and de Freitas, arXiv:1207.4149; Selby, arXiv:1409.3934).
"""

import functools
import heapq

import numpy as np

from jaxpt.problems._problem import Problem

_WIDTH = 10  # the most neighbours of a site when it is eliminated


def lowest_nearby(problem: Problem) -> np.ndarray:
    """Return a state that is no higher than all +1, and the lowest of all on a narrow graph."""
    bonds: list[dict[int, float]] = [{} for _ in range(problem.sites)]
    for (i, j), coupling in zip(problem.edges.tolist(), problem.couplings.tolist(), strict=True):
        bonds[i][j] = bonds[j][i] = coupling
    joined = _elimination_order(bonds)
    turn = {site: number for number, site in enumerate(joined)}
    waiting: list[list[tuple[list[int], np.ndarray]]] = [[] for _ in bonds]
    choices = []
    for site, others in joined.items():
        later, own = sorted(filter(turn.__contains__, others), key=turn.__getitem__), bonds[site]
        field = problem.fields[site] + sum(x for other, x in own.items() if other not in turn)
        # Entry 0 of each axis is the spin +1. What is tabulated is the negative energy.
        pull = _patterns(len(later)) @ [own.get(other, 0.0) for other in later] + field
        up, down = pull, -pull
        for sites, table in waiting[site]:
            shape = [2] + [1 + (other in sites) for other in later]
            if_up, if_down = table.reshape(shape)
            up, down = up + if_up, down + if_down
        choices.append((site, later, down > up))
        if later:
            waiting[later[0]].append((later, np.maximum(up, down)))
    is_down = [0] * problem.sites
    for site, later, choice in reversed(choices):
        is_down[site] = int(choice[tuple(is_down[other] for other in later)])
    return 1 - 2 * np.array(is_down, np.int8)


def _elimination_order(bonds: list[dict[int, float]]) -> dict[int, set[int]]:
    """Return each free site in turn, with its neighbours then. The fewest neighbours go first."""
    near, joined, is_gone = [set(own) for own in bonds], {}, [False] * len(bonds)
    queue = [(len(own), site) for site, own in enumerate(near)]
    heapq.heapify(queue)
    while queue:
        count, site = heapq.heappop(queue)
        if is_gone[site] or count != len(near[site]):
            continue
        if count > _WIDTH:  # holding its busiest neighbour makes the most room
            site = max(near[site], key=lambda other: len(near[other]))
        else:
            joined[site] = near[site]
        is_gone[site] = True
        for other in near[site]:
            if site in joined:
                near[other] |= near[site]
            near[other] -= {site, other}
            heapq.heappush(queue, (len(near[other]), other))
    return joined


@functools.cache
def _patterns(count: int) -> np.ndarray:
    """Return all states of so many spins, with an axis for each, and the spin last."""
    return 1.0 - 2 * np.moveaxis(np.indices((2,) * count), 0, -1)
