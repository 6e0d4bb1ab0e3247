"""dimod's constrained quadratic models, as QUBOs with constraints."""

from typing import Any

import numpy as np

from jaxpt.formats import _programs
from jaxpt.formats._programs import Encoding, Program, sparse
from jaxpt.problems._constructors import sorted_labels
from jaxpt.problems._problem import Problem


def encode(model: Any) -> Encoding:
    return _programs.encode(_program(model))


def to_problem(model: Any, encoding: Encoding) -> Problem:
    return _programs.to_problem(_program(model), encoding)


def _program(model: Any) -> Program:
    variables, objective = sorted_labels(model.variables), model.objective
    position, size = {variable: i for i, variable in enumerate(variables)}, len(variables)
    terms, row_bounds = [], []
    for row, (label, constraint) in enumerate(model.constraints.items()):
        name, side, sense = f"the constraint {label!r}", constraint.lhs, constraint.sense.value
        if any(bias for *_, bias in side.iter_quadratic()):
            raise ValueError(f"{name} is quadratic; jaxpt takes only linear constraints")
        if side.is_soft():
            raise ValueError(f"{name} is soft; give it no weight, or put it in the objective")
        bound = constraint.rhs - side.offset
        terms += [(row, position[v], bias) for v, bias in side.iter_linear()]
        row_bounds.append((-np.inf if sense == "<=" else bound, np.inf if sense == ">=" else bound))
    costs = dict(objective.iter_linear())
    pairs = [(position[u], position[v], bias) for u, v, bias in objective.iter_quadratic()]
    return Program(
        variables,
        np.array([model.vartype(v).name.replace("BINARY", "INTEGER") for v in variables], str),
        np.array([[*map(end, variables)] for end in (model.lower_bound, model.upper_bound)], float),
        np.array([costs.get(v, 0) for v in variables], float),
        sparse(pairs, size, size),
        objective.offset,
        list(model.constraints),
        sparse(terms, len(row_bounds), size),
        np.array(row_bounds, float).reshape(-1, 2).T,
    )
