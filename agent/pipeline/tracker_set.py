"""All the alarm trackers of one source."""

import copy
from collections.abc import Collection, Iterable

import msgspec
import numpy as np

from tailwatch.agent.alarms.chatter import Chatter
from tailwatch.agent.alarms.tracker import Tracker
from tailwatch.agent.core.event import Event, Kind
from tailwatch.agent.core.reason import Reason
from tailwatch.agent.core.severity import Severity
from tailwatch.agent.core.verdict import STRONG, DetectorVerdict, Notice, Verdict, severity_of_level
from tailwatch.agent.core.zones import locate
from tailwatch.agent.detectors.contract import Mask

from .plan import Plan
from .preprocessor import Run


class TrackerSet:
    """Turns verdicts into events, with one tracker each for anomalies, sensor faults and re-learnt baselines."""

    def __init__(self, plan: Plan) -> None:
        source = plan.source
        layout = plan.layout
        # A zone's severity is for what happens in it, and does not mute a broken sensor.
        plain_zones = [zone._replace(severity=None) for zone in plan.zones]
        at_once = msgspec.structs.replace(source.alarm, raise_after=1)
        self._channels = layout.channels
        self._zones = plan.zones
        self._trackers: dict[Kind, Tracker] = {
            "anomaly": Tracker(source.name, "anomaly", layout, source.alarm, plan.zones),
            "sensor": Tracker(source.name, "sensor", layout, at_once, plain_zones),
            "baseline": Tracker(source.name, "baseline", layout, at_once, plain_zones),
        }
        self._chatter: dict[Kind, Chatter] = {
            "anomaly": Chatter(layout, source.alarm),
            "sensor": Chatter(layout, source.alarm),
        }

    def copy(self) -> "TrackerSet":
        """A set that stays as this one is now."""
        twin = copy.copy(self)
        twin._trackers = {kind: tracker.copy() for kind, tracker in self._trackers.items()}
        twin._chatter = {kind: chatter.copy() for kind, chatter in self._chatter.items()}
        return twin

    def step(self, kind: Kind, first_frame: int, run: Run, verdicts: list[DetectorVerdict]) -> list[Event]:
        """The events to publish of one kind, for the verdicts on a run whose first frame has this number."""
        tracker = self._trackers[kind]
        events = tracker.step(first_frame, run.times, verdicts)
        if kind not in self._chatter:
            return events
        return self._chatter[kind].step(first_frame, run.times, run.seconds, events)

    def alarmed_channels(self) -> Mask:
        """The channels on which an anomaly stands, or is about to be raised."""
        alarmed = np.zeros(self._channels, dtype=np.bool_)
        for alarm in self._trackers["anomaly"].alarms:
            alarmed[alarm.first : alarm.last + 1] = True
        return alarmed

    def standing(self) -> list[Event]:
        """The last published event of each alarm that stands."""
        events = [event for tracker in self._trackers.values() for event in tracker.standing()]
        for chatter in self._chatter.values():
            events = chatter.as_published(events)
        return events

    def tracks(self, event: Event) -> bool:
        """Whether the event is of a kind that these trackers raise."""
        return event.kind in self._trackers

    def adopt(self, standing: Iterable[Event], held_until: dict[Kind, int], now_ns: int) -> list[Event]:
        """Take on standing alarms, none of which counts quiet frames before the frame given for its kind.

        Returns the clears of those that have no place now, and the updates of those whose metres have moved.
        """
        events = []
        for event in standing:
            has_place = self._trackers[event.kind].adopt(event, held_until[event.kind])
            if not has_place:
                events.append(event.cleared(now_ns, "its channels are no longer watched"))
        for tracker in self._trackers.values():
            events += tracker.relocate(now_ns)
        return events

    def take_over(self, old: "TrackerSet") -> None:
        """Go on from a set with the same channels, which stays as it is."""
        old = old.copy()
        for kind, chatter in self._chatter.items():
            chatter.take_over(old._chatter[kind])
        for kind, tracker in self._trackers.items():
            tracker.alarms = old._trackers[kind].alarms
            tracker.flagged_at = old._trackers[kind].flagged_at

    def hold_orphans(self, warm_detectors: Collection[str], until_frame: int) -> None:
        """Keep from clearing, until this frame, each anomaly whose detector has made way for another."""
        for alarm in self._trackers["anomaly"].alarms:
            is_orphan = any(name not in warm_detectors for name in alarm.detectors)
            if alarm.last_event and is_orphan:
                alarm.held_until = max(alarm.held_until, until_frame)

    def notices_as_flags(self, verdicts: Iterable[DetectorVerdict]) -> list[DetectorVerdict]:
        """The detectors' notices as strong flags, so that neighbouring ones make one event."""
        flags = []
        for named in verdicts:
            by_severity: dict[Severity, list[Notice]] = {}
            for notice in named.verdict.notices:
                by_severity.setdefault(self._severity_of(notice, named.severity), []).append(notice)
            for severity, notices in by_severity.items():
                flags.append(DetectorVerdict(named.detector, severity, _as_flags(notices, named.verdict.level.shape)))
        return flags

    def _severity_of(self, notice: Notice, configured: Severity | None) -> Severity:
        """What takes an alarm's place has the severity that the alarm had, by its detector and by its zone."""
        if notice.level is None:
            return "warning"
        severity = configured or severity_of_level(notice.level)
        _, in_zone = locate(self._zones, int(notice.channels[0]), int(notice.channels[-1]), severity)
        return in_zone


def _as_flags(notices: list[Notice], shape: tuple[int, ...]) -> Verdict:
    level = np.zeros(shape, dtype=np.uint8)
    for notice in notices:
        level[notice.frame, notice.channels] = STRONG

    def explain(frame: int, channel: int) -> Reason:
        notice = next(notice for notice in notices if notice.frame == frame and channel in notice.channels)
        return Reason(np.nan, np.nan, notice.text, notice.code, notice.values)

    return Verdict(level, np.ones(shape), explain)
