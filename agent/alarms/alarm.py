"""One alarm: the states of its life, and what is known of it from its first flag until it ends."""

from collections.abc import Sequence
from enum import Enum, auto

import msgspec
import numpy as np

from tailwatch.agent.core.event import Event, Span
from tailwatch.agent.core.reason import Reason
from tailwatch.agent.core.severity import Severity, rank, worse
from tailwatch.agent.core.verdict import STRONG, DetectorVerdict, severity_of_level

from .options import MERGE_GAP

# An operator who has dealt with an alarm must hear of a new event at the same place. A leap by either factor is one.
STRONGER = 10.0
_WIDER = 3.0

# The most that an alarm's usual size changes in a frame. It follows a slow change, so that only a leap stands out.
_FADE = 0.97
_GROW = 1.03


class AlarmState(Enum):
    """Where an alarm is in its life. `_TRANSITIONS` has the ways from one state to the next."""

    PENDING = auto()
    """It is flagged, but not yet for long enough. Nothing has been published of it."""
    RAISED = auto()
    """It stands, and is updated as it moves or grows worse."""
    ADOPTED = auto()
    """It stands from an earlier run, and has not been flagged in this one."""
    ENDED = auto()
    """It has left its tracker, with a clear if it stood."""


_TRANSITIONS = {
    (AlarmState.PENDING, AlarmState.RAISED): "it is flagged for `raise_after` frames in a row",
    (AlarmState.PENDING, AlarmState.ENDED): "its row of flags breaks, or it is merged into another",
    (AlarmState.ADOPTED, AlarmState.RAISED): "it is flagged again",
    (AlarmState.ADOPTED, AlarmState.ENDED): "it is quiet for `clear_after` frames, or is merged into another",
    (AlarmState.RAISED, AlarmState.ENDED): "it is quiet for `clear_after` frames, or is merged or replaced",
}


def is_much_wider(width: float, usual_width: float) -> bool:
    """Whether a stretch is so much wider than is usual at its place that it is another event. Both are in channels."""
    return width > _WIDER * usual_width + MERGE_GAP


class Alarm(msgspec.Struct, kw_only=True, eq=False):
    """A cluster of flags. Its channels are indices in a frame, and its frames are numbers in the stream."""

    id: str
    state: AlarmState = AlarmState.PENDING
    began_frame: int
    began_ns: int

    first: int
    last: int
    """`first` and `last` bound the channels that were flagged lately."""
    widest: Span
    """This bounds all channels that it has ever covered."""

    flagged_at: int = -1
    """The last frame in which it was flagged."""
    flagged_frames: int = 0
    has_strong_flag: bool = False
    held_until: int = 0
    """No frame before this one counts as quiet, because its detectors could not have flagged it yet."""
    unjudged_frames: int = 0
    """The frames since `quiet_since` in which its detectors had paused. They do not count as quiet."""

    severity: Severity = "info"
    """The worst that its detectors have given it. A zone may put another in its place."""
    detectors: tuple[str, ...] = ()
    peak_score: float = 0.0
    """The highest score at that severity, on the scale where 1 is the threshold."""
    peak_channel: int | None = None
    reason: Reason = Reason(0.0, 0.0, "")
    """The detector's reason for the peak."""
    usual_strength: float = 0.0
    """The summed scores of a frame's flags, followed slowly."""
    usual_width: float = 0.0
    """The number of a frame's flags, followed slowly."""

    last_event: Event | None = None
    """What was last published of it. Only a pending alarm has none."""
    last_event_frame: int = 0
    last_event_score: float = 0.0
    """`peak_score` as it was at the last event."""

    def move_to(self, state: AlarmState) -> None:
        """Take one of the steps in `_TRANSITIONS`."""
        assert (self.state, state) in _TRANSITIONS, f"an alarm cannot go from {self.state} to {state}"
        self.state = state

    def quiet_since(self) -> int:
        """The frame after which its quiet frames are counted."""
        return max(self.flagged_at, self.held_until)

    def record(self, event: Event, frame: int) -> None:
        """Note that this raise or update is published."""
        self.last_event = event
        self.last_event_frame = frame
        self.last_event_score = self.peak_score

    def extend(self, first: int, last: int, frame: int) -> None:
        """Take in a stretch that is flagged in this frame."""
        self.first = min(self.first, first)
        self.last = max(self.last, last)
        self.widest = hull(self.widest, (first, last))
        if self.flagged_at != frame:
            self.flagged_at = frame
            self.flagged_frames += 1

    def absorb(self, other: "Alarm") -> None:
        """Take in an alarm that has grown together with this one. The peak stays this one's."""
        self.first = min(self.first, other.first)
        self.last = max(self.last, other.last)
        self.widest = hull(self.widest, other.widest)
        self.severity = worse(self.severity, other.severity)
        self.detectors = tuple(sorted({*self.detectors, *other.detectors}))
        self.usual_strength += other.usual_strength
        self.usual_width += other.usual_width

    def is_leap(self, strength: float, width: int) -> bool:
        """Whether a frame's flags are far stronger or far more than its usual ones."""
        return is_much_wider(width, self.usual_width) or strength > STRONGER * self.usual_strength

    def follow(self, strength: float, width: int, slowly: bool) -> None:
        """Move its usual size towards that of a frame's flags. It always falls slowly, and may rise at once."""
        self.usual_strength = _followed(self.usual_strength, strength, slowly)
        self.usual_width = _followed(self.usual_width, width, slowly)

    def weigh(self, verdicts: Sequence[DetectorVerdict], row: int, first: int, last: int) -> None:
        """Take in what each detector says of these channels, in this row of the block."""
        for detector, given_severity, verdict in verdicts:
            levels = verdict.level[row, first : last + 1]
            highest_level = levels.max()
            if not highest_level:
                continue
            if highest_level == STRONG:
                self.has_strong_flag = True
            severity = given_severity or severity_of_level(highest_level)

            scores = np.where(levels == highest_level, verdict.score[row, first : last + 1], -np.inf)
            score = float(scores.max())
            is_worse = rank(severity) > rank(self.severity)
            if is_worse or (severity == self.severity and score > self.peak_score):
                self.severity = severity
                self.peak_score = score
                self.peak_channel = first + int(scores.argmax())
                self.reason = verdict.explain(row, self.peak_channel)
            if detector not in self.detectors:
                self.detectors = tuple(sorted((*self.detectors, detector)))

    def is_unjudged(self, verdicts: Sequence[DetectorVerdict], row: int) -> bool:
        """Whether one of its detectors has paused at its peak, or on most of it, in this row of the block.

        If the detectors that flagged it have left the config, all the others stand in for them.
        """
        judges = [judge for judge in verdicts if judge.detector in self.detectors] or verdicts
        for judge in judges:
            if judge.verdict.paused is None:
                continue
            is_paused = judge.verdict.paused()[row]
            if self.peak_channel is not None and is_paused[self.peak_channel]:
                return True
            inside = is_paused[self.first : self.last + 1]
            if 2 * int(np.count_nonzero(inside)) > len(inside):
                return True
        return False


def hull(one: Span, other: Span) -> Span:
    """The shortest stretch that holds both.

    >>> hull((3, 5), (8, 9))
    (3, 9)
    """
    first, last = one
    other_first, other_last = other
    return min(first, other_first), max(last, other_last)


def _followed(usual: float, present: float, slowly: bool) -> float:
    if slowly:
        present = min(present, usual * _GROW)
    return max(usual * _FADE, present, 1.0)  # one flag at its threshold is the least that an alarm can be
