"""The paper's search for the ends and the size of a ladder."""

import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr

from jaxpt._keys import derive
from jaxpt._types import Key
from jaxpt.analysis._tts import tts
from jaxpt.problems._problem import Problem
from jaxpt.runs import sample
from jaxpt.schedules import geometric
from jaxpt.storage._meanings import describe

_AXES = ("t_min", "t_max", "rungs")


def search(
    key: Key,
    problem: Problem,
    t_min: Sequence[float],
    t_max: Sequence[float],
    rungs: Sequence[int],
    *,
    sweeps: int = 1000,
    runs: int = 16,
    progress: bool | None = None,
) -> xr.Dataset:
    """Try a geometric ladder for each combination, on instances set aside for the purpose.

    The reference energies are the planted ones, or else the lowest that any ladder found.

    Args:
        key: A JAX key.
        problem: Those instances, as a batch.
        t_min, t_max, rungs: The values to combine.
        sweeps, runs, progress: As in `jaxpt.sample`, for each combination.

    Returns:
        `solved_fraction`, `residual_energy`, `success_probability` and `tts` (in flips) over
        `t_min`, `t_max` and `rungs`. `temperature` is the winner: of the ladders that solved
        the most instances, the one with the lowest `tts`.

    Example:
        >>> import jax, jaxpt
        >>> key = jax.random.key(0)
        >>> batch = jaxpt.problems.wishart(key, 16, instances=2)
        >>> found = jaxpt.studies.search(key, batch, [0.1, 0.2], [1.4], [8], sweeps=100)
        >>> found.temperature.size
        8

    Reference:
        Rozada, Aramon, Machta and Katzgraber (2019), Effects of setting temperatures in the
        parallel tempering Monte Carlo algorithm.
    """
    axes = {name: np.unique(x) for name, x in zip(_AXES, (t_min, t_max, rungs), strict=True)}
    ladders = {ends: geometric(*ends) for ends in itertools.product(*axes.values())}
    if not ladders:
        raise ValueError("t_min, t_max and rungs each need at least one value")
    trials = {}
    for number, (ends, ladder) in enumerate(ladders.items()):
        trials[ends] = sample(
            derive(key, "search", number),
            problem,
            ladder,
            sweeps,
            runs,
            progress=progress,
            share_bits=False,
        )
        if trials[ends].attrs["interrupted"]:
            raise KeyboardInterrupt
    reference = problem.ground_energy
    if reference is None:
        reference = np.min([run["best_energy"].min("run") for run in trials.values()], axis=0)
    scores = [
        tts(run, reference, run_length="best", unit="flips").expand_dims(
            {name: [value] for name, value in zip(_AXES, ends, strict=True)}
        )
        for ends, run in trials.items()
    ]
    winner = min(scores, key=lambda score: (-score["solved_fraction"].item(), score["tts"].item()))
    result = cast(xr.Dataset, xr.combine_by_coords(scores))
    result.coords["temperature"] = "rung", geometric(*(winner[name].item() for name in _AXES))
    result.attrs = scores[0].attrs | {"sweeps": sweeps, "runs": runs}
    return describe(result)
