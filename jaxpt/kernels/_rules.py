"""Choosing a kernel from an ordered table."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxpt._checks import one_of
from jaxpt.kernels._base import Job, Kernel


class Rule(NamedTuple):
    """Use `kernel` where it `pays`, unless an earlier rule applies."""

    kernel: type[Kernel]
    pays: Callable[[Job], bool] = lambda job: True


def choose(rules: Sequence[Rule], job: Job) -> type[Kernel]:
    """Return the first kernel that accepts the job and pays, or else the last that accepts it."""
    names = ["auto", *sorted({rule.kernel.name for rule in rules})]
    requested = one_of("kernel", job.options.kernel, names)
    named = [rule for rule in rules if requested in ("auto", rule.kernel.name)]
    if able := [rule for rule in named if rule.kernel.accepts(job)]:
        return next((rule for rule in able if rule.pays(job)), able[-1]).kernel
    raise ValueError(f'kernel="{requested}" needs {named[0].kernel.needs}; use kernel="auto"')
