"""Layer 5: is it one incident, and is it over? Each channel's state machine, and what it lets the others learn."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from tailwatch.agent.core.state import stored
from tailwatch.kernels.arrays import Array, Namespace

from .expectation import WINDOW_TICKS

_LONG_AGO_TICKS = 1e6  # longer than any wait after a flag
_PHASE_TICKS = WINDOW_TICKS  # after so many, no statistic's window reaches back to before the phase


class Phase(IntEnum):
    """Where a channel stands."""

    QUIET = 0
    FLAGGED = 1
    """Something has just happened. The normal level is still the one from before."""
    LASTING = 2
    """It has stayed away. The normal level has moved to it, so a further event is found, and only its home holds it."""
    RECOVERING = 3
    """It is back, or has been accepted. The event is still leaving the statistics' windows."""


class Signal(IntEnum):
    """What a tick says of a channel."""

    NOTHING = 0
    HELD = 1
    FLAG = 2


_Q, _F, _L, _R = Phase
TRANSITIONS = {
    # The next phase on NOTHING, HELD and FLAG: first while the phase is young, and then once it has lasted six ticks.
    Phase.QUIET: ((_Q, _Q, _F), (_Q, _Q, _F)),
    Phase.FLAGGED: ((_R, _F, _F), (_R, _L, _L)),
    Phase.LASTING: ((_R, _L, _F), (_R, _L, _F)),
    Phase.RECOVERING: ((_R, _R, _F), (_Q, _Q, _F)),
}


@dataclass
class EpisodesState:
    """Each array has one entry for each channel. An episode runs from a channel's leaving `QUIET` to its return."""

    phase: Array = stored("phase", initial=0)
    phase_ticks: Array = stored("phase_ticks", initial=0.0)
    ticks_since_flag: Array = stored("since_flag", initial=_LONG_AGO_TICKS)
    age_ticks: Array = stored("age", initial=0.0)
    """For how long its alarm has stood."""
    mean_away: Array = stored("mean_away", initial=0.0)
    """Its mean distance from home in that time."""
    highest_score: Array = stored("highest_score", initial=0.0)
    highest_level: Array = stored("highest_level", initial=0.0)
    has_lasted: Array = stored("has_lasted", initial=False)
    is_counted: Array = stored("counted", initial=False)
    """The budget has been told of it."""
    is_accepted: Array = stored("accepted", initial=False)
    """It has been taken as normal, and has had no flag since."""


class Moves(NamedTuple):
    """The channels that have made each kind of move in a tick."""

    settled: Array
    """From `FLAGGED` to `LASTING`."""
    released: Array
    """To `RECOVERING`."""
    ended: Array


class Episodes:
    """Keeps each channel's phase."""

    def __init__(self, xp: Namespace, state: EpisodesState) -> None:
        self._xp = xp
        self.state = state
        self._next_phase = xp.asarray([[[int(to) for to in row] for row in TRANSITIONS[phase]] for phase in Phase])
        self.any_open = False
        """Whether any channel is in an episode. It is known on the host."""

    def on_restore(self) -> None:
        """The state has been filled from a stored one."""
        self.any_open = bool(self.state.phase.any())

    def is_in(self, phase: Phase) -> Array:
        """Mark the channels that are in this phase."""
        return self.state.phase == int(phase)

    def is_standing(self) -> Array:
        """Mark the channels whose alarm stands."""
        return self.is_in(Phase.FLAGGED) | self.is_in(Phase.LASTING)

    def pass_quiet_tick(self) -> None:
        """A tick has passed in which there is no episode and no flag."""
        self.state.ticks_since_flag += 1

    def advance(self, is_flagged: Array, is_held: Array, is_judged: Array, away: Array) -> Moves:
        """Take each channel's next step. One that is neither judged nor flagged stays as it is.

        `away` is the tick's distance from home.
        """
        xp = self._xp
        state = self.state
        moves = is_judged | is_flagged
        state.phase_ticks += moves
        state.ticks_since_flag[:] = xp.where(is_flagged, 0.0, state.ticks_since_flag + moves)

        before = state.phase.copy()
        signal = xp.where(is_flagged, int(Signal.FLAG), xp.where(is_held, int(Signal.HELD), int(Signal.NOTHING)))
        is_due = (state.phase_ticks >= _PHASE_TICKS).astype(xp.int64)
        state.phase[:] = xp.where(moves, self._next_phase[before, is_due, signal], before)
        has_moved = state.phase != before
        state.phase_ticks *= ~has_moved

        self._begin(has_moved & (before == int(Phase.QUIET)))
        state.is_accepted &= ~is_flagged
        state.has_lasted |= self.is_in(Phase.LASTING)
        is_counting = self.is_standing() & moves
        state.age_ticks += is_counting
        step = (away - state.mean_away) / xp.maximum(state.age_ticks, 1.0)
        state.mean_away += xp.where(is_counting, step, 0.0)

        self.any_open = bool(state.phase.any())
        return Moves(
            settled=has_moved & self.is_in(Phase.LASTING),
            released=has_moved & self.is_in(Phase.RECOVERING),
            ended=has_moved & self.is_in(Phase.QUIET),
        )

    def _begin(self, channels: Array) -> None:
        state = self.state
        for array in (state.age_ticks, state.mean_away, state.highest_score, state.highest_level):
            array *= ~channels
        for mask in (state.has_lasted, state.is_counted):
            mask &= ~channels

    def accept(self, channels: Array) -> None:
        """What the marked channels do has been taken as normal, so their alarms may clear."""
        xp = self._xp
        state = self.state
        state.phase[:] = xp.where(channels, int(Phase.RECOVERING), state.phase)
        for array in (state.phase_ticks, state.ticks_since_flag, state.age_ticks, state.highest_level):
            array *= ~channels
        state.is_accepted |= channels
        state.is_counted |= channels
        self.any_open = bool(state.phase.any())
