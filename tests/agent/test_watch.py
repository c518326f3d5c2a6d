import jsonschema
import msgspec
import pytest

from tailwatch.agent.cli.watch import Viewer
from tailwatch.agent.config.options import MqttOptions
from tailwatch.agent.service.reporter import fresh
from tests.support.broker import validate
from tests.support.waiting import until

EVENT = fresh("tank", "down", "major", "silent")


def test_a_fleet_is_followed_through_duplicates_gaps_and_outages(site, capsys):
    def publish(topic, payload):
        site.room.client.publish(f"tailwatch/{topic}", payload, qos=1).wait_for_publish()

    mqtt = MqttOptions(host="127.0.0.1", port=site.broker.port, protocol="3.1.1")
    site.callback((viewer := Viewer(mqtt, "north-*")).close)
    viewer.run(lambda: not viewer.subscribed)
    for agent, seq in (("north-1", 7), ("north-2", 7), ("south", 3), *(("north-1", seq) for seq in (8, 8, 12, 10, 1))):
        publish(f"{agent}/alarm/tank", msgspec.structs.replace(EVENT, agent=agent, seq=seq).json())
    publish("north-1/status", "online")
    publish("north-2/status", "offline")
    until(lambda: viewer.run(iter([True, False]).__next__) or "north-2" in viewer.fleet.summary())
    out = capsys.readouterr().out
    assert (out.count("north-1/tank"), out.count("north-2/tank"), out.count("south")) == (5, 1, 0)
    for words in ("north-1: a gap in seq; events 9-11", "event 10 has come late", "from 12 to 1", "north-2 is offline"):
        assert words in out
    assert viewer.fleet.summary().endswith("online: 1, offline: 1 (north-2); events missing: 2, duplicates dropped: 1")


@pytest.mark.parametrize("change", [{"state": "over"}, {"channels": [1]}, {"seq": None}, {"shelved": {"by": "x"}}])
def test_the_schema_refuses_what_is_no_event(change):
    validate(event := msgspec.json.decode(EVENT.json()))
    with pytest.raises(jsonschema.ValidationError):
        validate(event | change)
