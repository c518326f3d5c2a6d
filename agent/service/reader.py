"""The thread that reads one source. It waits for neither the outbox nor the broker, so it is never late."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing

from tailwatch.agent.config import Source
from tailwatch.agent.layout import Layout
from tailwatch.drivers.base import POLL_S, Block, Channels, Notice, SourceError

from .inbox import Delivery, Inbox

_log = logging.getLogger(__name__)

_RETRY_POLLS = 5
_LEAST_SILENCE_S, _PERIODS = 5.0, 5
_UNKNOWN_SILENCE_S = 60.0


class Reader:
    """Other threads read its attributes.

    They set `alarmed` to say that an alarm covers the present pause, and `source` to have the following
    frames judged by another config.
    """

    def __init__(self, source: Source, inbox: Inbox, bookmarks: Callable[[str], dict[str, str]]) -> None:
        self.source, self.driver, self._inbox, self._bookmarks = source, source.driver(), inbox, bookmarks
        self.stop = threading.Event()
        self.thread = threading.Thread(target=self._run, name=f"reader {source.name}", daemon=True)
        self.beats = self.frames = 0
        self.error: str | None = None  # from a failure until the next good frame
        self.ended = self.alarmed = False
        self.heard = time.monotonic()
        self.layout: Layout | None = None
        self._waits: deque[float] = deque(maxlen=64)

    def patience(self) -> float:
        """Seconds without a frame after which a live source counts as silent."""
        if own := self.driver.patience():
            return own
        if rate_hz := self.driver.declared.rate_hz:
            return max(_LEAST_SILENCE_S, _PERIODS / rate_hz)
        waits = sorted(self._waits.copy())
        # The longest wait may have been an outage.
        return max(_LEAST_SILENCE_S, _PERIODS * waits[-2]) if len(waits) > 1 else _UNKNOWN_SILENCE_S

    def _run(self) -> None:
        if self.driver.resumes:
            # What an earlier reader has queued still moves the bookmarks.
            while not self._inbox.idle() and not self.stop.wait(POLL_S):
                self.beats += 1
            self.driver.bookmarks = self._bookmarks(self.source.name)
        while not self.stop.is_set():
            try:
                self._read()
                self.ended = not self.driver.live
            except SourceError as error:
                self.error = str(error)
            except Exception as error:  # a fault in one driver must not take the other sources down
                _log.exception("%s: the driver failed", self.source.name)
                self.error = f"the driver failed ({error!r}); please report this with the log"
            # A recording that failed half way is not played again.
            over = not self.driver.live and bool(self.ended or self.frames)
            polls = 0
            while (over or polls < _RETRY_POLLS) and not self.stop.wait(POLL_S):
                self.beats, polls = self.beats + 1, polls + 1

    def _read(self) -> None:
        self._follow(self.driver.known())
        with closing(self.driver.blocks(self.stop)) as items:
            for item in items:
                self.beats += 1
                if isinstance(item, Channels):
                    self._follow(item)
                elif isinstance(item, Notice):
                    self._put(Delivery(item, self.source, None, False))
                elif item is not None and len(item.values):
                    self._deliver(item)
                if self.stop.is_set():
                    return

    def _follow(self, channels: Channels | None) -> None:
        if channels and (layout := Layout.of(channels)) != self.layout:
            self.layout = layout
            for warning in self.driver.warnings():
                _log.warning("%s: %s", self.source.name, warning)

    def _deliver(self, block: Block) -> None:
        if not self.layout or block.values.shape != (len(block.times), self.layout.channels):
            raise ValueError(f"a block of shape {block.values.shape} does not fit its times or the channels")
        interrupted = self.alarmed or self.error is not None
        now = time.monotonic()
        if self.frames:
            self._waits.append(now - self.heard)
        self.heard, self.error, self.alarmed = now, None, False
        self.frames += len(block.values)
        self._put(Delivery(block, self.source, self.layout, interrupted))

    def _put(self, item: Delivery) -> None:
        while not self._inbox.put(item, self.driver.lossy) and not self.stop.is_set():
            self.beats += 1
