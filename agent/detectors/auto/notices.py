"""What `auto` says of its own learning, so that it never goes deaf in silence."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.reason import plain
from tailwatch.agent.core.state import stored
from tailwatch.agent.core.verdict import FLAGGED, Notice
from tailwatch.agent.core.words import duration
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend
from tailwatch.kernels.weibull import NO_PEAK

from .findings import CHANGE, LEVEL, ROW
from .reasons import reason_for
from .statistics import RAMPS, SWINGS, Statistic
from .thresholds import Grouping, Learnt

_ALIKE_SHARE = 0.8  # of an alarm's peak: what comes this near to it is the same thing again
_CLEAR_TICKS = 24  # a peak is learnt within so many of its tick, so none of an episode's own is left after that
_WORSE = 10.0  # times the best that a channel's smallest step has been


@dataclass
class AnnouncerState:
    """What it compares the present with."""

    alarm_peak: Array = stored("habits.alarm_peak")
    """Statistics x groups: the least peak that is like one which has raised an alarm, or infinity."""
    alarm_level: Array = stored("habits.alarm_level")
    """For each group, the level of that alarm."""
    best_step: Array = stored("best_step")
    """For each channel, the least that its smallest step has been since the last notice."""


class Announcer:
    """Finds what is to be announced, and words it. Its notices are for frame 0, and the caller moves them."""

    def __init__(self, backend: Backend, statistics: Sequence[Statistic], grouping: Grouping, channels: int) -> None:
        xp = backend.xp
        self._xp = xp
        self._to_host = backend.to_host
        self._statistics = statistics
        self._grouping = grouping
        self._can_recur = xp.asarray([[statistic.residual not in RAMPS] for statistic in statistics])
        self.state = AnnouncerState(
            alarm_peak=xp.full((len(statistics), grouping.groups), xp.inf),
            alarm_level=xp.zeros(grouping.groups),
            best_step=xp.full(channels, xp.inf),
        )

    def _runs(self, channels: Array) -> list[NDArray[np.intp]]:
        """The marked channels on the host: each sensor by itself, and each unbroken piece of a cable as one."""
        numbers = self._to_host(self._xp.flatnonzero(channels))
        if not len(numbers):
            return []
        furthest_neighbour = 1 if self._grouping.is_cable else 0
        run_starts = np.flatnonzero(np.diff(numbers) > furthest_neighbour) + 1
        return np.split(numbers, run_starts)

    def _changes(self, channels: Array, found: Array, ending: Callable[[NDArray[np.intp]], str]) -> list[Notice]:
        """A notice for each run of channels, which words its largest finding and then the run's `ending`."""
        runs = self._runs(channels)
        found = self._to_host(found) if runs else None
        notices = []
        for run in runs:
            level = int(found[LEVEL, run].max())
            largest = run[np.nan_to_num(np.abs(found[CHANGE, run])).argmax()]
            statistic = self._statistics[int(found[ROW, largest])]
            reason = reason_for(statistic._replace(points=1), np.nan, float(found[CHANGE, largest]), np.nan)
            notices.append(Notice(0, run, f"{reason.text}; {ending(run)}", level, reason.values))
        return notices

    def lasting(self, channels: Array, found: Array, age_ticks: Array, tick_s: float) -> list[Notice]:
        """These channels' changes have lasted for as long as `relearn_after` asks."""

        def ending(run: NDArray[np.intp]) -> str:
            lasted = duration(float(self._to_host(age_ticks)[run].max()) * tick_s)
            return f"the change has lasted {lasted}, and is now taken as normal"

        return self._changes(channels, found, ending)

    def absorbed(self, channels: Array, found: Array) -> list[Notice]:
        """These channels' alarms have ended without their coming back."""
        return self._changes(channels, found, lambda _: "that is within its own drift, and is now taken as normal")

    def gap(self, channels: Array, change: Array) -> list[Notice]:
        """These channels have moved by so much while no frames came."""
        notices = []
        for run in self._runs(channels):
            changes = self._to_host(change)[run]
            largest = float(changes[np.abs(changes).argmax()])
            text = f"the level changed by {largest:+.3g} while no frames came, and the new level is now taken as normal"
            notices.append(Notice(0, run, text, values={"change": plain(largest)}))
        return notices

    def note_alarms(self, peaks: Array, limits: Array, level: Array) -> None:
        """Episodes have ended with these peaks, under these limits. Both are statistics x groups, and weighted."""
        xp = self._xp
        state = self.state
        has_raised = (peaks > limits) & self._can_recur
        state.alarm_peak[:] = xp.where(has_raised, xp.maximum(_ALIKE_SHARE * peaks, limits), state.alarm_peak)
        state.alarm_level[:] = xp.where(has_raised.any(axis=0), xp.maximum(level, FLAGGED), state.alarm_level)

    def habits_formed(self, learnt: Learnt, ticks_since_flag: Array, to_unit: Callable[[], Array]) -> list[Notice]:
        """Something like what once raised an alarm has come again, and has raised none.

        `to_unit` gives the factors that turn peaks into the sensor's unit.
        """
        xp = self._xp
        state = self.state
        if learnt.of_blocks is None:
            return []
        is_again = (learnt.of_blocks >= state.alarm_peak) & (ticks_since_flag > _CLEAR_TICKS)
        groups = is_again.any(axis=0)
        if not bool(groups.any()):
            return []
        state.alarm_peak[:] = xp.where(groups, xp.inf, state.alarm_peak)
        by_channel = self._grouping.by_channel
        amounts = self._to_host(by_channel(xp.where(is_again, learnt.of_blocks * to_unit(), NO_PEAK)))
        levels = self._to_host(by_channel(state.alarm_level))
        notices = []
        for run in self._runs(by_channel(groups)):
            largest = amounts[:, run].max(axis=1)
            row = int(np.flatnonzero(largest >= 0)[0])  # the first statistics are the plainest to word
            what = "changes of the noise" if self._statistics[row].residual in SWINGS else "changes"
            text = f"{what} of about {largest[row]:.3g} have come again, and are now taken as normal"
            notices.append(Notice(0, run, text, int(levels[run].max()), {"change": plain(largest[row])}))
        return notices

    def sensitivity_lost(self, step: Array, channels: Array) -> list[Notice]:
        """The smallest step of some of the marked channels has become ten times what it was at its best."""
        xp = self._xp
        state = self.state
        channels = channels & xp.isfinite(step)
        is_worse = channels & (step > _WORSE * state.best_step)
        notices = []
        for run in self._runs(is_worse):
            now = float(np.median(self._to_host(step)[run]))
            before = float(np.median(self._to_host(state.best_step)[run]))
            text = f"it has become less sensitive: the smallest step that it raises is {now:.3g}, and was {before:.3g}"
            notices.append(Notice(0, run, text, values={"smallest_step": now, "was": before}, code="less_sensitive"))
        state.best_step[:] = xp.where(is_worse | (channels & (step < state.best_step)), step, state.best_step)
        return notices
