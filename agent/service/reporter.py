"""The one way by which events reach the outbox, and the alarms that the service raises itself."""

import logging
import os
import threading
import time
from collections.abc import Mapping, Sequence

import msgspec

from tailwatch.agent.alarms.event import Event, timestamp
from tailwatch.agent.config.options import SYSTEM
from tailwatch.agent.detectors.base import Severity
from tailwatch.agent.publish.outbox import Outbox
from tailwatch.drivers.base import Bookmarks

_log = logging.getLogger(__name__)

_FIRST_UPDATE_S, _SLOWEST_UPDATE_S = 1.0, 600.0


class Reporter:
    """A source has at most one standing alarm for each cause, across restarts too. Thread-safe."""

    def __init__(self, outbox: Outbox) -> None:
        self.outbox = outbox
        self._lock = threading.Lock()
        self._standing = {(event.source, event.cause): event for event in outbox.standing() if event.cause}
        self._pace: dict[str, tuple[float, float]] = {}  # when each alarm was last told of, and its pause

    def emit(self, events: Sequence[Event], bookmarks: Mapping[str, Bookmarks] = {}) -> None:
        """Store, log and publish."""
        for event in self.outbox.put(events, bookmarks):
            if event.cause:
                level = logging.INFO if event.state == "cleared" or event.severity == "info" else logging.WARNING
                _log.log(level, "%s: %s %s", event.source, event.state, event.message)
            else:
                _log.info("%s: %s %s %s, %s", event.source, event.state, event.severity, event.kind, event.message)

    def stands(self, source: str, cause: str) -> bool:
        """Whether this alarm has been raised and not cleared."""
        return (source, cause) in self._standing

    def fault(self, source: str, cause: str, severity: Severity, message: str, at_once: bool = False) -> None:
        """Raise this alarm. If it stands, a new message is an update: ever more seldom, or `at_once`."""
        with self._lock:
            old = self._standing.get((source, cause))
            told, pause = self._pace.get(old.id if old else "", (0.0, _FIRST_UPDATE_S / 4))
            if old is None:
                event = _raised(source, cause, severity, message)
            elif message != old.message and (at_once or time.monotonic() >= told + pause):
                event = msgspec.structs.replace(old, state="updated", message=message, time=timestamp(time.time_ns()))
            else:
                return
            self._standing[source, cause] = event
            self._pace[event.id] = time.monotonic(), min(4 * pause, _SLOWEST_UPDATE_S)
            self.emit([event])

    def fine(self, source: str, cause: str, message: str) -> None:
        """Clear this alarm, if it stands."""
        with self._lock:
            if old := self._standing.pop((source, cause), None):
                self._pace.pop(old.id, None)
                self.emit([old.cleared(time.time_ns(), message)])

    def notice(
        self, source: str, cause: str, severity: Severity, message: str, bookmarks: Mapping[str, Bookmarks] = {}
    ) -> None:
        """Tell of something that is already over, as an alarm that is raised and cleared at once."""
        event = _raised(source, cause, severity, message)
        if cause == "relearn":
            event = msgspec.structs.replace(event, kind="baseline")
        self.emit([event, event.cleared(time.time_ns(), "(notice only)")], bookmarks)

    def retire(self, sources: set[str]) -> None:
        """Clear all alarms of sources other than these."""
        with self._lock:
            gone = [event for event in self.outbox.standing() if event.source not in sources | {SYSTEM}]
            for event in gone:
                self._standing.pop((event.source, event.cause or ""), None)
            self.emit([event.cleared(time.time_ns(), "the source was removed from the config") for event in gone])


def _raised(source: str, cause: str, severity: Severity, message: str) -> Event:
    now = timestamp(time.time_ns())
    return Event(
        id=os.urandom(8).hex(),
        state="raised",
        kind="system" if source == SYSTEM else "source",
        cause=cause,
        severity=severity,
        source=source,
        started=now,
        time=now,
        message=message,
    )
