import gc
import signal
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from jaxpt.targets.ising._target import Ising

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # tracing makes many objects, which JAX's caches keep
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def instances():
    folder = Path(__file__).resolve().parents[2] / "shared" / "instances"
    if not folder.is_dir():
        pytest.skip("the public instances are not in ../shared/instances")
    return folder


def pytest_configure(config):
    """All workers, and the processes that tests start, share compiled code outside the home."""
    if hasattr(config, "workerinput"):
        return
    folder, patch = tempfile.TemporaryDirectory(prefix="jaxpt-tests-"), pytest.MonkeyPatch()
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(patch.undo)
    patch.delenv("JAXPT_CACHE", raising=False)
    patch.setenv("XDG_CACHE_HOME", folder.name)
    patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    jax.config.update("jax_compilation_cache_dir", None)


class _Patch(pytest.MonkeyPatch):
    """The cache knows the package by its source, so it must not meet code that a test patches."""

    def setattr(self, *arguments, **options):
        self.setenv("JAXPT_CACHE", "off")
        super().setattr(*arguments, **options)


@pytest.fixture
def monkeypatch():
    with _Patch.context() as patch:
        yield patch


@pytest.fixture
def without_proofs(monkeypatch):
    """Leave everything to the search, which enumeration and presolve would otherwise hide."""
    monkeypatch.setattr(Ising, "lowest_states", lambda self, count: None)
    monkeypatch.setattr(Ising, "presolved", lambda self: None)
