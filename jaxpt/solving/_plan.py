"""Step 2: the settings that a search must fix before it has measured anything."""

from typing import NamedTuple

import numpy as np

from jaxpt._checks import whole_number
from jaxpt._options import Options
from jaxpt._types import Ladder
from jaxpt.runs import KernelType, kernel_for, runs_to_fill
from jaxpt.schedules import geometric
from jaxpt.solving._reduce import Reduction
from jaxpt.solving._request import RUNGS, Request
from jaxpt.targets import Searchable

# A search that ends on agreement gives a small problem so many runs.
AGREEING_RUNS, _SMALL_SITES = 8, 512
_CLUSTER_EVERY = 8
# Some kernels take many runs for the price of a few, but on larger graphs sweeps are too scarce.
_MANY_RUNS, _MANY_RUNS_UP_TO_SITES = 64, 2**14
_GUESS_SHARE = 0.85


class Phase(NamedTuple):
    target: Searchable
    options: Options
    kernel: KernelType
    ladder: Ladder  # only its shape counts, if it `is_measured`
    is_measured: bool
    schedule: str
    share: float  # of the limits, that may be spent by its end. A proof needs none.
    is_short: bool  # it may end before a kernel compiles, so it starts with a shared one

    def __repr__(self) -> str:
        every = self.options.cluster_every
        return (
            f"up to {self.share:.0%} of the limits: {self.target.sites} sites"
            f"{' with constraints' * self.target.has_constraints}, {self.options.runs} runs of "
            f"{self.ladder.shape[-1]} {'measured' if self.is_measured else 'given'} rungs, "
            f"schedule {self.schedule}, kernel {self.kernel.__name__}"
            f"{f', cluster moves every {every}' if every else ''}"
        )


def plan(reduction: Reduction, request: Request) -> list[Phase]:
    """Return the phases: among the states that a guess favours, if there is one, and among all."""
    left, guess, ladder = reduction.left, reduction.guess, request.ladder
    if ladder is None:
        ladder = geometric(1, 2, request.rungs or RUNGS)
        ladder = np.tile(ladder, (left.instances, 1)) if left.instances else ladder
    options = _options(guess or left, request, ladder.shape[-1])
    is_open = request.is_steered and request.sweeps is None and request.goal is None
    is_short = is_open and left.sites <= _SMALL_SITES

    def phase(target: Searchable, share: float) -> Phase:
        kernel = kernel_for(target, target.search_rules(is_short), options, ladder)
        is_measured = request.ladder is None
        return Phase(
            target, options, kernel, ladder, is_measured, request.schedule, share, is_short
        )

    if reduction.lowest is not None and request.sweeps is None and request.ladder is None:
        return [phase(left, 0)]
    return [phase(left, 1)] if guess is None else [phase(guess, _GUESS_SHARE), phase(left, 1)]


def _options(target: Searchable, request: Request, rungs: int) -> Options:
    runs, every = request.runs, request.cluster_every
    if every == "auto":
        every = _CLUSTER_EVERY if (runs or 2) % 2 == 0 and target.suits_clusters() else None
    every = None if every is None else whole_number("cluster_every", every)
    affordable = _MANY_RUNS if target.sites <= _MANY_RUNS_UP_TO_SITES else 2
    options = Options(runs or affordable, cluster_every=every)
    target.check(options)
    if runs is None:
        # The fewest that use the hardware well, since long runs beat many.
        rules = target.search_rules(is_short=False)
        options.runs = runs_to_fill(target, rules, options, rungs, request.is_repeatable)
        if request.ends_on_agreement:
            options.runs = max(options.runs, AGREEING_RUNS if target.sites <= _SMALL_SITES else 2)
    return options
