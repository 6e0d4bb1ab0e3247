"""What the user asks of `solve`."""

import dataclasses
import math

from jaxpt._checks import one_of, whole_number
from jaxpt._types import Ladder, PerInstance
from jaxpt.runs import METHODS
from jaxpt.schedules._static import STATIC

SCHEDULES = ("auto", *STATIC, *METHODS)
RUNGS = 16


@dataclasses.dataclass
class Request:
    """The arguments of `solve`, checked. None leaves a choice open."""

    time_limit: float | None = None
    goal: PerInstance | None = None  # an energy
    schedule: str = "auto"
    sweeps: int | None = None
    keep: int | None = None
    ladder: Ladder | None = None
    rungs: int | None = None
    runs: int | None = None
    cluster_every: int | str | None = "auto"

    def __post_init__(self) -> None:
        one_of("schedule", self.schedule, SCHEDULES)
        if self.ladder is not None and (self.rungs is not None or self.schedule in STATIC):
            raise ValueError(
                "temperatures fixes the ladder, so it takes no rungs or static schedule"
            )
        for name, least in (("sweeps", 1), ("keep", 1), ("rungs", 2), ("runs", 1)):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, whole_number(name, value, least))

    @property
    def last_sweep(self) -> float:
        return self.sweeps or math.inf

    @property
    def is_steered(self) -> bool:
        """Whether the search sets its own temperatures as it goes."""
        return self.schedule == "auto" and self.ladder is None

    @property
    def is_repeatable(self) -> bool:
        return self.time_limit is None and self.sweeps is not None

    @property
    def ends_on_agreement(self) -> bool:
        return self.time_limit is None and self.sweeps is None and self.goal is None
