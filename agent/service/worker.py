"""The thread that runs one source's pipeline, through changes of its config and failures of its own."""

import logging
import threading
import time

from tailwatch.agent.config import ConfigError, Source
from tailwatch.agent.config.plan import plan
from tailwatch.agent.layout import Layout
from tailwatch.agent.pipeline import Pipeline
from tailwatch.drivers.base import POLL_S
from tailwatch.kernels.backend import Backend

from .inbox import Delivery, Inbox
from .keeper import Keeper
from .reporter import Reporter

_log = logging.getLogger(__name__)

_RETRY_S = 5.0
_FACTS_EVERY_S = 0.1


class Worker:
    """Other threads read its attributes."""

    def __init__(self, name: str, inbox: Inbox, backend: Backend, reporter: Reporter, keeper: Keeper) -> None:
        self._name, self.keeper = name, keeper
        self._inbox, self._backend, self._reporter = inbox, backend, reporter
        self._pipeline: Pipeline | None = None
        self._retry_at = self._facts_due = 0.0
        self._deadline: float | None = None
        self.thread = threading.Thread(target=self._run, name=f"worker {name}", daemon=True)
        self.beats = self.frames = self.skipped = self.gaps = 0
        self.warmup = 0.0
        self.degraded: list[int] = []
        self.error: str | None = None

    def prepare(self, source: Source, layout: Layout) -> None:
        """Build the pipeline before the thread starts."""
        self._work(source, layout, None)

    def finish(self, seconds: float) -> None:
        """Judge what waits for at most this long, save a checkpoint, and end."""
        self._deadline = time.monotonic() + seconds

    def _run(self) -> None:
        while self._deadline is None or (time.monotonic() < self._deadline and self._inbox.lag()):
            self.beats += 1
            if delivery := self._inbox.take(POLL_S):
                self._work(delivery.source, delivery.layout, delivery)
            elif self._pipeline and not self.error:
                self._work(self._pipeline.plan.source, self._pipeline.plan.layout, None)
        self.keeper.close(self._pipeline)

    def _work(self, source: Source, layout: Layout, delivery: Delivery | None) -> None:
        name, frames = self._name, len(delivery.block.values) if delivery else 0
        if time.monotonic() < self._retry_at:
            self.skipped += frames
            return
        try:
            pipeline = self._fitted(source, layout)
            if delivery:
                if delivery.interrupted:
                    pipeline.interrupt()
                for judgement in pipeline.judge(delivery.block):
                    self._reporter.emit(judgement.events)
                    self.beats += 1
                self.frames, self.error = self.frames + frames, None
                self._reporter.fine(name, "failed", "detection runs again")
            if time.monotonic() >= self._facts_due:
                self._facts_due = time.monotonic() + _FACTS_EVERY_S
                self.warmup, self.degraded, self.gaps = pipeline.warmup(), pipeline.degraded().tolist(), pipeline.gaps
                self.keeper.tend(pipeline)
        except Exception as error:  # a fault in one detector must not take the other sources down
            self.error = str(error)
            if not isinstance(error, ConfigError):
                _log.exception("%s: detection failed", name)
                self.error = f"{error!r}; it starts again, and please report this with the log"
                self._pipeline = None
                self.keeper.distrust()
            self._retry_at, self.skipped = time.monotonic() + _RETRY_S, self.skipped + frames
            self._reporter.fault(name, "failed", "critical", f"nothing is being detected: {self.error}")

    def _fitted(self, source: Source, layout: Layout) -> Pipeline:
        """The pipeline for this config and these channels."""
        old = self._pipeline
        if old and old.plan.source is source and (old.plan.layout is layout or old.plan.layout == layout):
            return old
        new = Pipeline(plan(source, layout), self._backend)
        if old:
            events, lost = new.take_over(old, time.time_ns())
        else:
            lost = self.keeper.restore(new)
            standing = [event for event in self._reporter.outbox.standing() if event.source == source.name]
            events = new.adopt(standing, time.time_ns())
            new.interrupt()
        self._pipeline = new
        self._reporter.emit(events)
        if lost:
            self._reporter.notice(source.name, "relearn", "warning", lost)
        return new
