"""Physics from what a run measured or recorded."""

from jaxpt.analysis._averages import binder_ratio, crossings, heat_capacity, magnet, spin_glass
from jaxpt.analysis._density import DensityOfStates
from jaxpt.analysis._equilibration import equilibration
from jaxpt.analysis._series import autocorrelation_time, distribution
from jaxpt.analysis._thermodynamics import density_of_states, reweight, thermodynamics

__all__ = [
    "DensityOfStates",
    "autocorrelation_time",
    "binder_ratio",
    "crossings",
    "density_of_states",
    "distribution",
    "equilibration",
    "heat_capacity",
    "magnet",
    "reweight",
    "spin_glass",
    "thermodynamics",
]
