"""Temperature ladders, always ascending.

Each adaptive method is a module with two pure functions. `init(temperatures)` returns a
state, whose `temperature` is the ladder to measure next and whose `result` is the ladder to
keep. `update(state, ...)` takes the measurements that the module lists in `INPUTS`.
"""

from jaxpt.schedules import band, energy, feedback, gradient, rejection
from jaxpt.schedules._static import geometric, inverse_linear

__all__ = ["band", "energy", "feedback", "geometric", "gradient", "inverse_linear", "rejection"]
