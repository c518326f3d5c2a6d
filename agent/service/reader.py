"""The thread that reads one source. It touches neither the disk nor the network, so it is never late."""

import logging
import threading
import time
from collections import deque
from contextlib import closing

from tailwatch.agent.config import Source
from tailwatch.agent.layout import Layout
from tailwatch.drivers.base import POLL_S, Block, SourceError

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

    def __init__(self, source: Source, inbox: Inbox) -> None:
        self.source, self.driver, self._inbox = source, source.driver(), inbox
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
        if rate_hz := self.driver.declared.rate_hz:
            return max(_LEAST_SILENCE_S, _PERIODS / rate_hz)
        waits = sorted(self._waits.copy())
        # The longest wait may have been an outage.
        return max(_LEAST_SILENCE_S, _PERIODS * waits[-2]) if len(waits) > 1 else _UNKNOWN_SILENCE_S

    def _run(self) -> None:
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
        layout = Layout.of(self.driver.describe())
        if layout != self.layout:
            self.layout = layout
            for warning in self.driver.warnings():
                _log.warning("%s: %s", self.source.name, warning)
        with closing(self.driver.blocks(self.stop)) as blocks:
            for block in blocks:
                self.beats += 1
                if block is not None:
                    self._deliver(block)

    def _deliver(self, block: Block) -> None:
        assert self.layout
        interrupted = self.alarmed or self.error is not None
        now = time.monotonic()
        if self.frames:
            self._waits.append(now - self.heard)
        self.heard, self.error, self.alarmed = now, None, False
        self.frames += len(block.values)
        item = Delivery(block, self.source, self.layout, interrupted)
        while not self._inbox.put(item, self.driver.live) and not self.stop.is_set():
            self.beats += 1
