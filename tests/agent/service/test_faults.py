from benchmarks import endurance, faults

COUNTS = ("kills", "swallowed links", "broker restarts", "events", "found on disk after a kill", "duplicates")


def test_kills_broker_restarts_and_swallowed_bytes_lose_nothing(tmp_path, mosquitto):
    result = faults.run(tmp_path, kills=7)
    assert result["events"] > 30 and result["found on disk after a kill"] > 0
    assert not {name: count for name, count in result.items() if count and name not in COUNTS}


def test_a_backlog_drains_in_order(site):
    assert endurance.backlog(site, 3000)["in order, each once"]
