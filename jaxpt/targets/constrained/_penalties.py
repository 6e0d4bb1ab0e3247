"""Adapting the weights of the constraints that no move keeps.

Too light, and the cold replicas settle outside the feasible states; too heavy, and they cannot
pass from one feasible state to the next. So the weights of the rows that they break rise while
few of them are feasible, and all fall while most are.
"""

import numpy as np

from jaxpt._types import PerInstance, PerRun
from jaxpt.targets.constrained._potts import Potts

# Shares of the colder half of the replicas.
_FEW, _MOST = 0.25, 0.6
_RISE, _FALL = 1.4, 1.15
_LIGHTEST = 1e-3  # of the first weight


def penalty_range(first: Potts) -> tuple[PerInstance, PerInstance]:
    """Beyond the heaviest, no gain in energy pays for a violation, so more would only freeze."""
    return _LIGHTEST * first.penalty, np.maximum(first.penalty, 2 * first.energy_range()[:, None])


def adapted_penalty(potts: Potts, spins: PerRun) -> PerInstance:
    cold = spins[:, :, : -(-spins.shape[2] // 2)]
    is_broken = potts.excess(cold.reshape(-1, cold.shape[-1])) > 0
    is_broken = is_broken.reshape(len(cold), -1, is_broken.shape[-1])
    feasible, often = 1 - is_broken.any(2).mean(1)[:, None], is_broken.mean(1)
    rise = _RISE ** (often / np.maximum(often.max(1, keepdims=True), 1e-9))
    return potts.penalty * np.select([feasible < _FEW, feasible > _MOST], [rise, 1 / _FALL], 1.0)
