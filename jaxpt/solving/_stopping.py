"""When a search may end before its limits."""

import jax
import numpy as np

from jaxpt._types import PerInstance
from jaxpt.problems._problem import own_terms
from jaxpt.problems._scale import energy_tolerance
from jaxpt.solving._descent import INFEASIBLE
from jaxpt.solving._incumbent import is_as_low
from jaxpt.solving._reduction import Reduction
from jaxpt.solving._search import Search

# With no limit, small problems get so many runs, of which this share must agree.
AGREEING_RUNS, _MAJORITY = 8, 0.75
_FEWEST_SWEEPS = 200
_EPSILON = np.finfo(float).eps


class Target:
    """Whether every instance has reached its target energy, by the user's own coefficients."""

    def __init__(self, reduction: Reduction, energy: PerInstance) -> None:
        self._reduction, batch = reduction, reduction.whole
        self._energy, self._magnitudes = energy, jax.tree.map(np.abs, batch)
        self._size = sum(abs(part).reshape(len(energy), -1).sum(1) for part in own_terms(batch))
        self._tolerance = list(map(energy_tolerance, batch))
        self._judged: tuple[list[float], bool] = [], False

    def __call__(self, search: Search) -> bool:
        levels = [incumbent.best.level for incumbent in search.incumbents]
        if levels != self._judged[0] and max(levels) < INFEASIBLE:
            states = self._reduction.expand(np.array([one.best.state for one in search.incumbents]))
            excess = self._reduction.whole.energy(states) - self._energy
            self._judged = levels, bool((excess <= self._rounding(states)).all())
        return self._judged[1]

    def _rounding(self, states: PerInstance) -> PerInstance:
        """Return what float64 may have rounded the target and these states' own terms by."""
        size = self._size / 4
        if self._magnitudes.kind == "qubo":  # a penalty that is not paid rounds nothing
            size = np.minimum(size, self._magnitudes.energy(states))
        return np.minimum(_EPSILON * (size + 32 * abs(self._energy)), self._tolerance)


class Agreement:
    """Whether most runs have each found the best value, and it has then stood for a while.

    The fewer runs there are to agree, the longer it must stand.
    """

    def __init__(self) -> None:
        self._since: dict[tuple[int, float], int] = {}

    def __call__(self, search: Search) -> bool:
        # Two runs that exchange clusters are one witness.
        paired = 1 + search.simulation.options.pairs_runs
        verdicts = []
        for i, incumbent in enumerate(search.incumbents):
            best = incumbent.best.level
            levels = np.array([minimum.level for minimum in incumbent.by_run])
            agree = is_as_low(levels, best).reshape(-1, paired).any(1)
            if agree.mean() < _MAJORITY or agree.sum() < 2 or best >= INFEASIBLE:
                verdicts.append(False)
                continue
            since = self._since.setdefault((i, best), max(search.position, _FEWEST_SWEEPS))
            verdicts.append(search.position >= since * (1 + (AGREEING_RUNS / agree.sum()) ** 2))
        return all(verdicts)
