"""When a search may end before its limits."""

from collections.abc import Callable

import numpy as np

from jaxpt._types import PerInstance
from jaxpt.solving._findings import Findings
from jaxpt.solving._incumbent import is_as_low
from jaxpt.solving._plan import AGREEING_RUNS
from jaxpt.solving._reduce import Reduction
from jaxpt.solving._request import Request
from jaxpt.targets import INFEASIBLE

_MAJORITY = 0.75  # of the runs, which must agree
_FEWEST_SWEEPS = 200
# Runs soon agree on a state that breaks so few clauses, though a rare one may break none.
_NEAR_MISS, _SWEEPS_AFTER_A_NEAR_MISS = 2, 30_000


def stop_test(reduction: Reduction, request: Request) -> Callable[[Findings], bool]:
    if request.goal is not None:
        return Goal(reduction, request.goal)
    agree = Agreement() if request.ends_on_agreement else lambda findings: False
    return lambda findings: has_proof(findings, request) or agree(findings)


def has_proof(findings: Findings, request: Request) -> bool:
    """Whether the best state is evidently optimal, and nothing more was asked for."""
    wants_more = request.sweeps or request.keep or request.runs or request.goal is not None
    is_found = findings.levels.max() < INFEASIBLE
    return not wants_more and is_found and not findings.target.shortfall(findings.states).any()


class Goal:
    """Whether every instance has reached its energy, by the user's own coefficients."""

    def __init__(self, reduction: Reduction, energy: PerInstance) -> None:
        self._reduction, self._energy = reduction, energy
        self._judged: tuple[list[float], bool] = [], False

    def __call__(self, findings: Findings) -> bool:
        whole, levels = self._reduction.whole, findings.levels.tolist()
        if levels != self._judged[0] and max(levels) < INFEASIBLE:
            states = self._reduction.expand(findings.states)
            excess = whole.to_energy(whole.objectives(states[:, None]))[:, 0] - self._energy
            self._judged = levels, bool((excess <= whole.rounding(states, self._energy)).all())
        return self._judged[1]


class Agreement:
    """Whether most runs have each found the best value, and it has then stood for a while.

    The fewer runs there are to agree, the longer it must stand.
    """

    def __init__(self) -> None:
        self._since: dict[tuple[int, float], int] = {}

    def __call__(self, findings: Findings) -> bool:
        # Two runs that exchange clusters are one witness.
        paired = 1 + findings.simulation.options.pairs_runs
        verdicts, shortfall = [], findings.target.shortfall(findings.states)
        for i, incumbent in enumerate(findings.incumbents):
            best = incumbent.best.level
            levels = np.array([minimum.level for minimum in incumbent.by_run])
            agree = is_as_low(levels, best).reshape(-1, paired).any(1)
            if agree.mean() < _MAJORITY or agree.sum() < 2 or best >= INFEASIBLE:
                verdicts.append(False)
                continue
            fewest = _SWEEPS_AFTER_A_NEAR_MISS if 0 < shortfall[i] <= _NEAR_MISS else _FEWEST_SWEEPS
            since = self._since.setdefault((i, best), max(findings.position, fewest))
            verdicts.append(findings.position >= since * (1 + (AGREEING_RUNS / agree.sum()) ** 2))
        return all(verdicts)
