"""The benchmark classes by name, for the command line and for studies."""

from collections.abc import Callable

from jaxpt._checks import one_of, whole_number
from jaxpt._types import Key
from jaxpt.problems._ensembles import lattice, random_sat, sk, wishart, xorsat
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._problem import Problem

CLASSES = (
    *(f"{d}d-{disorder}" for d in (2, 3, 4) for disorder in ("bimodal", "gaussian")),
    "sk-bimodal",
    "sk-gaussian",
    "wishart",
)
# `write` does not take these, so they are for studies only.
_HIGHER_ORDER: dict[str, Callable[..., Problem | Polynomial]] = {
    "xorsat": xorsat,
    "random-sat": random_sat,
}
_SK_SCALES = {"bimodal": 1.0, "gaussian": 1e5}


def lattice_shape(name: str, sites: int) -> tuple[int, ...] | None:
    """Check a class and its size. Return the sides if it is a lattice."""
    sites = whole_number("size", sites, minimum=2)
    if not one_of("the class", name, [*CLASSES, *_HIGHER_ORDER])[0].isdigit():
        return None
    dimensions = int(name[0])
    side = round(sites ** (1 / dimensions))
    if side**dimensions != sites:
        raise ValueError(
            f"the size is the number of sites, and no {name} lattice has {sites}; "
            f"the nearest has {side**dimensions}"
        )
    return (side,) * dimensions


def generate(key: Key, name: str, sites: int, instances: int | None = None) -> Problem | Polynomial:
    if name in _HIGHER_ORDER:
        return _HIGHER_ORDER[name](key, sites, instances=instances)
    disorder = name.partition("-")[2]
    if shape := lattice_shape(name, sites):
        return lattice(key, shape, disorder, instances)
    if name == "wishart":
        return wishart(key, sites, instances=instances)
    return sk(key, sites, disorder, _SK_SCALES[disorder], instances)
