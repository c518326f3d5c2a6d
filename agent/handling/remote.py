"""Commands over MQTT. They have their own connection, so that none can hold up an alarm."""

import hashlib
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import msgspec

from tailwatch.agent.config.options import SYSTEM, MqttOptions
from tailwatch.agent.publish.link import Link, News
from tailwatch.agent.publish.outbox import Outbox
from tailwatch.agent.publish.publisher import topic_root
from tailwatch.agent.publish.session import Session

from .commands import MOST_BYTES, Command, CommandError, Result, decode

_log = logging.getLogger(__name__)

_REMEMBERED = 1000
_BOOKMARK = "commands.1"  # digests of their ids, oldest first
_BURST, _PER_SECOND = 100, 10


def topics(agent: str) -> tuple[str, str]:
    """That of an agent's commands, and that of its answers."""
    return f"{topic_root(agent)}/command", f"{topic_root(agent)}/result"


class _Named(msgspec.Struct):
    id: str | None = None


class Remote:
    """Other threads read its attributes. `counts` is by outcome: done, refused, retained, repeated or too_fast."""

    def __init__(
        self, options: MqttOptions, agent: str, outbox: Outbox, execute: Callable[[Command, str], str]
    ) -> None:
        self._session, self._outbox, self._execute = Session(options, f"tailwatch-{agent}.commands"), outbox, execute
        self._commands, self._results = topics(agent)
        self._seen = outbox.bookmarks(SYSTEM).get(_BOOKMARK, "").split()
        self._subscription: int | None = None
        self._allowance, self._allowed_at = float(_BURST), time.monotonic()
        self.counts = Counter[str]()
        self.connected, self.problem = False, ""
        self._stop = threading.Event()
        self.thread = threading.Thread(target=self._run, name="commands", daemon=True)
        self.thread.start()

    def finish(self) -> None:
        """Ask the thread to end."""
        self._stop.set()
        self._session.wake()

    def _run(self) -> None:
        while not self._stop.is_set():
            for news in self._session.wait(0.2):
                self._take(news)
        self._session.drop(politely=True)

    def _take(self, news: News) -> None:
        if news.what == "up":
            self._subscription = news.link.subscribe([self._commands])
        elif news.what == "message":
            self._message(news.link, news.payload, news.retained)
        elif news.what in ("down", "refused"):
            self.connected, self.problem = False, news.text * (news.what == "refused")
        elif news.number == self._subscription:
            self._subscription, self.connected = None, news.what == "acknowledged"
            self.problem = "" if self.connected else f"the broker denies {self._commands} ({news.text}); allow it there"

    def _message(self, link: Link, payload: bytes, retained: bool) -> None:
        now = time.monotonic()
        self._allowance, self._allowed_at = min(self._allowance + (now - self._allowed_at) * _PER_SECOND, _BURST), now
        if not payload:  # a retained message was deleted
            return
        if self._allowance < 1:
            self.counts["too_fast"] += 1
            _log.warning("a command was dropped, as over %d came a second", _PER_SECOND)
            return
        self._allowance -= 1
        named = None
        with suppress(ValueError, RecursionError, msgspec.MsgspecError):
            named = msgspec.json.decode(payload[:MOST_BYTES], type=_Named).id
        try:
            outcome, text = self._outcome(payload, retained)
        except CommandError as error:
            outcome, text = "refused", str(error)
        self.counts[outcome] += 1
        _log.info("a command over MQTT, %s: %s", outcome, text)
        link.publish(self._results, msgspec.json.encode(Result(outcome == "done", text, named)))

    def _outcome(self, payload: bytes, retained: bool) -> tuple[str, str]:
        if retained:
            return "retained", "ignored, because it is retained; publish commands without that flag"
        if not (command := decode(payload)).id:
            raise CommandError("the command has no id; give each a new one, so that a repeat can be told")
        if (digest := hashlib.blake2s(str(command.id).encode(), digest_size=6).hexdigest()) in self._seen:
            return "repeated", "ignored, because a command with this id has come before; give each a new one"
        self._seen = [*self._seen[1 - _REMEMBERED :], digest]
        self._outbox.put([], {SYSTEM: {_BOOKMARK: " ".join(self._seen)}})
        self._outbox.flush()
        return "done", self._execute(command, "MQTT")
