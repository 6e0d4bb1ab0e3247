"""Tables of each site's neighbours, for every kernel that sweeps a sparse graph. Host code."""

from typing import NamedTuple

import numpy as np

from jaxpt.problems._graph import Graph


class Links(NamedTuple):
    """Each pair from both its ends. A field is a link to site −1, whose spin is always +1."""

    owner: np.ndarray
    other: np.ndarray
    term: np.ndarray  # the link's place among the couplings, which the fields follow


def links_of(graph: Graph, with_fields: bool = False) -> Links:
    edge, fielded = np.arange(len(graph.edges)), np.arange(graph.sites if with_fields else 0)
    return Links(
        np.concatenate([*graph.edges.T, fielded]),
        np.concatenate([*graph.edges.T[::-1], np.full_like(fielded, -1)]),
        np.concatenate([edge, edge, len(edge) + fielded]),
    )


def step_width(lengths: np.ndarray, widths: tuple[int, ...], overhead: int = 2) -> int:
    """Return the width that reads lists of these lengths soonest, if a step costs `overhead`."""
    return min(widths, key=lambda width: (-(-lengths // width)).sum() * (width + overhead))


def starts_of(lengths: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(lengths))


def tabulate(
    shape: tuple[int, ...], first: np.ndarray, row: np.ndarray, *values: tuple[np.ndarray, int]
) -> list[np.ndarray]:
    """Return an int32 table (step, width, row) for each of the `values` and its filler.

    The items with one `first` step and one `row` are a list, which fills that step and the next.
    """
    step, column = np.divmod(_rank_within(first * np.int64(shape[2]) + row), shape[1])
    tables = [np.full(shape, filler, np.int32) for _, filler in values]
    for table, (items, _) in zip(tables, values, strict=True):
        table[first + step, column, row] = items
    return tables


def _rank_within(owner: np.ndarray) -> np.ndarray:
    """Return, for each item, how many earlier items have the same owner."""
    order, rank = np.argsort(owner, kind="stable"), np.empty(len(owner), np.int64)
    rank[order] = np.arange(len(owner)) - starts_of(np.bincount(owner))[owner[order]]
    return rank
