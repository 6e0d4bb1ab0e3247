"""The checked settings of a simulation."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxpt._checks import finite_array, ladder_array, one_of, whole_number
from jaxpt._types import Ladder, PerInstance, Temperatures
from jaxpt.kernels._bits import RNGS
from jaxpt.kernels._choice import kernel_names
from jaxpt.kernels._metropolis import UPDATES
from jaxpt.problems._model import Model
from jaxpt.problems._problem import Problem, batch_size, check_problem, to_energy
from jaxpt.tempering._exchange import SWAPS
from jaxpt.tempering._observers import TRACES


@dataclasses.dataclass
class Options:
    """Everything, beside the key, problem and ladder, on which a result depends."""

    runs: int = 1
    burn_in: int = 0
    swap: str = "even_odd"
    swap_every: int = 1
    update: str = "metropolis"
    cluster_every: int | None = None
    record: tuple[str, ...] = ()
    thin: int = 1
    kernel: str = "auto"
    rng: str = "mixer"
    share_bits: bool = False
    flip_rate: float | None = None  # see `Job`
    is_brief: bool = False  # see `Job`
    measure: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.runs = whole_number("runs", self.runs)
        self.burn_in = whole_number("burn_in", self.burn_in, minimum=0)
        self.swap_every = _interval("swap_every", self.swap_every)
        self.thin = _interval("thin", self.thin)
        one_of("swap", self.swap, SWAPS)
        one_of("update", self.update, UPDATES)
        one_of("kernel", self.kernel, ("auto", *kernel_names()))
        one_of("rng", self.rng, RNGS)
        names = (self.record,) if isinstance(self.record, str) else self.record or ()
        self.record = tuple(sorted({one_of("each name in record", n, TRACES) for n in names}))
        if self.cluster_every is not None:
            self.cluster_every = _interval("cluster_every", self.cluster_every)
        if self.pairs_runs and self.runs % 2:
            raise ValueError(
                f"cluster moves and overlaps pair the runs, so runs must be even, not {self.runs}"
            )

    @property
    def pairs_runs(self) -> bool:
        uses_overlap = "overlap" in self.record or "spin_glass" in self.measure
        return self.cluster_every is not None or uses_overlap

    def attrs(self) -> dict[str, Any]:
        """Return the settings in types that NetCDF has. Those that are None are left out."""
        values = dataclasses.asdict(self) | {
            "record": " ".join(self.record),
            "share_bits": int(self.share_bits),
            "flip_rate": None,
            "is_brief": None,
            "measure": " ".join(self.measure) or None,
        }
        return {name: value for name, value in values.items() if value is not None}


def _interval(name: str, value: Any) -> int:
    if (number := whole_number(name, value)) > 2**30:
        raise ValueError(f"{name} can be at most 2**30, not {value}")
    return number


def instances_of(problem: Problem | Model) -> int | None:
    if isinstance(problem, Model):
        return None
    check_problem(problem, keeps_constraints=True)
    return problem.instances


def ladder_for(
    problem: Problem | Model,
    temperatures: Temperatures | xr.Dataset,
    may_end_at_infinity: bool = False,
) -> Ladder:
    """Return one ladder (rung,), or one for each instance of a batch (instance, rung)."""
    if isinstance(temperatures, xr.Dataset):
        temperatures = temperatures["temperature"]
    if isinstance(temperatures, xr.DataArray) and "rung" in temperatures.dims:
        _by_instance_only("temperatures", temperatures.isel(rung=0))
        temperatures = temperatures.transpose(..., "rung")
    ladder = ladder_array(temperatures, may_end_at_infinity)
    if ladder.ndim == 2 and len(ladder) != instances_of(problem):
        raise ValueError(
            f"temperatures holds {len(ladder)} ladders, but the problem has "
            f"{instances_of(problem) or 'no batch of'} instances"
        )
    return ladder


def target_energies(batch: Problem | Model, target: ArrayLike | None) -> PerInstance | None:
    """Convert a target in the user's terms into an energy for each instance."""
    if target is None:
        return None
    _by_instance_only("target", target)
    values = finite_array("target", target)
    if values.shape not in ((), (instances_of(batch) or 1,)):
        raise ValueError(f"target has shape {values.shape}; give one value, or one per instance")
    if isinstance(batch, Model):
        return values.reshape(1)
    return to_energy(batch, np.broadcast_to(values, batch_size(batch)))


def _by_instance_only(name: str, values: Any) -> None:
    if stray := [dim for dim in getattr(values, "dims", ()) if dim != "instance"]:
        raise ValueError(f"{name} varies over {stray[0]!r}; select one, or reduce over it")
