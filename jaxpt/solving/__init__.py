"""Private. The optimiser: presolve, temperatures, descent, merging and stopping."""

from jaxpt.solving._exact import MOST_SITES
from jaxpt.solving._settings import RUNGS
from jaxpt.solving._solve import SCHEDULES, ShortSearchWarning, solve

__all__ = ["MOST_SITES", "RUNGS", "SCHEDULES", "ShortSearchWarning", "solve"]
