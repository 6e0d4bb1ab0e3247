"""The checked settings of a simulation."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxpt._checks import one_of, whole_number

RNGS = ("mixer", "threefry")
UPDATES = ("metropolis", "heatbath")
SWAPS = ("even_odd", "random", "sequential")
CLUSTERS = ("swendsen_wang", "houdayer", "jorg")
TRACES = ("energy", "state", "replica", "magnetisation", "overlap")
STANDARD_MEASURES = ("spin_glass", "magnet")


@dataclasses.dataclass
class Options:
    """Everything, beside the key, problem and ladder, on which a result depends."""

    runs: int = 1
    burn_in: int = 0
    swap: str = "even_odd"
    swap_every: int = 1
    update: str = "metropolis"
    cluster: str | None = None
    cluster_every: int | None = None
    record: tuple[str, ...] = ()
    thin: int = 1
    kernel: str = "auto"
    rng: str = "mixer"
    share_bits: bool = False
    measure: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.runs = whole_number("runs", self.runs)
        self.burn_in = whole_number("burn_in", self.burn_in, minimum=0)
        self.swap_every = _interval("swap_every", self.swap_every)
        self.thin = _interval("thin", self.thin)
        one_of("swap", self.swap, SWAPS)
        one_of("update", self.update, UPDATES)
        one_of("rng", self.rng, RNGS)
        names = (self.record,) if isinstance(self.record, str) else self.record or ()
        self.record = tuple(sorted({one_of("each name in record", n, TRACES) for n in names}))
        if self.cluster is not None or self.cluster_every is not None:
            name, every = self.cluster, self.cluster_every
            self.cluster = one_of("cluster", "houdayer" if name is None else name, CLUSTERS)
            self.cluster_every = _interval("cluster_every", 1 if every is None else every)
        if self.pairs_runs and self.runs % 2:
            raise ValueError(
                "overlaps, and Houdayer's and Jörg's cluster moves, pair the runs, so runs must be "
                f"even, not {self.runs}"
            )

    @property
    def pairs_runs(self) -> bool:
        uses_overlap = "overlap" in self.record or "spin_glass" in self.measure
        return self.cluster in ("houdayer", "jorg") or uses_overlap

    def attrs(self) -> dict[str, Any]:
        """Return the settings in types that NetCDF has. Those that are None are left out."""
        values = dataclasses.asdict(self) | {
            "record": " ".join(self.record),
            "share_bits": int(self.share_bits),
            "measure": " ".join(self.measure) or None,
        }
        return {name: value for name, value in values.items() if value is not None}


def exchanges_clusters(attrs: Mapping[Any, Any]) -> bool:
    """Return whether runs 2k and 2k + 1 of a dataset were tied together by their moves."""
    return "cluster_every" in attrs and attrs.get("cluster") != "swendsen_wang"


def _interval(name: str, value: Any) -> int:
    if (number := whole_number(name, value)) > 2**30:
        raise ValueError(f"{name} can be at most 2**30, not {value}")
    return number
