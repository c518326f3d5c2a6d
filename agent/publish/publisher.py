"""Drains the outbox into the broker, and keeps the retained topics true."""

import logging
import threading
import time
from typing import NamedTuple

import msgspec

from tailwatch.agent.config.options import MqttOptions

from .link import Link, News, Will
from .outbox import Outbox
from .session import Session

_log = logging.getLogger(__name__)

_POLL_S = 0.1
_RETRY_DENIED_S, _LONGEST_REST_S = 2.0, 60.0  # some brokers hang up at each denial
_ACTIVE_EVERY_S = 0.25
_SKIPPED_AT_ONCE = 2000
_FAREWELL_S = 0.5


def topic_root(agent: str) -> str:
    """What all of an agent's topics begin with."""
    return f"tailwatch/{agent}"


class _Flight(NamedTuple):
    """A message that waits for its acknowledgement. Retained ones have no `seq`."""

    topic: str
    seq: int | None
    sent: float


class Publisher:
    """Other threads may call `set_health` and `finish`, and read the public attributes."""

    def __init__(self, options: MqttOptions, agent: str, outbox: Outbox) -> None:
        self._options, self._outbox, self._root = options, outbox, topic_root(agent)
        self._session = Session(options, f"tailwatch-{agent}", lambda _: Will(f"{self._root}/status", b"offline", True))
        self._flights: dict[int, _Flight] = {}
        self._cursor = 0  # the last event handed to this link, or skipped
        self._proven: set[str] = set()  # topics that this link has had an acknowledgement for
        self._resting: set[str] = set()  # denied topics, until it is time to try them again
        self._rest_s, self._rest_ends = _RETRY_DENIED_S, 0.0
        self._wanted: dict[str, bytes] = {"status": b"online"}
        self._sent: dict[str, bytes] = {}
        self._active_due, self._standing_changed = 0.0, True
        self._deadline: float | None = None
        self.thread = threading.Thread(target=self._run, name="publisher", daemon=True)
        self.beats = 0
        self.problem: str | None = "connecting"
        self.refusal: str | None = None
        self.denied: dict[str, str] = {}
        self.protocol: str | None = None
        outbox.on_put = self._on_put

    def set_health(self, payload: bytes) -> None:
        """Publish this, in place of any health that has not gone out yet."""
        self._wanted["health"] = payload
        self._session.wake()

    def finish(self, seconds: float) -> None:
        """Deliver what can be delivered in this time, say `offline`, and end the thread."""
        self._deadline = time.monotonic() + seconds
        self._session.wake()

    def _on_put(self) -> None:
        self._standing_changed = True
        self._session.wake()

    def _run(self) -> None:
        session = self._session
        while self._turn() or self._deadline is None:
            if self._deadline is not None and (time.monotonic() > self._deadline or not session.link):
                break
        self._wanted["status"], until = b"offline", time.monotonic() + _FAREWELL_S
        while session.link and self._turn() and time.monotonic() < until:
            pass
        session.drop(politely=not self._flights)

    def _turn(self) -> bool:
        """Take in the news and send what is due. True while anything is on its way."""
        self.beats += 1
        delivered = [seq for news in self._session.wait(_POLL_S) if (seq := self._take(news))]
        if delivered:
            self._outbox.acknowledge(delivered)
        if link := self._session.link:
            oldest = min((flight.sent for flight in self._flights.values()), default=time.monotonic())
            if time.monotonic() - oldest > self._options.ack_timeout_s:
                self._session.drop()
                self._take(News(link, "down", f"no acknowledgement within {self._options.ack_timeout_s:g} s"))
            else:
                self._send_retained(link)
                if self._wanted["status"] == b"online":
                    self._send_events(link)
        return bool(self._flights)

    def _take(self, news: News) -> int | None:
        """Returns the `seq` of an event that has been delivered."""
        broker = "{}:{}".format(*self._options.address)
        if news.what == "up":
            _log.info("connected to %s with MQTT %s", broker, news.link.protocol)
            self.problem, self.refusal, self.protocol = None, None, news.link.protocol
        elif news.what in ("down", "refused"):
            if news.text != self.problem:
                _log.warning("no link to %s, so events wait in the outbox: %s", broker, news.text)
            self.problem, self._cursor = news.text, 0
            self.refusal = news.text if news.what == "refused" else self.refusal
            for table in (self._flights, self._sent, self._proven):
                table.clear()
        elif flight := self._flights.pop(news.number, None):
            if news.what == "denied":
                self._rest(flight.topic, news.text)
                return None
            if flight.topic not in self._resting:
                self._proven.add(flight.topic)
                self.denied = {topic: why for topic, why in self.denied.items() if topic != flight.topic}
            return flight.seq
        return None

    def _rest(self, topic: str, reason: str) -> None:
        if not self._resting:
            self._rest_s = min(2 * self._rest_s, _LONGEST_REST_S) if self.denied else _RETRY_DENIED_S
            self._rest_ends = time.monotonic() + self._rest_s
        self.denied = self.denied | {topic: reason}
        self._resting.add(topic)
        self._proven.discard(topic)
        self._sent.pop(topic, None)

    def _send(self, link: Link, topic: str, payload: bytes, seq: int | None) -> bool:
        number = link.publish(f"{self._root}/{topic}", payload, retain=seq is None)
        if number is None:
            self._session.drop()
            self._take(News(link, "down", "the connection was lost"))
        else:
            self._flights[number] = _Flight(topic, seq, time.monotonic())
        return number is not None

    def _send_retained(self, link: Link) -> None:
        if self._standing_changed and (time.monotonic() >= self._active_due or self._deadline):
            self._standing_changed, self._active_due = False, time.monotonic() + _ACTIVE_EVERY_S
            self._wanted["active"] = msgspec.json.encode(self._outbox.standing())
        flying = {flight.topic for flight in self._flights.values()}
        for topic, payload in list(self._wanted.items()):
            if self._sent.get(topic) != payload and topic not in flying and topic not in self._resting:
                if len(self._flights) >= link.window:
                    return
                self._sent[topic] = payload
                if not self._send(link, topic, payload, None):
                    return

    def _send_events(self, link: Link) -> None:
        """In order, but a denied topic does not hold up the others."""
        flying = {flight.topic for flight in self._flights.values() if flight.seq}
        if self._resting and time.monotonic() >= self._rest_ends:
            if flying:
                return
            self._resting.clear()
            self._cursor = 0
        if flying - self._proven:
            return  # a topic's first event goes alone, so that none can overtake it if it is denied
        skipped = 0
        while (
            self._session.link is link and (room := link.window - len(self._flights)) > 0 and skipped < _SKIPPED_AT_ONCE
        ):
            rows = self._outbox.pending(self._cursor, room)
            if not rows:
                return
            for row in rows:
                topic, self._cursor = f"alarm/{row.source}", row.seq
                if topic in self._resting:
                    skipped += 1
                elif not self._send(link, topic, row.payload, row.seq) or topic not in self._proven:
                    return
        if skipped:
            self._session.wake()
