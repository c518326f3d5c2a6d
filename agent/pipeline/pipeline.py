"""One source's way from blocks to events: stages, then detectors, then alarm trackers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.event import Event, Kind, alarm_id, timestamp
from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.severity import Severity
from tailwatch.agent.core.verdict import DetectorVerdict
from tailwatch.drivers.base import Block
from tailwatch.kernels.backend import Backend

from . import sensitivity
from .continuity import Position
from .detector_set import DetectorSet
from .plan import Plan
from .preprocessor import Gap, Preprocessor, PreprocessorCopy, Run
from .recording_buffer import RecordingBuffer
from .sensitivity import SmallestStep
from .snapshot import Snapshot, match_channels
from .tracker_set import TrackerSet


class StepResult(NamedTuple):
    """The outcome for a run of frames, or news about the source, which has events alone."""

    events: list[Event]
    opinions: list[DetectorVerdict]
    """The detectors' verdicts, in the order of the plan."""
    fault: NDArray[np.uint8]
    """Frames x channels: the levels that the check for sensor faults gave."""


class Handover(NamedTuple):
    """A full copy of a pipeline, on the host. Going on from it does not change it."""

    snapshot: Snapshot
    preprocessor: PreprocessorCopy
    trackers: TrackerSet
    recording: RecordingBuffer | None
    is_primed: bool


class Pipeline:
    """Judges the blocks of one source. How the stream is cut into blocks makes no difference.

    It takes time from the blocks, and never from a clock. Use `fallback.open_pipeline` to make one, which adds
    what a GPU needs.
    """

    plan: Plan
    backend: Backend
    preprocessor: Preprocessor
    frame: int
    """The number of the next frame to be judged."""
    run: Run
    """The frames that were judged last, as the stages gave them."""

    def __init__(
        self, plan: Plan, backend: Backend, pulse: Callable[[], None] = lambda: None, traced: bool = False
    ) -> None:
        """Slow detectors call `pulse` as they work. With `traced`, they keep what a page or a report shows."""
        self.plan = plan
        self.backend = backend
        self.frame = 0
        self.run = Run(np.zeros((0, plan.layout.channels)), np.zeros(0, dtype=np.int64), np.zeros(0))
        self.preprocessor = Preprocessor(plan, backend)
        self._detectors = DetectorSet(plan, backend, pulse, traced)
        self._trackers = TrackerSet(plan)
        self._recording = RecordingBuffer() if plan.source.offline() else None
        self._is_primed = False
        self._gap_at_frame: int | None = None

    # Judging

    def step(self, block: Block) -> list[Event]:
        """Judge a block, and return the events that it causes, in the order of their frames."""
        return [event for result in self.judge(block) for event in result.events]

    def judge(self, block: Block) -> Iterator[StepResult]:
        """Judge a block a run at a time, and give the detectors' verdicts along with the events."""
        if not len(block.times):
            return
        if not self._is_primed:
            yield from self._prime(int(block.times[0]))
        parts = self.preprocessor.step(block)
        if self._recording is None:
            yield from self._judge_parts(parts)
        else:
            self._recording.extend(parts, self.backend.to_host)

    def _judge_parts(self, parts: Iterable[Run | Gap]) -> Iterator[StepResult]:
        for part in parts:
            if isinstance(part, Run):
                yield self._judge_run(part)
                continue
            if part.is_long:
                self._detectors.resume(self._trackers.alarmed_channels())
                self._gap_at_frame = self.frame
            if part.text:
                message = f"gap: {part.text}"
                yield source_news(self, "gap", "info", message, "frames are coming again", part.time_ns, part.seconds)

    def _judge_run(self, run: Run) -> StepResult:
        verdicts, faults = self._detectors.step(run)
        self.run = run

        events = self._trackers.step("anomaly", self.frame, run, verdicts)
        self._detectors.count_alarms(_raised_by_detector(events))
        events += self._trackers.step("sensor", self.frame, run, [faults])
        events += self._trackers.step("baseline", self.frame, run, self._trackers.notices_as_flags(verdicts))
        events.sort(key=_last_frame)

        self.frame += len(run.times)
        return StepResult(events, verdicts, faults.verdict.level)

    def _prime(self, now_ns: int) -> Iterator[StepResult]:
        self._is_primed = True
        for problem in self._detectors.prime():
            message = f"learn_from: {problem}"
            yield source_news(self, "learn_from", "warning", message, "the source is being watched", now_ns)

    def finish(self) -> Iterator[StepResult]:
        """The recording has ended. Gives the verdicts that had to wait for that, and the last scores."""
        recording = self._recording
        self._recording = None
        if recording is not None and recording.frames:
            self._detectors.foresee(recording.values(self.backend.xp))
            yield from self._judge_parts(recording.parts)
        yield StepResult([], self._detectors.finish(), _no_levels(self.plan.layout))

    def interrupt(self) -> None:
        """Reading has paused, and the caller has already said why.

        The detectors keep their windows if the next frame's time shows that none was lost.
        """
        self.preprocessor.interrupt()

    def relearn(self, channels: NDArray[np.bool_] | None = None) -> None:
        """Take what these channels do now as normal. Without any, forget all and warm up anew."""
        self._is_primed = True
        self._detectors.relearn(channels)

    # How it stands

    @property
    def times(self) -> NDArray[np.int64]:
        """The times of the frames that were judged last, in nanoseconds since 1970."""
        return self.run.times

    def warmup(self) -> float:
        """How far the slowest detector's warm-up has come, from 0 to 1."""
        return self._detectors.warmup()

    def readiness(self) -> float:
        """The same as `warmup`, but also below 1 while a gap or missing readings keep a detector from judging."""
        return 0.0 if self.preprocessor.is_starved() else self._detectors.readiness()

    def lag(self) -> int:
        """The most frames that the detectors may take to flag an anomaly that is already there."""
        return self._detectors.lag_frames()

    def frames_since_gap(self) -> int | None:
        """The frames judged since the detectors last resumed after a gap, or `None` if they never have."""
        return None if self._gap_at_frame is None else self.frame - self._gap_at_frame

    def budget(self) -> dict[str, Any] | None:
        """How the promise of false alarms stands, if a detector makes one."""
        return self._detectors.budget()

    def smallest_step(self) -> SmallestStep | None:
        """How sensitive the source is at present, if a detector can say."""
        return sensitivity.summary(self._detectors.smallest_steps(), self.plan.layout)

    def degraded(self) -> NDArray[np.intp]:
        """The channels that some detector cannot judge properly at present."""
        return self._detectors.degraded()

    def diagnostics(self) -> list[dict[str, Any]]:
        """What a report draws of the detectors that can show their reasoning."""
        return self._detectors.diagnostics()

    # Going on after a restart

    def snapshot(self) -> Snapshot:
        """A copy of all that has been learnt."""
        return Snapshot(self.plan.layout, self.frame, self._detectors.learnt())

    def restore(self, snapshot: Snapshot) -> str | None:
        """Take over whatever still holds. If any learning is lost, say which."""
        self.frame = snapshot.frame
        return self._detectors.restore(snapshot)

    def position(self) -> Position:
        """Where it stands in the stream."""
        return self.preprocessor.position()

    def go_on_from(self, position: Position) -> None:
        """Stand where the pipeline stood whose snapshot has been restored."""
        self.preprocessor.go_on_from(position)

    def adopt(self, standing: Iterable[Event], now_ns: int) -> list[Event]:
        """Take on alarms that an earlier run left standing.

        Returns the clears of those that have no place now, and the updates of those whose metres have moved.
        None clears before the detectors have seen enough frames to flag it again.
        """
        events = [event for event in standing if self._trackers.tracks(event)]
        for event in events:
            if event.frames:
                self.frame = max(self.frame, _last_frame(event) + 1)
        held_until: dict[Kind, int] = {
            "anomaly": self.frame + self._detectors.lag_frames(),
            "sensor": self.frame + self._detectors.fault_lag_frames(),
            "baseline": self.frame,
        }
        return self._trackers.adopt(events, held_until, now_ns)

    # Going on after a reload, or on another backend

    def handover(self) -> Handover:
        """A full copy, from which another pipeline can go on."""
        recording = None if self._recording is None else self._recording.copy()
        return Handover(self.snapshot(), self.preprocessor.copy(), self._trackers.copy(), recording, self._is_primed)

    def take_over(self, old: "Pipeline", now_ns: int) -> tuple[list[Event], str | None]:
        """Go on from a pipeline with another config. Returns what `adopt` and `restore` do."""
        return self.inherit(old.handover(), now_ns)

    def inherit(self, old: Handover, now_ns: int) -> tuple[list[Event], str | None]:
        """Go on from the handover of a pipeline with another config. Returns what `adopt` and `restore` do."""
        lost = self.restore(old.snapshot)
        self.preprocessor.take_over(old.preprocessor)
        if lost or not _same_channels(old.snapshot.layout, self.plan.layout):
            return self.adopt(old.trackers.standing(), now_ns), lost
        self._trackers.take_over(old.trackers)
        self._trackers.hold_orphans(self._detectors.warm_names(), self.frame + self.lag())
        return [], None

    def become(self, twin: Handover) -> None:
        """Stand exactly where a pipeline of the same plan stood. This one must be new."""
        self.restore(twin.snapshot)
        self.preprocessor.take_over(twin.preprocessor)
        self._trackers = twin.trackers.copy()
        self._recording = None if twin.recording is None else twin.recording.copy()
        self._is_primed = twin.is_primed


def source_news(
    pipeline: Pipeline, cause: str, severity: Severity, message: str, ending: str, now_ns: int, lasted_s: float = 0.0
) -> StepResult:
    """An alarm about the source that is over already. It is raised with `message`, and cleared with `ending`."""
    source = pipeline.plan.source.name
    raised = Event(
        id=alarm_id(source, cause, pipeline.frame, now_ns),
        state="raised",
        kind="source",
        cause=cause,
        severity=severity,
        source=source,
        frames=(pipeline.frame, pipeline.frame),
        started=timestamp(now_ns - round(lasted_s * 1e9)),
        time=timestamp(now_ns),
        message=message,
    )
    return StepResult([raised, raised.cleared(now_ns, ending)], [], _no_levels(pipeline.plan.layout))


def _no_levels(layout: Layout) -> NDArray[np.uint8]:
    return np.zeros((0, layout.channels), dtype=np.uint8)


def _raised_by_detector(events: list[Event]) -> dict[str, int]:
    if not events:
        return {}
    return Counter(name for event in events if event.state == "raised" for name in event.detectors)


def _last_frame(event: Event) -> int:
    _, last = event.frames or (0, 0)
    return last


def _same_channels(old: Layout, new: Layout) -> bool:
    return old.names == new.names and np.array_equal(match_channels(old, new), range(old.channels))
