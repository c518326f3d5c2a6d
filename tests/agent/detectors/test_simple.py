"""`sigma`, `limits` and the sensor checks."""

import numpy as np
import pytest

from benchmarks import measure, scenes


@pytest.mark.parametrize("seed", range(5))
def test_finds_the_spike_and_the_plateau_of_the_notes_signal(seed):
    outcome = measure.run(scenes.sigma_note(seed), "sigma")
    assert any(event.frames[1] == 120 and event.severity == "major" for event in outcome.events)
    (frozen,) = outcome.raised("sensor")
    assert 345 < frozen.frames[1] <= 380
    assert "frozen" in frozen.message


def test_sigma_warns_at_three_deviations_and_alarms_at_five():
    values = np.tile([1.0, -1.0], 100)[:, None]
    values[[50, 51, 150], 0] = 4.5, 7.5, 6
    outcome = measure.run(values, "sigma", step=0.0)
    assert np.flatnonzero(outcome.flag).tolist() == [50, 51, 150]
    assert [event.severity for event in outcome.raised()] == ["warning", "major"]


def test_sigma_does_not_flag_one_step_of_a_coarse_sensor():
    values = np.repeat([20.0, 20.5] * 6, 15)[:, None]
    values[-3] = 30
    assert np.flatnonzero(measure.run(values, "sigma").flag[70:]).tolist() == [107]


def test_limits_never_adapt():
    values = np.array([0, 10, 10.1, -5, -5.1, *[50] * 3000], dtype=float)[:, None]
    flag = measure.run(values, "limits", high=10, low=-5).flag[:, 0]
    assert flag.tolist() == [False, False, True, False, True] + [True] * 3000


def test_the_rate_limit_allows_for_missing_readings():
    values = np.array([0, 2, 4.5, np.nan, np.nan, 10, 0])[:, None]
    outcome = measure.run(values, "limits", max_rate=2)
    assert np.flatnonzero(outcome.flag).tolist() == [2, 6]
    assert "rising by 2.5 a second" in outcome.events[0].message


def test_a_missing_sensor_is_raised_and_cleared():
    values = np.random.default_rng(0).normal(size=(200, 1))
    values[20:25] = values[100:130] = np.nan
    events = measure.run(values, "limits", high=99).events
    assert [(e.kind, e.state, e.frames[1]) for e in events] == [("sensor", "raised", 109), ("sensor", "cleared", 149)]


def test_a_sensor_that_repeats_itself_anyway_is_not_frozen():
    values = np.round(np.cumsum(np.random.default_rng(0).normal(0, 0.2, (5000, 1)), axis=0))
    assert not measure.run(values, "limits", high=1e9).events
