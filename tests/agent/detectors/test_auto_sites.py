"""`auto` on what real sites have: busy warm-ups, days, faults that recur or last, trifles, and coarse sensors."""

import numpy as np
import pytest

from benchmarks import measure
from tailwatch.agent.core.layout import Layout
from tailwatch.drivers.base import Block
from tailwatch.drivers.keys import ConfigError
from tests.support.marks import long

QUARTER_HOUR_S = 900
DAY_FRAMES = 96  # of those


def noise(frames, channels=1, seed=0):
    return np.random.default_rng(seed).normal(20, 1, (frames, channels))


def river(frames, seed=0):
    """A smooth daily cycle with a little noise."""
    day = 3 * np.sin(2 * np.pi * np.arange(frames) / DAY_FRAMES)
    return day[:, None] + 0.05 * noise(frames, seed=seed)


def watching(channels, names=None, zone=(), **keys):
    return measure.pipeline(Layout(channels, names), detector={"type": "auto", **keys}, zone=list(zone))


def feed(line, values, period_s=1):
    times = (line.frame + np.arange(len(values))) * period_s * 10**9
    return line.step(Block(values, times))


def events(values, period_s=1, names=None, **keys):
    return feed(watching(values.shape[1], names, **keys), values, period_s)


def raised(found, kind="anomaly"):
    return [event for event in found if (event.state, event.kind) == ("raised", kind)]


def standing(found):
    cleared = {event.id for event in found if event.state == "cleared"}
    return [alarm for alarm in raised(found) if alarm.id not in cleared]


def test_a_loud_source_during_warm_up_does_not_hide_a_later_event():
    values = noise(330, 100)
    values[30:72, 40:60] += 40
    values[300:, 45:52] += 6
    (alarm,) = raised(events(values))
    assert 300 <= alarm.frames[1] <= 310


def test_nothing_is_raised_beyond_the_fibres_end_and_health_calls_that_part_degraded():
    values = noise(400, 100)
    values[:, 70:] = values[:, 70:71]
    values[300:, 80:] += 50
    line = watching(100)
    assert not feed(line, values)
    assert line.degraded().tolist() == list(range(68, 100))


def test_a_leak_is_found_under_weather_that_is_ten_times_its_size():
    weather = 10 * np.sin(np.arange(900) / 45)[:, None] * np.linspace(1, 2, 100)
    values = weather + 0.1 * noise(900, 100)
    values[750:, 50:56] += np.minimum(np.arange(150) / 72, 1)[:, None] * 2
    alarm, *_ = raised(events(values, 300, false_alarms="1/week"))
    assert 750 < alarm.frames[1] <= 822 and alarm.channels[0] <= 56 and alarm.channels[1] >= 50
    assert alarm.reason.code == "apart_from_neighbours"


@pytest.mark.parametrize("sensor", [river, noise])
def test_a_fault_that_stands_far_out_is_raised_each_time(sensor):
    values = sensor(3300)
    faults = np.arange(500, 3300, 233)
    values[faults] += 40
    found = events(values, QUARTER_HOUR_S, false_alarms="1/month")
    assert set(faults.tolist()) <= {alarm.frames[0] for alarm in raised(found)}


def test_what_comes_at_the_same_hour_every_day_becomes_routine_and_not_at_another_hour():
    values = river(12 * DAY_FRAMES)
    flushes = np.arange(4, 12) * DAY_FRAMES + 24
    values[[*flushes, flushes[-1] + 50]] += 10
    found = events(values, QUARTER_HOUR_S)
    assert [alarm.frames[0] for alarm in raised(found)] == [*flushes[:2], flushes[-1] + 50]
    (notice,) = raised(found, "baseline")
    assert notice.severity == raised(found)[1].severity
    assert notice.reason.values["change"] == pytest.approx(10, rel=0.25)


def test_a_day_without_its_usual_shift_is_found():
    hour = np.arange(12 * 288) % 288 / 12
    values = noise(len(hour)) + 30 * ((hour > 8) & (hour < 17))[:, None]
    values[-288:] = noise(288, seed=1)
    found = raised(events(values, 300))
    assert [alarm.frames[1] // 288 for alarm in found if alarm.reason.code == "unlike_past_days"] == [11]


@pytest.mark.parametrize(("keys", "severity"), [({}, "major"), ({"severity": "minor"}, "minor")])
def test_what_becomes_normal_is_announced_once_with_its_size_and_severity(keys, severity):
    values = noise(900)
    values[400:] += 25
    found = events(values, relearn_after=200, **keys)
    (notice,) = raised(found, "baseline")
    assert notice.severity == severity == raised(found)[0].severity
    assert notice.reason.values["change"] == pytest.approx(25, abs=1.5)
    assert not standing(found)


def test_the_announcement_has_the_severity_that_a_zone_gave_the_alarm():
    values = noise(800, 2)
    values[400:] += 25
    zone = [{"name": "muted", "channels": ["a"], "severity": "info"}]
    found = events(values, names=("a", "b"), relearn_after=200, zone=zone)
    assert {notice.names: notice.severity for notice in raised(found, "baseline")} == {("a",): "info", ("b",): "major"}


@pytest.mark.parametrize("channels", [1, long(40)])
def test_with_never_a_faint_leak_keeps_its_alarm_for_twenty_times_its_history(channels):
    values = noise(21_000, channels)
    values[1000:, :4] += 5
    found = events(values, relearn_after="never")
    assert [alarm.frames[1] < 1030 for alarm in raised(found)] == [True]
    assert standing(found) and not raised(found, "baseline")


def test_with_never_a_spike_on_a_drifting_sensor_does_not_latch():
    values = river(3000) + np.arange(3000)[:, None] / 150
    values[1500] += 30
    found = events(values, QUARTER_HOUR_S, relearn_after="never", false_alarms="1/month")
    assert 1500 in [alarm.frames[0] for alarm in raised(found)]
    assert not standing(found)


@pytest.mark.parametrize("channels", [1, 40])
def test_an_event_during_a_lasting_change_is_a_new_alarm(channels):
    values = noise(1300, channels)
    values[500:, :4] += 15
    values[1200:, :4] += 15
    first, second = raised(events(values, relearn_after="never"))
    assert (first.frames[0], second.frames[0]) == (500, 1200)


def test_min_change_is_a_number_or_a_table_and_a_zone_may_have_its_own():
    values = noise(700, 3)
    values[600:] += 20
    names = ("a", "b", "c")

    def alarmed(**keys):
        return sorted(name for alarm in raised(events(values, names=names, **keys)) for name in alarm.names)

    assert alarmed(min_change=10) == ["a", "b", "c"]
    assert alarmed(min_change=30) == []
    assert alarmed(min_change={"b": 30}) == ["a", "c"]
    assert alarmed(min_change=30, zone=[{"name": "z", "channels": ["c"], "min_change": 10}]) == ["c"]


@pytest.mark.parametrize(
    ("names", "min_change", "words"),
    [(("flow", "level"), {"levle": 1}, "level"), (None, {"a": 1}, "no names"), (None, -1, "min_change")],
)
def test_a_min_change_that_does_not_fit_is_refused(names, min_change, words):
    with pytest.raises(ConfigError, match=words):
        watching(2, names, min_change=min_change)


@pytest.mark.parametrize(("change", "severity"), [(0.03, "warning"), (3.0, "major")])
def test_a_few_steps_of_a_resting_sensor_are_never_major(change, severity):
    values = np.round(noise(1500) / 400, 2)
    values[1400:] += change
    found = events(values)
    assert {event.severity for event in found if event.kind == "anomaly" and event.frames[1] >= 1400} == {severity}


def test_the_smallest_step_that_it_reports_is_about_the_smallest_that_it_raises():
    values = noise(2200, 2) * [1, 100]
    line = watching(2, ("fine", "rough"))
    assert line.smallest_step() is None
    feed(line, values[:2000])
    steps = line.smallest_step()
    fine, rough = steps["by_sensor"]["fine"], steps["by_sensor"]["rough"]
    assert steps["worst"] == rough and 40 < rough / fine < 250
    found = feed(line, values[2000:] + np.array([1.5 * fine, 0.5 * rough]))
    assert [alarm.names for alarm in raised(found)] == [("fine",)]


def test_it_says_once_that_it_has_become_ten_times_less_sensitive():
    growth = np.exp(np.clip(np.arange(9000) - 2000, 0, None) / 2100)[:, None]
    found = raised(events((noise(9000) - 20) * growth), "baseline")
    (notice,) = [event for event in found if event.reason.code == "less_sensitive"]
    assert notice.reason.values["smallest_step"] > 10 * notice.reason.values["was"]


def test_a_sensor_that_comes_to_rest_is_not_frozen_and_one_that_stops_at_once_is():
    cooling = np.round(np.maximum(2 - np.arange(700) / 250, 0) ** 2 + np.sin(np.arange(700)) / 300, 2)
    values = np.stack([cooling, np.round(noise(700)[:, 0], 2)], axis=1)
    values[500:, 1] = 20
    assert [alarm.names for alarm in raised(events(values, names=("water", "air")), "sensor")] == [("air",)]


@pytest.mark.parametrize(("names", "more"), [(None, 130), (("a", "b", "c"), 4)])
def test_what_it_has_learnt_outlasts_a_change_of_the_channels(names, more):
    channels = len(names) if names else 100
    old = watching(channels, names)
    feed(old, noise(600, channels))
    new = watching(more, (*names, "d") if names else None)
    new.restore(old.snapshot())
    new.go_on_from(old.position())
    values = noise(24, more, seed=1)
    values[10, 1] += 40
    assert [alarm.channels for alarm in raised(feed(new, values))] == [(1, 1)]
    assert new.degraded().tolist() == list(range(channels, more))
