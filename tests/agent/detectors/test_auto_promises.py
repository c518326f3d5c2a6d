"""What docs/auto.md promises beyond `test_auto.py`, through the pipeline alone, so any `auto` must keep it."""

import numpy as np
import pytest

from tailwatch.agent.layout import Layout
from tests.released.running import blocks, pipeline_for

SENSOR = Layout(1, names=("level",))
CABLE = Layout(100)


def noise(frames, channels=1, seed=0):
    return np.random.RandomState(seed).normal(20, 1, (frames, channels))


def watching(layout, **keys):
    return pipeline_for(layout, detector=[{"type": "auto", **keys}])


def events(pipeline, values, start=0):
    numbers = start + np.arange(len(values))
    return [event for block in blocks(values, numbers, pipeline.plan.raw.rate_hz) for event in pipeline.step(block)]


def raised(found, kind="anomaly"):
    return [event for event in found if (event.state, event.kind) == ("raised", kind)]


def scores(pipeline, values):
    """The scores and the flags."""
    (block,) = blocks(values, np.arange(len(values)), size=len(values))
    verdicts = [judgement.opinions[0].verdict for judgement in pipeline.judge(block)]
    return np.concatenate([own.score for own in verdicts]), np.concatenate([own.level for own in verdicts]) > 0


@pytest.mark.parametrize(("keys", "warmup"), [({}, 128), ({"warmup": 200}, 200)])
def test_it_guards_from_the_end_of_warm_up_and_raises_a_spike_at_its_own_frame(keys, warmup):
    values = noise(warmup + 10)
    values[warmup + 3] += 100
    pipeline = watching(SENSOR, **keys)
    assert not events(pipeline, values[: warmup - 1])
    assert pipeline.warmup() < 1
    assert pipeline.budget()["observed_per_day"] is None
    (alarm,) = raised(events(pipeline, values[warmup - 1 :], warmup - 1))
    assert alarm.frames == (warmup + 3, warmup + 3)


def test_nothing_is_flagged_during_warm_up():
    values = noise(128)
    values[100] += 100
    assert not events(watching(SENSOR), values)


def test_a_source_too_fast_to_search_its_past_is_still_watched():
    values = noise(300, 2)
    values[280, 1] += 50
    (alarm,) = raised(events(watching(Layout(2, names=("a", "b"), rate_hz=50_000.0)), values))
    assert (alarm.names, alarm.frames[0]) == (("b",), 280)


def test_it_finds_the_edge_of_a_step_within_the_range_of_a_smooth_signal():
    values = 10 * np.sin(np.arange(640) / 40)[:, None] + noise(640) / 100
    values[628:] += 4
    (alarm,) = raised(events(watching(SENSOR), values))
    assert alarm.frames[0] == 628


def test_it_finds_a_new_value_between_two_usual_ones():
    state = np.random.RandomState(1).randint(0, 2, (620, 1))
    values = 100.0 * state + noise(620)
    values[600:603] = 70
    (alarm,) = raised(events(watching(SENSOR), values))
    assert alarm.frames[0] == 600


def test_shapes_are_watched_after_some_350_frames():
    cycle = 10 * np.sin(np.arange(520) * np.pi / 10)
    cycle[440:480] = 10 * np.sin(np.arange(40) * np.pi / 20)
    (alarm,) = raised(events(watching(SENSOR), cycle[:, None] + noise(520) / 4))
    assert 440 <= alarm.frames[0] < 480 + 16


def test_an_event_too_faint_for_one_point_is_found_on_many():
    def alarms(points):
        values = noise(700, 100)
        values[620:, points] += 1.2
        return raised(events(watching(CABLE), values))

    assert not alarms(slice(50, 51))
    (alarm,) = alarms(slice(35, 65))
    assert alarm.channels[0] <= 50 <= alarm.channels[1]


def test_each_point_of_a_cable_has_its_own_scale():
    values = (noise(450, 100) - 20) * np.where(np.arange(100) < 50, 1, 30)
    values[400:, [20, 80]] += 15
    (alarm,) = raised(events(watching(CABLE), values))
    assert alarm.channels[0] <= 20 <= alarm.channels[1] < 50


def test_what_all_points_do_together_does_not_hide_a_local_event():
    values = noise(450, 100) + 20 * noise(450, 1, seed=1)
    values[400:, 60:63] += 10
    (alarm,) = raised(events(watching(CABLE), values))
    assert alarm.frames[0] >= 400 and 45 < alarm.channels[0] <= 60 and 62 <= alarm.channels[1] < 78


def test_an_uneven_event_on_a_cable_is_one_alarm():
    values = noise(500, 100)
    values[400:, 30:70] += 3
    values[400:, [30, 31, 68, 69]] += 2
    found = events(watching(CABLE), values)
    standing = {event.id for event in found} - {event.id for event in found if event.state == "cleared"}
    assert len(standing) == 1
    assert found[-1].channels[0] <= 30 and found[-1].channels[1] >= 69


@pytest.mark.parametrize("change", ["spike", "noise"])
def test_a_spike_or_noise_along_the_whole_cable_is_one_alarm(change):
    values = noise(700, 100)
    if change == "spike":
        values[600] += 15
    else:
        values[600:] = 20 + 3 * (values[600:] - 20)
    found = events(watching(CABLE), values)
    assert found[0].frames[0] >= 600
    assert [event.channels for event in found if event.state != "cleared"][-1] == (0, 99)
    assert len({event.id for event in found} - {event.id for event in found if "part of" in event.message}) == 1


def test_a_rarer_budget_sets_higher_thresholds_and_1_is_the_threshold():
    values = noise(700)
    values[680] += 30
    generous, _ = scores(watching(SENSOR, false_alarms="1/10 min"), values)
    strict, flagged = scores(watching(SENSOR, false_alarms="1/week"), values)
    assert np.nanmean(strict[400:680]) < np.nanmean(generous[400:680])
    assert flagged[680] and np.all(strict[flagged] >= 1) and not np.any(strict[~flagged] > 1)


def test_a_generous_budget_is_not_spent_for_its_own_sake():
    allowed = 1200 / 10
    assert len(raised(events(watching(SENSOR, false_alarms="1/10 s"), noise(1200)))) < allowed / 10


@pytest.mark.parametrize(("rate_hz", "frames"), [(0.1, 360), (0.01, 100)])
def test_a_change_becomes_normal_after_an_hour_and_at_least_100_frames(rate_hz, frames):
    values = noise(300 + frames + 120)
    values[300:] += 30
    found = events(watching(Layout(1, rate_hz=rate_hz)), values)
    (alarm,) = raised(found)
    (notice,) = raised(found, "baseline")
    (clear,) = [event for event in found if (event.id, event.state) == (alarm.id, "cleared")]
    assert notice.frames[1] - 300 == pytest.approx(frames, abs=16)
    assert clear.frames[1] > notice.frames[1]


def test_with_never_the_alarm_holds_until_the_readings_return():
    values = noise(900)
    values[300:700] += 30
    found = events(watching(Layout(1, rate_hz=0.01), relearn_after="never"), values)
    (alarm,) = raised(found)
    assert {event.id for event in found} == {alarm.id}
    assert found[-1].state == "cleared" and found[-1].frames[1] > 700


def test_an_event_that_fills_the_time_becomes_normal_with_one_notice_but_not_to_limits():
    values = noise(1500)
    spikes = np.arange(200, 1500, 75)
    values[spikes] += 30
    pipeline = pipeline_for(SENSOR, detector=[{"type": "auto"}, {"type": "limits", "high": 40}], alarm={"chatter_s": 0})
    found = events(pipeline, values)
    assert [alarm.frames[0] for alarm in raised(found)] == spikes.tolist()
    assert "auto" in raised(found)[0].detectors
    assert [alarm.detectors for alarm in raised(found)[-4:]] == [("limits",)] * 4
    (notice,) = raised(found, "baseline")
    assert notice.reason.values["change"] == pytest.approx(30, abs=3)


@pytest.mark.parametrize(("warmup", "alarms"), [(128, 6), (1000, 0)])
def test_each_run_of_a_pump_is_an_anomaly_unless_warm_up_has_held_such_runs(warmup, alarms):
    frame = np.arange(1400)
    running = (frame >= 200) & (frame % 200 < 60)
    pipeline = pipeline_for(SENSOR, detector=[{"type": "auto", "warmup": warmup}], alarm={"chatter_s": 0})
    assert len(raised(events(pipeline, noise(1400) + 30 * running[:, None]))) == alarms


def test_learn_from_goes_through_the_stages_and_is_not_read_after_a_restore(tmp_path):
    np.save(tmp_path / "quiet.npy", noise(300, 3))
    keys = {
        "stage": [{"type": "select", "channels": [1, 2]}, {"type": "scale", "factor": 100}],
        "detector": [{"type": "auto", "learn_from": str(tmp_path / "quiet.npy")}],
    }
    values = noise(60, 3, seed=1)
    values[40, 2] += 50
    first = pipeline_for(Layout(3), **keys)
    assert [(event.kind, event.frames) for event in events(first, values[:50])] == [("anomaly", (40, 40))]

    (tmp_path / "quiet.npy").unlink()
    second = pipeline_for(Layout(3), **keys)
    second.restore(first.snapshot())
    assert not raised(events(second, values[50:], 50), "source")
    assert raised(events(pipeline_for(Layout(3), **keys), values[50:], 50), "source")


def test_sensor_faults_and_other_detectors_are_outside_the_budget():
    values = noise(400, 2)
    values[300:340, 1] = np.nan
    detectors = [{"type": "auto"}, {"type": "limits", "high": 22}]
    pipeline = pipeline_for(Layout(2, names=("a", "b")), detector=detectors)
    found = events(pipeline, values)
    assert raised(found, "sensor") and raised(found)
    assert pipeline.budget()["observed_per_day"] == 0
