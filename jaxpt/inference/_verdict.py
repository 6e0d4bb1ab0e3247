"""Whether a round's draws and evidence can be trusted."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxpt.inference._evidence import Evidence, evidence
from jaxpt.inference._tally import Tally

GOOD_R_HAT, _BAD_R_HAT = 1.01, 1.02
MOST_DRIFT = 4  # standard errors
_GOOD_TRIPS = 5  # for each run, on average
_WIDEST_ERROR = 0.5  # it is linearised, and cannot grow much beyond 1 however few draws count
_FALSE_ALARM = 1e-3
_COARSEST = 0.03  # rounding of the log likelihood
_COLUMNS = 256  # that are ranked at once


class Verdict(NamedTuple):
    evidence: Evidence
    r_hat: float
    trips: np.ndarray
    doubts: list[str]  # that more sweeps may lift

    def is_good(self, error: float) -> bool:
        is_mixed = self.r_hat < GOOD_R_HAT and self.trips.mean() >= _GOOD_TRIPS
        return is_mixed and self.evidence.error <= error and not self.doubts


def judge(tally: Tally, draws: Iterable[np.ndarray]) -> Verdict:
    """`draws` are arrays (chain, draw, ...) of the round's parameters."""
    found, trips = evidence(tally.kept("stones")), tally["round_trips"]
    worst = max(map(r_hat, [*draws, tally.kept("cold_log_likelihood").T]))
    runs = len(trips)
    doubts = {
        "the ladder and the moves were still being tuned": not tally["is_final"],
        f"{(trips == 0).sum()} of {runs} runs made no round trip": not trips.all(),
        f"the runs disagree on the draws, with an R-hat of {worst:.3f}": worst > _BAD_R_HAT,
        f"the runs disagree on it, from {found.by_run.min():.2f} to {found.by_run.max():.2f}": (
            found.discord > scipy.special.fdtri(runs - 1, 3 * runs, 1 - _FALSE_ALARM)
        ),
        "it rests on so few draws that its error means little": found.error > _WIDEST_ERROR,
        "it was still drifting": found.drift > MOST_DRIFT,
        "too few draws from the prior had any likelihood": not np.isfinite(found.value),
    }
    return Verdict(found, worst, trips, [doubt for doubt, holds in doubts.items() if holds])


def rounding_doubts(tally: Tally, rounding: float) -> list[str]:
    size = float(np.median(abs(tally.kept("cold_log_likelihood"))))
    if size * rounding <= _COARSEST:
        return []
    return [
        f"float{32 if rounding > 1e-10 else 64} resolves a log likelihood of size {size:.2g} only "
        f"to {size * rounding:.2g}, which blurs the acceptance test: compute it in float64, with "
        "jax_enable_x64 and no float32 parameters, or subtract a constant from each of its terms"
    ]


def r_hat(draws: np.ndarray) -> float:
    """Return the largest rank-normalised split R-hat (Vehtari et al., arXiv:1903.08008)."""
    half, worst = draws.shape[1] // 2, 1.0
    if half < 2:
        return np.inf
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).reshape(2 * len(draws) * half, -1)
    for start in range(0, halves.shape[1], _COLUMNS):
        bulk = halves[:, start : start + _COLUMNS].astype(float)
        with np.errstate(all="ignore"):
            ranks = pd.DataFrame(np.hstack([bulk, abs(bulk - np.median(bulk, 0))])).rank().values
            scores = scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(
                2 * len(draws), half, -1
            )
            ratio = scores.mean(1).var(0, ddof=1) / scores.var(1, ddof=1).mean(0)
        # A constant has no R-hat.
        worst = np.fmax.reduce(np.sqrt(1 - 1 / half + ratio), initial=worst)
    return float(worst)
