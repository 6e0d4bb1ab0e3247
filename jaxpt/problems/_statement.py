"""What tempering needs to know of a posterior."""

from collections.abc import Callable
from typing import NamedTuple

from jaxpt._types import Key, Scalar, Tree


class Statement(NamedTuple):
    """A posterior in one form, whoever stated it. Each function's last argument is `data`."""

    sample_prior: Callable[[Key, Tree], Tree]
    log_prior: Callable[[Tree, Tree], Scalar]
    log_likelihood: Callable[[Tree, Tree], Scalar]
    data: Tree
    move: Callable[[Key, Tree, Scalar, Tree], Tree] | str | None = None
    report: Callable[[Tree, Tree], Tree] = lambda parameters, data: parameters
    dims: dict[str, dict[int, str]] | None = None  # the names of some axes of what is reported
    is_derived: bool = False  # both forms of the prior come from one model, and it has no bounds
