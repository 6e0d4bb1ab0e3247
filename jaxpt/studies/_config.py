"""Reading and checking a study's configuration."""

import dataclasses
import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpt._checks import finite_array, one_of, whole_number
from jaxpt._keys import derive, seed_key
from jaxpt._options import Options
from jaxpt.formats._formats import read
from jaxpt.formats._toml import read_toml
from jaxpt.problems._classes import generate, lattice_shape
from jaxpt.problems._constructors import stack
from jaxpt.problems._problem import batch_size
from jaxpt.runs import METHODS, instances_to_fill, make_tuning
from jaxpt.schedules._static import STATIC, geometric
from jaxpt.storage._atomic import PathLike
from jaxpt.studies._presets import PRESETS
from jaxpt.targets import target_of

# These may stand at the top of the file, and again in an entry of [[problems]].
_DEFAULTS: dict[str, Any] = {
    "seed": 0,
    "methods": ["geometric", "inverse_linear", "energy", "feedback"],
    "instances": 100,
    "batch": None,
    "runs": 16,
    "sweeps": 10_000,
    "reference_sweeps": 500_000,
    "swap": "even_odd",
    "update": "metropolis",
    "tuning": None,
    "rungs": None,
    "t_min": None,
    "t_max": None,
}
_READING = ("format", "maximize", "both_ways")
_OWN = ("name", "class", "sizes", "files", "references", *_READING)
_TUNING = ["iterations", "sweeps", "runs", "restart", "swap", "epsilon", "density"]
# Generated instances run, and are saved, in batches of this size or a multiple of it.
_BATCH = 32


@dataclasses.dataclass(frozen=True)
class Group:
    """Instances that are reported together, and what to run on them."""

    name: str
    size: int
    key: np.ndarray
    instances: int
    batch: int | None
    ends: tuple[float, float]
    rungs: tuple[int, ...]
    methods: tuple[str, ...]
    runs: int
    sweeps: int
    reference_sweeps: int
    moves: dict[str, str]
    tuning: dict[str, dict[str, Any]]
    problem_class: str | None = None
    files: tuple[tuple[str, Any], ...] = ()  # each with its batch
    references: np.ndarray | None = None

    def batches(self) -> list[Any]:
        if self.problem_class is None:
            return [problem for _, problem in self.files]
        whole = generate(self.key, self.problem_class, self.size, self.instances)
        # The reference run and the tuning are the longest parts, and have one run an instance.
        filling = instances_to_fill(target_of(whole[:1]), max(self.rungs), self.runs)
        size = self.batch or _BATCH * max(filling // _BATCH, 1)
        return [whole[start : start + size] for start in range(0, self.instances, size)]

    def case(self, rungs: int) -> str:
        return f"{self.name} N={self.size} M={rungs}"


def load_config(config: PathLike | Mapping[str, Any]) -> tuple[dict[str, Any], list[Group]]:
    """Return the configuration as given, and its groups. Files are relative to its folder."""
    if isinstance(config, Mapping):
        given, folder, source = dict(config), Path(), "the configuration"
    else:
        path = Path(config).expanduser()
        folder, source = path.parent, str(config)
        given = read_toml(path)
    _check_names(given, [*_DEFAULTS, "problems"], source)
    entries = given.get("problems")
    if not isinstance(entries, list) or not entries:
        raise ValueError(f"{source} needs at least one [[problems]] entry")
    groups = []
    for number, entry in enumerate(entries, 1):
        where = f"{source}, entry {number} of [[problems]]"
        _check_names(entry, [*_DEFAULTS, *_OWN], where)
        try:
            tuning = _merged_tuning(given, entry)
            groups += _groups(_DEFAULTS | given | entry | {"tuning": tuning}, folder)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{where}: {error}") from None
    cases = [group.case(rungs) for group in groups for rungs in group.rungs]
    if repeated := [case for case in cases if cases.count(case) > 1]:
        raise ValueError(f"{source} has the case {repeated[0]} twice; give one entry its own name")
    return given, groups


def _check_names(table: Any, known: list[str], where: str) -> None:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table of settings, not {table!r}")
    if unknown := [name for name in table if name not in known]:
        raise ValueError(f"{where} has no setting {unknown[0]!r}; it takes {', '.join(known)}")


def _merged_tuning(*tables: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """An entry overrides single settings of a method, and inherits the rest."""
    merged: dict[str, dict[str, Any]] = {method: {} for method in METHODS}
    for table in tables:
        _check_names(table.get("tuning", {}), list(METHODS), "tuning")
        for method, settings in table.get("tuning", {}).items():
            _check_names(settings, _TUNING, f"tuning.{method}")
            merged[method] |= settings
    return merged


def _listed(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]
    if not values:
        raise ValueError(f"{name} is empty")
    return values


def _groups(entry: dict[str, Any], folder: Path) -> list[Group]:
    if ("class" in entry) == ("files" in entry) or ("class" in entry) != ("sizes" in entry):
        raise ValueError("give either class and sizes, or files")
    if "class" in entry:
        if stray := entry.keys() & {"references", *_READING}:
            raise ValueError(f"{stray.pop()} goes with files, not with a class")
        sizes = [whole_number("size", size) for size in _listed("sizes", entry["sizes"])]
        for size in sizes:
            lattice_shape(entry["class"], size)
        return [_group(entry, entry["class"], size, problem_class=entry["class"]) for size in sizes]
    files = _read_files(entry, folder)
    count = sum(batch_size(problem) for _, problem in files)
    references = None
    if "references" in entry:
        references = finite_array("references", _listed("references", entry["references"]))
        if references.shape != (count,):
            raise ValueError(f"references must have one objective for each of {count} instances")
    size = max(problem.sites for _, problem in files)
    return [_group(entry | {"instances": count}, "files", size, files=files, references=references)]


def _read_files(entry: dict[str, Any], folder: Path) -> tuple[tuple[str, Any], ...]:
    files, reading = [], {name: entry[name] for name in _READING if name in entry}
    for pattern in _listed("files", entry["files"]):
        names = sorted(glob.glob(str(Path(pattern).expanduser()), root_dir=folder))
        if not names:
            raise ValueError(f"no file in {folder.resolve()} matches {pattern!r}")
        for name in names:
            problem = read(folder / name, **reading)
            files.append((name, problem if problem.instances else stack([problem])))
    return tuple(files)


def _group(entry: dict[str, Any], kind: str, size: int, **source: Any) -> Group:
    names = "t_min", "t_max", "rungs"
    ladder = dict(zip(names, PRESETS.get((kind, size), ()), strict=False))
    ladder |= {name: entry[name] for name in names if entry[name] is not None}
    if missing := [name for name in names if name not in ladder]:
        raise ValueError(f"there is no preset for {kind} of size {size}; set {', '.join(missing)}")
    rungs = tuple(whole_number("rungs", m, minimum=2) for m in _listed("rungs", ladder["rungs"]))
    geometric(ladder["t_min"], ladder["t_max"], rungs[0])
    methods = [
        one_of("each method", m, [*STATIC, *METHODS]) for m in _listed("methods", entry["methods"])
    ]
    moves = {"swap": entry["swap"], "update": entry["update"]}
    return Group(
        name=str(entry.get("name", kind)),
        size=size,
        key=derive(seed_key(entry["seed"]), kind, size),
        instances=whole_number("instances", entry["instances"]),
        batch=None if entry["batch"] is None else whole_number("batch", entry["batch"]),
        ends=(float(ladder["t_min"]), float(ladder["t_max"])),
        rungs=rungs,
        methods=tuple(dict.fromkeys(methods)),
        runs=Options(entry["runs"], **moves).runs,
        sweeps=whole_number("sweeps", entry["sweeps"]),
        reference_sweeps=whole_number("reference_sweeps", entry["reference_sweeps"]),
        moves=moves,
        tuning={name: _tuning(name, moves, entry["tuning"][name]) for name in METHODS},
        **source,
    )


def _tuning(method: str, moves: dict[str, str], table: Any) -> dict[str, Any]:
    """Return the keywords for `tune`, with every default spelled out."""
    plan = make_tuning(method, **{n: x for n, x in table.items() if n not in ("runs", "swap")})
    options = Options(table.get("runs", 1), swap=table.get("swap", moves["swap"]))
    sweeps, runs = "auto" if plan.lengthens else plan.sweeps, max(options.runs, plan.least_runs)
    own = {"iterations": plan.iterations, "sweeps": sweeps, "restart": plan.restart}
    return moves | own | dict(plan.settings) | {"runs": runs, "swap": options.swap}
