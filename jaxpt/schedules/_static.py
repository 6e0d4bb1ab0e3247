"""Ladders that need no measurement."""

from jaxpt._checks import is_traced, namespace, positive_number, require_memory, whole_number
from jaxpt._types import Ladder


def geometric(t_min: float, t_max: float, m: int) -> Ladder:
    """Return `m` temperatures from `t_min` to `t_max` with a constant ratio.

    Example:
        >>> import jaxpt
        >>> jaxpt.schedules.geometric(1, 4, 3).round(3).tolist()
        [1.0, 2.0, 4.0]
    """
    m = _check(t_min, t_max, m)
    return namespace(t_min, t_max).geomspace(t_min, t_max, m, dtype=float)


def inverse_linear(t_min: float, t_max: float, m: int) -> Ladder:
    """Return `m` temperatures from `t_min` to `t_max` with evenly spaced 1 / T.

    Example:
        >>> import jaxpt
        >>> jaxpt.schedules.inverse_linear(1, 4, 3).round(3).tolist()
        [1.0, 1.6, 4.0]
    """
    m = _check(t_min, t_max, m)
    xp = namespace(t_min, t_max)
    t_min, t_max = xp.asarray(t_min, float), xp.asarray(t_max, float)
    inner = 1 / xp.linspace(1 / t_min, 1 / t_max, m)[1:-1]
    return xp.concatenate([t_min[None], inner, t_max[None]])[:m]


def _check(t_min: float, t_max: float, m: int) -> int:
    m = whole_number("m", m)
    require_memory(16 * m, f"{m:,} temperatures")
    if not is_traced(t_min, t_max):
        low, high = positive_number("t_min", t_min), positive_number("t_max", t_max)
        if m == 1 and low != high:
            raise ValueError(f"m is 1, but one rung cannot span {t_min} to {t_max}")
        if m > 1 and low >= high:
            raise ValueError(f"t_min must be below t_max, but they are {t_min} and {t_max}")
    return m


STATIC = {"geometric": geometric, "inverse_linear": inverse_linear}
