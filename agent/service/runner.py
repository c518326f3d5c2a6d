"""One running source: its two threads, its health, and the alarms about it."""

import logging
import time
from pathlib import Path
from typing import Literal

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.handling.alarm_manager import AlarmManager
from tailwatch.agent.outputs.contract import SourceView
from tailwatch.agent.outputs.health import SourceHealth, SourceState
from tailwatch.agent.pipeline.plan import Plan, plan
from tailwatch.agent.pipeline.source import Source
from tailwatch.agent.storage.clips.store import ClipStore
from tailwatch.drivers.keys import ConfigError
from tailwatch.kernels.backend import Backend

from .checkpointer import Checkpointer
from .feed import Feed
from .inbox import Inbox
from .outages import OutageAlarms
from .reader import Reader
from .source_alarms import SourceAlarms
from .source_recorder import SourceRecorder
from .worker import Worker

_log = logging.getLogger(__name__)

_BYTES_PER_MB = 1e6
_LOG_REJECTS_EVERY_S = 60.0
_READER_STOP_S = 1.0  # for the old reader to let go of the device
_RATE_WINDOW_S = 5.0
_FIRST_RATE_WINDOW_S = 0.5  # so that health shows a rate soon after frames begin

_ALARMED_STATES: tuple[SourceState, ...] = ("failed", "down", "overloaded", "thin")
"""The causes of alarms that are also a source's state, worst first."""


class _RateMeter:
    """Measures the frames per second from a running count."""

    def __init__(self) -> None:
        self.rate_hz = 0.0
        self._window_began = time.monotonic()
        self._frames_before = 0

    def update(self, frames: int) -> None:
        now = time.monotonic()
        elapsed_s = now - self._window_began
        if elapsed_s >= (_RATE_WINDOW_S if self.rate_hz else _FIRST_RATE_WINDOW_S):
            self.rate_hz = (frames - self._frames_before) / elapsed_s
            self._window_began = now
            self._frames_before = frames


class Runner:
    """Ties a source's reader to its worker. Only `plan` and `view` are for other threads than the supervisor's."""

    def __init__(
        self,
        source: Source,
        state_dir: Path,
        backend: Backend,
        alarm_manager: AlarmManager,
        clips: ClipStore,
        feed: Feed,
    ) -> None:
        self.source = source
        self._alarm_manager = alarm_manager
        self._inbox = Inbox(source.options.queue_mb * _BYTES_PER_MB)
        self.reader = Reader(source, self._inbox, alarm_manager.outbox.bookmarks)
        checkpointer = Checkpointer(state_dir, source.name, alarm_manager)
        recorder = SourceRecorder(clips)
        self.worker = Worker(source.name, self._inbox, backend, alarm_manager, checkpointer, recorder, feed)
        self._source_alarms = SourceAlarms(source.name, self._inbox, alarm_manager)
        self._outage_alarms = OutageAlarms(source.name, alarm_manager)
        self._rate_meter = _RateMeter()
        self._next_plan: Plan | None = None  # that of a new config, until the worker has taken it up
        self._rejects_logged = 0
        self._log_rejects_at = 0.0

    def start(self, prepare: bool) -> None:
        """Start both threads. With `prepare`, the pipeline is built first if the channels are known."""
        channels = self.reader.driver.known() if prepare else None
        if channels:
            self.worker.prepare(self.source, Layout.of(channels))
        self.worker.thread.start()
        self.reader.thread.start()

    def configure(self, source: Source) -> None:
        """Apply a changed config. The device stays open unless its own keys changed."""
        same_device = source.reads_like(self.source)
        self.source = source
        self._inbox.max_bytes = source.options.queue_mb * _BYTES_PER_MB
        # Files that went by while detection failed can still be read.
        can_catch_up = self.worker.error and self.reader.driver.resumes
        if same_device and not can_catch_up:
            self.reader.source = source
        else:
            self._reopen()

    def stop(self, drain_s: float) -> None:
        """Ask both threads to end, after judging what waits for at most this long."""
        self.reader.stop.set()
        self.worker.finish(drain_s)

    def join(self, deadline: float) -> None:
        """Wait for both threads to end, until this time of the monotonic clock."""
        for thread in (self.reader.thread, self.worker.thread):
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0.0))
        lost_frames = self._inbox.frames() if self.reader.driver.lossy else 0
        if lost_frames:
            _log.warning("%s: %d frames were still waiting, and are dropped", self.source.name, lost_frames)

    def poll(self) -> None:
        """Raise and clear the alarms about this source, and keep its figures up to date."""
        self._source_alarms.poll(self.reader, self._patience_s())
        self._outage_alarms.follow(self.reader.driver.outages, self.plan())
        self._log_rejects()
        self._rate_meter.update(self.worker.frames)

    def plan(self) -> Plan | None:
        """The plan of the config in force, even while its pipeline waits for the next frame."""
        running = self.worker.plan
        source = self.source
        if running is None or running.source is source:
            return running
        next_plan = self._next_plan
        if next_plan and next_plan.source is source and next_plan.raw is running.raw:
            return next_plan
        try:
            next_plan = plan(source, running.raw)
        except ConfigError:
            return running
        self._next_plan = next_plan
        return next_plan

    def view(self) -> SourceView:
        """What outputs may see of this source."""
        return SourceView(
            plan=self.worker.plan,
            plan_number=self.worker.plan_number,
            history=self.worker.recorder.pictures,
            quiet_s=self.reader.quiet_s(),
            patience_s=self._patience_s(),
        )

    def state(self) -> SourceState:
        """One word for health."""
        for cause in _ALARMED_STATES:
            if self._alarm_manager.stands(self.source.name, cause):
                return cause
        if self.reader.ended and not self._inbox.lag_s():
            return "ended"
        if not self.worker.frames:
            return "waiting"
        return "warming_up" if self.worker.warmup < 1 else "watching"

    def health(self) -> SourceHealth:
        """This source's part of the health message."""
        reader = self.reader
        worker = self.worker
        figures = worker.figures
        layout = reader.layout
        rejects = reader.driver.rejects.counts.copy()
        return SourceHealth(
            state=self.state(),
            error=worker.error or reader.error or reader.flow.problem,
            clock=self._clock_in_use(),
            backend=worker.backend.name,
            channels=figures.channels or (layout.channels if layout else None),
            frames=worker.frames,
            rate_hz=float(f"{self._rate_meter.rate_hz:.4g}"),
            rejects=sum(rejects.values()),
            rejects_by_cause=rejects,
            drops=self._inbox.dropped + worker.skipped_frames,
            gaps=figures.gaps,
            missed=figures.missed_frames,
            lag_s=round(self._inbox.lag_s(), 3),
            warmup=round(worker.warmup, 3),
            false_alarms=figures.budget,
            smallest_step=figures.smallest_step,
            degraded=figures.degraded_count,
            degraded_channels=list(figures.first_degraded),
        )

    def _patience_s(self) -> float:
        return self.source.options.silent_after_s or self.reader.patience_s()

    def _reopen(self) -> None:
        _log.info("%s: opening it again", self.source.name)
        self.reader.stop.set()
        self.reader.thread.join(_READER_STOP_S)
        self.reader = Reader(self.source, self._inbox, self._alarm_manager.outbox.bookmarks)
        self.reader.alarmed = True  # the pause is expected, and so is no gap
        self._rejects_logged = 0
        self.reader.thread.start()

    def _log_rejects(self) -> None:
        rejects = self.reader.driver.rejects
        counts = rejects.counts.copy()
        count = sum(counts.values()) - counts.get("partial", 0)
        if count > self._rejects_logged and time.monotonic() >= self._log_rejects_at:
            _log.warning("%s: %d rejects so far; the last: %s", self.source.name, count, rejects.latest)
            self._rejects_logged = count
            self._log_rejects_at = time.monotonic() + _LOG_REJECTS_EVERY_S

    def _clock_in_use(self) -> Literal["device", "gateway"] | None:
        """Whose times the latest frames of a device bear, in the words of the key `clock`."""
        if not self.reader.driver.lossy or not self.reader.frames:
            return None
        return "device" if self.reader.timeline.on_device_time else "gateway"
