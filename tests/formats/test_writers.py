"""Random models, written by other programs, then read, solved and compared with the truth.

JAXPT_TEST_MODELS=5000 tries so many, of which one in 250 is too large to enumerate.
"""

import collections
import itertools
import os
import re
import warnings
from typing import NamedTuple

import dimod
import highspy
import numpy as np
import pulp
import pyomo.environ as pyomo
import pytest
from docplex.mp.model import Model as Docplex
from exact import all_states
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxpt

MODELS = int(os.environ.get("JAXPT_TEST_MODELS", 160))
FAMILIES = ["plain", "implied", "quadratic", "big-M", "scaled"]
CONTRADICTION = "cannot be met|contradict|no value"


class Model(NamedTuple):
    """All in whole numbers, so that the truth is exact. Row r is written times 10^powers[r]."""

    box: np.ndarray  # (2, variable)
    is_stated: np.ndarray  # whether the file has the upper bound
    costs: np.ndarray
    products: np.ndarray
    constant: int
    matrix: np.ndarray
    limits: np.ndarray  # (2, row)
    powers: np.ndarray
    sign: int  # −1 to maximise

    def variables(self):
        for i, (lower, upper) in enumerate(self.box.T.tolist()):
            yield f"v{i:02}", lower, upper if self.is_stated[i] else None

    def objective(self, v):
        terms = [int(c) * x for c, x in zip(self.costs, v, strict=True)]
        terms += [int(self.products[i, j]) * v[i] * v[j] for i, j in np.argwhere(self.products)]
        return sum(terms) + self.constant

    def rows(self, v):
        """Yield the lower limit or None, the sum, and the upper limit or None."""
        for terms, limits, power in zip(self.matrix, self.limits.T, self.powers, strict=True):
            lower, upper = (float(f"{x:.0f}e{power}") if np.isfinite(x) else None for x in limits)
            pairs = zip(terms, v, strict=True)
            yield lower, sum(float(f"{a}e{power}") * x for a, x in pairs if a), upper

    def relations(self, v):
        for lower, total, upper in self.rows(v):
            if lower == upper:
                yield total == lower
            else:
                yield from [total >= lower] if lower is not None else []
                yield from [total <= upper] if upper is not None else []

    def holds(self, points):
        sums = points @ self.matrix.T
        return ((self.limits[0] <= sums) & (sums <= self.limits[1])).all(-1)


def random_model(rng, family, is_large):
    size, count = (26, 5) if is_large else (rng.integers(2, 6), rng.integers(1, 4))
    is_binary = (rng.random(size) < 0.6) | is_large
    is_binary[0] = True
    lower = np.where(is_binary, 0, rng.integers(-3, 3, size))
    upper = lower + np.where(is_binary, 1, rng.integers(0, 5, size))
    matrix = rng.integers(-9, 10, (count, size)) * (rng.random((count, size)) < 0.7)
    matrix[:, -1] += ~matrix[:, 1:].any(1)
    if family == "big-M":
        matrix[:, 0] = rng.choice([-1, 1], count) * 10 ** rng.integers(4, 11, count)
    # Most models are feasible, with rows that are tight or nearly so.
    middle = matrix @ rng.integers(lower, upper + 1) + (rng.random(count) < 0.1) * (not is_large)
    limits = middle + np.array([[-1.0], [1.0]]) * rng.choice([0, 0, 1, 4], (2, count))
    side = rng.integers(0, 3, count)
    limits[0, side == 0], limits[1, side == 1] = -np.inf, np.inf
    is_stated = is_binary | (family != "implied")
    if not is_stated.all():
        weights, room = rng.integers(2, 5, size) * ~is_stated, rng.integers(0, 9)
        matrix = np.vstack([matrix, weights])
        limits = np.column_stack([limits, [-np.inf, weights @ lower + room]])
        upper = np.where(is_stated, upper, lower + 4)
    powers = rng.integers(*((-9, 10) if family == "scaled" else (-2, 1)), len(matrix))
    costs = rng.choice([-1, 1], size) * rng.integers(1, 20, size)
    products = np.triu(rng.integers(-3, 4, (size, size))) * (family == "quadratic" and not is_large)
    box, constant, sign = np.array([lower, upper]), int(rng.integers(-5, 6)), rng.choice([-1, 1])
    return Model(box, is_stated, costs, products, constant, matrix, limits, powers, sign)


def by_pulp(model, path):
    written = pulp.LpProblem("model", pulp.LpMaximize if model.sign < 0 else pulp.LpMinimize)
    v = [pulp.LpVariable(*variable, "Integer") for variable in model.variables()]
    # PuLP writes no constant, so a fixed variable carries it.
    written += model.objective(v) + model.constant * (pulp.LpVariable("one", 1, 1) - 1)
    for relation in model.relations(v):
        written += relation
    (written.writeLP if path.suffix == ".lp" else written.writeMPS)(str(path))


def by_highs(model, path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
    v = [
        highs.addIntegral(lower, np.inf if upper is None else upper, float(cost), name=name)
        for (name, lower, upper), cost in zip(model.variables(), model.costs, strict=True)
    ]
    for lower, terms, upper in model.rows(np.eye(len(v))):
        limits = -np.inf if lower is None else lower, np.inf if upper is None else upper
        highs.addRow(*limits, np.count_nonzero(terms), np.flatnonzero(terms), terms[terms != 0])
    if model.products.any():
        half = model.products + np.diag(model.products.diagonal())
        column, row = np.nonzero(half)
        starts = np.searchsorted(column, range(len(v)))
        highs.passHessian(len(v), len(row), 1, starts, row, half[column, row].astype(float))
    highs.changeObjectiveOffset(model.constant)
    highs.changeObjectiveSense(highspy.ObjSense(int(model.sign)))
    highs.writeModel(str(path))


def by_dimod(model, path):
    v = [
        dimod.Binary(name)
        if (lower, upper) == (0, 1)
        else dimod.Integer(name, lower_bound=lower, upper_bound=upper)
        for name, lower, upper in model.variables()
    ]
    written = dimod.CQM()
    written.set_objective(model.objective(v))
    for number, relation in enumerate(model.relations(v)):
        written.add_constraint(relation, f"r{number}")
    sense = "Maximize" if model.sign < 0 else "Minimize"
    path.write_text(dimod.lp.dumps(written).replace("Minimize", sense))


def by_pyomo(model, path):
    written, v = pyomo.ConcreteModel(), []
    for name, *bounds in model.variables():
        domain = pyomo.Binary if bounds == [0, 1] else pyomo.Integers
        v.append(pyomo.Var(domain=domain, bounds=tuple(bounds)))
        written.add_component(name, v[-1])
    written.cost = pyomo.Objective(expr=model.objective(v), sense=int(model.sign))
    written.rows = pyomo.ConstraintList()
    for row in model.rows(v):
        written.rows.add(row)
    written.write(str(path), io_options={"symbolic_solver_labels": True})


def by_docplex(model, path):
    written = Docplex()
    v = [
        written.binary_var(name) if bounds == [0, 1] else written.integer_var(*bounds, name)
        for name, *bounds in model.variables()
    ]
    written.set_objective("max" if model.sign < 0 else "min", model.objective(v))
    for lower, total, upper in model.rows(v):
        if None in (lower, upper):
            written.add(total <= upper if lower is None else total >= lower)
        else:
            written.add_range(lower, total, upper)
    path.write_text(written.export_as_lp_string())


WRITERS = [
    *itertools.product([by_pulp, by_highs, by_pyomo], [".lp", ".mps"]),
    (by_dimod, ".lp"),
    (by_docplex, ".lp"),
]


def check_small(key, model, path):
    points = np.array([*itertools.product(*(range(a, b + 1) for a, b in model.box.T))])
    values = model.objective(points.T)[model.holds(points)]
    try:
        problem = jaxpt.read(path)
    except ValueError as error:
        assert not len(values) and re.search(CONTRADICTION, str(error)), error
        return "infeasible, refused"
    spins = all_states(problem.sites)
    assert set(problem.objective(spins)[problem.is_feasible(spins)]) == set(values)
    with warnings.catch_warnings(action="ignore"):
        best = jaxpt.solve(key, problem, progress=False)
    assert bool(best.get("feasible", True)) == bool(len(values))
    if not len(values):
        return "infeasible, reported"
    assert model.sign * best.best_objective == (model.sign * values).min()
    return f"optimal, {best.attrs['stop_reason']}"


def check_large(key, model, path):
    """A search may miss the optimum, but what it claims must be true."""
    with warnings.catch_warnings(action="ignore"):
        best = jaxpt.solve(key, jaxpt.read(path), sweeps=500, progress=False)
    point = (best.best_state.values > 0).astype(int)
    assert bool(best.feasible) == model.holds(point)
    assert best.best_objective == model.objective(point)
    # With the big-M variable fixed, its terms are out of reach of milp's tolerances.
    others, least = model.matrix[:, 1:], np.inf
    for first in (0, 1):
        rows = LinearConstraint(others, *(model.limits - first * model.matrix[:, 0]))
        found = milp(
            model.sign * model.costs[1:], constraints=rows, integrality=1, bounds=Bounds(0, 1)
        )
        if found.success:
            least = min(least, model.sign * model.objective([first, *np.rint(found.x)]))
    is_optimal = best.feasible and model.sign * best.best_objective == least
    assert is_optimal or best.attrs["stop_reason"] != "proof"
    return "large, " + ("optimal" if is_optimal else "missed" if best.feasible else "none found")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_written_model_has_its_true_optimum(key, tmp_path, family):
    outcomes, faults = collections.Counter(), []
    for number in range(MODELS // len(FAMILIES)):
        rng, is_large = np.random.default_rng([FAMILIES.index(family), number]), number % 250 == 249
        model = random_model(rng, family, is_large)
        writers = [w for w in WRITERS if not (w[0] is by_pulp and model.products.any())]
        write, suffix = writers[number % len(writers)]
        write(model, path := tmp_path / f"{number}_{write.__name__}{suffix}")
        try:
            outcomes[(check_large if is_large else check_small)(key, model, path)] += 1
            path.unlink()
        except AssertionError as error:
            faults.append(f"{path}: {str(error)[:200]}")
    print(family, dict(outcomes), len(faults), "wrong")
    assert not faults, "\n".join(faults[:5])
