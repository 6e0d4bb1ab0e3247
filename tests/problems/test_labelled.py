"""Labels of constraints, and qubovert's keys."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact import all_states

import jaxpt

COSTS = {(name, name): 1.0 for name in "abc"}
TABLE = pd.DataFrame([[3, 1, 2], [1, 0, 1]], index=["weight", "count"], columns=list("cab"))
UPPER = pd.Series({"count": 1, "weight": 4})
ARRAY = xr.DataArray(TABLE, dims=("row", "site"))


@pytest.mark.parametrize(
    "rows",
    [
        (TABLE, 0, UPPER),
        [(TABLE, 0 * UPPER[::-1], [4, 1])],
        (ARRAY.T, 0, UPPER.to_xarray()),
        (ARRAY.rename(site="item"), 0, UPPER),
        [(TABLE.loc[name], 0, UPPER[name]) for name in TABLE.index],
        ([TABLE.loc["weight"], TABLE.loc["count"][::-1]], 0, [4, 1]),
        (pd.DataFrame([[1, 2, 3], [0, 1, 1]]), 0, UPPER[::-1]),
        ([[1, 2, 3], [0, 1, 1]], 0 * UPPER[::-1], UPPER),
    ],
)
def test_columns_and_bounds_go_by_their_labels(rows):
    stated = jaxpt.qubo(COSTS, constraints=rows).constraints
    assert stated.A.toarray().tolist() == [[1, 2, 3], [0, 1, 1]] and stated.ub.tolist() == [4, 1]


def test_names_beside_an_unlabelled_problem_go_by_position():
    stated = jaxpt.qubo(np.eye(3), constraints=(TABLE, 0, UPPER)).constraints
    assert stated.A.toarray().tolist() == TABLE.values.tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((TABLE.rename(columns={"a": "z"}), 0, 4), "none for the variable 'a'"),
        ((TABLE.assign(d=1), 0, 4), "not just one for each variable"),
        ((TABLE, 0, UPPER.rename({"count": "size"})), "upper bound.*none for the row 'count'"),
    ],
)
def test_other_labels_are_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        jaxpt.qubo(COSTS, constraints=rows)


def test_qubovert_keys():
    terms, spins = {(): 3, ("a",): -1, ("b",): -2, ("a", "b"): 2, ("c",): 5}, all_states(3)

    def value(a, b, c):
        return 3 - a - 2 * b + 2 * a * b + 5 * c

    assert (jaxpt.qubo(terms, 1).objective(spins) == 1 + value(*(spins.T + 1) // 2)).all()
    ising = jaxpt.ising(terms, {"a": 4}, 1)
    assert (ising.energy(spins) == 1 - 4 * spins[:, 0] - value(*spins.T)).all()
    with pytest.raises(ValueError, match="must be pairs"):
        jaxpt.qubo({("a", "b", "c"): 1})
