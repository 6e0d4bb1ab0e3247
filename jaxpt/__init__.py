"""Parallel tempering for ground states, thermal averages and posteriors, on JAX.

The public names are those in the `__all__` of this package and of its public modules.
`__version__` is the release.
"""

import importlib
from types import ModuleType

from jaxpt import analysis, problems, schedules, studies, tempering
from jaxpt._version import __version__
from jaxpt._warnings import (
    FileWarning,
    FlowWarning,
    InfeasibleWarning,
    JaxptWarning,
    ShortSearchWarning,
    SpeedWarning,
    UnreliableWarning,
)
from jaxpt.analysis._differentiable import expectation, log_partition
from jaxpt.analysis._tts import tts
from jaxpt.formats._formats import read
from jaxpt.formats._writing import write
from jaxpt.inference import infer
from jaxpt.problems._constructors import ising, maxcut, qubo
from jaxpt.problems._higher_order import maxsat, polynomial
from jaxpt.problems._model import Model
from jaxpt.problems._posterior import Posterior
from jaxpt.problems._problem import Problem
from jaxpt.runs import sample, tune
from jaxpt.solving import solve
from jaxpt.storage._netcdf import load, save
from jaxpt.studies._study import study

__all__ = [
    "FileWarning",
    "FlowWarning",
    "InfeasibleWarning",
    "JaxptWarning",
    "Model",
    "Posterior",
    "Problem",
    "ShortSearchWarning",
    "SpeedWarning",
    "UnreliableWarning",
    "__version__",
    "analysis",
    "expectation",
    "infer",
    "ising",
    "load",
    "log_partition",
    "maxcut",
    "maxsat",
    "polynomial",
    "problems",
    "qubo",
    "read",
    "sample",
    "save",
    "schedules",
    "solve",
    "studies",
    "study",
    "tempering",
    "tts",
    "tune",
    "write",
]


def __getattr__(name: str) -> ModuleType:
    # matplotlib is slow to import, and dimod is optional.
    if name in ("plot", "dimod"):
        return importlib.import_module(f"jaxpt.{name}")
    raise AttributeError(f"module 'jaxpt' has no attribute {name!r}")
