"""Compile the sweeps for GPUs that need not be there: python benchmarks/accelerator.py

Nothing is run. It counts the operations and the waits for the host in XLA's optimised program,
estimates a time from them, and fails if a count is over its budget. `make accelerator` installs
the compiler that it needs. Give parts of the workloads' names to compile only those.
"""

import argparse
import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from common import markdown
from jax.experimental import topologies
from jax.sharding import Mesh
from launches import launches

import jaxpt
from jaxpt._options import CLUSTERS, Options
from jaxpt.engine import _devices
from jaxpt.kernels._backend import ACCELERATOR
from jaxpt.problems import lattice, sk, wishart
from jaxpt.runs import Simulation
from jaxpt.targets import target_of

LAUNCH_SECONDS, SYNC_SECONDS = 3e-6, 10e-6
# The share of its peak rates that a device is taken to reach.
EFFICIENCY = 0.5


class Gpu(NamedTuple):
    major: int
    cores: int
    units: int  # float32 units in a core
    gigahertz: float
    bandwidth: int
    shared_bytes: int
    cache_bytes: int

    def mesh(self, name):
        facts = {
            "cuda_compute_capability": f"{{ major: {self.major} }}",
            "core_count": self.cores,
            "fpus_per_core": self.units,
            "clock_rate_ghz": self.gigahertz,
            "memory_bandwidth": self.bandwidth,
            "l2_cache_size": self.cache_bytes,
            "device_memory_size": 80 * 10**9,
            "shared_memory_per_core": self.shared_bytes,
            "shared_memory_per_block_optin": self.shared_bytes - 2**10,
            "shared_memory_per_block": 48 * 2**10,
            "threads_per_warp": 32,
            "threads_per_block_limit": 2**10,
            "threads_per_core_limit": 2**11,
            "registers_per_block_limit": 2**16,
            "registers_per_core_limit": 2**16,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
        }
        target = (
            f"gpu_device_info {{ {' '.join(f'{fact}: {x}' for fact, x in facts.items())} }} "
            f'platform_name: "CUDA" device_description_str: "NVIDIA {name}" '
            "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }"
        )
        found = topologies.get_topology_desc(name, "cuda", target_config=target, topology="1x1x1")
        return Mesh(np.array(found.devices), ("tile",))

    def seconds(self, launch):
        if launch.is_sync:
            return SYNC_SECONDS
        rate = self.cores * self.units * self.gigahertz * 1e9
        busy = max(launch.bytes / self.bandwidth, launch.arithmetic / rate)
        return LAUNCH_SECONDS + busy / EFFICIENCY


GPUS = {
    "H100": Gpu(9, 132, 128, 1.98, 3352 * 10**9, 228 * 2**10, 50 * 2**20),
    "A100": Gpu(8, 108, 64, 1.41, 2039 * 10**9, 164 * 2**10, 40 * 2**20),
}


def random_cut(sites, edges):
    pairs = np.transpose(np.triu_indices(sites, 1))
    chosen = pairs[np.random.default_rng(22).choice(len(pairs), edges, replace=False)]
    return jaxpt.ising(dict.fromkeys(map(tuple, chosen.tolist()), -1))


class Workload(NamedTuple):
    make: Callable[[jax.Array], jaxpt.Problem]
    rungs: int
    options: Options
    most_operations: int
    most_syncs: int = 0


CUBE = 10, 10, 10
WORKLOADS = {
    "3D ±J 1000, 128 instances": Workload(
        lambda key: lattice(key, CUBE, instances=128), 20, Options(1), 40
    ),
    "3D Gaussian 1000, 32 runs": Workload(
        lambda key: lattice(key, CUBE, "gaussian"), 20, Options(32), 30
    ),
    # G22 is a random graph of this size, with unit weights.
    "like G22, 32 runs": Workload(lambda key: random_cut(2000, 19990), 24, Options(32), 60),
    "Wishart 128, 32 runs": Workload(lambda key: wishart(key, 128), 30, Options(32), 80),
    "SK Gaussian 1024, 16 runs": Workload(
        lambda key: sk(key, 1024, "gaussian"), 60, Options(16), 480
    ),
    # Counted as if every sweep had a move, whose labels take one trip of three rounds.
    **{
        f"2D ±J 1024, 32 runs, {name} cluster moves": Workload(
            lambda key: lattice(key, (32, 32)), 16, Options(32, cluster=name), 60, 3
        )
        for name in CLUSTERS
    },
}


def compiled_for(mesh, simulation):
    """Compile as the engine itself does, but for the devices of `mesh`."""
    engine = simulation._engine
    engine._devices.mesh, engine._compiled = mesh, None
    return engine.compile()


def measure(name, simulation, gpu):
    start = time.process_time()
    compiled = compiled_for(GPUS[gpu].mesh(gpu), simulation)
    seconds, sweeps = time.process_time() - start, simulation._engine.stride
    steps, memory = launches(compiled.as_text()), compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    estimate = sum(step.times * GPUS[gpu].seconds(step) for step in steps)
    return {
        "workload": name,
        "kernel": simulation.attrs()["kernel_used"],
        "GPU": gpu,
        "operations a sweep": round(sum(s.times for s in steps if not s.is_sync) / sweeps, 1),
        "host syncs a sweep": sum(s.times for s in steps if s.is_sync) / sweeps,
        "memory, MB": round(held / 1e6, 1),
        "estimated ms a sweep": round(1e3 * estimate / sweeps, 2),
        "compiling, CPU s": round(seconds, 1),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--gpu", choices=GPUS, action="append")
    arguments = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    os.environ["JAXPT_CACHE"] = "off"
    rows, faults = [], []
    for name, (make, rungs, options, operations, syncs) in WORKLOADS.items():
        if arguments.names and not any(part in name for part in arguments.names):
            continue
        with mock.patch.object(_devices, "backend_for", return_value=ACCELERATOR):
            ladder = np.geomspace(0.5, 3, rungs)
            target = target_of(make(jax.random.key(0)))
            simulation = Simulation(jax.random.key(1), target, ladder, options)
        for gpu in arguments.gpu or GPUS:
            rows.append(row := measure(name, simulation, gpu))
            found = row["operations a sweep"], row["host syncs a sweep"]
            if found[0] > operations or found[1] > syncs:
                faults.append(f"{name}, {gpu}: over {operations} operations or {syncs} host syncs")
            # Were XLA to write its programs in another way, every count might fall to nothing.
            if found[0] < operations / 4 or found[1] < min(syncs, 1):
                faults.append(f"{name}, {gpu}: the counts are too low to believe")
    print(f"Compiled by JAX {jax.__version__}, and not run. The times of a sweep are estimates.\n")
    print(markdown(pd.DataFrame(rows)))
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
