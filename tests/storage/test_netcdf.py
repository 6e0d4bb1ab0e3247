"""Labels and attributes survive a file."""

import jax
import numpy as np
import xarray as xr
from exact import assert_same_run

import jaxpt

PAIR = jaxpt.ising({(0, 1): 1.0})


def test_labels_stay_distinct_through_a_file(key, tmp_path):
    problem = jaxpt.ising({((0, 1), "a"): 1.0, (1, "1"): -1.0})
    best = jaxpt.solve(key, problem)
    jaxpt.save(best, tmp_path / "run.nc")
    again = jaxpt.load(tmp_path / "run.nc")
    assert again.identical(best)
    state = dict(zip(again.site.values, again.best_state.values, strict=True))
    assert state[0, 1] == state["a"]
    assert state[1] == -state["1"]


def test_attributes_survive_a_file(tmp_path):
    run = jaxpt.sample(
        jax.random.wrap_key_data(np.full(2, 4294967295, np.uint32)), PAIR, [1, 2], 50
    )
    extra = {"flag": True, "nothing": None, "text": "", "nested": {"a": (1, [2.5])}, "big": 2**70}
    jaxpt.save(run.assign_attrs(extra), tmp_path / "run.nc")
    attrs = jaxpt.load(tmp_path / "run.nc").attrs
    assert attrs["key"].tolist() == [4294967295] * 2
    assert repr({name: attrs[name] for name in extra}) == repr(extra)
    assert_same_run(jaxpt.sample(attrs["key"], PAIR, [1, 2], attrs["sweeps"]), run)


def test_saving_over_an_open_file_and_joining_runs(key, tmp_path):
    short, long = (
        jaxpt.sample(key, jaxpt.ising({pair: 1.0}), [1, 2], 50)
        for pair in (("a", "b"), ("ä longer", "name"))
    )
    path = tmp_path / "run.nc"
    jaxpt.save(short, path)
    with xr.open_dataset(path) as in_a_notebook:
        joined = xr.concat([jaxpt.load(path).isel(site=[0]), long], "site", data_vars="minimal")
        jaxpt.save(joined, path)
        assert in_a_notebook.equals(short)
    assert jaxpt.load(path).site.values.tolist() == ["a", "name", "ä longer"]


def test_a_tree_keeps_its_groups_and_their_awkward_parts(tmp_path):
    inner = xr.Dataset({"a b ": ("n", [1j, 2])}, attrs={"pair": (0, "a")})
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords={"n": [3, 4]}), "one/two": inner})
    jaxpt.save(tree, tmp_path / "tree.nc")
    xr.testing.assert_identical(jaxpt.load(tmp_path / "tree.nc"), tree)
