"""Scenes that need a process of their own: `python surroundings.py FOLDER`.

Each is forked before JAX starts, so that all share one import, and writes what it saw to FOLDER.
"""

import contextlib
import ctypes
import json
import multiprocessing
import os
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import xarray as xr
from jax.experimental import multihost_utils
from workers import KEY, free_port, join_hosts

import jaxpt
from jaxpt.runs._simulation import Simulation
from jaxpt.storage import _netcdf

LADDER = [1.0, 2.0, 4.0, 8.0]
NEW_USER_AND_PID_NAMESPACES = 0x10000000 | 0x20000000
FORK = multiprocessing.get_context("fork")


def glass(seed=0):
    return jaxpt.problems.lattice(KEY + seed, (4, 4), "gaussian")


def small_run(sweeps=20, seed=0, **options):
    return jaxpt.sample(KEY, glass(seed), LADDER, sweeps, 2, **options)


def note(name, value):
    with Path(sys.argv[1], f"{name}.json").open("w") as file:
        json.dump(value, file)


def outcome(call):
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "returned"


@contextlib.contextmanager
def before_third_chunk(action):
    advance, chunks = Simulation.advance, []

    def interfering(self, count):
        chunks.append(count)
        if len(chunks) == 3:
            action()
        return advance(self, count)

    Simulation.advance = interfering
    try:
        yield
    finally:
        Simulation.advance = advance


def terminate():
    os.kill(os.getpid(), signal.SIGTERM)


def two_hosts(port, host):
    join_hosts(port, 2, host)
    folder, problem = Path(sys.argv[1]), glass()
    with jax.default_device(jax.local_devices()[0]):
        # The hosts make different numbers of calls, so any collective would go unanswered.
        for _ in range(1 + host):
            own = small_run(seed=host, checkpoint=folder / f"own{host}.nc")
    note(f"local{host}", own.mean_energy.values.tolist())
    calls = {
        "problem": lambda: small_run(seed=host),
        "key": lambda: jaxpt.solve(KEY + host, problem, sweeps=20),
        "temperatures": lambda: jaxpt.tune(KEY, problem, [1, 2, 3 + host], sweeps=20),
        "sweeps": lambda: small_run(20 + host),
        "swap_every": lambda: small_run(swap_every=1 + host),
        "initial_state": lambda: small_run(initial_state=np.full(16, 2 * host - 1)),
        "restart": lambda: jaxpt.tune(KEY, problem, LADDER, sweeps=20, runs=2, restart=host),
    }
    note(f"differing{host}", {name: outcome(call) for name, call in calls.items()})
    note(f"unwritable{host}", outcome(lambda: small_run(checkpoint=folder / ("x/" * host) / "a")))
    with before_third_chunk(terminate if host == 1 else lambda: None):
        small_run(10**4, checkpoint=folder / "shared.nc")


def one_host(port):
    join_hosts(port, 1, 0)
    small_run(checkpoint=Path(sys.argv[1], "one host.nc"))
    terminate()
    for step in range(500):
        if multihost_utils.reached_preemption_sync_point(step):
            note("preemption", "noticed")
            break
        time.sleep(0.01)
    with before_third_chunk(terminate):
        small_run(10**5)


def process_one():
    assert os.getpid() == 1
    with before_third_chunk(terminate):
        small_run(10**5, checkpoint=Path(sys.argv[1], "container.nc"))


def container():
    is_allowed = ctypes.CDLL(None).unshare(NEW_USER_AND_PID_NAMESPACES) == 0
    note("container", wait(start(process_one)) if is_allowed else "not allowed")


def threads():
    _netcdf.LARGE_BYTES, _netcdf._SLAB_BYTES = 1000, 4000

    def save_and_load(number):
        path = Path(sys.argv[1], f"thread{number}.nc")
        data = xr.Dataset({f"v{i}": (f"x{i}", np.arange(200.0 * i) + number) for i in range(1, 5)})
        jaxpt.save(data, path)
        with jaxpt.load(path) as stored:
            return stored.equals(data)

    with ThreadPoolExecutor(4) as pool:
        note("threads", list(pool.map(save_and_load, range(40))))


def rivals():
    path = Path(sys.argv[1], "contested.nc")
    begun, refused = FORK.Event(), FORK.Event()

    def rival():
        begun.wait()
        note("rival", outcome(lambda: small_run(3000, checkpoint=path)))
        refused.set()

    FORK.Process(target=rival, daemon=True).start()
    with before_third_chunk(lambda: (begun.set(), refused.wait())):
        note("first", small_run(3000, checkpoint=path).attrs["sweeps"])


def late_fork():
    def fresh_import():
        for name in [name for name in sys.modules if name.startswith("jaxpt")]:
            del sys.modules[name]
        again = __import__("jaxpt")
        again.sample(KEY, again.problems.sk(KEY, 4), LADDER)

    calls = {
        "sample": small_run,
        "log_partition": lambda: jaxpt.log_partition(KEY, glass(), 1.0),
        "import": fresh_import,
        "problem": glass,
    }
    jax.devices()
    warnings.simplefilter("ignore")
    wait(start(lambda: note("forked", {name: outcome(c) for name, c in calls.items()})), 30)


def flagged():
    os.environ["XLA_FLAGS"] = "--xla_cpu_copy_insertion_use_region_analysis=true"
    warnings.filterwarnings("error", ".*energies")
    problem = jaxpt.problems.sk(KEY, 70)
    run = jaxpt.sample(KEY, problem, LADDER, 60, 2, kernel="dense", record=("energy", "state"))
    state, _ = jaxpt.tempering.step(KEY, jaxpt.tempering.init(KEY, problem, LADDER))
    pairs = (run.energy, run.state.values), (state.energy, np.asarray(state.spins))
    note("flagged", max(float(abs(energy - problem.energy(s)).max()) for energy, s in pairs))


def start(scene, *arguments):
    process = FORK.Process(target=scene, args=arguments)
    process.start()
    return process


def wait(process, seconds=300):
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode


if __name__ == "__main__":
    port = free_port()
    note("two_hosts", list(map(wait, [start(two_hosts, port, host) for host in range(2)])))
    note("one_host", wait(start(one_host, free_port())))
    for scene in (container, threads, rivals, late_fork, flagged):
        wait(start(scene))
