"""Constants, slacks and implied bounds, as a model of dimod's meets them."""

import dimod
import pytest

from jaxpt.dimod import ParallelTemperingSampler, from_cqm


def test_a_sample_holds_the_constant_and_the_slack():
    a, k = dimod.Binary("a"), dimod.Integer("k")
    slack, two = dimod.Real("s", upper_bound=1.5), dimod.Real("c", lower_bound=2, upper_bound=2)
    model = dimod.CQM()
    model.set_objective(slack + two - 3 * a - k)
    model.add_constraint(a + 2 * k + 2 * slack + two == 6.5)
    best = ParallelTemperingSampler().sample_cqm(model, seed=0).first
    assert best.sample == {"a": 1, "k": 1, "s": 0.75, "c": 2}
    assert best.is_feasible and best.energy == -1.25


def test_integers_that_only_bound_each_other_are_refused():
    model = dimod.CQM()
    model.add_constraint(dimod.Integer("i") - dimod.Integer("j") <= 1)
    with pytest.raises(ValueError, match="'i' runs from 0"):
        from_cqm(model)
