"""Names and types that NetCDF lacks."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpt
from jaxpt.storage import _netcdf

NUMBERS = np.array([[1.5, -2, 0.25], [np.inf, 4, 8]])


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "dtype", [np.complex64, complex, np.float16, jnp.bfloat16, jnp.float8_e5m2]
)
def test_a_type_comes_back(tmp_path, monkeypatch, dtype, is_large):
    if is_large:
        monkeypatch.setattr(_netcdf, "LARGE_BYTES", 4)
        monkeypatch.setattr(_netcdf, "_SLAB_BYTES", 16)
    values = NUMBERS.astype(dtype)
    if values.dtype.kind == "c":
        values.imag = NUMBERS[::-1]
    jaxpt.save(xr.Dataset({"a": (("x", "y"), values), "b": values[0, 0]}), tmp_path / "a.nc")
    with jaxpt.load(tmp_path / "a.nc") as loaded:
        assert loaded.a.dtype == loaded.b.dtype == dtype and not loaded.attrs
        assert loaded.a.values.tobytes() == values.tobytes()
        assert loaded.a[1, [2, 0]].values.tobytes() == values[1, [2, 0]].tobytes()
        assert loaded.b.values == values[0, 0]


@pytest.mark.parametrize("name", ["a/b", "a ", "a\nb", "-a", "e\u0301", "a" * 300, "a b", "é"])
def test_a_name_comes_back(tmp_path, name):
    dim = f"{name}{name}"
    dataset = xr.Dataset({name: (dim, [1, 2]), "a_b": 3}, {dim: ["u", ""]}, {"format_version": 2})
    jaxpt.save(dataset, tmp_path / "a.nc")
    assert jaxpt.load(tmp_path / "a.nc").identical(dataset)
    with xr.open_dataset(tmp_path / "a.nc") as raw:
        assert raw.format_version == (2 if name in ("a b", "é") else 4)
