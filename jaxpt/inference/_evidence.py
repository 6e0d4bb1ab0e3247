"""The stepping-stone estimate of the evidence (Xie et al., Syst. Biol. 60, 150, 2011)."""

from typing import NamedTuple

import numpy as np

_BATCHES = 4  # in each run; they must be long, to outlast the autocorrelation


class Evidence(NamedTuple):
    value: float
    error: float
    by_run: np.ndarray
    discord: float  # the variance between the runs, over the one that their batches predict
    drift: float  # from the first half to the second, in standard errors


@np.errstate(all="ignore")
def evidence(stones: np.ndarray) -> Evidence:
    """`stones` are logs of summed weights (block, run, side, pair).

    A batch's effect on the estimate is summed over the pairs before it is squared, since a
    replica carries its likelihood from rung to rung.
    """
    runs, by_run = stones.shape[1], np.logaddexp.reduce(stones)
    total, sign = np.logaddexp.reduce(by_run), np.array([1, -1])
    value, each = float(total.sum(-1) @ sign), by_run.sum(-1) @ sign
    if len(stones) < _BATCHES or not np.isfinite(value):
        return Evidence(value, np.inf, each, 0, 0)
    # Each side has as many pairs, so the shares that a block is expected to have cancel.
    effects = np.exp(stones - total).sum(-1) @ sign
    batches = np.array([part.sum(0) for part in np.array_split(effects, _BATCHES)])
    between = runs * batches.sum(0).var(ddof=1)
    within = batches.size * batches.var(0, ddof=1).mean()
    error = np.sqrt(max(between, batches.size * batches.var(ddof=1)))
    change = batches[: _BATCHES // 2].sum() - batches[_BATCHES // 2 :].sum()
    scatter = np.sqrt(batches.size * batches.var(1, ddof=1).mean())
    # The floor is for a constant likelihood, in which only the rounding varies.
    return Evidence(value, error, each, between / (within + 1e-18), abs(change) / (scatter + 1e-9))
