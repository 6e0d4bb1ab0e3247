"""What `measure=` puts in a dataset."""

import numpy as np

from jaxpt._types import Variables
from jaxpt.runs._bins import bin_starts, block_starts
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import heat_capacity

_STARTS = {"bin": bin_starts, "block": block_starts}


def mean_variables(simulation: Simulation) -> Variables:
    """Return each mean over the whole run, in each logarithmic bin, and in each block."""
    if simulation.bins is None:
        return {}
    sweeps, now = simulation.measured_sweeps, simulation.mark()
    count, variables = sweeps // simulation.options.thin, {}

    def add(name: str, values: np.ndarray, *time: str) -> None:
        own = [f"{name}_axis_{axis}" for axis in range(values.ndim - 2 - len(time))]
        dims = "run", *time, "rung", *own
        variables["_by_".join([name, *time])] = dims, simulation.by_run(values)

    for name, total in now.sums.items():
        add(name, total / (count or np.nan))
    beta = np.repeat(simulation.beta, simulation.shape[1], 0)
    for dim, starts in _STARTS.items() if count else ():
        stretch = simulation.bins.cut(starts(count), sweeps, now)
        add("mean_energy", simulation.to_energy(stretch.mean), dim)
        add("heat_capacity", heat_capacity(stretch.variance, beta[:, None]), dim)
        for name, means in stretch.means.items():
            add(name, means, dim)
    return variables


def time_coordinates(simulation: Simulation) -> dict[str, tuple[str, np.ndarray]]:
    """Label each bin and block by its last sweep."""
    sweeps, thin = simulation.measured_sweeps, simulation.options.thin
    ends = {
        dim: (dim, np.append(thin * np.array(starts(sweeps // thin)[1:], np.int64), sweeps))
        for dim, starts in _STARTS.items()
    }
    return ends | {"block_sweeps": ("block", np.diff(ends["block"][1], prepend=0))}
