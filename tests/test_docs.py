"""The manual's code runs, its links lead somewhere, and it lists the whole API."""

import doctest
import importlib
import inspect
import os
import re
import runpy
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import surface

import jaxpt
from jaxpt.studies._config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_STEP_NUM_TASKS", raising=False)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})
    plt.close("all")


def test_each_recipe_stands_alone_in_under_15_lines():
    scripts = blocks(ROOT / "docs" / "recipes.md", "python")
    assert len(scripts) == 5
    assert all(script.count("\n") < 15 and "import jaxpt\n" in script for script in scripts)


@pytest.mark.slow
def test_the_killed_job_of_the_recipes_resumes(tmp_path):
    (script,) = blocks(ROOT / "docs" / "recipes.md", "sh")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # The copy shows how far the killed job had got.
    script = script.replace("; wait", "; wait; cp glass.ckpt killed.nc") + "$job -o unbroken.nc"
    environment = os.environ | {"PATH": path}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=environment, check=True, timeout=300)
    killed, resumed, unbroken = (
        jaxpt.load(tmp_path / f"{name}.nc") for name in ("killed", "glass", "unbroken")
    )
    assert killed.attrs["sweeps"] < resumed.attrs["sweeps"] and resumed.equals(unbroken)


def public_callables():
    modules = [importlib.import_module(f"jaxpt{suffix}") for suffix in surface.MODULES]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    del found["jaxpt.cli.main"]
    return {
        name: x
        for name, x in found.items()
        if inspect.isfunction(inspect.unwrap(x)) or (inspect.isclass(x) and ">>>" in x.__doc__)
    }


@pytest.mark.parametrize("name", public_callables())
@pytest.mark.slow
def test_each_function_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    text = public_callables()[name].__doc__
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, "", 0))
    plt.close("all")
    assert result.attempted and not result.failed


def test_the_example_study_is_valid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("graphs").mkdir()
    Path("graphs/one.txt").write_text("2 1\n1 2 1\n")
    groups = load_config(tomllib.loads(blocks(ROOT / "docs" / "studies.md", "toml")[0]))[1]
    assert [(g.name, g.size) for g in groups] == [("wishart", 64), ("wishart", 128), ("mine", 2)]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_public_name_is_listed():
    listed = set(re.findall(r"`(?:jaxpt\.)?(\w+)`", (ROOT / "docs" / "api.md").read_text("utf-8")))
    parts = ["analysis", "dimod", "plot", "problems", "schedules", "studies", "tempering"]
    for module in (jaxpt, *(importlib.import_module(f"jaxpt.{name}") for name in parts)):
        assert set(module.__all__) - {"__version__"} <= listed
        assert all(hasattr(module, name) for name in module.__all__)


def test_the_reference_describes_every_name_argument_and_flag(monkeypatch):
    generate = runpy.run_path(str(ROOT / "docs" / "hooks" / "reference_pages.py"))["pages"]
    pages, undocumented = generate()
    assert undocumented == []
    text = "".join(pages.values())
    for name, parameters in surface.names().items():
        assert parameters is None or name == "jaxpt.cli.main" or f"{name.split('.')[-1]}(" in text
    assert all(
        flag in pages["command-line.md"] for flag in re.findall(r"--\S+", " ".join(surface.flags()))
    )
    assert "| `sweeps`, `burn_in`, `runs` | As in `jaxpt.sample`. |" in pages["jaxpt.md"]
    monkeypatch.setattr(jaxpt.sample, "__doc__", jaxpt.sample.__doc__.replace("  rng:", "  other:"))
    assert generate()[1] == ["jaxpt.sample(rng)"]
