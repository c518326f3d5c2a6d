"""Layer 1: which readings mean anything? Missing ones, those just after a gap, the fibre's end, and resolution."""

from dataclasses import dataclass
from typing import NamedTuple

from tailwatch.agent.core.state import stored
from tailwatch.kernels import readings
from tailwatch.kernels.arrays import Array, Namespace, fill_forward

from .ticks import TICK_FRAMES

PAUSE_FRAMES = 2 * TICK_FRAMES
"""After a gap, the level is found again in the first whole tick, which ends within so many frames."""

# A shorter absence is bridged. At the rivers, faults often begin with some hours of missing readings.
_OUTAGE_TICKS = 64
# The smallest change ever is no resolution, since one odd reading would spoil it for good.
_RESOLUTION_CHANGES = 128


@dataclass
class UsableState:
    """Each array has one entry for each channel, unless it says otherwise."""

    rows: Array = stored("rows")
    """Frames x channels: the last frame of the tick before, and then those of the open tick.

    A missing reading repeats the one before it, and is NaN only if there has been none.
    """
    readings_in_tick: Array = stored("readings")
    absent_ticks: Array = stored("absent")
    """Ticks in a row without any reading."""
    settling_ticks: Array = stored("settling")
    """The ticks with readings that must still end, after a gap or an outage, before it is judged again."""
    resolution: Array = stored("resolution")
    """The smallest of its last 128 to 256 changes, and infinity before the first."""
    next_resolution: Array = stored("next_resolution")
    changes_counted: Array = stored("changes")
    """Those that `next_resolution` is the smallest of."""
    is_on_fibre: Array = stored("on_fibre")


class Frames(NamedTuple):
    """Some frames of one tick. The arrays are frames x channels."""

    values: Array
    previous: Array
    """The frame before each."""
    is_judged: Array | None
    """It is `None` if all are."""

    def changes(self) -> Array:
        """Each frame less the one before."""
        return self.values - self.previous


class Tick(NamedTuple):
    """A whole tick. `values` and `changes` are frames x channels, and the others have an entry for each channel."""

    values: Array
    changes: Array
    readings: Array
    is_judged: Array
    is_first_after_gap: Array | None
    """The channels whose level is to be found again in it. It is `None` if there can be none."""


class UsableChannels:
    """Gathers the open tick, and says what in it can be judged."""

    def __init__(self, xp: Namespace, channels: int) -> None:
        self._xp = xp
        self.state = UsableState(
            rows=xp.full((TICK_FRAMES + 1, channels), xp.nan),
            readings_in_tick=xp.zeros(channels),
            absent_ticks=xp.zeros(channels),
            settling_ticks=xp.zeros(channels),
            resolution=xp.full(channels, xp.inf),
            next_resolution=xp.full(channels, xp.inf),
            changes_counted=xp.zeros(channels),
            is_on_fibre=xp.ones(channels, dtype=xp.bool_),
        )
        self.fibre_points = channels
        """How many points lie on the fibre. For sensors it is all of them."""
        self._any_settling = False

    def on_restore(self) -> None:
        """The state has been filled from a stored one."""
        self.fibre_points = int(self.state.is_on_fibre.sum())
        self._any_settling = bool(self.state.settling_ticks.any())

    def known_resolution(self) -> Array:
        """Each channel's resolution, or 0 if it has never changed."""
        resolution = self.state.resolution
        return self._xp.where(resolution < self._xp.inf, resolution, 0.0)

    def add(self, values: Array, start: int) -> Frames:
        """Take in frames of the open tick, from its frame number `start` on."""
        xp = self._xp
        state = self.state
        rows = state.rows[start : start + len(values) + 1]
        is_complete = not bool(xp.isnan(values.sum() + rows[0].sum()))
        if is_complete:
            rows[1:] = values
            state.readings_in_tick += len(values)
            is_judged = None
        else:
            rows[:] = fill_forward(xp, values, rows[0])
            is_judged = ~xp.isnan(values) & ~xp.isnan(rows[:-1])
            state.readings_in_tick += is_judged.sum(axis=0)

        if self._any_settling or self.fibre_points < len(state.is_on_fibre):
            is_usable = (state.settling_ticks == 0) & state.is_on_fibre
            is_judged = is_usable if is_judged is None else is_judged & is_usable
        return Frames(rows[1:], rows[:-1], is_judged)

    def close_tick(self) -> Tick:
        """The open tick is full. Learn each channel's resolution from it, and open the next."""
        xp = self._xp
        state = self.state
        rows = state.rows.copy()
        counts = state.readings_in_tick.copy()
        state.rows[0] = rows[-1]
        state.readings_in_tick[:] = 0

        changes = rows[1:] - rows[:-1]
        is_present = (counts > 0) & ~xp.isnan(rows[0])
        is_judged = is_present & state.is_on_fibre
        is_first_after_gap = None
        if self._any_settling:
            is_first_after_gap = is_judged & (state.settling_ticks == 1)
            is_judged &= state.settling_ticks == 0
            state.settling_ticks -= is_present & (state.settling_ticks > 0)

        state.absent_ticks[:] = xp.where(is_present, 0.0, state.absent_ticks + 1)
        if self._any_settling or float(state.absent_ticks.max()) >= _OUTAGE_TICKS:
            # The tick in which the readings come back may lack most of them, so the next one finds the level.
            state.settling_ticks[:] = xp.where(state.absent_ticks >= _OUTAGE_TICKS, 2.0, state.settling_ticks)
            self._any_settling = bool(state.settling_ticks.any())
        self.learn_resolution(changes, level=rows[-1])
        return Tick(rows[1:], changes, counts, is_judged, is_first_after_gap)

    def learn_resolution(self, changes: Array, level: Array) -> None:
        """Learn from changes between frames, of readings near `level`."""
        xp = self._xp
        state = self.state
        smallest, count = readings.smallest_change(xp, xp.abs(changes), least=readings.rounding(xp, level))
        xp.minimum(state.next_resolution, smallest, out=state.next_resolution)
        xp.minimum(state.resolution, smallest, out=state.resolution)
        state.changes_counted += count

        is_due = state.changes_counted >= _RESOLUTION_CHANGES
        if bool(is_due.any()):
            state.resolution[:] = xp.where(is_due, state.next_resolution, state.resolution)
            state.next_resolution[:] = xp.where(is_due, xp.inf, state.next_resolution)
            state.changes_counted *= ~is_due

    def go_on_from(self, frame: Array) -> None:
        """Take this as the frame before the next tick."""
        self.state.rows[0] = frame

    def find_fibre_end(self, changes: Array) -> None:
        """Find where the cable's points begin to copy each other, from changes between frames."""
        xp = self._xp
        self.fibre_points = readings.fibre_end(xp, readings.copying_points(xp, changes))
        self.state.is_on_fibre[:] = xp.arange(changes.shape[1]) < self.fibre_points

    def note_gap(self, open_frames: int) -> None:
        """Frames were lost after so many of the open tick."""
        self.state.settling_ticks[:] = 2 if open_frames else 1
        self._any_settling = True
