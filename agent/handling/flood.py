"""Announces that alarms come faster than a person can deal with them. It holds none back."""

import time
from collections import deque
from collections.abc import Iterable, Sequence

from tailwatch.agent.alarms.event import Event, nanoseconds
from tailwatch.agent.config.options import SYSTEM
from tailwatch.agent.service.reporter import Reporter

FLOOD = "flood"
_WINDOW_S, _BEGINS_OVER, _ENDS_UNDER = 600.0, 10, 5


def _counts(event: Event) -> bool:
    return event.severity != "info" and event.cause != FLOOD and not event.shelved


class Flood:
    """`take` may be called from any thread."""

    def __init__(self, reporter: Reporter, earlier: Iterable[Event]) -> None:
        """`earlier` are the alarms from before the start."""
        ages = [time.time() - nanoseconds(event.started) / 1e9 for event in earlier if _counts(event)]
        self._raised = deque(sorted(time.monotonic() - age for age in ages if 0 <= age < _WINDOW_S))
        self._reporter, self._told = reporter, 0

    def take(self, events: Sequence[Event]) -> None:
        """These have been published."""
        self._raised.extend(time.monotonic() for event in events if event.state == "raised" and _counts(event))

    def tend(self) -> None:
        """Raise and clear the alarm about it."""
        while self._raised and self._raised[0] < time.monotonic() - _WINDOW_S:
            self._raised.popleft()
        count = len(self._raised)
        if count > max(_BEGINS_OVER, 2 * self._told):
            text = f"alarm flood: {count:,} alarms in 10 minutes, and none is dropped; deal with the most severe first"
            self._reporter.fault(SYSTEM, FLOOD, "major", text, at_once=True)
            self._told = count
        elif count < _ENDS_UNDER:
            self._reporter.fine(SYSTEM, FLOOD, "the flood of alarms is over")
            self._told = 0
