"""Layer 4: the budget. The caution that keeps a site within it, and the observed rate that health shows."""

import math
from dataclasses import dataclass
from typing import Any

from tailwatch.agent.core.state import stored

from .options import parse_interval_s
from .ticks import TICK_FRAMES

# A caution is the logarithm of a factor on all thresholds. These come from the search.
_FIRST_CAUTION = 0.15
_CAUTION_STEP = 0.18  # for each doubtful alarm
_CAUTION_DECAY = 0.038  # in each interval of the budget
_MOST_CAUTION = 1.4  # real events count too, and must not be able to make it deaf
_SHORTEST_INTERVAL_FRAMES = 240.0

_INCIDENT_TICKS = 8  # episodes that begin within so many ticks of each other count as one alarm

_BACKED_INTERVALS = 3  # of the budget, that must have been learnt from before it is more than provisional
_OBSERVED_INTERVALS = 30  # over which the observed rate fades
_STRONGEST_FADE = 0.5  # in one tick, for a budget of many alarms a tick
_DAY_S = 86_400


@dataclass
class CautionState:
    """All channels share it."""

    logarithm: float = stored("logarithm", channel_axis=None)
    last_alarm_tick: int = stored("last_alarm", channel_axis=None)


class Caution:
    """Tails are fitted to a short past, and real sites keep surprising them. So doubtful alarms raise all thresholds.

    Time without one lowers them again.
    """

    def __init__(self) -> None:
        self.state = CautionState(_FIRST_CAUTION, last_alarm_tick=-_INCIDENT_TICKS)

    @property
    def factor(self) -> float:
        """What all thresholds are multiplied by."""
        return math.exp(self.state.logarithm)

    def note_alarm(self, tick: int, is_plain: bool) -> None:
        """An episode has shown what it is. One that `is_plain` is too far out to be chance, and costs nothing."""
        state = self.state
        if not is_plain and tick - state.last_alarm_tick > _INCIDENT_TICKS:
            state.logarithm = min(state.logarithm + _CAUTION_STEP, _MOST_CAUTION)
        state.last_alarm_tick = tick

    def pass_tick(self, interval_frames: float) -> None:
        """A tick has passed, under a budget of one alarm in so many frames."""
        decay = _CAUTION_DECAY * TICK_FRAMES / max(interval_frames, _SHORTEST_INTERVAL_FRAMES)
        self.state.logarithm = max(self.state.logarithm - decay, 0.0)


@dataclass
class AlarmRateState:
    """Both numbers fade at the same pace, so their ratio is a recent rate."""

    watched_s: float = stored("watched_s")
    alarms: float = stored("alarms")


class AlarmRate:
    """The promised rate of alarms and the observed one, for health. The observed one changes no flag."""

    def __init__(self, false_alarms: str) -> None:
        self._false_alarms = false_alarms
        self.interval_s = parse_interval_s(false_alarms)
        """The time for each false alarm that the budget allows."""
        self.state = AlarmRateState(watched_s=0.0, alarms=0.0)

    def watch(self, seconds: float) -> None:
        """This much time has passed in which an alarm could have been raised."""
        state = self.state
        fade = max(1 - seconds / (_OBSERVED_INTERVALS * self.interval_s), _STRONGEST_FADE)
        state.watched_s = state.watched_s * fade + seconds
        state.alarms *= fade

    def count(self, raised: int) -> None:
        """This many alarms have been raised."""
        self.state.alarms += raised

    def forget_watch(self) -> None:
        """The time so far was that of a recording, which raises no alarms."""
        self.state.watched_s = 0.0

    def report(self, learnt_s: float, is_warm: bool) -> dict[str, Any]:
        """How the budget stands, as health shows it."""
        state = self.state
        observed_per_day = None
        if state.watched_s:
            observed_per_day = _four_digits(_DAY_S * state.alarms / state.watched_s)
        return {
            "budget": self._false_alarms,
            "budget_per_day": _four_digits(_DAY_S / self.interval_s),
            "observed_per_day": observed_per_day,
            "learnt_s": round(learnt_s),
            "provisional": not is_warm or learnt_s < _BACKED_INTERVALS * self.interval_s,
        }


def _four_digits(number: float) -> float:
    return float(f"{number:.4g}")
