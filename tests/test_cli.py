import json
import os
import subprocess
import sys
import warnings

import pytest
import xarray as xr

import jaxpt
from jaxpt import cli


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["jaxpt", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code or 0, *capsys.readouterr()

    return call


def test_generate_tune_solve_and_plot(command, tmp_path):
    ground = float(command("generate wishart 20 --seed 3 -o w.txt")[1].split()[-1])
    status, out, _ = command("solve w.txt --sweeps 500 --json -o run.nc")
    assert (status, json.loads(out)["best_objective"]) == (0, pytest.approx(ground))
    with xr.open_dataset("run.nc") as run:
        assert run.best_state.values.tolist() == json.loads(out)["best_state"]
    ladder = command(
        "tune w.txt --method rejection --t-min 0.2 --t-max 2 --rungs 16 --runs 4 -o tuned.nc"
    )[1].split()
    assert (ladder[0], ladder[-1], len(ladder)) == ("0.2", "2", 16)
    for name in ("run", "tuned"):
        assert command(f"plot {name}.nc")[0] == 0
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_sample_equals_the_call_for_each_way_to_give_a_ladder(command, key):
    command("generate sk-bimodal 16 -o sk.txt")
    expected = jaxpt.sample(key, jaxpt.read("sk.txt"), [1, 2, 4], 64, 2, measure="spin_glass")
    jaxpt.save(expected, "earlier.nc")
    line = "sample sk.txt --sweeps 64 --runs 2 --measure spin_glass -o run.nc --temperatures"
    for ladder in ("1,2,4", "1:4:3", "earlier.nc"):
        status, out, _ = command(f"{line} {ladder}")
        assert status == 0 and f"{expected.mean_energy.mean('run')[0].item():.7g}" in out
        xr.testing.assert_allclose(jaxpt.load("run.nc"), expected)
    assert "'hot' is not a valid float" in command(f"{line} 1,hot")[2]
    assert "would overwrite" in command(f"{line} 1,2 --checkpoint run.nc")[2]


def test_check_exits_with_the_verdict(command, monkeypatch):
    monkeypatch.setattr("jaxpt._selfcheck.main", lambda: 1)
    assert command("check")[0] == 1


def test_study(command, tmp_path):
    (tmp_path / "s.toml").write_text(
        '[[problems]]\nclass = "wishart"\nsizes = 20\ninstances = 2\nruns = 2\n'
        'methods = "geometric"\nt_min = 0.1\nt_max = 1\nrungs = 4\n'
    )
    assert "should take" in command("study s.toml --estimate")[1]
    assert "wishart N=20 M=4" in command("study s.toml")[1]
    assert jaxpt.load("s.nc").solved_fraction == 1
    assert command("plot s.nc -o s.pdf")[0] == 0


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("2 1\n1 2 nan\n", "solve p.txt", "p.txt: line 2: 'nan'"),
        ("0 1 1\n", "solve p.txt", "--format"),
        ("1000000000000 1\n1 2 1\n", "solve p.txt", "the limit here is"),
        ("2 1\n1 2 1\n", "solve none.txt", "there is no file none.txt"),
        ("2 1\n1 2 1\n", "solve p.txt --time-limit 0", "time_limit must be a positive"),
        ("2 1\n1 2 1\n", "solve p.txt --seed -1", "seed must be"),
        ("2 1\n1 2 1\n", "solve p.txt --schedule best", "'best' is not one of"),
        ("2 1\n1 2 1\n", "solve p.txt -o none/run.nc", "does not exist"),
        ("2 1\n1 2 1\n", "solve p.txt -o p.txt", "overwrite the input"),
        ("2 1\n1 2 1\n", "tune p.txt --t-min 3 --t-max 1", "3.0 and 1.0"),
        ("2 1\n1 2 1\n", "plot p.txt", "not a NetCDF file"),
        ("2 1\n1 2 1\n", "study p.txt", "not valid TOML"),
    ],
)
def test_an_error_is_one_line(command, tmp_path, content, arguments, message):
    (tmp_path / "p.txt").write_text(content)
    status, out, err = command(arguments)
    assert (status > 0, out, err.count("\n")) == (True, "", 1)
    assert message in err


@pytest.mark.slow
def test_published_values(command, instances):
    assert (
        command(f"solve {instances}/G11.txt --schedule feedback --sweeps 3000")[1]
        == "best cut: 564\n"
    )
    assert (
        command(f"solve {instances}/bqp250-1.sparse --sweeps 500")[1] == "best QUBO value: -45607\n"
    )


@pytest.mark.slow
def test_the_module_runs_and_keeps_compiled_code(tmp_path):
    (tmp_path / "p.txt").write_text("3 3\n1 2 1\n2 3 1\n1 3 1\n")
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    line = [sys.executable, "-m", "jaxpt", "solve", str(tmp_path / "p.txt"), "--json"]
    line += ["--sweeps", "9"]  # or three spins would need no compiling
    done = subprocess.run(line, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["best_objective"] == 2
    assert list((tmp_path / "jaxpt").iterdir())


def test_importing_changes_no_setting_of_jax():
    code = (
        "import jax; before = dict(jax.config.values); import jaxpt; "
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_options_of_reading(command, tmp_path, monkeypatch):
    (tmp_path / "p.txt").write_text("0 1 3\n1 0 3\n0 0 -1\n")
    line = "solve p.txt --format edges-qubo --maximize --both-ways once --target 2"
    assert command(line)[:2] == (0, "best QUBO value: 2\n")
    (tmp_path / "p.mps").write_text("ROWS\n N cost\nENDATA\n")
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert command("solve p.mps")[::2] == (
        1,
        "jaxpt: error: reading an MPS file needs highspy: pip install highspy\n",
    )


def test_solving_formulas(command, tmp_path):
    (tmp_path / "a.wcnf").write_text(f"h 1 0\n{2**62 + 1} -1 0\n")
    assert command("solve a.wcnf -o a.nc")[:2] == (0, f"best broken weight: {2**62 + 1}\n")
    assert json.loads(command("solve a.wcnf --json")[1])["best_objective"] == 2**62 + 1
    assert command("plot a.nc")[0] == 0
