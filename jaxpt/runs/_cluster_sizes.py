"""What a run says of the clusters that its moves have built."""

import warnings

import numpy as np

from jaxpt._types import Variables
from jaxpt._warnings import SpeedWarning
from jaxpt.runs._simulation import Simulation
from jaxpt.runs._totals import ratio

# Flipping a cluster with this share of the sites that may join one is close to a symmetry.
_PERCOLATING = 0.8
# With fewer, a cluster is large or small by chance.
_FEWEST_SITES, _FEWEST_MOVES = 64, 30


def size_variables(simulation: Simulation) -> Variables:
    if (sizes := simulation.by_run(simulation.statistics().clusters)) is None:
        return {}
    return {
        "cluster_size": (("run", "rung"), ratio(sizes.sites, sizes.probes)),
        "cluster_share": (("run", "rung"), ratio(sizes.share, sizes.probes)),
    }


def warn_if_percolating(simulation: Simulation) -> None:
    sizes, name = simulation.statistics().clusters, simulation.options.cluster
    moves = simulation.statistics().sweeps.max() // (simulation.options.cluster_every or 1)
    if sizes is None or simulation.target.sites < _FEWEST_SITES or moves < _FEWEST_MOVES:
        return
    probes, share = np.sum(sizes.probes, 0), np.sum(sizes.share, 0)
    by_rung = ratio(share, probes)[probes > 0]
    if by_rung.size and by_rung.mean() > _PERCOLATING:
        other = ', or try cluster="jorg", whose clusters are smaller' * (name == "houdayer")
        warnings.warn(
            f'the clusters of cluster="{name}" percolate: on average over the rungs, one holds '
            f"{by_rung.mean():.0%} of the sites that may join, so flipping it changes little and "
            f"only costs time. Leave the move out{other}",
            SpeedWarning,
            stacklevel=3,
        )
