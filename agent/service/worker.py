"""The thread that runs one source's pipeline, through changes of its config and failures of its own."""

import logging
import queue
import threading
import time
from concurrent.futures import Future
from typing import Any, NamedTuple

from tailwatch.agent.core.event import Event, Signature
from tailwatch.agent.core.layout import Layout
from tailwatch.agent.handling.alarm_manager import AlarmManager, fresh
from tailwatch.agent.handling.commands import CommandError
from tailwatch.agent.handling.places import Place
from tailwatch.agent.pipeline.fallback import open_pipeline
from tailwatch.agent.pipeline.pipeline import Pipeline
from tailwatch.agent.pipeline.plan import Plan, plan
from tailwatch.agent.pipeline.sensitivity import SmallestStep
from tailwatch.agent.pipeline.source import Source
from tailwatch.drivers.base import POLL_S, Block, Notice
from tailwatch.drivers.keys import ConfigError
from tailwatch.kernels.backend import Backend, BackendError

from .checkpointer import Checkpointer
from .feed import Feed
from .inbox import Delivery, Inbox
from .source_recorder import SourceRecorder

_log = logging.getLogger(__name__)

_RETRY_S = 5.0  # from a failure of detection to the next try
_FIGURES_EVERY_S = 0.1  # the shortest `health_every_s`
_DEGRADED_IN_HEALTH = 20
_MAX_NOTICE_CHARACTERS = 2000


class PipelineFigures(NamedTuple):
    """What health says of a pipeline. Only the worker may ask the pipeline, so it keeps a copy for other threads."""

    channels: int | None = None
    gaps: int = 0
    missed_frames: int = 0
    budget: dict[str, Any] | None = None
    smallest_step: SmallestStep | None = None
    degraded_count: int = 0
    first_degraded: tuple[int | str, ...] = ()


class _RelearnRequest(NamedTuple):
    place: Place
    signature: Signature
    outcome: Future[str]


class Worker:
    """Takes blocks from a source's inbox, judges them, and emits the events.

    Other threads may call `finish` and `relearn`, and read the public attributes.
    """

    def __init__(
        self,
        name: str,
        inbox: Inbox,
        backend: Backend,
        alarm_manager: AlarmManager,
        checkpointer: Checkpointer,
        recorder: SourceRecorder,
        feed: Feed,
    ) -> None:
        self.thread = threading.Thread(target=self._run, name=f"worker {name}", daemon=True)
        self.backend = backend
        self.checkpointer = checkpointer
        self.recorder = recorder
        self.plan: Plan | None = None
        self.plan_number = 0
        self.beats = 0
        self.frames = 0
        self.skipped_frames = 0
        """Those that went unjudged while detection failed."""
        self.warmup = 0.0
        self.figures = PipelineFigures()
        self.error: str | None = None
        """Why detection fails, until a block has been judged again."""
        self._name = name
        self._inbox = inbox
        self._alarm_manager = alarm_manager
        self._feed = feed
        self._requests: queue.SimpleQueue[_RelearnRequest] = queue.SimpleQueue()
        self._pipeline: Pipeline | None = None
        self._failed_with: tuple[Source, Layout] | None = None
        self._retry_at = 0.0
        self._figures_due = 0.0
        self._deadline: float | None = None

    def prepare(self, source: Source, layout: Layout) -> None:
        """Build the pipeline before the thread starts."""
        self._work(source, layout)

    def finish(self, seconds: float) -> None:
        """Have the thread judge what waits for at most this long, save a checkpoint, and end."""
        self._deadline = time.monotonic() + seconds

    def relearn(self, place: Place, signature: Signature) -> Future[str]:
        """Have a place re-learnt before the next block. The outcome says what was done, or is a `CommandError`."""
        request = _RelearnRequest(place, signature, Future())
        self._requests.put(request)
        return request.outcome

    def _run(self) -> None:
        while not self._is_done():
            self.beats += 1
            delivery = self._inbox.take(POLL_S)
            if delivery:
                self._handle(delivery)
            elif self._pipeline and not self.error:
                self._work(self._pipeline.plan.source, self._pipeline.plan.raw)
            self.recorder.poll()
            while not self._requests.empty():
                self._answer(self._requests.get())
        self.recorder.close()
        self.checkpointer.close(self._pipeline)

    def _is_done(self) -> bool:
        if self._deadline is None:
            return False
        return time.monotonic() >= self._deadline or not self._inbox.lag_s()

    def _beat(self) -> None:
        self.beats += 1

    def _handle(self, delivery: Delivery) -> None:
        content = delivery.content
        if isinstance(content, Notice):
            self._announce(content)
        elif delivery.layout:
            self._work(delivery.source, delivery.layout, content, delivery.interrupted)
            self._feed.put_readings(self._name, content, delivery.layout)

    def _announce(self, notice: Notice) -> None:
        # While detection fails, frames go unjudged, so the driver must not move on for good.
        bookmarks = {self._name: notice.bookmarks} if notice.bookmarks and not self.error else {}
        if notice.text:
            text = notice.text[:_MAX_NOTICE_CHARACTERS]
            self._alarm_manager.notice(self._name, notice.cause or "driver", "major", text, bookmarks)
        else:
            self._alarm_manager.emit([], bookmarks)

    # Detection

    def _work(self, source: Source, layout: Layout, block: Block | None = None, interrupted: bool = False) -> None:
        """Fit the pipeline to this config and these channels, judge the block if there is one, and do what is due."""
        frames = len(block.values) if block else 0
        if time.monotonic() < self._retry_at and (source, layout) == self._failed_with:
            self.skipped_frames += frames
            return
        try:
            pipeline = self._pipeline_for(source, layout)
            if block:
                if interrupted or self.error:
                    pipeline.interrupt()
                self._judge(pipeline, block)
                self._count_judged(pipeline, frames)
            if time.monotonic() >= self._figures_due:
                self._figures_due = time.monotonic() + _FIGURES_EVERY_S
                self._gather_figures(pipeline)
                self.checkpointer.poll(pipeline)
        except Exception as error:  # a fault in one detector must not take the other sources down
            self.skipped_frames += frames
            self._failed_with = source, layout
            self._fail(error)

    def _judge(self, pipeline: Pipeline, block: Block) -> None:
        # Events are stored in one step with their block's bookmarks, so that a crash neither repeats nor loses them.
        with_bookmarks: list[Event] = []
        for result in pipeline.judge(block):
            if block.bookmarks:
                with_bookmarks += result.events
            else:
                self._alarm_manager.emit(result.events)
            self.recorder.record(pipeline, result)
            self.beats += 1
        if block.bookmarks:
            self._alarm_manager.emit(with_bookmarks, {self._name: block.bookmarks})

    def _count_judged(self, pipeline: Pipeline, frames: int) -> None:
        self.warmup = pipeline.readiness()  # first, so that health never shows these frames with an older warm-up
        self.frames += frames
        self.error = None
        self._alarm_manager.clear_alarm(self._name, "failed", "detection runs again")

    def _gather_figures(self, pipeline: Pipeline) -> None:
        layout = pipeline.plan.layout
        degraded = pipeline.degraded()
        self.warmup = pipeline.readiness()
        self.backend = pipeline.backend
        self.figures = PipelineFigures(
            channels=layout.channels,
            gaps=pipeline.preprocessor.gaps,
            missed_frames=pipeline.preprocessor.missed,
            budget=pipeline.budget(),
            smallest_step=pipeline.smallest_step(),
            degraded_count=len(degraded),
            first_degraded=tuple(layout.label(channel) for channel in degraded[:_DEGRADED_IN_HEALTH].tolist()),
        )

    def _fail(self, error: Exception) -> None:
        """Raise the alarm. A config that does not fit leaves the pipeline sound, and any other failure discards it."""
        self.error = str(error)
        if isinstance(error, BackendError):
            self._pipeline = None
        elif not isinstance(error, ConfigError):
            _log.exception("%s: detection failed", self._name)
            self.error = f"{error!r}; it starts again, and please report this with the log"
            self._pipeline = None
            self.checkpointer.distrust()
        self._retry_at = time.monotonic() + _RETRY_S
        self._alarm_manager.fault(self._name, "failed", "critical", f"nothing is being detected: {self.error}")

    def _pipeline_for(self, source: Source, layout: Layout) -> Pipeline:
        pipeline = self._pipeline
        if pipeline and pipeline.plan.source is source:
            raw = pipeline.plan.raw
            if raw is layout or raw == layout:  # the first test spares comparing thousands of names for each block
                return pipeline
        return self._replace_pipeline(source, layout)

    def _replace_pipeline(self, source: Source, layout: Layout) -> Pipeline:
        """Build a pipeline that goes on from the present one, or else from the checkpoint and the standing alarms."""
        self.checkpointer.upgrade(source, layout)
        pipeline = open_pipeline(plan(source, layout), self.backend, self._beat, traced=True)
        if self._pipeline:
            events, lost_learning = pipeline.take_over(self._pipeline, time.time_ns())
        else:
            lost_learning = self.checkpointer.restore(pipeline)
            standing = [event for event in self._alarm_manager.outbox.standing() if event.source == source.name]
            events = pipeline.adopt(standing, time.time_ns())
            pipeline.interrupt()
        self._pipeline = pipeline
        self.plan = pipeline.plan
        self.plan_number += 1

        for warning in pipeline.plan.warnings():
            _log.warning("%s: %s", source.name, warning)
        self._alarm_manager.emit(events)
        if lost_learning:
            self._alarm_manager.notice(source.name, "relearn", "warning", lost_learning)
        return pipeline

    # Commands to re-learn

    def _answer(self, request: _RelearnRequest) -> None:
        place, signature, outcome = request
        if not outcome.set_running_or_notify_cancel():
            return
        try:
            self._relearn_now(place)
        except Exception as error:  # the caller's to report
            outcome.set_exception(error)
            return
        what = "all that was learnt is dropped, and it warms up anew" if place.mask is None else "normal is re-learnt"
        event = place.locate(fresh(self._name, "relearn", "warning", f"{what}, as {signature.by} asked"))
        self._alarm_manager.tell(event, signature=signature)
        outcome.set_result(f"{self._name}: {event.message}")

    def _relearn_now(self, place: Place) -> None:
        pipeline = self._pipeline
        if pipeline is None or self.error or pipeline.plan.layout != place.layout:
            raise CommandError(f"{self._name!r} is not being watched just now; try again once it is")
        if place.mask is not None and pipeline.warmup() < 1:
            raise CommandError(f"{self._name!r} is still warming up; wait for that, or re-learn all of it")
        pipeline.relearn(place.mask)
        self.checkpointer.save(pipeline)
