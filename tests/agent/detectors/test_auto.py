"""`auto`: its budget, what it finds, what it says, and how it holds and re-learns."""

import json
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import ANY

import numpy as np
import pytest

from benchmarks import measure, quiet
from tailwatch.agent.cli.main import main
from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.state import storage_of
from tailwatch.agent.detectors.auto import options
from tailwatch.agent.detectors.auto.detector import Auto
from tailwatch.drivers.base import Block
from tailwatch.drivers.keys import ConfigError
from tailwatch.drivers.timing import regular_times
from tailwatch.kernels.backend import select
from tests.support.marks import long

ONSET = 2000  # the frame at which a fault begins


def noise(frames, channels, seed=0):
    return np.random.default_rng(seed).normal(20, 1, (frames, channels))


def events(values, names=None, times=None, **keys):
    line = measure.pipeline(Layout(values.shape[1], names), **keys)
    return line.step(Block(values, regular_times(0, 0, len(values), 1.0) if times is None else times))


def detector_for(layout, backend="numpy"):
    return Auto(Auto.Options(), layout, select(backend))


def step(detector, values):
    return detector.step(detector.xp.asarray(values), np.ones(len(values)))


def raised(found, kind="anomaly"):
    return [event for event in found if (event.state, event.kind) == ("raised", kind)]


@pytest.mark.parametrize(
    ("kind", "channels"), [long("heavy-tailed", 1), ("autocorrelated", 3), long("common-mode", 64)]
)
def test_keeps_its_budget(kind, channels):
    assert quiet.spent(kind, channels, seconds=400) <= 2


SMALLER_THAN_THE_CYCLE = pytest.mark.xfail(strict=True, reason="it finds 2 of 10, and docs/auto.md lists this limit")


@pytest.mark.parametrize(
    ("kind", "channels"),
    [
        long("autocorrelated", 1),
        pytest.param("short cycle", 1, marks=SMALLER_THAN_THE_CYCLE),
        long("unequal scales", 64),
    ],
)
def test_frequent_shifts_do_not_make_it_deaf(kind, channels):
    assert quiet.found(kind, channels, shifts=10) >= 0.9


class Fault(NamedTuple):
    change: Callable  # of the readings, and the frames since the onset
    most_delay_frames: int
    words: list[str]  # of which the message has one


FAULTS = {
    "spike": Fault(lambda x, t: np.where(t == 0, x + 12, x), 2, ["reading 3"]),
    "step": Fault(lambda x, t: x - 3, 24, ["fallen", "below"]),
    "noise": Fault(lambda x, t: 20 + 2.5 * (x - 20), 60, ["noise", "reading", "unlike"]),
    "calm": Fault(lambda x, t: 20 + 0.1 * (x - 20), 120, ["noise is down to"]),
    "ramp": Fault(lambda x, t: x + t / 450, 1400, ["crept up", "risen"]),
}


@pytest.mark.parametrize("channels", [1, 100])
@pytest.mark.parametrize("fault", FAULTS)
def test_finds_it_in_time_and_says_what_and_where(fault, channels):
    change, delay, words = FAULTS[fault]
    values = noise(ONSET + delay + 1, channels)
    place = slice(channels // 2, channels // 2 + 4)
    values[ONSET:, place] = change(values[ONSET:, place], np.arange(delay + 1)[:, None])
    first, *_ = raised(events(values))
    assert first.frames[1] >= ONSET
    assert any(word in first.message for word in words)
    assert place.start - 13 <= first.channels[0] <= first.channels[1] <= place.stop + 13


def test_finds_a_broken_cycle_within_the_usual_range():
    wave = 10 * np.sin(np.arange(ONSET + 100) * np.pi / 25)
    wave[ONSET : ONSET + 50] = np.sign(wave[ONSET : ONSET + 50]) * np.abs(wave[ONSET : ONSET + 50]) ** 0.5
    (alarm,) = raised(events(noise(ONSET + 100, 1) + wave[:, None]))
    assert alarm.frames[1] > ONSET
    assert "unlike any recent stretch" in alarm.message


def test_finds_a_sensor_that_parts_from_the_others():
    load = np.repeat(np.random.default_rng(1).uniform(0, 40, 100), 40)
    values = noise(4000, 3) + np.convolve(load, np.ones(30) / 30, "same")[:, None]
    values[3500:, 1] += np.minimum(np.arange(500) / 50, 3)
    (alarm,) = [event for event in raised(events(values[:3900], tuple("abc"))) if event.frames[1] > 500]
    assert alarm.names == ("b",)
    assert "more than the other sensors imply" in alarm.message


def test_a_change_of_the_whole_cable_is_one_alarm_and_weather_is_none():
    values = noise(ONSET + 50, 100) + np.arange(ONSET + 50)[:, None] / 1000
    values[ONSET:] += 3
    (alarm,) = raised(events(values))
    assert alarm.channels == (0, 99)
    assert alarm.frames[1] >= ONSET
    assert "along the whole cable" in alarm.message


@pytest.mark.parametrize(
    ("names", "channels", "shifted", "zone"),
    [(("a", "b"), 2, [0, 1], ["a"]), (None, 100, np.r_[20:25, 70:75], [0, 49])],
    ids=["sensors", "cable"],
)
def test_each_zone_holds_or_relearns_and_says_so(names, channels, shifted, zone):
    values = noise(2000, channels)
    values[1000:, shifted] += 6
    zones = [{"name": "holds", "channels": zone, "relearn_after": "never"}]
    found = events(values, names, detector={"type": "auto", "relearn_after": "5 min"}, zone=zones)
    assert [event.zone for event in raised(found)] == ["holds", None]
    (notice,) = raised(found, "baseline")
    assert notice.zone is None
    assert 1300 <= notice.frames[1] < 1330
    assert "5.1 min" in notice.message
    assert [event.zone for event in found if (event.state, event.kind) == ("cleared", "anomaly")] == [None]


@pytest.mark.parametrize("relearn_after", [None, 150])
def test_a_zone_may_hold_its_alarms_while_the_source_counts_in_whole_numbers(relearn_after):
    values = noise(800, 2)
    values[400:] += 8
    detector = {"type": "auto", "relearn_after": relearn_after} if relearn_after else {"type": "auto"}
    zones = [{"name": "holds", "channels": ["a"], "relearn_after": "never"}]
    found = events(values, ("a", "b"), np.arange(800) * 30 * 10**9, detector=detector, zone=zones)
    assert [event.names for event in raised(found, "baseline")] == [("b",)]


def test_hears_again_after_a_long_loud_event():
    values = noise(6000, 1)
    values[1000:3000] = 20 + 30 * (values[1000:3000] - 20)
    values[5500:] += 4
    alarms = raised(events(values, detector={"type": "auto", "relearn_after": 300}))
    assert 5500 <= alarms[-1].frames[1] < 5530
    assert len(alarms) <= 4


def test_a_new_event_during_a_slow_one_is_a_new_alarm():
    values = noise(6000, 1) + np.clip(np.arange(6000) - 3000, 0, None)[:, None] / 450
    values[5500:] += 5
    slow, sudden = raised(events(values))
    assert "crept" in slow.message
    assert 5500 <= sudden.frames[1] < 5530


def test_drift_during_a_gap_is_announced_and_no_anomaly():
    values = noise(2000, 2)
    values[1003:, 0] += 9
    seconds = np.arange(2000)
    seconds[1003:] += 5000
    found = events(values, ("a", "b"), seconds * 10**9)
    assert not raised(found)
    assert [event.names for event in raised(found, "baseline")] == [("a",)]


def test_one_step_of_a_coarse_sensor_is_no_event():
    values = np.round(np.cumsum(np.random.default_rng(0).normal(0, 0.02, (8000, 1)), axis=0) + noise(8000, 1) / 50)
    assert len(np.unique(values)) > 1
    assert len(raised(events(values))) <= 1


@pytest.mark.parametrize(
    ("channels", "shifted", "change", "extent"),
    [(1, slice(1), -3, {}), (100, slice(40, 45), 1.3, {"points": 9}), (100, slice(100), 2, {"whole_cable": True})],
    ids=["sensor", "neighbours", "whole cable"],
)
def test_a_level_shift_gives_its_change_and_extent_as_values(channels, shifted, change, extent):
    values = noise(648, channels)
    values[600:, shifted] += change
    verdict = step(detector_for(Layout(channels)), values)
    reasons = [verdict.explain(frame, channel) for frame, channel in np.argwhere(verdict.level).tolist()]
    shifts = [each for each in reasons if each.code == "level_shift" and each.values == {"change": ANY, **extent}]
    assert 0.7 < np.median([each.values["change"] for each in shifts]) / change < 1.2
    reason = shifts[0]
    assert f"by {abs(reason.values['change']):.3g}" in reason.text


def test_a_spike_gives_its_reading_and_a_flag_without_readings_says_so():
    values = noise(440, 20)
    values[400:, 3] += 50
    values[420:, 3] = np.nan
    verdict = step(detector_for(Layout(20, names=tuple("abcdefghijklmnopqrst"))), values)
    spike = verdict.explain(400, 3)
    assert spike.code == "spike"
    assert spike.values == {"change": pytest.approx(50, abs=4), "value": values[400, 3]}
    assert verdict.explain(439, 3).code == "no_readings"


def test_status_follows_a_late_channel_and_then_leaves_the_device_alone(stand_in):
    detector = detector_for(Layout(2), "cupy")
    values = noise(500, 2)
    values[:200, 1] = np.nan
    step(detector, values[:200])
    assert detector.status().unready().tolist() == [False, True]
    assert detector.status().pause_frames.tolist() == [16, 1000]
    step(detector, values[200:480])
    assert detector.status().pause_frames.tolist() == [16, 16]

    step(detector, values[480:])
    operations = stand_in.operations
    assert detector.status().warmup == 1
    assert stand_in.operations == operations


def test_a_channel_that_is_new_after_a_restore_is_unready():
    old = detector_for(Layout(2))
    step(old, noise(200, 2))
    new = detector_for(Layout(3))
    assert new.status().unready().all()
    assert new.take_state(storage_of(old, old.backend).save(), origin=np.array([0, -1, 1]))
    assert new.status().unready().tolist() == [False, True, False]


def test_is_provisional_until_its_history_backs_the_budget():
    line = measure.pipeline(Layout(1, rate_hz=0.1), detector={"type": "auto", "false_alarms": "1/hour"})
    values = noise(1128, 1)
    values[900] += 50
    alarms = raised(line.step(Block(values[:1000], regular_times(0, 0, 1000, 0.1))))
    assert line.budget()["provisional"]
    assert line.budget()["budget_per_day"] == 24
    alarms += raised(line.step(Block(values[1000:], regular_times(0, 1000, 128, 0.1))))
    assert not line.budget()["provisional"]
    assert alarms
    assert line.budget()["observed_per_day"] == pytest.approx(len(alarms) * 86_400 / 10_000, rel=0.1)


def test_learns_from_a_recording_and_survives_without_it(tmp_path, capsys):
    np.save(tmp_path / "quiet.npy", noise(2000, 2))
    np.save(tmp_path / "wide.npy", noise(200, 3))
    values = noise(100, 2, 1)
    values[40:, 1] += 5
    np.save(tmp_path / "new.npy", values)

    def replay(name):
        assert main(["replay", str(tmp_path / "new.npy"), "--json", "--set", f"learn_from={tmp_path / name}"]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    first = replay("quiet.npy")[0]
    assert first["kind"] == "anomaly"
    assert 40 <= first["frames"][1] < 60
    for name, cause in (("wide.npy", "3 channels"), ("absent.npy", "absent.npy")):
        notice = replay(name)[0]
        assert notice["cause"] == "learn_from"
        assert cause in notice["message"]


@pytest.mark.parametrize(
    ("text", "seconds"), [("1/week", 604_800), (" 3 per Day", 28_800), ("0.5/h", 7200), ("1/10 min", 600)]
)
def test_rates_as_people_write_them(text, seconds):
    assert options.parse_interval_s(text) == seconds


@pytest.mark.parametrize(
    "keys", [{"false_alarms": "0/day"}, {"false_alarms": "1/0 h"}, {"false_alarms": "often"}, {"relearn_after": "soon"}]
)
def test_other_rates_are_refused_with_an_example(keys):
    with pytest.raises(ConfigError, match="such as"):
        measure.source(detector={"type": "auto", **keys})


def test_a_zone_and_a_recording_go_together():
    zone = {"name": "z", "channels": [0, 1], "relearn_after": 9}
    detector = {"type": "auto", "learn_from": "absent.csv"}
    assert "absent.csv does not exist" in measure.pipeline(Layout(3), zone=zone, detector=detector).plan.warnings()[0]


def test_keys_of_the_plain_detectors_still_choose_those():
    zone = [{"name": "z", "channels": [0, 5], "risk": 1e-5}]
    assert measure.pipeline(Layout(10), zone=zone).plan.types() == ["dspot"]
    assert measure.pipeline(Layout(10)).plan.types() == ["auto"]


def test_real_cable(data):
    outcome = measure.run(measure.cable(data), "auto")
    assert max(measure.cable_delays(outcome)) <= 15
    assert len([event for event in outcome.events if event.state == "raised"]) <= 5
