"""Private. The optimiser: its settings, descent, merging and stopping."""

from jaxpt.solving._auto import choose_rungs
from jaxpt.solving._solve import SCHEDULES, solve

__all__ = ["SCHEDULES", "choose_rungs", "solve"]
