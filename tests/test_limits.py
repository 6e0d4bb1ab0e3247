"""Quotas and limits, on mock trees of control groups."""

import os
import resource

import psutil
import pytest
from workers import KEY

import jaxpt
from jaxpt import _limits
from jaxpt.engine import Devices

GIB = 2**30
V1 = {"cpu": "cgroup cgroup rw,cpu,cpuacct", "memory": "cgroup cgroup rw,memory"}
V2 = {"all": "cgroup2 cgroup2 rw"}
# Each has /proc/self/cgroup, the mounts, the group at their root, and the files.
TREES = {
    "version 2, in a container": (
        "0::/",
        V2,
        "/",
        {"all/cpu.max": "200000 100000", "all/memory.max": GIB},
    ),
    "version 2, limited by an ancestor": (
        "0::/job/step/task",
        V2,
        "/",
        {
            "all/job/cpu.max": "150000 100000",
            "all/job/memory.max": GIB,
            "all/job/step/cpu.max": "800000 100000",
            "all/job/step/memory.max": 2 * GIB,
            "all/job/step/task/cpu.max": "max 100000",
            "all/job/step/task/memory.max": "max",
            "all/other/cpu.max": "100000 100000",
        },
    ),
    "version 1, nested": (
        "4:memory:/a/b\n3:cpu,cpuacct:/c/d\n0::/",
        V1 | V2,
        "/",
        {
            "cpu/c/cpu.cfs_quota_us": 100000,
            "cpu/c/cpu.cfs_period_us": 50000,
            "cpu/c/d/cpu.cfs_quota_us": -1,
            "cpu/c/d/cpu.cfs_period_us": 100000,
            "memory/a/memory.limit_in_bytes": GIB,
            "memory/a/b/memory.limit_in_bytes": 2**63 - 4096,
        },
    ),
    "version 1, in a container with a hidden ancestor": (
        "4:memory:/pod/box\n3:cpu,cpuacct:/pod/box",
        V1,
        "/pod/box",
        {
            "cpu/cpu.cfs_quota_us": 200000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.stat": f"cache 0\nhierarchical_memory_limit {GIB}",
        },
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(_limits, "_PROCESS", tmp_path)

    def build(membership, mounts, root, files):
        lines = [
            f"33 32 0:30 {root} {tmp_path}/c\\040groups/{name} rw shared:9 - {kind}\n"
            for name, kind in mounts.items()
        ]
        (tmp_path / "mountinfo").write_text("".join(lines))
        (tmp_path / "cgroup").write_text(membership + "\n")
        for name, value in files.items():
            file = tmp_path / "c groups" / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{value}\n")

    return build


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_limit_binds(machine, name):
    machine(*TREES[name])
    assert Devices().workers == 2
    with pytest.raises(MemoryError, match=r"the limit here is 1\.0 GiB"):
        jaxpt.problems.sk(KEY, 8000)


def test_without_control_groups_the_whole_machine_counts(machine):
    assert Devices().workers == 64
    assert _limits.memory_limit() == psutil.virtual_memory().total


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux enforces it")
def test_ulimit_leaves_what_is_not_yet_reserved():
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GIB, before[1]))
    try:
        with pytest.raises(MemoryError, match=r"the limit here is (0\.9|1\.0) GiB"):
            jaxpt.problems.sk(KEY, 8000)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
