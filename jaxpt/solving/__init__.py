"""Private. The optimiser, in four steps: reduce, plan, run and report."""

from jaxpt.problems._enumeration import MOST_SITES
from jaxpt.solving._request import RUNGS, SCHEDULES
from jaxpt.solving._solve import solve

__all__ = ["MOST_SITES", "RUNGS", "SCHEDULES", "solve"]
