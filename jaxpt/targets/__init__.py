"""Private. What is tempered. No other package asks which kind of target it has."""

from typing import Any

from jaxpt.problems._model import Model
from jaxpt.problems._polynomial import Polynomial
from jaxpt.problems._posterior import Posterior
from jaxpt.problems._problem import check_problem, constraints_of
from jaxpt.targets._base import Target
from jaxpt.targets._searchable import INFEASIBLE, Landscape, Minimum, Presolved, Searchable
from jaxpt.targets.constrained._target import Constrained
from jaxpt.targets.ising._target import Ising
from jaxpt.targets.model._searched import SearchedModel
from jaxpt.targets.model._target import ModelTarget
from jaxpt.targets.polynomial._target import HigherOrder
from jaxpt.targets.posterior._precision import best_precision
from jaxpt.targets.posterior._target import PosteriorTarget

__all__ = [
    "INFEASIBLE",
    "Landscape",
    "Minimum",
    "PosteriorTarget",
    "Presolved",
    "Searchable",
    "Target",
    "best_precision",
    "searchable",
    "target_of",
]


def target_of(problem: Any) -> Target:
    """Return the target of whatever a user may pass as a `problem`."""
    if isinstance(problem, Target):
        return problem
    return ModelTarget(problem) if isinstance(problem, Model) else searchable(problem)


def searchable(problem: Any) -> Searchable:
    if isinstance(problem, Searchable):
        return problem
    if isinstance(problem, Model):
        model = SearchedModel(problem)
        return model.for_sampling(model.widest_ends()[0])
    if isinstance(problem, Polynomial):
        return HigherOrder(problem)
    if isinstance(problem, Posterior):
        raise TypeError("a Posterior needs no temperatures: pass it to jaxpt.infer(key, posterior)")
    check_problem(problem, keeps_constraints=True)
    constraints = constraints_of(problem)
    return Ising(problem) if constraints is None else Constrained(problem, constraints)
