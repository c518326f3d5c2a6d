"""Kills the agent at random moments, restarts the broker and swallows bytes, then counts what arrived.

python -m benchmarks.faults [KILLS]
"""

import json
import random
import sqlite3
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from shutil import copytree, rmtree

from tests.support.broker import Broker
from tests.support.device import Device, lines
from tests.support.proxy import Proxy
from tests.support.site import HIGH, Site, serial

SENSORS = ["a", "b", "c", "d"]
DETECTORS = '[[source.detector]]\ntype = "dspot"\nwarmup = 200\nrisk = 1e-7\n' + HIGH


def _send(device: Device, seed: int, calm: threading.Event, done: threading.Event) -> None:
    """Each sensor is in alarm for about a third of the time, until `calm`."""
    dice, high = random.Random(seed), [False] * len(SENSORS)
    while not done.wait(0.005):
        high = [not calm.is_set() and dice.random() < (0.9 if state else 0.05) for state in high]
        with suppress(BlockingIOError):
            device.write_once(lines([[dice.random() + 500 * state for state in high]]))


def _on_disk(site: Site) -> dict[int, dict]:
    """The events in a copy of the outbox, as the killed agent left it."""
    copy = copytree(site.state, site.folder / "copy")
    try:
        with closing(sqlite3.connect(copy / "outbox.sqlite")) as db:
            return {seq: json.loads(payload) for seq, payload in db.execute("SELECT seq, payload FROM events")}
    except sqlite3.OperationalError:  # killed before the tables were made
        return {}
    finally:
        rmtree(copy)


def run(folder: Path, kills: int, seed: int = 0) -> dict[str, int]:
    dice, stored, counts = random.Random(seed), {}, Counter(kills=kills)
    calm, done = threading.Event(), threading.Event()
    with ExitStack() as stack:
        site = stack.enter_context(Site(folder, broker := stack.enter_context(Broker(folder))))
        stack.callback((proxy := Proxy(broker.port)).close)
        source = serial(device := site.device(), DETECTORS, channels=SENSORS)
        site.configure(source, mqtt={"port": proxy.port, "ack_timeout_s": 0.5}, checkpoint_every_s=0.1)
        (sender := threading.Thread(target=_send, args=(device, seed, calm, done))).start()
        stack.callback(sender.join)
        stack.callback(done.set)
        site.start()
        for turn in range(kills):
            time.sleep(dice.uniform(0, 0.6))
            if turn % 3 == 1:
                proxy.swallow()
                counts["swallowed links"] += 1
            elif turn % 4 == 2:
                broker.stop()
                time.sleep(dice.uniform(0, 0.4))
                broker.start()
                counts["broker restarts"] += 1
            time.sleep(dice.uniform(0, 0.8))
            site.kill()
            stored |= _on_disk(site)
            site.start(wait=turn % 5 != 4)  # some kills strike while it starts
        calm.set()
        site.until(lambda: site.health("tank").get("frames", 0) > 500 and site.room.latest("active") == [], 120)
        site.stop()
        left = _on_disk(site)
        with closing(sqlite3.connect(site.state / "outbox.sqlite")) as db:
            (last,) = db.execute("SELECT value FROM counters WHERE name = 'seq'").fetchone()
        with suppress(AssertionError):
            site.until(lambda: site.room.find(seq=last), 10)
        return dict(counts) | _audit(site.room.events, stored | left, last)


def _audit(received: list[dict], stored: dict[int, dict], last: int) -> dict[str, int]:
    first: dict[int, dict] = {}
    changed = sum(first.setdefault(event["seq"], event) != event for event in received)
    lives: dict[str, list[str]] = {}
    for event in first.values():
        lives.setdefault(event["id"], []).append(event["state"])
    return {
        "events": last,
        "found on disk after a kill": len(stored),
        "duplicates": len(received) - len(first),
        "stored but not received": sum(first.get(seq) != event for seq, event in stored.items()),
        "gaps in seq": len(set(range(1, last + 1)) - set(first)),
        "seq used twice": changed,
        "out of order": sum(a != b for a, b in zip(first, sorted(first), strict=True)),
        "alarms not raised exactly once": sum(life.count("raised") != 1 for life in lives.values()),
        "alarms left standing": sum(life[-1] != "cleared" for life in lives.values()),
        "damaged files": sum(event["cause"] in ("outbox_damaged", "checkpoint") for event in first.values()),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name, count in run(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 100).items():
            print(f"| {name} | {count:,} |")
