"""Layer 2: what happens at this hour? A pump that starts at six every day, or a filter that is flushed on Mondays.

Time is cut into *slots* of half an hour, which count from the first frame by the frames' own time.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.state import stored
from tailwatch.kernels.arrays import Array, Namespace

_SLOT_S = 1800
_DAY_SLOTS = 48
_WEEK_SLOTS = 7 * _DAY_SLOTS
_SLACK_SLOTS = 1  # a routine may come this much earlier or later than before
_CYCLE_SLOTS = (_DAY_SLOTS, _WEEK_SLOTS)
_REPEATS = 2  # in a row, which make a routine. Once is chance: faults at the rivers often come at the same hour.
_MARGIN = 1.7  # from the search: by how much a routine may exceed the smaller of its last two

SLOTS = _REPEATS * _WEEK_SLOTS + _SLACK_SLOTS + 1
"""Those whose residuals are remembered."""
LEVEL_SLOTS = _WEEK_SLOTS + 2
"""Those whose levels are."""

_MOST_BRIDGED_TICKS = 2  # a level is drawn straight between two ticks only if no more time than that lies between


@dataclass
class RoutinesState:
    """What the last fortnight has held."""

    largest: Array = stored("largest")
    """Slots x statistics x channels, as a ring: the largest residual of each half hour."""
    slot: int = stored("slot", channel_axis=None)
    """The number of the latest."""


class Routines:
    """Remembers the residuals of a fortnight, and says how large they usually are at this time."""

    def __init__(self, xp: Namespace, statistics: int, channels: int) -> None:
        self._xp = xp
        self.state = RoutinesState(xp.zeros((SLOTS, statistics, channels)), slot=0)

    def follow(self, magnitudes: Array, elapsed_s: NDArray[np.float64], is_asked: bool) -> Array | None:
        """Remember statistics x frames x channels. If it `is_asked`, give what would have been routine for each."""
        xp = self._xp
        slots = (elapsed_s // _SLOT_S).astype(np.int64).tolist()
        routine = xp.empty(magnitudes.shape) if is_asked else None
        for slot in dict.fromkeys(slots):
            first = slots.index(slot)
            frames = slice(first, first + slots.count(slot))
            self._open(slot)
            largest = self.state.largest[slot % SLOTS]
            xp.maximum(largest, xp.fmax(magnitudes[:, frames], 0.0).max(axis=1), out=largest)
            if routine is not None:
                routine[:, frames] = self._routine(slot)[:, None]
        return routine

    def _open(self, slot: int) -> None:
        """Empty the ring's places up to this slot, which hold what happened a fortnight ago."""
        state = self.state
        for passed in range(max(state.slot, slot - SLOTS), slot):
            state.largest[(passed + 1) % SLOTS] = 0.0
        state.slot = slot

    def _routine(self, slot: int) -> Array:
        """The largest that has come at about this time on both of the last two days, or of the last two weeks."""
        xp = self._xp
        by_cycle = []
        for cycle in _CYCLE_SLOTS:
            by_repeat = [self._largest_near(slot - repeat * cycle) for repeat in range(1, _REPEATS + 1)]
            by_cycle.append(xp.stack(by_repeat).min(axis=0))
        return _MARGIN * xp.stack(by_cycle).max(axis=0)

    def _largest_near(self, slot: int) -> Array:
        places = self._xp.arange(slot - _SLACK_SLOTS, slot + _SLACK_SLOTS + 1) % SLOTS
        return self.state.largest.take(places, axis=0).max(axis=0)


@dataclass
class PastDaysState:
    """The last week's course."""

    levels: Array = stored("levels")
    """Slots x channels, as a ring: the level at the start of each, or NaN."""
    last_level: Array = stored("last_level")
    last_s: float = stored("last_s", channel_axis=None)
    """The time of that."""


class PastDays:
    """Compares the level with that at the same time of each of the last seven days, and so of the same weekday too."""

    def __init__(self, xp: Namespace, channels: int) -> None:
        self._xp = xp
        self._days_back = _DAY_SLOTS * xp.arange(1, _WEEK_SLOTS // _DAY_SLOTS + 1)
        self._unknown = xp.full(channels, xp.nan)
        self.state = PastDaysState(xp.full((LEVEL_SLOTS, channels), xp.nan), self._unknown.copy(), last_s=0.0)

    def residual(self, level: Array, elapsed_s: float, tick_s: float) -> Array:
        """Remember this tick's level, and give it less the nearest of those days'. It is NaN if none is known."""
        xp = self._xp
        self._remember(level, elapsed_s, tick_s)
        slot, fraction = divmod(elapsed_s / _SLOT_S, 1)
        if slot < _DAY_SLOTS:
            return self._unknown
        places = int(slot) - self._days_back
        before = self.state.levels.take(places % LEVEL_SLOTS, axis=0)
        after = self.state.levels.take((places + 1) % LEVEL_SLOTS, axis=0)
        residuals = level - (before + fraction * (after - before))
        nearest = xp.fmin(xp.abs(residuals), xp.inf).argmin(axis=0)
        return xp.take_along_axis(residuals, nearest[None], axis=0)[0]

    def _remember(self, level: Array, elapsed_s: float, tick_s: float) -> None:
        state = self.state
        last_slot = int(elapsed_s // _SLOT_S)
        first_slot = max(int(state.last_s // _SLOT_S), last_slot - LEVEL_SLOTS) + 1
        if first_slot <= last_slot:
            slots = self._xp.arange(first_slot, last_slot + 1)
            passed_s = elapsed_s - state.last_s
            share = (slots[:, None] * float(_SLOT_S) - state.last_s) / passed_s
            if passed_s > max(_MOST_BRIDGED_TICKS * tick_s, _SLOT_S):
                share = share * np.nan
            state.levels[slots % LEVEL_SLOTS] = state.last_level + share * (level - state.last_level)
        state.last_level[:] = level
        state.last_s = elapsed_s
