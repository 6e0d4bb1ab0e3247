"""`jaxpt check` reaches every kernel, passes a right one and fails a wrong one."""

import pytest
from layouts import use_accelerator_layout

from jaxpt import _selfcheck
from jaxpt.kernels._base import kernel_class
from jaxpt.kernels._rules import Rule
from jaxpt.targets.ising._sparse import Sparse
from jaxpt.targets.ising._target import Ising


@kernel_class
class TooCold(Sparse):
    def rates(self, beta):
        return super().rates(1.03 * beta)


@kernel_class
class Broken(Sparse):
    def sweep(self, *arguments):
        raise RuntimeError("no such instruction")


@pytest.mark.slow
def test_a_wrong_kernel_fails_and_a_right_one_passes(monkeypatch, capsys):
    monkeypatch.setattr(_selfcheck, "_SYSTEMS_A_KERNEL", 1)
    monkeypatch.setattr(Ising, "rules", [Rule(Sparse)])
    assert _selfcheck.main() == 0
    assert "3 of 3 checks passed" in capsys.readouterr().out
    trials = [
        (k.name, _selfcheck._trials(k, _selfcheck._systems(), None))
        for k in (Broken, TooCold, Sparse)
    ]
    monkeypatch.setattr(_selfcheck, "_all_trials", lambda: trials)
    assert _selfcheck.main() == 1
    broken, cold, right = capsys.readouterr().out.splitlines()[2:5]
    assert broken.startswith("FAILED") and "no such instruction" in broken
    assert cold.startswith("FAILED") and "standard errors" in cold
    assert right.startswith("ok") and "flips/s" in right


def test_every_kernel_is_tried_on_some_device(monkeypatch):
    def untried():
        return {label for label, trials in _selfcheck._all_trials() if not any(trials)}

    on_a_cpu = untried()
    assert "sparse (WideSparse) + clusters" in on_a_cpu
    use_accelerator_layout(monkeypatch)
    assert not on_a_cpu & untried()
