"""More hardware changes nothing, and everything lowers for accelerators."""

import re

import jax
import numpy as np
import pytest
import xarray as xr
from exact import assert_same_run, assert_within_error, boltzmann
from layouts import use_accelerator_layout
from workers import finish, free_port, one_ladder, run_worker, start_worker, uneven_runs

import jaxpt
from jaxpt._options import Options
from jaxpt.engine import _compile, _devices, _engine
from jaxpt.runs import METHODS, Simulation, runs_to_fill
from jaxpt.studies._config import load_config
from jaxpt.targets import target_of
from jaxpt.targets.ising._rules import RULES
from jaxpt.tempering._chunk import Orders
from jaxpt.tempering._observers import TRACES


@pytest.fixture(scope="module")
def on_one_device(tmp_path_factory):
    return uneven_runs(tmp_path_factory.mktemp("one"))


@pytest.mark.slow
def test_four_devices(on_one_device, tmp_path):
    run_worker("devices", tmp_path, JAX_NUM_CPU_DEVICES="4")
    assert jaxpt.load(tmp_path / "dense0.nc").attrs["device"] == "4 x cpu"
    for name, expected in on_one_device.items():
        assert_same_run(jaxpt.load(tmp_path / f"{name}0.nc"), expected)


@pytest.mark.slow
def test_two_hosts(on_one_device, tmp_path):
    port = free_port()
    hosts = [start_worker("devices", tmp_path, port, process) for process in range(2)]
    try:
        for host in hosts:
            finish(host)
    finally:
        hosts[1].kill()
    assert jaxpt.load(tmp_path / "dense1.nc").attrs["device"] == "2 x cpu"
    for name, expected in on_one_device.items():
        for process in range(2):
            assert_same_run(jaxpt.load(tmp_path / f"{name}{process}.nc"), expected)


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"rungs": 49, "swap": "sequential"}, marks=pytest.mark.slow)],
    ids=["along sites", "along replicas"],
)
@pytest.mark.slow
def test_a_ladder_split_among_threads_gives_the_same_run(monkeypatch, options):
    whole, calls, in_threads = one_ladder(**options), [], _engine.in_threads
    monkeypatch.setattr(_engine, "in_threads", lambda *x: calls.append(x) or in_threads(*x))
    monkeypatch.setattr(_devices, "cores", lambda: 2)
    monkeypatch.setattr(_devices, "_FLIPS_OF_A_PART", 1)
    assert_same_run(one_ladder(**options), whole)
    assert calls
    assert whole.swap_acceptance.mean() > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "hosts"), [("cpu", 1), ("accelerator", 1), ("cpu", 2)])
def test_a_ladder_split_among_devices_gives_the_same_run(monkeypatch, tmp_path, layout, hosts):
    if layout == "accelerator":
        use_accelerator_layout(monkeypatch)
    port = free_port()
    places = [(port, process) for process in range(hosts)] if hosts > 1 else [()]
    devices = {"JAX_NUM_CPU_DEVICES": "3" if hosts == 1 else "1"}
    workers = [start_worker("split_ladder", tmp_path, layout, *x, **devices) for x in places]
    try:
        for worker in workers:
            finish(worker)
    finally:
        workers[-1].kill()
    whole = one_ladder(record=("energy", "state"))
    for process in range(hosts):
        assert jaxpt.load(tmp_path / f"{process}.nc")[list(whole)].equals(whole)


@pytest.mark.parametrize(
    "kernel", [rule.kernel for rule in RULES if "Wide" not in rule.kernel.__name__]
)
@pytest.mark.slow
def test_the_compiler_hints_change_no_number(key, kernel, monkeypatch):
    if kernel.name in ("dense", "popcount"):
        problem = jaxpt.problems.sk(key, 70)
    else:
        problem = jaxpt.problems.lattice(key, (5, 14))

    def run():
        ladder = np.array([1.0, 2, 4, 8])
        simulation = Simulation(key, target_of(problem), ladder, Options(2), kernel=kernel)
        simulation.advance(60)
        return simulation.save(), "xla_cpu_small_call" in simulation._engine.compile().as_text()

    hinted, has_hints = run()
    monkeypatch.setattr("jaxpt.kernels._native.set_xla_metadata", lambda value, **hints: value)
    monkeypatch.setattr(_compile, "COMPILER_OPTIONS", {})
    monkeypatch.setattr(_compile, "_compile", _compile._compile.__wrapped__)
    plain, _ = run()
    assert has_hints
    jax.tree.map(np.testing.assert_array_equal, plain, hinted)


def assert_portable(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    # Attributes, such as a constant's padding, are written as dense<...> : tensor<...xi64>.
    values = re.sub(r"\w+ = dense<[^>]*> : tensor<[^>]*>", "", text)
    assert not re.findall(r"tensor<[\dx]*u?[if]64>", values)
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "hlo.dot_general" in line)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "dense", "swap": "sequential", "measure": ("spin_glass",)},
        {"kernel": "sparse", "cluster_every": 2},
        {"kernel": "packed", "swap": "random", "measure": ("magnet",)},
        {"kernel": "packed", "share_bits": True, "record": ()},
        {"kernel": "popcount", "update": "heatbath"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_kernel_lowers_for_cuda_and_tpu_and_its_layout_runs(key, monkeypatch, options):
    problem, ladder = jaxpt.problems.sk(key, 7, instances=20), np.array([1.0, 2.0, 4.0])
    options = {"runs": 2, "record": tuple(TRACES)} | options
    use_accelerator_layout(monkeypatch)
    engine = Simulation(key, target_of(problem), ladder, Options(**options))._engine
    program = _compile.wave_program(
        engine._program, type(engine._kernel), engine._kernel.spec, False
    )
    arguments = engine._arguments(0, np.ones(len(Orders._fields), np.uint32))
    assert_portable(program, *jax.tree.map(np.asarray, arguments))

    run = jaxpt.sample(key, problem, ladder, 1000, burn_in=50, **options)
    exact = [boltzmann(J, np.zeros(7), ladder)[1] for J in problem.matrix()]
    assert_within_error(
        run.mean_energy.mean("run") - exact, 0, floor=0.05 * run.attrs["shared_bits"]
    )


@pytest.mark.slow
def test_whole_couplings_give_the_same_run_in_either_layout(key, monkeypatch):
    """A hub splits its colour between bands, and the burn-in ends within a stride."""
    rng = np.random.default_rng(0)
    pairs = [(i, i % 999 + 1) for i in range(1, 1000)] + [(0, i) for i in range(1, 60)]
    couplings = dict(zip(pairs, rng.choice([-2, -1, 1, 2], len(pairs)), strict=True))
    problem = jaxpt.ising(couplings, rng.integers(-1, 2, 1000))
    options = {"cluster_every": 3, "measure": "magnet", "record": "energy", "thin": 19}

    def run():
        return jaxpt.sample(key, problem, [1.0, 1.05, 1.1], 150, 2, 23, **options)

    on_a_cpu = run()
    use_accelerator_layout(monkeypatch)
    xr.testing.assert_allclose(run(), on_a_cpu, rtol=1e-6)


def test_batches_fill_an_accelerator_whatever_their_shape(key, monkeypatch):
    def spins(shape, instances):
        batch = jaxpt.problems.lattice(key, shape, "gaussian", instances=instances)
        return (
            instances
            * runs_to_fill(target_of(batch), RULES, Options(64), 16, False)
            * 16
            * batch.sites
        )

    def batches(**settings):
        problems = [{"class": "3d-bimodal", "sizes": 216}]
        (group,) = load_config({"instances": 100, "problems": problems, **settings})[1]
        return [batch.instances for batch in group.batches()]

    assert batches() == [32, 32, 32, 4]
    use_accelerator_layout(monkeypatch)
    for shape, instances in [((25, 25), 1), ((25, 25), 10), ((150, 150), 1)]:
        assert 2**21 <= spins(shape, instances) <= 2**22
    assert batches() == [100]
    assert batches(runs=10_000) == batches(batch=32) == [32, 32, 32, 4]


@pytest.mark.parametrize("method", METHODS)
def test_each_schedule_lowers_for_cuda_and_tpu(method):
    module = METHODS[method]
    inputs = [np.ones(6 - (name == "swap_acceptance"), np.float32) for name in module.INPUTS]

    def first_update(ladder, *inputs):
        return module.update(module.init(ladder), *inputs)

    assert_portable(first_update, np.arange(1, 7, dtype=np.float32), *inputs)


def test_the_portability_check_can_fail():
    with jax.enable_x64(), pytest.raises(AssertionError):
        assert_portable(lambda x: x + 1, np.ones(3))
