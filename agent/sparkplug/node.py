"""The edge node's session: births, data, deaths and rebirths."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import msgspec

from tailwatch.agent.alarms.event import Event
from tailwatch.agent.config.options import MqttOptions
from tailwatch.agent.config.outlets import SparkplugOptions
from tailwatch.agent.publish.link import Link, News, Will
from tailwatch.agent.publish.session import Session
from tailwatch.agent.service.station import Station

from . import payload
from .metrics import Metrics, Tags

_log = logging.getLogger(__name__)

_DEAD = ("down", "failed")
_REBIRTH_EVERY_S = 1.0
_FAREWELL_S = 0.5
_MOST_BEHIND = 1000  # events, past which their changes are sent together


class _HostState(msgspec.Struct):
    online: bool
    timestamp: int


class Node:
    """It has its own connection, because a connection has one will. Other threads read its attributes."""

    def __init__(self, options: SparkplugOptions, mqtt: MqttOptions, station: Station, bd_seq: int = 0) -> None:
        self._group, self._node, self._station = options.group, options.node or station.agent, station
        self._state_topic = options.primary_host and f"spBv1.0/STATE/{options.primary_host}"
        self._session = Session(mqtt, f"tailwatch-{station.agent}.sparkplug", self._will)
        self._events: deque[Event] = deque()
        self._tags = Tags(station.listen(self._hear))
        self._sent: dict[str | None, Metrics] = {}  # by device, and None for the node, since the last birth
        self._health: object = None
        self._subscription: int | None = None
        self._subscribed = self._host_online = self._rebirth = False
        self._host_time = self._seq = 0
        self._born_at = -_REBIRTH_EVERY_S
        self.bd_seq, self.problem = bd_seq, ""
        self._stop = threading.Event()
        self.thread = threading.Thread(target=self._run, name="sparkplug", daemon=True)
        self.thread.start()

    @property
    def connected(self) -> bool:
        """Whether it is born."""
        return bool(self._sent)

    def finish(self) -> None:
        """Ask the thread to announce its death and end."""
        self._station.deafen(self._hear)
        self._stop.set()
        self._session.wake()

    def _hear(self, events: Sequence[Event]) -> None:
        self._events.extend(events)
        self._session.wake()

    def _topic(self, kind: str, device: str | None = None) -> str:
        return f"spBv1.0/{self._group}/{'D' if device else 'N'}{kind}/{self._node}" + (f"/{device}" if device else "")

    def _death(self) -> bytes:
        return payload.encode(time.time_ns() // 10**6, {"bdSeq": self.bd_seq}, None)

    def _will(self, before: Link | None) -> Will:
        if before and before.asked_at is not None:  # only a request that went out counts
            self.bd_seq = (self.bd_seq + 1) % 256
        return Will(self._topic("DEATH"), self._death(), False)

    def _run(self) -> None:
        while not self._stop.is_set():
            for news in self._session.wait(0.2):
                self._take(news)
            self._tags.follow(self._station.plans())
            while self._events:
                self._tags.take(self._events.popleft())
                if len(self._events) < _MOST_BEHIND:
                    self._publish()
            if self._health is not self._station.health or self._rebirth or not self._sent:
                self._publish()
        self._leave()
        self.bd_seq = (self.bd_seq + 1) % 256

    def _take(self, news: News) -> None:
        if news.what == "up":
            self._subscription = news.link.subscribe([self._topic("CMD"), *filter(None, [self._state_topic])])
        elif news.what in ("down", "refused"):
            self._reset()
            self.problem = news.text * (news.what == "refused")
        elif news.what == "message" and news.text == self._state_topic:
            self._follow_host(news.payload)
        elif news.what == "message":
            self._rebirth |= not news.retained and payload.asks_rebirth(news.payload)
        elif news.number == self._subscription:
            self._subscription, self._subscribed = None, True
            denied = f"the broker denies {self._topic('CMD')} ({news.text}), so no host can ask for a rebirth; allow it"
            self.problem = denied * (news.what == "denied")

    def _reset(self) -> None:
        self._sent, self._subscribed, self._host_online = {}, False, False

    def _follow_host(self, message: bytes) -> None:
        with suppress(ValueError, RecursionError, msgspec.MsgspecError):
            state = msgspec.json.decode(message, type=_HostState)
            if state.timestamp >= self._host_time:
                self._host_time, self._host_online = state.timestamp, state.online
                if self._sent and not state.online:
                    _log.warning("the primary Sparkplug host is offline, so the node waits for it")
                    self._leave()

    def _leave(self) -> None:
        """The broker sends no will after a polite end, so the death goes first."""
        link, heard = self._session.link, not self._sent
        if link and self._sent:
            number, until = link.publish(self._topic("DEATH"), self._death()), time.monotonic() + _FAREWELL_S
            while not heard and time.monotonic() < until:
                heard = any((news.what, news.number) == ("acknowledged", number) for news in self._session.wait(0.05))
        self._session.drop(politely=heard)
        self._reset()

    def _send(self, kind: str, device: str | None, metrics: Metrics) -> None:
        if link := self._session.link:
            link.publish(self._topic(kind, device), payload.encode(time.time_ns() // 10**6, metrics, self._seq), qos=0)
            self._seq = (self._seq + 1) % 256

    def _publish(self) -> None:
        """Births where they are due, and else what has changed."""
        if not self._subscribed or (self._state_topic and not self._host_online):
            return
        health = self._health = self._station.health
        living = [name for name, own in health["sources"].items() if own["state"] not in _DEAD]
        now: dict[str | None, Metrics] = {None: self._tags.node(health)}
        now |= {name: self._tags.device(name) for name in living}
        asked = self._rebirth and time.monotonic() >= self._born_at + _REBIRTH_EVERY_S
        if asked or not self._sent or any(now[key].keys() != self._sent[key].keys() for key in now.keys() & self._sent):
            self._sent, self._seq, self._rebirth, self._born_at = {}, 0, False, time.monotonic()
        for device, metrics in now.items():
            if device not in self._sent:
                own: Metrics = {} if device else {"bdSeq": self.bd_seq, payload.REBIRTH: False}
                self._send("BIRTH", device, own | metrics)
            elif changed := {name: value for name, value in metrics.items() if value != self._sent[device][name]}:
                self._send("DATA", device, changed)
        for device in self._sent.keys() - now.keys():
            self._send("DEATH", device, {})
        self._sent = now
