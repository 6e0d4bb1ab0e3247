"""Physics from the traces of a run."""

from jaxpt.analysis._series import autocorrelation_time, binder_ratio, distribution, equilibration
from jaxpt.analysis._thermodynamics import DensityOfStates, density_of_states, thermodynamics

__all__ = [
    "DensityOfStates",
    "autocorrelation_time",
    "binder_ratio",
    "density_of_states",
    "distribution",
    "equilibration",
    "thermodynamics",
]
