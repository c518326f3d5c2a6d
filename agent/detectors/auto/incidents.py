"""Layer 5 at work: takes a tick's flags through the episodes, and tells the other layers what follows for them."""

from dataclasses import dataclass
from typing import NamedTuple

from tailwatch.agent.core.state import allocate, part
from tailwatch.agent.core.verdict import FLAGGED
from tailwatch.kernels import spatial
from tailwatch.kernels.arrays import Array, Namespace

from . import findings
from .budget import Caution
from .episodes import Episodes, EpisodesState, Moves, Phase
from .expectation import Expectation
from .findings import LEVEL, ROW, SCORE
from .groups import Group
from .holding import Held, Holding, Home

# An episode that scores this much is plainly no chance. A lasting one needs less. Both come from the search.
_PLAIN_BRIEF_SCORE = 17.0
_PLAIN_LASTING_SCORE = 2.3

_SKIRT_POINTS = 8  # half a stretch. With 4, the real cable's second event began as two alarms, and with 24 as three.
_ALARM_POINTS = 128  # about as far as the points of one wide alarm lie from its strongest
_NEW_EVENT_TICKS = 3  # without a flag, after which one is a new event. It is just over the default of `clear_after`.
_NEW_CABLE_EVENT_TICKS = 32  # what moves along a cable flags each point again as it arrives, peaks and leaves
_AWAY_SHARE = 0.5  # of the episode's mean distance: a channel that is further from home has not come back


class Flags(NamedTuple):
    """A tick's flags. Each array has an entry for each channel."""

    slow: Array
    """The findings of the tick's own statistics."""
    sudden_score: Array
    """The highest score of its frames' flags, or 0."""
    sudden_level: Array
    is_step: Array
    """The slow flag is that of a step."""


class Outcome(NamedTuple):
    """What a tick with an episode has come to. Each array has an entry for each channel."""

    standing: Array
    """The findings that stand until the next tick."""
    is_new_event: Array
    is_overdue: Array
    """Its change has lasted for as long as `relearn_after` asks."""
    is_beyond_release: Array
    """Its level is too far from home to have come back, if it had no allowance for drift."""
    change: Array
    """The findings on how it differs from its home, at the highest level that its alarm has had."""
    has_ended: Array


@dataclass
class IncidentsState:
    """All that layer 5 remembers."""

    episodes: Episodes = part()
    home: Home = part("home.")


class Incidents:
    """Decides which flags stand, and when the expectation moves."""

    def __init__(
        self, xp: Namespace, holding: Holding, expectation: Expectation, group: Group, caution: Caution, is_cable: bool
    ) -> None:
        self._xp = xp
        self.holding = holding
        self._expectation = expectation
        self._group = group
        self._caution = caution
        self._is_cable = is_cable
        self.episodes = Episodes(xp, allocate(EpisodesState, xp, len(holding.home.level)))
        self.state = IncidentsState(self.episodes, holding.home)

    def is_new_event(self, values: Array) -> Array:
        """Mark the values at which a flag would begin a new event, and would not be the old one's echo or its end."""
        state = self.episodes.state
        is_away = self._xp.abs(values - self.holding.home.level) > _AWAY_SHARE * state.mean_away
        wait_ticks = _NEW_CABLE_EVENT_TICKS if self._is_cable else _NEW_EVENT_TICKS
        return is_away & ~self.episodes.is_in(Phase.QUIET) & (state.ticks_since_flag >= wait_ticks)

    def advance(self, flags: Flags, held: Held, is_judged: Array, patience_ticks: Array, tick: int) -> Outcome:
        """Take in a tick. `held` is how it stands to each channel's home."""
        xp = self._xp
        episodes = self.episodes
        state = episodes.state
        home = self.holding.home
        is_flagged = (flags.slow[LEVEL] > 0) | (flags.sudden_score > 1)
        is_new_event = flags.is_step & (flags.sudden_score == 0) & self.is_new_event(self._expectation.latest)
        if self._is_cable:
            is_flagged |= self._skirts(is_flagged, held.is_held)

        is_slow_onset = episodes.is_in(Phase.QUIET) & (flags.slow[SCORE] > xp.maximum(flags.sudden_score, 1.0))
        self.holding.trace_ramps_back(is_slow_onset, flags.slow[ROW])
        moves = episodes.advance(is_flagged, held.is_held, is_judged, xp.abs(self._expectation.latest - home.level))

        is_standing = episodes.is_standing()
        holding_findings = xp.where(is_standing & held.is_held, held.findings, flags.slow)
        standing = findings.stronger(xp, flags.slow, holding_findings)
        self._weigh(standing, flags, is_standing)
        self._count(moves, tick)
        is_beyond_release = xp.abs(self._expectation.present() - home.level) > held.level_release
        self._direct_learning(moves, held)

        change = held.findings.copy()
        change[LEVEL] = xp.maximum(state.highest_level, float(FLAGGED))
        is_overdue = is_standing & is_judged & state.has_lasted & (state.age_ticks >= patience_ticks)
        return Outcome(standing, is_new_event, is_overdue, is_beyond_release, change, moves.ended)

    def teaches_nothing(self) -> Array:
        """Mark the points in and beside an event that lasts, whose skirts would bridge any gap among the peaks.

        A sensor has no skirts, and must learn what its weather does even if that lasts.
        """
        state = self.episodes.state
        if not self._is_cable:
            return self._xp.zeros_like(state.has_lasted)
        is_lasting = state.has_lasted & ~self.episodes.is_in(Phase.QUIET)
        return spatial.dilate(self._xp, is_lasting, spatial.STRETCH_POINTS)

    def _skirts(self, is_flagged: Array, is_held: Array) -> Array:
        """Mark the quiet points that are away and lie beside an event, which keeps an uneven event in one piece."""
        is_event = is_flagged | (self.episodes.is_standing() & is_held)
        return self.episodes.is_in(Phase.QUIET) & is_held & spatial.dilate(self._xp, is_event, _SKIRT_POINTS)

    def _weigh(self, standing: Array, flags: Flags, is_standing: Array) -> None:
        xp = self._xp
        state = self.episodes.state
        score = xp.fmax(standing[SCORE], flags.sudden_score)
        level = xp.maximum(standing[LEVEL], flags.sudden_level)
        xp.maximum(state.highest_score, xp.where(is_standing, score, 0.0), out=state.highest_score)
        xp.maximum(state.highest_level, xp.where(is_standing, level, 0.0), out=state.highest_level)

    def _count(self, moves: Moves, tick: int) -> None:
        """Tell the budget of the episodes that have shown whether they are brief or last."""
        state = self.episodes.state
        is_known = (moves.settled | moves.released) & ~state.is_counted & (state.highest_score > 1)
        state.is_counted |= is_known
        if bool(is_known.any()):
            plain_score = self._xp.where(moves.settled, _PLAIN_LASTING_SCORE, _PLAIN_BRIEF_SCORE)
            self._caution.note_alarm(tick, is_plain=bool((is_known & (state.highest_score >= plain_score)).any()))

    def is_absorbed(self, outcome: Outcome, smallest_step: Array) -> Array:
        """Mark the channels whose episodes have ended though they have not come back, which is then taken as drift."""
        xp = self._xp
        state = self.episodes.state
        away = xp.abs(self._expectation.present() - self.holding.home.level)
        has_stayed = (away > _AWAY_SHARE * state.mean_away) & (state.has_lasted | (away > smallest_step))
        is_still_odd = state.has_lasted & (outcome.change[SCORE] > 1)
        is_still_away = (has_stayed & outcome.is_beyond_release) | is_still_odd
        is_absorbed = outcome.has_ended & ~state.is_accepted & is_still_away
        if self._is_cable:  # a point that drops out of an alarm which goes on has not ended that alarm
            is_absorbed &= ~spatial.dilate(xp, ~self.episodes.is_in(Phase.QUIET), _ALARM_POINTS)
        return is_absorbed

    def _direct_learning(self, moves: Moves, held: Held) -> None:
        """The expectation follows a change that lasts, and goes home when it is over."""
        xp = self._xp
        expectation = self._expectation
        home = self.holding.home
        has_lasted = self.episodes.state.has_lasted
        has_returned = moves.released & has_lasted
        has_ended = moves.ended & has_lasted
        if not bool((moves.settled | has_returned | has_ended).any()):
            return
        expectation.settle(moves.settled)
        self._group.settle(moves.settled)
        expectation.return_to(has_returned, home.level)
        self._group.return_to(has_returned, home.apart)
        if self._is_cable:  # a loud source that has moved on must not leave its points deaf
            self._group.apart.size *= expectation.shrink_to(has_returned, home.swing)

        # The channel may have drifted while its alarm stood.
        has_drifted = has_ended & (xp.abs(expectation.present() - expectation.normal) > held.level_release)
        expectation.settle(has_drifted)
        expectation.forget_slow_levels(has_drifted)

    def accept(self, channels: Array, resolution: Array) -> Array:
        """Take what the marked channels do now as normal. Gives the factor by which that has changed their noise."""
        expectation = self._expectation
        self.holding.make_home(self.episodes.is_in(Phase.QUIET))
        old_swing = self.holding.home.swing.copy()
        has_other_noise = channels & expectation.has_other_noise(old_swing)
        expectation.settle(channels & ~self.episodes.is_in(Phase.LASTING))
        expectation.forget_slow_levels(channels)
        self._group.apart.size *= expectation.accept_noise(has_other_noise, resolution)
        self._group.return_to(channels, 0.0)
        self.holding.make_home(channels)
        self.episodes.accept(channels)
        return self._xp.where(has_other_noise, expectation.state.swing / old_swing, 1.0)
