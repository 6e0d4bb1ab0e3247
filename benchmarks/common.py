"""What the benchmarks share: public instances, worker processes and result files."""

import contextlib
import csv
import importlib.metadata
import multiprocessing
import os
import platform
import resource
import sys
from pathlib import Path

import pandas as pd

RESULTS = Path(__file__).parent / "results"
INSTANCES = Path(
    os.environ.get("JAXPT_INSTANCES", Path(__file__).resolve().parents[2] / "shared" / "instances")
)
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def published():
    """Return {file name: its optimal or best-known objective}."""
    if not (INSTANCES / "best.csv").exists():
        sys.exit(
            f"skipped: there is no {INSTANCES / 'best.csv'}; set JAXPT_INSTANCES to its folder"
        )
    rows = csv.DictReader((INSTANCES / "best.csv").read_text().splitlines())
    return {row["file"]: float(row["best"]) for row in rows}


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    versions = []
    for package in ("jax", "dwave-samplers", "openjij", "peapods", "hamon"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    name = names[0] if names else platform.processor()
    return f"{CORES} cores of {name}; Python {platform.python_version()}; {', '.join(versions)}"


def markdown(table):
    rows = [table.columns, ["---"] * len(table.columns), *table.to_numpy()]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def save_rows(name, rows):
    RESULTS.mkdir(exist_ok=True)
    table = pd.DataFrame(rows)
    table.to_csv(RESULTS / f"{name}.csv", index=False, float_format="%.8g")
    return table


def peak_megabytes():
    # Linux hands the parent's peak on to getrusage in a child, but not to this file.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _serve(pipe, factory, arguments):
    solver = factory(*arguments)
    while request := pipe.recv():
        pipe.send(getattr(solver, request[0])(*request[1:]))


class Processes(contextlib.AbstractContextManager):
    """Fresh processes that each hold one object, and call its methods at the same time."""

    def __init__(self, count, factory, *arguments):
        context = multiprocessing.get_context("spawn")
        self._pipes, self._processes = [], []
        for _ in range(count):
            ours, theirs = context.Pipe()
            self._pipes.append(ours)
            self._processes.append(
                context.Process(target=_serve, args=(theirs, factory, arguments))
            )
            self._processes[-1].start()
            theirs.close()

    def call(self, *request):
        for pipe in self._pipes:
            pipe.send(request)
        return [pipe.recv() for pipe in self._pipes]

    def __exit__(self, *details):
        for pipe, process in zip(self._pipes, self._processes, strict=True):
            with contextlib.suppress(OSError):
                pipe.send(None)
            process.join(5)
            process.kill()
