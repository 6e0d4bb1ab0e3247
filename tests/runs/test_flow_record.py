import warnings

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpt
from jaxpt.runs._flow_record import Counts, FlowRecord, FlowState

LADDER = np.append(np.geomspace(0.25, 0.6, 28), [1.0, 2.0])
COPIES = 16


def two_phases():
    """Six spins turn as one. Up, they lock ten others; down, they free them, at a cost of 3.

    The phases weigh the same near T = 3 / (10 log 2) = 0.43.
    """
    J, h = np.zeros((16, 16)), np.r_[[-3.5 / 6] * 6, [0.5] * 10]
    J[:6, :6] = 0.2 * (1 - np.eye(6))
    J[:6, 6:] = J[6:, :6] = 0.5 / 6
    return J, h


def tuned_copies(key, **settings):
    """Also return how many locked replicas each winning ladder was short of equilibrium."""
    J, h = two_phases()
    problem = jaxpt.ising(np.stack([J] * COPIES), h)
    with warnings.catch_warnings(action="ignore"):
        tuned = jaxpt.tune(key, problem, LADDER, runs=2, **settings)
    won = tuned.isel(iteration=tuned.flow_distance.argmin("iteration"))
    levels, counts = np.unique(exact.energies(J, h).round(9), return_counts=True)
    weights = counts * np.exp(-levels / won.ladder.values[..., None])
    return tuned, (won.mean_energy.values - weights @ levels / weights.sum(-1)).sum(1) / 3


@pytest.mark.slow
def test_auto_waits_until_the_low_phase_has_filled_the_cold_rungs(key, monkeypatch):
    monkeypatch.setattr(jaxpt.schedules.feedback, "SWEEPS", 80)
    assert tuned_copies(key)[1].mean() > 3
    tuned, shortfall = tuned_copies(key, sweeps="auto")
    assert tuned.is_trusted.sum() >= 0.75 * COPIES
    exact.assert_within_error(shortfall[tuned.is_trusted], 0.0)
    assert (abs(shortfall[tuned.is_trusted]) < 2).all()  # in equilibrium they scatter by 0.5


def test_auto_does_not_trust_a_flow_that_drifts_to_the_end(key, monkeypatch):
    monkeypatch.setattr(jaxpt.schedules.feedback, "SWEEPS", 24)
    tuned, shortfall = tuned_copies(key, sweeps="auto", iterations=1)
    assert (shortfall > 3).all()
    assert not tuned.is_trusted.any()


def record_of(energy, flow, trips=5):
    """A record of one instance and iteration, from arrays (block, run) of 100 sweeps each."""
    ones = np.ones_like(energy, float)[:, None]
    up = 100 * np.asarray(flow)[:, None, :, None]
    blocks = Counts(
        iteration=0 * ones,
        lowest_before=-ones,
        sweeps=100 * ones,
        cold_energy=-100 * ones,
        cold_squares=100 * ones,
        reduced_energy=100 * energy[:, None],
        round_trips=trips * ones,
        up=up,
        down=100 - up,
    )
    record = object.__new__(FlowRecord)
    record._ladders, record._can_wait = 1, True
    record.state = FlowState(blocks, Counts._make(x[-1] for x in blocks))
    return record


@given(
    st.integers(4, 40),
    st.sampled_from(["energy", "flow"]),
    st.sampled_from(["drifts", "differs between runs"]),
    st.sampled_from([-1, 1]),
)
def test_any_drift_or_disagreement_beyond_the_noise_is_doubted(pairs, what, how, sign):
    noise = np.resize([[1.0, -1.0], [-1.0, 1.0]], (2 * pairs, 2))
    change = np.linspace(-8, 8, 2 * pairs)[:, None] if how == "drifts" else np.array([-2, 2])

    def is_trusted(change):
        series = {"energy": noise, "flow": noise} | {what: noise + change}
        return record_of(-500 + 10 * series["energy"], 0.5 + 0.04 * series["flow"]).is_trusted(0, 8)

    assert is_trusted(0)
    assert not is_trusted(sign * change)


@pytest.mark.parametrize(("trips", "least_sweeps"), [(1, 800), (5, 1000)])
def test_a_level_flow_needs_round_trips_and_length_too(trips, least_sweeps):
    energy, flow = np.zeros((8, 2)), np.full((8, 2), 0.5)
    assert record_of(energy, flow).is_trusted(0, 800)
    assert not record_of(energy, flow, trips).is_trusted(0, least_sweeps)
