"""Describing a batch to the kernels, and how many runs of it suit the machine."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpt._checks import require_memory
from jaxpt._options import Options
from jaxpt._types import Ladder
from jaxpt.engine import Devices
from jaxpt.kernels._backend import CPU, FEWEST_BUSY_LANES, round_up
from jaxpt.kernels._base import Job, Kernel
from jaxpt.kernels._rules import Rule, choose
from jaxpt.targets import Target

KernelType = type[Kernel]

# Spins and couplings. With their copies, they take a few gigabytes at most.
_MOST_NUMBERS = 2**27


def make_job(
    target: Target, options: Options, rungs: int, one_ladder: bool = True, stops_early: bool = False
) -> Job:
    devices, sites = Devices(), max(target.sites, 1)  # kernels take no empty arrays
    job = Job(target.terms, len(target), sites, rungs, options, devices.backend, devices.workers)
    request = f"{job.replicas:,} replicas of {sites:,} spins"
    require_memory(job.replicas * sites, request, "ask for fewer runs")
    return replace(job, one_ladder=one_ladder and np.ptp(target.unit) == 0, stops_early=stops_early)


def kernel_for(
    target: Target, rules: Sequence[Rule], options: Options, ladder: Ladder
) -> KernelType:
    return choose(rules, make_job(target, options, ladder.shape[-1], ladder.ndim == 1))


def runs_to_fill(
    target: Target, rules: Sequence[Rule], options: Options, rungs: int, repeatable: bool
) -> int:
    """Return the fewest runs that keep this machine busy, or if `repeatable`, two CPU cores.

    They are for the kernel that would be chosen for `options.runs`.
    """
    job = make_job(target, options, rungs)
    if repeatable:
        job = replace(job, backend=CPU, workers=2)
    per_worker = round_up(choose(rules, job).busy_chains(job), 1 + options.pairs_runs)
    if job.backend.is_native:
        return per_worker * -(-job.workers // job.instances)
    # An accelerator advances all instances at once, so together they fill it.
    shared = max(per_worker * job.workers // job.instances, FEWEST_BUSY_LANES // rungs, 1)
    return round_up(shared, 1 + options.pairs_runs)


def instances_to_fill(batch: Target, rungs: int, runs: int) -> int:
    """Return how many such instances fill one device with a run each, and fit with `runs` each.

    Results may depend on the answer, so the number of devices has no say in it.
    """
    wanted = Devices().backend.busy_lanes(batch.sites) // rungs
    return min(
        wanted, _MOST_NUMBERS // (runs * rungs * batch.sites + 2 * (batch.size - batch.sites) + 1)
    )
