"""One source's stages, detectors and alarm trackers."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.alarms.event import Event, Kind, alarm_id, timestamp
from tailwatch.agent.alarms.tracker import Opinion, Tracker
from tailwatch.agent.config.plan import Plan, plain_detector
from tailwatch.agent.detectors import DETECTORS
from tailwatch.agent.detectors.base import STRONG, Detector, Reason, Severity, Verdict
from tailwatch.agent.detectors.faults import Faults
from tailwatch.drivers.base import Block
from tailwatch.kernels.backend import Backend

from .intake import Hole, Intake, Run
from .priming import prime
from .snapshot import Learnt, Snapshot, basis, carry, match_channels
from .whole import Whole

_SENSOR = "sensor"


class Judgement(NamedTuple):
    """The outcome for a run of frames."""

    events: list[Event]
    opinions: list[Opinion]
    fault: NDArray[np.uint8]


class _Member(NamedTuple):
    name: str
    detector: Detector[Any]
    band: int


class Pipeline:
    """It takes time from the blocks, never from a clock. How they are cut makes no difference."""

    def __init__(self, plan: Plan, backend: Backend, pulse: Callable[[], None] = lambda: None) -> None:
        """Slow detectors call `pulse` as they work."""
        source, layout = plan.source, plan.layout
        self.plan, self.frame, self.intake = plan, 0, Intake(plan, backend)
        self._detectors = [
            _Member(entry.type, DETECTORS[entry.type](entry.options, layout, backend, entry.overrides), entry.band)
            for entry in plan.detectors
        ]
        for member in self._detectors:
            member.detector.pulse = pulse
        self._backend, self._primed = backend, False
        self.times = np.zeros(0, dtype=np.int64)
        """Of the frames that were judged last."""
        self._stand_ins: list[_Member] = []
        self._whole = Whole() if source.offline() else None
        self._faults = Faults(source.sensor, layout, backend)
        # A zone's severity is for what happens in it, and does not mute a broken sensor.
        plain = [zone._replace(severity=None) for zone in plan.zones]
        at_once = msgspec.structs.replace(source.alarm, raise_after=1)
        self._trackers: dict[Kind, Tracker] = {
            "anomaly": Tracker(source.name, "anomaly", layout, source.alarm, plan.zones),
            "sensor": Tracker(source.name, "sensor", layout, at_once, plain),
            "baseline": Tracker(source.name, "baseline", layout, at_once, plain),
        }

    def step(self, block: Block) -> list[Event]:
        """The events that these frames cause, in order."""
        return [event for judgement in self.judge(block) for event in judgement.events]

    def judge(self, block: Block) -> Iterator[Judgement]:
        """As `step`, a part at a time and with the detectors' verdicts."""
        if not self._primed and len(block.times):
            self._primed = True
            for problem in dict.fromkeys(prime(detector, band, self.plan) for _, detector, band in self._detectors):
                if problem:
                    text, now_ns = f"learn_from: {problem}", int(block.times[0])
                    yield self._news("learn_from", "warning", now_ns, 0.0, text, "the source is being watched")
        if self._whole:
            self._whole.extend(self.intake.step(block))
        else:
            yield from self._take(self.intake.step(block))

    def finish(self) -> Iterator[Judgement]:
        """The recording has ended. Gives the verdicts that had to wait for that, and the last scores."""
        whole, self._whole = self._whole, None
        if whole and whole.frames:
            values = whole.values(self._backend.xp)
            for _, detector, band in self._detectors:
                if detector.offline(detector.options):
                    detector.foresee(values[:, band] if values.ndim > 2 else values)
            yield from self._take(whole.parts)
        none = np.zeros((0, self.plan.layout.channels), dtype=np.uint8)
        blank = Verdict(none, np.zeros(none.shape), lambda frame, channel: Reason(np.nan, np.nan, ""))
        last = [Opinion(name, None, replace(blank, placed=detector.finish())) for name, detector, _ in self._detectors]
        yield Judgement([], last, none)

    def _take(self, parts: Iterable[Run | Hole]) -> Iterator[Judgement]:
        for part in parts:
            if isinstance(part, Run):
                yield self._judge(part)
                continue
            if part.long:
                self._resume()
            if part.text:
                yield self._news(
                    "gap", "info", part.time_ns, part.seconds, f"gap: {part.text}", "frames are coming again"
                )

    def interrupt(self) -> None:
        """The next frame does not follow the last, and the caller has already said why."""
        self.intake.interrupted = True

    def warmup(self) -> float:
        """How far the slowest detector's warm-up has come, from 0 to 1."""
        return min(detector.warmup() for _, detector, _ in self._detectors)

    def budget(self) -> dict[str, Any] | None:
        """How the promise of false alarms stands, if a detector makes one."""
        return next(filter(None, (detector.budget() for _, detector, _ in self._detectors)), None)

    def degraded(self) -> NDArray[np.intp]:
        """The channels that some detector cannot judge properly at present."""
        return np.flatnonzero(np.any([detector.degraded() for _, detector, _ in self._all()], axis=0))

    def snapshot(self) -> Snapshot:
        """A copy of all that has been learnt."""
        learnt = [Learnt(name, basis(detector, band), detector.state()) for name, detector, band in self._all()]
        return Snapshot(self.plan.layout, self.frame, learnt)

    def restore(self, snapshot: Snapshot) -> str | None:
        """Take over whatever still holds. If any learning is lost, say which."""
        layout, unused, lost = self.plan.layout, list(snapshot.detectors), []
        origin = match_channels(snapshot.layout, layout)
        self.frame = snapshot.frame
        members = [(name, detector, basis(detector, band)) for name, detector, band in self._all()]
        # Those that have not changed choose first.
        members.sort(key=lambda member: not any(old[:2] == (member[0], member[2]) for old in unused))
        for name, detector, keys in members:
            alike = [k for k, old in enumerate(unused) if old.type == name]
            same = [k for k in alike if unused[k].basis == keys]
            if not alike:
                continue
            old = unused.pop((same or alike)[0])
            if not (same and carry(detector, old.state, origin)) and detector.warmup() < 1:
                changed = " and ".join(key for key, value in keys.items() if old.basis.get(key) != value)
                changed = changed or (
                    "the stages" if snapshot.layout.recipes != layout.recipes else "the channel layout"
                )
                lost.append(f"{name} learns anew, as {changed} changed")
        if not self.plan.source.detectors:
            self._keep_stand_ins(unused, origin)
        fresh = np.flatnonzero(origin < 0)
        if 0 < len(fresh) < layout.channels:
            which = ", ".join(layout.names[k] for k in fresh[:8]) if layout.names else f"{len(fresh)} channels"
            lost.append(f"the channel layout changed: learning starts for {which}, and goes on for the others")
        return "; ".join(dict.fromkeys(lost)) or None

    def _keep_stand_ins(self, unused: list[Learnt], origin: NDArray[np.intp]) -> None:
        """What a source learnt under a plain detector goes on guarding it until `auto` has learnt enough."""
        layout, name = self.plan.layout, plain_detector(self.plan.layout)
        for band, old in enumerate([old for old in unused if old.type == name][: max(len(layout.bands), 1)]):
            detector = DETECTORS[name](DETECTORS[name].Options(), layout, self._backend)
            if basis(detector, band) == old.basis and carry(detector, old.state, origin):
                self._stand_ins.append(_Member(name, detector, band))

    def adopt(self, standing: Iterable[Event], now_ns: int) -> list[Event]:
        """Take on alarms that an earlier run left standing. Returns the clears of those that have no place now.

        None clears before the detectors have seen enough frames to flag it again.
        """
        events = [event for event in standing if event.kind in self._trackers]
        self.frame = max([self.frame, *(event.frames[1] + 1 for event in events if event.frames)])
        wait = {"anomaly": max(detector.lag() for _, detector, _ in self._detectors), "sensor": self._faults.lag()}
        return [
            event.cleared(now_ns, "its channels are no longer watched")
            for event in events
            if not self._trackers[event.kind].adopt(event, self.frame + wait.get(event.kind, 0))
        ]

    def take_over(self, old: "Pipeline", now_ns: int) -> tuple[list[Event], str | None]:
        """Go on from a pipeline with another config. Returns what `adopt` and `restore` do."""
        lost = self.restore(old.snapshot())
        before, after = old.plan.layout, self.plan.layout
        self.intake.take_over(old.intake)
        if (
            lost
            or before.names != after.names
            or not np.array_equal(match_channels(before, after), range(before.channels))
        ):
            told = [alarm.told for tracker in old._trackers.values() for alarm in tracker.alarms if alarm.told]
            return self.adopt(told, now_ns), lost
        for kind, tracker in self._trackers.items():
            tracker.alarms, tracker.flagged_at = old._trackers[kind].alarms, old._trackers[kind].flagged_at
        return [], None

    def _all(self) -> list[_Member]:
        return [*self._detectors, *self._stand_ins, _Member(_SENSOR, self._faults, 0)]

    def _resume(self) -> None:
        alarmed = np.zeros(self.plan.layout.channels, dtype=np.bool_)
        for alarm in self._trackers["anomaly"].alarms:
            alarmed[alarm.first : alarm.last + 1] = True
        for _, detector, _ in self._all():
            detector.resume(alarmed)

    def _opinion(self, member: _Member, run: Run) -> Opinion:
        (name, detector, band), bands = member, self.plan.layout.bands
        verdict = detector.step(run.values[:, band] if len(bands) > 1 else run.values, run.seconds)
        if len(bands) > 1 and name != _SENSOR:
            verdict = _in_band(verdict, *bands[band])
        return Opinion(name, detector.options.severity, verdict)

    def _judge(self, run: Run) -> Judgement:
        *opinions, faults = (self._opinion(member, run) for member in self._all())
        times = self.times = run.times
        events = self._trackers["anomaly"].step(self.frame, times, opinions)
        raised = Counter(name for event in events if event.state == "raised" for name in event.detectors)
        for name, detector, _ in self._detectors:
            detector.raised(raised[name])
        if self._stand_ins and all(detector.seasoned() for _, detector, _ in self._detectors):
            self._stand_ins = []
        events += self._trackers["sensor"].step(self.frame, times, [faults])
        notices = [_announced(opinion) for opinion in opinions if opinion.verdict.notices]
        events += self._trackers["baseline"].step(self.frame, times, notices)
        self.frame += len(times)
        events.sort(key=lambda event: event.frames[1] if event.frames else 0)
        return Judgement(events, opinions, faults.verdict.level)

    def _news(self, cause: str, severity: Severity, now_ns: int, seconds: float, text: str, over: str) -> Judgement:
        """An alarm about the source that began `seconds` ago and is over."""
        name = self.plan.source.name
        raised = Event(
            id=alarm_id(name, cause, self.frame, now_ns),
            state="raised",
            kind="source",
            cause=cause,
            severity=severity,
            source=name,
            frames=(self.frame, self.frame),
            started=timestamp(now_ns - round(seconds * 1e9)),
            time=timestamp(now_ns),
            message=text,
        )
        none = np.zeros((0, self.plan.layout.channels), dtype=np.uint8)
        return Judgement([raised, raised.cleared(now_ns, over)], [], none)


def _in_band(verdict: Verdict, low: float, high: float) -> Verdict:
    def explain(frame: int, channel: int) -> Reason:
        reason = verdict.explain(frame, channel)
        return reason._replace(text=f"{reason.text}, at {low:g}-{high:g} Hz")

    return replace(verdict, explain=explain)


def _announced(opinion: Opinion) -> Opinion:
    """A detector's notices as flags, so that neighbouring ones make one event."""
    notices = opinion.verdict.notices
    level = np.zeros_like(opinion.verdict.level)
    for notice in notices:
        level[notice.frame, notice.channels] = STRONG

    def explain(frame: int, channel: int) -> Reason:
        return Reason(np.nan, np.nan, next(n.text for n in notices if n.frame == frame and channel in n.channels))

    return Opinion(opinion.detector, "warning", Verdict(level, np.ones(level.shape), explain))
