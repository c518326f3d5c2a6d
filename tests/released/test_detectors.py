"""Each detector gives the events and scores that were recorded. Pick one with `-k`, such as `-k dspot`."""

import math

import pytest

from . import cases, goldens
from .running import outcome


def assert_still_raised(found, golden, quiet_frames):
    """`auto` has other statistics than the release had, so its scores differ. No planted event may be lost by that."""

    def last_events(events):
        return {event["id"]: event for event in events if event["kind"] == "anomaly"}.values()

    def life(event):
        began, last = event["frames"]
        return began, last if event["state"] == "cleared" else math.inf

    def overlap(one, other):
        return one[0] <= other[1] and other[0] <= one[1]

    for old in last_events(golden):
        if old["frames"][0] >= quiet_frames:
            there = [new for new in last_events(found) if overlap(new["channels"], old["channels"])]
            assert any(overlap(life(new), life(old)) for new in there), old["message"]


def assert_as_recorded(case, recording):
    golden = goldens.load(recording)[case.name]
    found = outcome(case)
    assert any(event["kind"] == "anomaly" for event in golden["events"])
    if case.name.startswith("auto-"):
        assert_still_raised(found["events"], golden["events"], case.quiet)
        return
    goldens.assert_kept(found["events"], golden["events"], goldens.EVENT_TOLERANCE, "events")
    goldens.assert_kept(found["detectors"], golden["detectors"], goldens.SCORE_TOLERANCE, "detectors")


@pytest.mark.parametrize("case", cases.UNBROKEN, ids=lambda case: case.name)
def test_unbroken_readings_give_what_the_release_gave(case):
    assert_as_recorded(case, "unbroken")


@pytest.mark.parametrize("case", cases.BROKEN, ids=lambda case: case.name)
def test_broken_readings_give_what_was_recorded(case):
    assert_as_recorded(case, "broken")
