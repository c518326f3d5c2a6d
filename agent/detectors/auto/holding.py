"""Layer 5: is the channel still away from where it was? That place is its *home*.

The test is easier than the one that raised the alarm, so that a fault does not flicker. It grows harder with time for a
channel that wanders, so that natural drift does not latch.
"""

from dataclasses import dataclass
from typing import NamedTuple

from tailwatch.agent.core.state import stored
from tailwatch.agent.core.verdict import FLAGGED
from tailwatch.kernels.arrays import Array, Namespace

from .episodes import Episodes, Phase
from .expectation import SLOW, SLOWEST, Expectation
from .findings import LEVEL, SCORE
from .groups import Group
from .scoring import Scoring
from .statistics import GROUP, LEVELS, Bank, Residual
from .ticks import TICK_FRAMES

# These come from the search.
_LEVEL_USUALS = 3.6  # a level holds while it is so many usual peaks away
_OTHER_SHARE = 0.77  # of its threshold, above which anything else holds
_BACK_SHARE = 0.57  # of the episode's mean distance: a level that is nearer to home than that has come back
_MOST_ALLOWANCE = 3.3
_MATURE_FRAMES = 4900.0  # less history than this has not shown how far the channel wanders, and gets more allowance

_WANDER_FRAMES = 640.0  # a random walk leaves its mean of 256 frames by the usual distance again in about so many
_LEAST_HISTORY_FRAMES = 64.0
_DROPPED_SHARE = 0.25  # of the last four ticks' distance: a tick this near to home shows that the event is over
_MIN_CHANGE_SHARE = 0.5  # of `min_change`, below which nothing holds


@dataclass
class Home:
    """What was normal for each channel when its episode began."""

    level: Array = stored("level", initial=0.0)
    swing: Array = stored("swing", initial=1.0)
    apart: Array = stored("apart", initial=0.0)


class Held(NamedTuple):
    """Each array has one entry for each channel."""

    is_held: Array
    findings: Array
    """Those of the statistic that holds it, which are a flag, or else of the one that is furthest out."""
    level_release: Array
    """How far from home the level must stay to be held, without any allowance."""


class Holding:
    """Keeps each channel's home, and measures the holding statistics from there."""

    def __init__(self, xp: Namespace, expectation: Expectation, group: Group, scoring: Scoring, home: Home) -> None:
        statistics = scoring.all.statistics
        self._xp = xp
        self._expectation = expectation
        self._group = group
        self._scoring = scoring
        self.home = home
        self._bank = Bank(xp, statistics, [row for row, statistic in enumerate(statistics) if statistic.holds])
        self._is_level = self._bank.among(*LEVELS)
        self._is_apart = self._bank.among(*GROUP)
        own_level = [each.residual is Residual.SHIFT and each.points == 1 for each in self._bank.statistics]
        self._is_own_level = self._bank.column(own_level)
        self._is_ramp = xp.asarray([statistic.residual is Residual.RAMP for statistic in statistics])
        self._is_slow_ramp = xp.asarray([statistic.residual is Residual.SLOW_RAMP for statistic in statistics])

    def make_home(self, channels: Array) -> None:
        """What is normal now becomes the home of the marked channels."""
        xp = self._xp
        home = self.home
        home.level[:] = xp.where(channels, self._expectation.normal, home.level)
        home.swing[:] = xp.where(channels, self._expectation.state.swing, home.swing)
        home.apart[:] = xp.where(channels, self._group.apart.normal, home.apart)

    def trace_ramps_back(self, channels: Array, rows: Array) -> None:
        """These channels are flagged by the statistics in `rows`. A ramp left home before the normal level did."""
        xp = self._xp
        levels = self._expectation.state.levels
        rows = xp.nan_to_num(rows).astype(xp.int64)
        level = xp.where(channels & self._is_ramp.take(rows), levels[SLOW], self.home.level)
        self.home.level[:] = xp.where(channels & self._is_slow_ramp.take(rows), levels[SLOWEST], level)

    def test(self, episodes: Episodes, sizes: Array, resolution: Array, is_judged: Array, fibre_points: int) -> Held:
        """Which channels are still away. For a quiet one, home is what is normal now."""
        xp = self._xp
        is_quiet = episodes.is_in(Phase.QUIET)
        self.make_home(is_quiet)
        age_ticks = episodes.state.age_ticks * ~is_quiet
        mean_away = episodes.state.mean_away * ~is_quiet

        bank = self._bank
        scoring = self._scoring
        residuals = dict(self._expectation.residuals(self.home.level, self.home.swing, resolution))
        residuals |= dict.fromkeys(GROUP, self._group.residual(self.home.apart))
        measured = bank.measure(residuals, sizes, is_judged, fibre_points)
        amounts = scoring.amounts(bank, measured)

        threshold = scoring.thresholds(bank)
        usual = scoring.usual_peaks(bank)
        release = xp.where(self._is_level, xp.minimum(_LEVEL_USUALS * usual, threshold), _OTHER_SHARE * threshold)
        allowance = self._allowance(age_ticks)
        holds = (measured.strength > release * allowance) & (amounts > _MIN_CHANGE_SHARE * scoring.min_change)
        holds &= ~(self._is_own_level & self._is_back(threshold * measured.size, allowance, mean_away))

        is_held = holds.any(axis=0)
        # A level says more plainly what has happened than its contrast does, which also marks an event's flanks.
        is_eclipsed = self._is_apart & (holds & self._is_level).any(axis=0)
        scores = xp.where((holds & ~is_eclipsed) | ~is_held, measured.strength / threshold, xp.nan)
        changes = scoring.changes(bank, measured, self.home.level)
        found = scoring.strongest(bank, scores, changes, amounts, resolution)
        found[SCORE] = xp.where(is_held, xp.maximum(found[SCORE], 1.0), found[SCORE])
        found[LEVEL] = xp.where(is_held, xp.maximum(found[LEVEL], float(FLAGGED)), 0.0)
        level_release = xp.where(self._is_own_level, release * measured.size, xp.inf).min(axis=0)
        return Held(is_held, found, level_release)

    def _allowance(self, age_ticks: Array) -> Array:
        """Statistics x channels: how many times further than at first a channel may have drifted by itself.

        The part of it that wanders spreads like a random walk, up to a limit. Its noise does not spread.
        """
        xp = self._xp
        history_frames = TICK_FRAMES * (self._expectation.state.ticks_learnt - age_ticks)
        youth = xp.maximum(_MATURE_FRAMES / xp.maximum(history_frames, _LEAST_HISTORY_FRAMES), 1.0)
        spread = youth * xp.minimum(TICK_FRAMES * age_ticks / _WANDER_FRAMES, _MOST_ALLOWANCE**2)
        wandering = xp.where(self._is_apart, self._group.wandering_share(), self._expectation.wandering_share())
        return xp.sqrt(1 + wandering * spread)

    def _is_back(self, limit: Array, allowance: Array, mean_away: Array) -> Array:
        """Whether the level has plainly come back, though its average lags. `limit` is the threshold in its unit."""
        xp = self._xp
        expectation = self._expectation
        recent = xp.abs(expectation.recent() - self.home.level)
        is_most_of_the_way = (recent < _BACK_SHARE * mean_away) & (recent < limit * allowance)
        present = xp.abs(expectation.present() - self.home.level)
        latest = xp.abs(expectation.latest - self.home.level)
        has_dropped = (latest < _DROPPED_SHARE * present) & (present - latest > limit)
        return is_most_of_the_way | has_dropped
