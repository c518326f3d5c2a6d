"""Layer 4: strengths against thresholds. What is a trifle, a routine or an echo is no flag, whatever its strength."""

from collections.abc import Sequence
from dataclasses import dataclass

from tailwatch.agent.core.state import stored
from tailwatch.agent.core.verdict import FLAGGED, STRONG
from tailwatch.kernels.arrays import Array, Namespace

from . import findings
from .budget import Caution
from .expectation import SLOW, SLOWEST, Expectation
from .findings import HIGHEST_SCORE
from .statistics import JUMPS, LEVELS, SWINGS, Bank, Measured, Residual, Size, Statistic
from .thresholds import Thresholds

_LEAST_STEPS = 1.9  # of a sensor's resolution, so that one step is never a flag and two may be
_REARM_SCORE = 0.5  # from the search: a statistic that has been dealt with must fall below this to raise again

# A flag is strong if it is far out by all of these measures. A change that is merely very unusual is not.
_STRONG_SCORE = 2.0
_STRONG_STEPS = 10.0  # of the sensor's resolution
_STRONG_DISTANCES = 3.0  # the usual distance of a reading from the level
_STRONG_MIN_CHANGES = 2.0


@dataclass
class ScoringState:
    """Statistics x channels, for the statistics of a tick."""

    is_spent: Array = stored("spent")
    """It has been over its threshold in an episode, and has not come down since."""


class Scoring:
    """Turns what a bank has measured into scores and findings."""

    def __init__(
        self,
        xp: Namespace,
        statistics: Sequence[Statistic],
        expectation: Expectation,
        thresholds: Thresholds,
        caution: Caution,
        min_change: Array,
    ) -> None:
        self._xp = xp
        self._expectation = expectation
        self._thresholds = thresholds
        self._caution = caution
        self._grouping = thresholds.grouping
        self.min_change = min_change
        self.all = Bank(xp, statistics, range(len(statistics)))
        self.sudden = Bank(xp, statistics, [row for row, each in enumerate(statistics) if each.is_sudden])
        self.slow = Bank(xp, statistics, [row for row, each in enumerate(statistics) if not each.is_sudden])
        self._caution_share = self.all.column([statistic.caution_share for statistic in statistics])
        self._is_jump = self.all.among(*JUMPS)
        self._is_swing = self.all.among(*SWINGS)
        self._is_calm = self.all.among(Residual.CALM)
        self._is_level = self.all.among(*LEVELS)
        self._is_ramp = self.all.among(Residual.RAMP)
        self._is_slow_ramp = self.all.among(Residual.SLOW_RAMP)
        sees_steps = (Residual.SPIKE, Residual.STEP, Residual.SHIFT)
        self._sees_steps = self.all.column([each.points == 1 and each.residual in sees_steps for each in statistics])
        self.state = ScoringState(xp.zeros((len(self.slow.statistics), len(min_change)), dtype=xp.bool_))
        self.refresh()

    def refresh(self) -> None:
        """The thresholds have been fitted anew, or restored."""
        self._fitted = self._grouping.by_channel(self._thresholds.state.threshold).copy()

    def thresholds(self, bank: Bank) -> Array:
        """Statistics x channels: the strengths that this bank's statistics must pass at present."""
        thresholds = bank.own(self._fitted) * self._caution.factor ** bank.own(self._caution_share)
        if self._grouping.is_cable or bank is self.slow:
            return thresholds
        # A sensor that jitters more than it moves jumps all the time.
        return self._xp.where(bank.own(self._is_jump) & ~self._expectation.is_smooth(), self._xp.inf, thresholds)

    def usual_peaks(self, bank: Bank) -> Array:
        """Statistics x channels: the strengths that this bank's statistics usually reach in a block."""
        return self._grouping.by_channel(bank.own(self._thresholds.state.usual))

    def spike_limit(self, sizes: Array) -> Array:
        """For each channel, how far from its latest level a reading must lie to be a spike by itself."""
        row = self._row_of(Residual.SPIKE)
        return self._xp.maximum(self.thresholds(self.all)[row] * sizes[int(Size.SWING)], self.min_change)

    def usual_shape(self, sizes: Array) -> Array:
        """For each sensor, the distance that its shapes usually reach."""
        return self._thresholds.state.usual[self._row_of(Residual.SHAPE)] * sizes[int(Size.DISTANCE)]

    def _row_of(self, residual: Residual) -> int:
        """The first statistic of this residual, which judges single channels."""
        return [statistic.residual for statistic in self.all.statistics].index(residual)

    def least_change(self, resolution: Array) -> Array:
        """Each channel's smallest change that is no trifle."""
        return self._xp.maximum(self.min_change, _LEAST_STEPS * resolution)

    def amounts(self, bank: Bank, measured: Measured) -> Array:
        """A tick's strengths in the sensor's unit. A swing cannot fall by more than it usually is."""
        xp = self._xp
        strength = xp.where(bank.own(self._is_calm), xp.minimum(measured.strength, 1.0), measured.strength)
        return strength * measured.size

    def without_trifles(self, scores: Array, amounts: Array, resolution: Array, routine: Array | None) -> Array:
        """The sudden statistics' scores, with none above 1 for what is too small, or usual at this hour."""
        xp = self._xp
        least = self.least_change(resolution)
        if routine is not None:
            least = xp.maximum(least, routine)
        return xp.where(amounts > least, scores, xp.minimum(scores, 1.0))

    def only_news(
        self,
        scores: Array,
        measured: Measured,
        resolution: Array,
        routine: Array | None,
        is_echo: Array,
        is_quiet: Array,
    ) -> Array:
        """A tick's scores, with none above 1 for what is too small, usual at this hour, or dealt with already."""
        xp = self._xp
        state = self.state
        is_over = scores > 1
        if routine is not None:
            is_over &= measured.strength * measured.size > routine
        least = xp.where(self.slow.own(self._is_swing), self.min_change, self.least_change(resolution))
        is_news = is_over & (self.amounts(self.slow, measured) > least) & ~state.is_spent & ~is_echo
        state.is_spent |= is_over & (~is_quiet | is_news.any(axis=0))
        return xp.where(is_news, scores, xp.minimum(scores, 1.0))

    def rearm(self, scores: Array) -> None:
        """Let each of a tick's statistics that has come well down raise again."""
        self.state.is_spent &= ~(scores < _REARM_SCORE)

    def changes(self, bank: Bank, measured: Measured, home: Array) -> Array:
        """What an alarm says that each of a tick's statistics has found. `home` is the level that was normal.

        An average lags behind a change, so levels and ramps give where the channel is now.
        """
        xp = self._xp
        expectation = self._expectation
        levels = expectation.state.levels
        ratio = 1 + measured.residual / measured.size
        change = xp.where(bank.own(self._is_swing), ratio, measured.residual)
        change = xp.where(bank.own(self._is_calm), 1 / xp.maximum(ratio, 1.0), change)
        change = xp.where(bank.own(self._is_level), expectation.latest - home, change)
        change = xp.where(bank.own(self._is_ramp), expectation.present() - levels[SLOW], change)
        return xp.where(bank.own(self._is_slow_ramp), expectation.normal - levels[SLOWEST], change)

    def strongest(self, bank: Bank, scores: Array, changes: Array, amounts: Array, resolution: Array) -> Array:
        """The findings of each value's highest score. The arrays have a first axis for this bank's statistics."""
        xp = self._xp
        best = xp.fmax(scores, -1.0).argmax(axis=0)
        score = xp.minimum(findings.pick(xp, scores, best), HIGHEST_SCORE)
        is_strong = (score > _STRONG_SCORE) & (findings.pick(xp, amounts, best) > self._strong_amount(resolution))
        level = xp.where(is_strong, float(STRONG), xp.where(score > 1, float(FLAGGED), 0.0))
        row = bank.rows.take(best).astype(xp.float64)
        return xp.stack([score, level, row, findings.pick(xp, changes, best), xp.full(score.shape, xp.nan)])

    def _strong_amount(self, resolution: Array) -> Array:
        """How large a change must be to be strong. Nothing is known of the scale of a sensor that has never moved."""
        xp = self._xp
        far = xp.maximum(_STRONG_DISTANCES * self._expectation.state.distance, _STRONG_MIN_CHANGES * self.min_change)
        return xp.where(resolution > 0, xp.maximum(far, _STRONG_STEPS * resolution), xp.inf)

    def smallest_step(self, sizes: Array, resolution: Array) -> Array:
        """For each channel alone, the smallest lasting step, up or down, that would pass a threshold."""
        xp = self._xp
        limits = self.thresholds(self.all) * self.all.sizes(sizes)
        step = xp.where(self._sees_steps, limits, xp.inf).min(axis=0)
        jump = xp.where(self._is_jump, limits, 0.0).max(axis=0)
        step = xp.where(jump > 0, xp.minimum(step, jump), step)
        return xp.maximum(step, self.least_change(resolution))
