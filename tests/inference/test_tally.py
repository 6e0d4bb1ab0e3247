"""What a round keeps, and the evidence and verdict that follow from it."""

import numpy as np
import pytest
from scipy import signal, special

from jaxpt.inference._evidence import evidence
from jaxpt.inference._ladder import equalised, lengths
from jaxpt.inference._tally import Tally
from jaxpt.inference._verdict import judge, r_hat

BETA = np.append(np.geomspace(1, 0.01, 7), 0)
PRECISION = 100  # of the likelihood exp(-100 x² / 2), under a standard normal prior
EXACT = -np.log(1 + PRECISION) / 2


def records(seed, sweeps, memory=0.0, beta=BETA):
    """Every rung of a run has the same noise, the worst case for an error bar."""
    noise = np.random.default_rng(seed).normal(size=(8, sweeps + 200, 1))
    x = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=1)[:, 200:]
    x = x / np.sqrt(1 + PRECISION * beta)
    return {"state_position": x[..., None], "state_log_likelihood": -PRECISION * x**2 / 2}


def tallied(found, cuts=()):
    tally = Tally.empty(BETA, {n: x.swapaxes(0, 1)[:0] for n, x in found.items()}, 100, True)
    for part in np.split(np.arange(found["state_position"].shape[1]), cuts):
        tally.add({name: x[:, part] for name, x in found.items()})
    return tally


def test_neither_chunks_nor_length_change_what_is_stored():
    found = records(0, 1001)
    whole, cut = tallied(found), tallied(found, [1, 64, 65, 100, 129, 900])
    for name, short in tallied(records(0, 3)).items():
        np.testing.assert_array_equal(whole[name], cut[name])
        assert whole[name].nbytes == short.nbytes
    np.testing.assert_array_equal(
        whole.kept("cold_position"), found["state_position"][:, ::16, 0].swapaxes(0, 1)
    )
    last = special.logsumexp(BETA[-2] / 2 * found["state_log_likelihood"][0, :, -1])
    assert special.logsumexp(whole.kept("stones")[:, 0, 0, -1]) == pytest.approx(last)


def test_the_error_allows_for_correlation_in_time_and_between_rungs():
    found = [evidence(tallied(records(seed, 256, 0.9)).kept("stones")) for seed in range(200)]
    scores = np.array([(one.value - EXACT) / one.error for one in found])
    assert abs(scores.mean()) < 4 / np.sqrt(200)
    # Four standard errors of the spread, and the larger of two estimates errs on the safe side.
    assert 0.7 < scores.std() < 1.2


def test_runs_that_disagree_drift_or_never_return_are_doubted():
    def doubts(change=lambda values: None, trips=9):
        found = records(0, 256)
        change(found["state_log_likelihood"][..., 1:])
        tally = tallied(found)
        tally["round_trips"] = np.array([trips] + [9] * 7)
        return " ".join(judge(tally, []).doubts)

    assert doubts() == ""
    assert "1 of 8 runs made no round trip" in doubts(trips=0)
    assert "disagree on it" in doubts(lambda values: values[0].__isub__(3))
    assert "drifting" in doubts(lambda values: values[:, :128].__isub__(1))


def test_r_hat_sees_one_run_elsewhere_or_wider_and_ignores_constants():
    draws = np.random.default_rng(0).normal(size=(8, 500, 300))
    draws[..., 0] = 1
    assert r_hat(draws) < 1.01
    first = np.arange(8)[:, None] == 0
    assert r_hat(draws[..., -1] + first) > 1.03 and r_hat(draws[..., -1] * (1 + 3 * first)) > 1.03


def test_the_ladder_becomes_even():
    beta = np.linspace(1, 0, 8)
    for seed in range(6):
        values = np.hstack(
            [
                records(8 * seed + i, 500, beta=beta[i : i + 1])["state_log_likelihood"].reshape(
                    -1, 1
                )
                for i in range(8)
            ]
        )
        beta, _ = equalised(beta, lengths(beta, values), 8)
    # Equal ratios of precision give equal rates of rejection.
    np.testing.assert_allclose(np.diff(np.log(1 + PRECISION * beta)), 2 * EXACT / 7, rtol=0.15)
