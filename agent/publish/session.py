"""Keeps a link to the broker for ever: backs off, and finds the protocol that the broker speaks."""

import queue
import random
import time
from collections.abc import Callable

from tailwatch.agent.config.options import MqttOptions

from .link import Link, News, Protocol, Will

_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.25, 8.0
_NO_VERSION_5_S = 2.5
_STABLE_S = 2.0  # a link that lasted this long resets the wait


class Session:
    """`wait` drives it, from one thread. `link` is set while the broker has accepted the connection."""

    def __init__(self, options: MqttOptions, name: str, will: Callable[[Link | None], Will] | None = None) -> None:
        """`will` makes that of each link, given the link before."""
        self._options, self._name, self._will = options, name, will
        self._news: queue.SimpleQueue[News | None] = queue.SimpleQueue()
        self.link: Link | None = None
        self._attempt: Link | None = None
        self._latest: Link | None = None
        self._since = self._retry_at = time.monotonic()
        self._wait = _FIRST_WAIT_S

    def wake(self) -> None:
        """End a `wait`, from any thread."""
        self._news.put(None)

    def wait(self, seconds: float) -> list[News]:
        """What has happened to the current link. Each link ends with one `down` or `refused`."""
        if self._attempt is None and time.monotonic() >= self._retry_at:
            self._open("3.1.1" if self._options.protocol == "3.1.1" else "5")
        arrived = []
        try:
            arrived.append(self._news.get(timeout=seconds))
            while len(arrived) < 1000:
                arrived.append(self._news.get_nowait())
        except queue.Empty:
            pass
        if self._attempt and not self.link and not any(arrived):
            arrived.append(self._overdue(self._attempt))
        return [told for news in arrived if news and news.link is self._attempt and (told := self._follow(news))]

    def _overdue(self, attempt: Link) -> News | None:
        now, limit = time.monotonic(), self._options.ack_timeout_s
        if attempt.asked_at and (self._options.protocol, attempt.protocol) == ("auto", "5"):
            # An older broker may misread the request, and wait for the rest of it.
            return News(attempt, "unsupported") if now - attempt.asked_at > min(limit, _NO_VERSION_5_S) else None
        if now - self._since > limit:
            return News(attempt, "down", "the broker does not answer; check host, port and the network")
        return None

    def _open(self, protocol: Protocol) -> None:
        will = self._will(self._latest) if self._will else None
        self._attempt = self._latest = Link(self._options, protocol, self._name, will, self._news.put)
        self._since = time.monotonic()

    def _follow(self, news: News) -> News | None:
        if news.what == "up":
            self.link, self._since = news.link, time.monotonic()
        elif news.what == "unsupported" and self._options.protocol == "auto" and news.link.protocol == "5":
            news.link.close()
            self._open("3.1.1")
            return None
        elif news.what in ("down", "refused", "unsupported"):
            self.drop()
            return news._replace(what="refused" if news.what == "refused" else "down")
        return news

    def drop(self, politely: bool = False) -> None:
        """End the link. The next `wait` after a pause makes a new one."""
        if self.link and time.monotonic() - self._since > _STABLE_S:
            self._wait = _FIRST_WAIT_S
        if self._attempt:
            self._attempt.close(politely)
        self.link = self._attempt = None
        self._retry_at = time.monotonic() + self._wait * random.uniform(0.5, 1.0)
        self._wait = min(2 * self._wait, _LONGEST_WAIT_S)
