"""Work that tests do both in their own process and in others: `python workers.py JOB ...`."""

import json
import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxpt
from jaxpt.engine import Engine, _devices
from jaxpt.engine._identity import program_name
from jaxpt.kernels._backend import ACCELERATOR
from jaxpt.runs import _loop
from jaxpt.runs._simulation import Simulation

KEY = np.array([0, 7], np.uint32)
STUDY = {
    "instances": 3,
    "runs": 2,
    "sweeps": 200,
    "methods": ["geometric", "band"],
    "problems": [{"class": "wishart", "sizes": [20], "t_min": 0.1, "t_max": 1, "rungs": 4}],
}


def start_worker(*arguments, **environment):
    command = [sys.executable, __file__, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | environment, text=True, **pipes)


def finish(process, check=True):
    try:
        stdout, stderr = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0 or not check, stderr
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_worker(*arguments, check=True, **environment):
    return finish(start_worker(*arguments, **environment), check)


def checkpointed_run(sweeps, seed=0, temperatures=(1, 2, 4), **options):
    problem = jaxpt.problems.lattice(KEY + seed, (4, 4), "gaussian", instances=2)
    options = {"record": ("energy", "state"), "thin": 97} | options
    return jaxpt.sample(KEY, problem, temperatures, sweeps, 2, 45, **options)


def _heat_bath(key, state, beta):
    return {"is_up": jax.random.bernoulli(key, jax.nn.sigmoid(-beta), (2,))}


TWO_LEVELS = jaxpt.Model(
    lambda key: {"is_up": jax.numpy.zeros(2, bool)}, lambda state: state["is_up"].sum(), _heat_bath
)


def uneven_runs(folder):
    """Work that does not divide evenly over two or four devices."""
    dense = jaxpt.problems.wishart(KEY, 20, instances=3)
    signs = jaxpt.problems.lattice(KEY, (4, 4), instances=3)
    ladder, checkpoint = [0.2, 0.4, 0.8, 1.6], folder / "checkpoint.nc"
    options = {"record": "energy", "measure": "magnet", "checkpoint": checkpoint}
    jaxpt.sample(KEY, signs, ladder, 50, 25, **options)
    return {
        "dense": jaxpt.sample(KEY, dense, ladder, 1100, 2),
        "packed": jaxpt.sample(KEY, signs, ladder, 120, 25, **options),
        "model": jaxpt.sample(KEY, TWO_LEVELS, ladder, 50, 3, record="state"),
        "study": jaxpt.study(STUDY, folder / "whole study.nc", progress=False).drop_vars(
            ["seconds_per_sweep", "tuning_seconds"]
        ),
    }


def one_ladder(rungs=19, **options):
    problem = jaxpt.problems.lattice(KEY, (16, 16), "gaussian")
    options = {"record": ("energy", "replica"), "measure": "magnet", "thin": 3} | options
    return jaxpt.sample(KEY, problem, np.geomspace(1, 2, rungs), 20, 1, 4, **options)


def split_ladder(folder, layout, port=None, process=None):
    if port is not None:
        join_hosts(port, 2, process)
    if layout == "accelerator":
        _devices.backend_for = lambda platform: ACCELERATOR
    _devices._FLIPS_OF_A_PART, gathered, gather = 1, [], Engine._gathered
    Engine._gathered = lambda *arguments: gathered.append(1) or gather(*arguments)
    run = one_ladder(record=("energy", "state"), checkpoint=Path(folder) / "checkpoint.nc")
    assert gathered
    jaxpt.save(run, Path(folder) / f"{process or 0}.nc")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def join_hosts(port, hosts, process):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        hosts,
        int(process),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


def devices(folder, port=None, process=None):
    if port is not None:
        join_hosts(port, 2, process)
    for name, run in uneven_runs(Path(folder)).items():
        jaxpt.save(run, Path(folder) / f"{name}{process or 0}.nc")


def killed(path):
    """Kill a run at 20 random moments. Forking before JAX starts saves importing it each time."""
    rng, progress, sweeps = random.Random(0), [], 10**7
    _loop._CHUNK_SECONDS = 0.02

    def wait_for_checkpoint(child):
        before, start = os.path.exists(path) and os.stat(path).st_mtime_ns, time.monotonic()
        while (os.path.exists(path) and os.stat(path).st_mtime_ns) == before:
            assert os.waitpid(child, os.WNOHANG) == (0, 0)
            time.sleep(0.01)
        return time.monotonic() - start

    for _ in range(20):
        if (child := os.fork()) == 0:
            checkpointed_run(sweeps, checkpoint=path, checkpoint_every=0.002)
            os._exit(1)
        wait_for_checkpoint(child)
        # On a busy machine the first chunks are too short to leave the burn-in.
        while jaxpt.load(path).attrs["sweeps"] == 0:
            wait_for_checkpoint(child)
        # Anywhere in the next cycle, however long a busy machine takes over one.
        time.sleep(rng.uniform(0, wait_for_checkpoint(child)))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        progress.append(jaxpt.load(path).attrs["sweeps"])
    print(progress[-1] + 1000, *progress)


def terminated(path):
    advance = Simulation.advance

    def advance_and_terminate(self, count):
        if self.position > 5000:
            os.kill(os.getpid(), signal.SIGTERM)
        return advance(self, count)

    Simulation.advance = advance_and_terminate
    checkpointed_run(10**7, checkpoint=path, checkpoint_every=1e6)


def killed_study(path):
    """Die in the second part that samples, just after it has written a checkpoint."""
    advance = Simulation.advance

    def advance_or_die(self, count):
        names = [file.name for file in Path(f"{path}.parts").glob("sample*")]
        if (
            len(names) == 2
            and any(name.endswith("checkpoint") for name in names)
            and self.position > 0
        ):
            os.kill(os.getpid(), signal.SIGKILL)
        return advance(self, count)

    Simulation.advance = advance_or_die
    jaxpt.study(STUDY, path, progress=False)


def one_after_another(folder):
    """Say what four processes compile. They fork before JAX starts, to share its import."""
    problem, ladder, compiled = jaxpt.problems.sk(KEY, 40), [1, 2, 3], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.extend([event] * ("compile" in event))
    )
    calls = [
        lambda: jaxpt.sample(KEY, problem, ladder, 9).mean_energy,
        lambda: jaxpt.solve(KEY, problem, sweeps=9, temperatures=ladder, runs=1).best_energy,
        lambda: jaxpt.tune(KEY, problem, ladder, "rejection", sweeps=9, runs=1).temperature,
    ]
    fast_math = "--xla_cpu_enable_fast_math=true"
    for cache, flags, count in ("off", "", 1), (folder, "", 3), (folder, "", 3), ("", fast_math, 0):
        if os.fork() == 0:
            os.environ.update(JAXPT_CACHE=cache, XLA_FLAGS=flags)
            devices, settings = jax.devices(), dict(jax.config.values)
            del os.environ["XLA_FLAGS"]
            seen = {
                "results": [call().values.tolist() for call in calls[:count]],
                "compiled": compiled,
                "kept settings": settings.items() <= jax.config.values.items(),
                "name": program_name(1, devices),
            }
            print(json.dumps(seen), flush=True)
            os._exit(0)
        assert os.wait()[1] == 0


def labels():
    names = {"north", "south", "east", "west", "up", "down"}
    problem = jaxpt.ising({(u, v): ord(u[0]) % 5 - len(v) for u in names for v in names if u < v})
    run = jaxpt.sample(KEY, problem, [1.0, 2.0], 20)
    print(run.site.values, run.best_state.values, run.mean_energy.values)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
