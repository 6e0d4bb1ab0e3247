"""Compiled code on disk is reused when it is right, and never otherwise."""

import dataclasses
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from workers import KEY, TWO_LEVELS, run_worker

import jaxpt
from jaxpt.engine import _cache, _devices, _identity, _store
from jaxpt.problems._graph import Graph
from jaxpt.targets.ising._sparse import Sparse
from jaxpt.tempering._measures import Custom, Magnet

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, or the permissions of POSIX")
X = np.arange(3, dtype=np.float32)


@pytest.fixture
def patch():
    """Unlike `monkeypatch`, this leaves the cache on."""
    with pytest.MonkeyPatch.context() as patch:
        yield patch


@pytest.fixture
def folder(tmp_path, patch):
    patch.setenv("JAXPT_CACHE", str(tmp_path))
    return tmp_path / "compiled"


def compiles(recipe="double", x=X, options=None):
    """Run a small program, and say whether it had to be traced."""
    traced, here = [], _devices.only_on(jax.devices()[0])
    compiled = _cache.load_or_compile(
        lambda x: traced.append(1) or 2 * x, recipe, (x,), (here, here), options
    )
    np.testing.assert_array_equal(compiled(x), 2 * x)
    return bool(traced)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("processes")
    done = run_worker(
        "one_after_another",
        folder,
        JAX_COMPILATION_CACHE_DIR=str(folder / "jax"),
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
    )
    return list(map(json.loads, done.stdout.splitlines()))


@posix
def test_a_new_process_compiles_nothing_even_if_jaxs_cache_held_the_code(processes):
    _, first, second, _ = processes
    assert first["compiled"] and not second["compiled"]
    assert first["results"] == second["results"]
    assert first["kept settings"] and second["kept settings"]


@posix
def test_xla_flags_count_as_xla_has_read_them(processes):
    _, first, second, flagged = processes
    assert first["name"] == second["name"] != flagged["name"]


def test_whatever_changes_the_code_changes_its_name(folder, patch, tmp_path):
    ring, path = Graph(range(3), [(0, 1), (1, 2)]), Graph(range(3), [(0, 1), (0, 2)])
    assert compiles() and not compiles()
    assert compiles(x=X[:2]) and compiles(x=X.astype(np.int32))
    assert compiles(options={"xla_cpu_prefer_vector_width": 128})
    assert compiles(Magnet(ring)) and compiles(Magnet(path)) and not compiles(Magnet(ring))
    with jax.enable_x64(not jax.config.jax_enable_x64):
        assert compiles()
    patch.setattr(jax, "__version__", "99")
    assert compiles()
    for flags in ("avx2", "avx2 avx512f"):
        (tmp_path / flags).write_text(f"processor\t: 0\nflags\t\t: {flags}\n")
        patch.setattr(_identity, "_CPU_INFO", tmp_path / flags)
        assert compiles() and not compiles()


def test_an_edit_of_the_source_is_noticed_before_and_after_the_import(folder, patch, tmp_path):
    patch.setattr(_identity, "_PACKAGE", tmp_path)
    for text in ("a = 1", "a = 2"):
        (tmp_path / "module.py").write_text(text)
        assert compiles() and compiles()
        patch.setattr(_identity, "_IMPORTED_SOURCE", _identity._source())
        assert compiles() and not compiles()


def test_a_users_code_is_never_kept(folder):
    outside = dataclasses.dataclass(frozen=True)(type("Sparse", (Sparse,), {}))
    outside.__module__ = Sparse.__module__
    for recipe in (outside, Custom("m", np.sum), jax.tree.structure(TWO_LEVELS)):
        assert compiles(recipe) and compiles(recipe)
    jaxpt.sample(KEY, TWO_LEVELS, [1.0], 1)
    assert not folder.exists()
    assert compiles(Sparse) and not compiles(Sparse)


def test_a_damaged_file_is_replaced_and_never_loaded(folder, patch):
    compiles("other")
    (other,) = folder.iterdir()
    compiles()
    (path,) = set(folder.iterdir()) - {other}
    whole, store = path.read_bytes(), _store.open_store()
    flipped = whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:]
    for damaged in (b"", whole[:-1], flipped, other.read_bytes()):
        path.write_bytes(damaged)
        assert store.read(path.name) is None
        assert compiles() and not compiles()
    store.write(path.name, b"whole, but not what JAX can load")
    assert compiles() and not compiles()


@posix
def test_nothing_is_loaded_that_others_could_have_written(folder, patch):
    compiles()
    (path,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, path.stat().st_mode & 0o777) == (0o700, 0o600)
    path.chmod(0o620)
    assert compiles() and not compiles()
    folder.chmod(0o707)
    with pytest.warns(UserWarning, match="other users may be able to write to .*compiled"):
        assert compiles()
    folder.chmod(0o700)
    patch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="other users"):
        assert compiles()


def test_the_least_used_go_first_and_other_files_stay(folder, patch):
    patch.setattr(_store, "_MOST_BYTES", 3500)
    store, names = _store.open_store(), [digit * 64 for digit in "abcd"]
    for old in ("notes.txt", f"{names[0]}.killed.partial"):
        (folder / old).write_bytes(bytes(1000))
        os.utime(folder / old, (0, 0))
    for age, name in enumerate(names[:3], 1):
        store.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    store.read(names[0])
    store.write(names[3], bytes(1000))
    assert {path.name for path in folder.iterdir()} == {"notes.txt", *names} - {names[1]}


def test_readers_see_whole_files_while_others_write(folder):
    def write_and_read(number):
        store = _store.open_store()
        store.write("a" * 64, bytes([number]) * 10**5)
        return len(store.read("a" * 64))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, range(100))) == {10**5}


@pytest.mark.filterwarnings("error")
def test_a_home_that_is_missing_or_unwritable_only_costs_time(patch, tmp_path):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    (tmp_path / "file").touch()
    patch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert compiles() and compiles()
    patch.delenv("XDG_CACHE_HOME")
    patch.setattr(Path, "home", no_home)
    assert compiles() and compiles()


def test_it_can_be_moved_and_turned_off(patch, tmp_path):
    patch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _store._chosen_folder() == tmp_path / "jaxpt"
    for name, value, expected in [
        ("jax_compilation_cache_dir", "gs://bucket", tmp_path / "jaxpt"),
        ("jax_compilation_cache_dir", str(tmp_path / "jax"), tmp_path / "jax" / "jaxpt"),
        ("jax_enable_compilation_cache", False, None),
    ]:
        before = jax.config.values[name]
        jax.config.update(name, value)
        try:
            assert _store._chosen_folder() == expected
        finally:
            jax.config.update(name, before)
    patch.setenv("JAXPT_CACHE", "off")
    assert compiles() and compiles()
    assert not list(tmp_path.iterdir())
