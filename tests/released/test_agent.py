"""An agent goes on from the state that the release left, and shows to the outside what the release showed."""

import fcntl
import json
import time

import pytest

from . import gateway, goldens
from .running import START_S

GOLDEN = goldens.load("gateway")

# The release counted the frames that a detector had not judged after a restart towards the clear of an alarm.
# These alarms rightly clear later: the frame of the release's clear, and the correct one.
LATER_CLEARS = {"pdd-alarm": (437, 456), "iforest-alarm": (509, 522)}


def expected(source):
    events = [dict(event) for event in GOLDEN["events"][source.name]]
    if source.name in LATER_CLEARS:
        early, correct = LATER_CLEARS[source.name]
        (clear,) = [event for event in events if event["frames"][1] == early]
        clear["frames"] = [clear["frames"][0], correct]
        clear["time"] = time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(START_S + correct))
    return events


def onsets(events):
    return [event["frames"][0] for event in events if (event["kind"], event["state"]) == ("anomaly", "raised")]


@pytest.fixture(scope="module")
def found(shared_folder):
    """One agent serves all of these tests, also when they are spread over several processes."""
    with (shared_folder / "released-gateway.json").open("a+") as shared:
        fcntl.flock(shared, fcntl.LOCK_EX)
        shared.seek(0)
        if not (text := shared.read()):
            text = json.dumps(gateway.go_on())
            shared.write(text)
    return json.loads(text)


@pytest.mark.parametrize("source", gateway.SOURCES, ids=lambda source: source.name)
def test_it_goes_on_as_the_release_did(found, source):
    events = found["events"][source.name]
    anomalies = [event for event in events if event["kind"] == "anomaly"]
    assert any(event["state"] == "raised" and event["frames"][0] > source.stop for event in anomalies)
    if not source.selected:
        assert events == anomalies, "there is no warning of lost learning, and no baseline event"
    if source.stop != gateway.STOP_WARMING:
        standing = [event for event in anomalies if event["frames"][1] < source.stop][-1]
        assert standing["state"] != "cleared"
        assert (standing["id"], "cleared") in [(event["id"], event["state"]) for event in anomalies]
    if (
        source.detector == "auto"
    ):  # whose statistics are not the release's, so only the alarms of the two events are the same
        assert onsets(events) == [each for each in onsets(expected(source)) if each <= gateway.SECOND_EVENT.start]
    else:
        goldens.assert_kept(events, expected(source), goldens.EVENT_TOLERANCE)


def test_a_driver_comes_from_an_entry_point(found):
    assert found["plug_in"] == GOLDEN["plug_in"]


@pytest.mark.parametrize(
    "part",
    [
        "topics",
        "retained",
        "event_keys",
        "health_keys",
        "active_keys",
        "result_keys",
        "schema_keys",
        "metrics",
        "routes",
    ],
)
def test_nothing_is_gone_or_changed(found, part):
    assert GOLDEN[part]
    assert sorted(set(GOLDEN[part]) - set(found[part])) == []
