"""`jaxpt.study`."""

import datetime
import itertools
import json
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxpt._version import __version__
from jaxpt._warnings import FlowWarning, UnreliableWarning
from jaxpt.analysis._hits import first_hits, tuning_costs
from jaxpt.analysis._tts import tts
from jaxpt.engine import is_writer
from jaxpt.problems._problem import Problem, batch_size, to_energy, to_objective
from jaxpt.runs import ending_on_sigterm, progress_bar, sample
from jaxpt.storage._atomic import PathLike, check_writable
from jaxpt.storage._meanings import describe
from jaxpt.storage._netcdf import save
from jaxpt.studies._config import Group, load_config
from jaxpt.studies._parts import Part, Store, reference_part, run_part

_TRIAL_SWEEPS = 32
_SUMMARY = ["tts", "tts_error", "is_lower_bound", "solved_fraction", "instances", "run_length"]
_OUTER: dict[str, Any] = {
    "join": "outer",
    "data_vars": "all",
    "coords": "different",
    "compat": "equals",
}


@ending_on_sigterm()
def study(
    config: PathLike | Mapping[str, Any],
    output: PathLike | None = None,
    *,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare ladder methods by time to solution, over problem classes, sizes and rungs.

    It first prints an estimate of its duration. docs/studies.md lists the settings.

    Args:
        config: A TOML file, or the same as a dict.
        output: A NetCDF file for the result. Finished parts are kept in the folder
            `<output>.parts`, and another call goes on from them.
        progress: Whether to show a bar. False also hides the estimate.

    Returns:
        A dataset over `case` (with coordinates `problem`, `sites` and `rungs`) and `schedule`:
        the median `tts` in sweeps, `solved_fraction`, each `temperature` and each run's
        `first_hit`. Pass it to `jaxpt.tts` for other quantiles and units.

    Example:
        >>> import jaxpt
        >>> problem = {"class": "wishart", "sizes": [64], "rungs": [4, 8]}
        >>> settings = {"instances": 2, "sweeps": 100, "methods": ["geometric"]}
        >>> study = jaxpt.study(settings | {"problems": [problem]}, progress=False)
        >>> study.solved_fraction.shape
        (2, 1)

    Reference:
        Rozada, Aramon, Machta and Katzgraber (2019), Effects of setting temperatures in the
        parallel tempering Monte Carlo algorithm.
    """
    given, groups = load_config(config)
    store = _store(output)
    if progress is not False:
        duration = _duration(groups, store)
        if is_writer():
            print(f"jaxpt: {duration}", file=sys.stderr, flush=True)
    total = sum(group.instances * len(group.rungs) * len(group.methods) for group in groups)
    with progress_bar(progress, total=total, unit=" instances") as bar:
        cases = [case for group in groups for case in _run_group(group, store, bar)]
    methods = list(dict.fromkeys(method for group in groups for method in group.methods))
    # The dimension is not called "method", which `sel` would take for its own keyword.
    result = xr.concat(cases, "case", **_OUTER).sel(schedule=methods)
    summary = tts(result, run_length="best")
    summary["solved_fraction"] = tts(result)["solved_fraction"]
    if any(group.files for group in groups):
        result["file"] = ("case", "instance"), _file_names(groups, result.sizes["instance"])
    result = describe(result.merge(summary[_SUMMARY], compat="override"))
    result.attrs = summary.attrs | {
        "format_version": 1,  # version 2 added nothing to studies
        "config": json.dumps(given, default=lambda x: getattr(x, "tolist", x.__str__)()),
        "jaxpt_version": __version__,
        "jax_version": jax.__version__,
    }
    for variable in result.data_vars.values():
        variable.encoding["zlib"] = variable.ndim > 2  # mostly padding
    if output is not None and is_writer():
        save(result, output)
    return result


def _file_names(groups: list[Group], instances: int) -> np.ndarray:
    names = [
        [name for name, batch in group.files for _ in batch]
        for group in groups
        for _ in group.rungs
    ]
    return np.array([row + [""] * (instances - len(row)) for row in names], object)


def estimate(config: PathLike, output: PathLike | None) -> str:
    return _duration(load_config(config)[1], _store(output))


def _store(output: PathLike | None) -> Store:
    path = None if output is None else check_writable(output)
    return Store(path and path.with_name(f"{path.name}.parts"))


def _parts(group: Group, number: int, batch: Problem) -> dict[tuple[int, str], Part]:
    pairs = itertools.product(group.rungs, group.methods)
    return {pair: run_part(group, number, batch, *pair) for pair in pairs}


def _duration(groups: list[Group], store: Store) -> str:
    """Time a few sweeps of each shape of part that is still to do."""
    fixed = variable = 0.0
    for group in groups:
        pace: dict[Any, float] = {}
        for number, batch in enumerate(group.batches()):
            runs = list(_parts(group, number, batch).values())
            before = [reference_part(group, number, batch), *(part.tuning for part in runs)]
            fixed += sum(_seconds(part, pace) for part in before if part and not store.has(part))
            variable += sum(_seconds(part, pace) for part in runs if not store.has(part))
    least, most = (datetime.timedelta(seconds=round(x)) for x in (fixed, fixed + variable))
    return f"what is left of this study should take {least} to {most}; runs stop once they hit"


def _seconds(part: Part, pace: dict[Any, float]) -> float:
    runs = part.keywords.get("runs", 1)
    shape = len(part.start), runs, part.problem.sites
    if shape not in pace:
        ladder = np.tile(part.start, (batch_size(part.problem), 1))
        trial = sample(part.key, part.problem, ladder, _TRIAL_SWEEPS, runs, progress=False)
        if trial.attrs["interrupted"]:
            raise KeyboardInterrupt
        flips = part._replace(keywords={"sweeps": _TRIAL_SWEEPS, "runs": runs}).flips
        pace[shape] = trial.attrs["seconds"] / flips
    return pace[shape] * part.flips


def _run_group(group: Group, store: Store, bar: Any) -> Iterator[xr.Dataset]:
    """Yield one dataset for each number of rungs."""
    tables, first = [], 0
    for number, batch in enumerate(group.batches()):
        instances = first + np.arange(batch_size(batch))
        first += len(instances)
        table = _run_batch(group, number, batch, instances, store, bar)
        tables.append(
            {pair: hits.assign_coords(instance=instances) for pair, hits in table.items()}
        )
    for rungs in group.rungs:
        by_method = [
            xr.concat([t[rungs, m] for t in tables], "instance", **_OUTER) for m in group.methods
        ]
        case = xr.concat(by_method, "schedule", **_OUTER)
        case["reference_energy"] = case["reference_energy"].isel(schedule=0)
        labels = {
            "case": group.case(rungs),
            "problem": group.name,
            "sites": group.size,
            "rungs": rungs,
        }
        coords = {name: ("case", [label]) for name, label in labels.items()}
        yield case.expand_dims("case").assign_coords(coords | {"schedule": list(group.methods)})


def _run_batch(
    group: Group, number: int, batch: Problem, instances: np.ndarray, store: Store, bar: Any
) -> dict[tuple[int, str], xr.Dataset]:
    bar.set_description(f"{group.name} N={group.size}")
    if long_run := reference_part(group, number, batch):
        reference = store.get(long_run)["best_energy"].values.min(1)
    elif group.references is not None:
        reference = to_energy(batch, group.references[instances])
    else:
        reference = batch.ground_energy
    parts = _parts(group, number, batch)
    runs: dict[tuple[int, str], xr.Dataset] = {}
    counted = bar.n
    while pending := [pair for pair in parts if pair not in runs]:
        with warnings.catch_warnings():
            # Comparing methods means giving some of them cases that do not suit them.
            warnings.simplefilter("ignore", FlowWarning)
            run = runs[pending[0]] = store.get(parts[pending[0]], to_objective(batch, reference))
        lowest = run["best_energy"].values.min(1)
        if (beaten := lowest < reference - run["energy_tolerance"].values).any():
            warnings.warn(
                f"{group.name} N={group.size}: a run beat the reference energy of instance(s) "
                f"{instances[beaten].tolist()}, so it is lowered and their batch runs again",
                UnreliableWarning,
                stacklevel=5,
            )
            # Runs that stopped at the old reference say nothing about the new one.
            reference, runs = np.where(beaten, lowest, reference), {}
        bar.update(counted + len(runs) * len(instances) - bar.n)
    return {pair: _reduce(runs[pair], part, reference, store) for pair, part in parts.items()}


def _reduce(run: xr.Dataset, part: Part, reference: np.ndarray, store: Store) -> xr.Dataset:
    hits = first_hits(run, reference).assign(tuning_sweeps=0.0, tuning_seconds=0.0)
    if part.tuning:
        tuned = store.get(part.tuning)
        hits = hits.assign(tuning_costs(tuned))
        if "is_trusted" in tuned:  # a number, so that the other methods can hold NaN
            hits["tuning_is_trusted"] = tuned["is_trusted"].reset_coords(drop=True).astype(float)
    ladder = run["temperature"].reset_coords(drop=True).astype(np.float32)
    return hits.assign(temperature=ladder, reference_energy=("instance", reference))
