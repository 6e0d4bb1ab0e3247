"""The cores and memory that this process may use, which can be far less than the machine has."""

import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def cores() -> int:
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([visible or 1, *map(math.ceil, _cpu_quotas(_PROCESS))])


def memory_limit() -> int:
    """Return the most bytes that a new request can have."""
    return min([psutil.virtual_memory().total, *_group_memory_limits(), *_room_under_ulimits()])


@functools.cache
def _cpu_quotas(process: Path) -> list[float]:
    quotas = []
    for group in _control_groups(process, "cpu"):
        # Version 2 has one file and version 1 has two. With no quota, only the period is left.
        texts = (_read(group / n) for n in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
        numbers = [int(word) for word in " ".join(texts).split() if word.isdigit()]
        if len(numbers) == 2 and all(numbers):
            quotas.append(numbers[0] / numbers[1])
    return quotas


def _group_memory_limits() -> Iterator[int]:
    for group in _control_groups(_PROCESS, "memory"):
        own = [_read(group / name).strip() for name in ("memory.max", "memory.limit_in_bytes")]
        # Version 1 also reports the limits of ancestors that a container cannot see.
        inherited = re.findall(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat"))
        yield from (int(text) for text in own + inherited if text.isdigit())


def _room_under_ulimits() -> Iterator[int]:
    """`ulimit -v` and `-d` count what is merely reserved, and JAX reserves gigabytes."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    for resource, usage in ((psutil.RLIMIT_AS, "vms"), (psutil.RLIMIT_DATA, "data")):
        if (limit := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - getattr(process.memory_info(), usage), 0)


@functools.cache
def _control_groups(process: Path, controller: str) -> list[Path]:
    """Return the folders of the process's cgroup and its ancestors, all of whose limits bind."""
    member_of = {
        name: PurePosixPath(path)
        for names, path in re.findall(r"^\d+:([^:]*):(.*)$", _read(process / "cgroup"), re.M)
        for name in names.split(",")
    }
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    groups = []
    for root, folder, kind, options in re.findall(mounts, _read(process / "mountinfo"), re.M):
        if kind == "cgroup" and controller not in options.split(","):
            continue
        own, root = member_of.get(controller if kind == "cgroup" else ""), _unescaped(root)
        if own and own.is_relative_to(root) and ".." not in own.relative_to(root).parts:
            inner = own.relative_to(root)
            groups += [Path(_unescaped(folder), level) for level in (inner, *inner.parents)]
    return groups


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
