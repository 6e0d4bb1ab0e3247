import jax
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxpt
from jaxpt.solving._search import Search

KEY = jax.random.key(3)
rng = np.random.default_rng(0)
PROBLEMS = {
    "presolved": jaxpt.maxcut({tuple(rng.choice(200, 2, replace=False)): 1.0 for _ in range(420)}),
    "batch": jaxpt.problems.sk(KEY, 40, instances=2),
    "proved": jaxpt.problems.sk(KEY, 8),
    "constrained": jaxpt.qubo(
        rng.normal(size=(30, 30)), constraints=LinearConstraint(rng.integers(1, 9, 30), ub=40)
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_search_goes_on_from_its_checkpoint(tmp_path, name):
    problem, path = PROBLEMS[name], tmp_path / "search.nc"
    first = jaxpt.solve(KEY, problem, sweeps=300, checkpoint=path)
    assert first.equals(jaxpt.solve(KEY, problem, sweeps=300))
    assert jaxpt.load(path).best_state.equals(first.best_state)

    again = jaxpt.solve(KEY, problem, sweeps=300, checkpoint=path)  # nothing is left to do
    assert again.attrs["total_sweeps"] == first.attrs["total_sweeps"]
    for variable in ("best_state", "best_sweep", "trace_sweep"):
        np.testing.assert_array_equal(again[variable], first[variable])
    np.testing.assert_allclose(again.trace_objective, first.trace_objective)

    longer = jaxpt.solve(KEY, problem, sweeps=500, checkpoint=path)
    assert longer.attrs["sweeps"] == 500 and (longer.best_energy <= first.best_energy).all()
    assert longer.feasible.all()


def test_a_killed_search_keeps_its_best_states(tmp_path, monkeypatch):
    problem, path, advance = PROBLEMS["batch"], tmp_path / "search.nc", Search.advance

    def killed(search, sweeps):
        advance(search, 100)
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Search, "advance", killed)
        jaxpt.solve(KEY, problem, sweeps=1000, keep=5, checkpoint=path, checkpoint_every=1e-9)
    stored = jaxpt.load(path)
    assert stored.attrs["stop_reason"] == "unfinished" and 100 <= stored.attrs["sweeps"] < 1000
    with pytest.raises(ValueError, match="another problem"):
        jaxpt.solve(KEY, PROBLEMS["proved"], checkpoint=path)
    resumed = jaxpt.solve(KEY, problem, sweeps=stored.attrs["sweeps"], keep=5, checkpoint=path)
    assert (resumed.top_objective <= stored.top_objective).all()
