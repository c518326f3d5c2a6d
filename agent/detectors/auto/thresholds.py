"""Layer 4: how rare is that here? One extreme-value engine for all statistics.

It learns by *groups*: a sensor is a group, and so is a stretch of cable. For each statistic and group it keeps the
highest *peaks*, of which there is one for each block of ticks and one for each episode. Peaks that stand apart from the
rest are faults. The tail of the others gives the level that would be passed as rarely as the budget asks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tailwatch.agent.core.state import stored
from tailwatch.kernels import averages, spatial, weibull
from tailwatch.kernels.arrays import Array, Namespace
from tailwatch.kernels.weibull import NO_PEAK

from .expectation import WINDOW_TICKS
from .statistics import JUMPS, SWINGS, WHOLE_CABLE, Bank, Residual, Statistic
from .ticks import TICK_FRAMES

KEPT_PEAKS = 64
"""For each statistic and group: room for 48 faults, and for the normal peaks below them."""


class Policy(NamedTuple):
    """How far a tail is trusted. The values come from the search."""

    first_rank: float
    """The rank of the peak from which a young tail starts."""
    samples_per_span: float
    """How many independent values a statistic is taken to have in its span."""
    usual_index: float
    """The tail index that is assumed until peaks show another."""
    usual_evidence: float
    """The weight of that, beside the 9 of a full tail."""
    index_gain: float
    """A factor on the estimated index."""
    highest_index: float
    """The most that the index may then be, since faults among the peaks make it too high."""
    shares: float
    """Into how many shares a group's part of the budget is cut. The statistics overlap, so it is fewer than they."""
    doubt: float
    """A threshold is higher by this, divided by the number of peaks."""


SENSOR_POLICY = Policy(
    first_rank=1.08,
    samples_per_span=9.5,
    usual_index=2.34,
    usual_evidence=14.0,
    index_gain=0.88,
    highest_index=3.5,
    shares=1.38,
    doubt=6.4,
)
CABLE_POLICY = Policy(
    first_rank=1.7,
    samples_per_span=6.8,
    usual_index=1.2,
    usual_evidence=10.0,
    index_gain=1.1,
    highest_index=3.0,
    shares=8.2,
    doubt=0.37,
)
"""Its stretches share what they know of the tail, so there is less to doubt."""

# These come from the search too.
_FAULT_SHARE = 0.096  # of all peaks: what comes more often than that is part of the site
_EPISODE_SHARE = 0.79  # of the threshold: in an episode, a strength above this belongs to the episode's one peak
_NEARBY_EVIDENCE = 4.8  # on a cable, the weight of the whole cable's index beside that of the nearby stretches
_MEDIAN_TO_MEAN = 1.3  # the median of the stretches' indices is lower than their mean
_SHORTEST_WAIT_FRAMES = 1100.0  # a more generous budget lowers no threshold
_LONGEST_REACH = 240.0  # times the history: no tail is followed further than that
_LEAST_STEPS = 0.58  # of a sensor's resolution: no peak counts as lower

# Sudden peaks that are all of about one size are one fault coming again, and stay faults though they come this often.
_ALIKE_FAULT_SHARE = 0.22
_FEWEST_ALIKE_FAULTS = 3.0
_ALIKE_RATIO = 1.5

_MEMORY_FRAMES = 65_536.0  # Peaks are forgotten after the longest of these three: a season of readings by the minute,
_MEMORY_INTERVALS = 4  # so many of the budget's intervals,
_MEMORY_BLOCKS = 64  # and so many blocks.
_SLOW_RISE_TICKS = 512  # in which a threshold that sees leaks may double: the span of the level that ramps are seen by
_RISE_HISTORIES = 4  # while young, it may double in so many times its history, if that is sooner
_HIGHEST_RANK = KEPT_PEAKS / 2  # so that the anchor is always among the kept peaks
_NEARBY_STRETCHES = 2  # on each side
_LEAST_PEAK = 0.02  # in usual sizes: far below any noise, and it keeps logarithms finite
_LEAST_RATIO_PEAK = 0.1  # the same for a change of the swing, which is exactly 0 half of the time
_USUAL_PEAKS = 256  # over which the usual peak is learnt
_USUAL_CAP = 2.0  # times the usual peak: no peak counts as higher in it, so that it is nearly a median
_LONGEST_BLOCK_TICKS = 14  # a block waits for the end of a flag's echo, but flags without end must not keep it open


@dataclass
class ThresholdsState:
    """Each array is statistics x groups, unless it says otherwise.

    Peaks are kept as strengths times their `weights`.
    """

    peaks: Array = stored("peaks", channel_axis=1)
    """Statistics x groups x `KEPT_PEAKS`, highest first."""
    peak_ticks: Array = stored("peak_ticks", channel_axis=1)
    """When each was learnt."""
    peaks_learnt: Array = stored("learnt")
    usual_peak: Array = stored("usual_peak")
    open_peak: Array = stored("open")
    """That of the open block, so far."""
    open_ticks: Array = stored("open_ticks")
    waiting_peak: Array = stored("waiting")
    """That of the block before. It is learnt a block late, so that a slow leak does not raise its own threshold."""
    episode_peak: Array = stored("episode")
    threshold: Array = stored("threshold")
    """As a strength. It is infinite until there are enough peaks."""
    usual: Array = stored("usual")
    """The usual peak as a strength, at the last fit."""
    fitted_at: int = stored("fitted_at", channel_axis=None)
    """The tick of the last fit."""
    trusted_until: int = stored("trusted_until", channel_axis=None)
    """The last tick of the warm-up, or of a recording that was given to learn from."""


class Activity(NamedTuple):
    """What layer 5 says of each group."""

    is_in_episode: Array
    has_ended: Array
    """An episode in it is over, or has been accepted as normal."""
    ticks_since_flag: Array
    teaches_nothing: Array
    """Its peaks are dropped, as it lies in or beside an event that lasts."""


class Learnt(NamedTuple):
    """The peaks that a tick has added, as statistics x groups and otherwise `NO_PEAK`. `None` if there are none."""

    of_blocks: Array | None
    of_episodes: Array | None


class Grouping:
    """Which channels share their thresholds. In all its arrays, the last axis runs over channels or groups."""

    def __init__(self, xp: Namespace, channels: int, is_cable: bool) -> None:
        self._xp = xp
        self.is_cable = is_cable
        self.groups = spatial.stretch_count(channels) if is_cable else channels
        self._group_of = spatial.stretch_numbers(xp, channels) if is_cable else None

    def highest(self, values: Array) -> Array:
        """Each group's highest value."""
        return spatial.stretch_maxima(self._xp, values) if self.is_cable else values

    def mean(self, values: Array) -> Array:
        """Each group's mean."""
        return spatial.stretch_means(self._xp, values) if self.is_cable else values

    def by_channel(self, values: Array) -> Array:
        """For each channel, its group's value."""
        return values.take(self._group_of, axis=-1) if self.is_cable else values


def _least_peak(statistic: Statistic) -> float:
    return _LEAST_RATIO_PEAK if statistic.residual in SWINGS else _LEAST_PEAK


class Thresholds:
    """Each tick's strengths are `gather`ed. From time to time the thresholds are `fit`ted anew."""

    def __init__(self, xp: Namespace, statistics: Sequence[Statistic], grouping: Grouping) -> None:
        self._xp = xp
        self.grouping = grouping
        self._policy = CABLE_POLICY if grouping.is_cable else SENSOR_POLICY
        bank = Bank(xp, statistics, range(len(statistics)))
        self._bank = bank
        self._is_ratio = bank.among(*SWINGS)
        self._may_recur_alike = bank.among(*JUMPS, Residual.SPIKE)
        self._sees_leaks = bank.column([statistic.sees_leaks for statistic in statistics])
        self._is_local = bank.column([statistic.points != WHOLE_CABLE for statistic in statistics])
        self._block_ticks = bank.column([float(statistic.block_ticks) for statistic in statistics])
        self._echo_ticks = bank.column([float(min(statistic.echo_ticks, WINDOW_TICKS)) for statistic in statistics])
        self._samples = bank.column(
            [self._policy.samples_per_span * statistic.spans_per_block for statistic in statistics]
        )
        self._gap = bank.column([statistic.gap for statistic in statistics])
        self._factor = bank.column([statistic.factor for statistic in statistics])
        self._least = bank.column([statistic.least for statistic in statistics])
        self._least_peak = bank.column([_least_peak(statistic) for statistic in statistics])
        self._peaks_per_rank = bank.column([statistic.peaks_per_rank for statistic in statistics])
        self.state = blank_state(xp, len(statistics), grouping.groups)

    def group_sizes(self, sizes: Array) -> Array:
        """Statistics x groups: the usual size that each strength is counted in."""
        return self._bank.sizes(self.grouping.mean(sizes))

    def weights(self, sizes: Array) -> Array:
        """Statistics x groups: what a strength is multiplied by to be kept as a peak.

        When a sensor grows livelier, its old peaks are either worth as much as before in its unit, or in its new usual
        size. The first cries wolf each spring, and the second stays deaf after a lively season. The square root of the
        size lies halfway, and beat both at the rivers and the works.
        """
        return self._weight_of(self.group_sizes(sizes))

    def _weight_of(self, size: Array) -> Array:
        """Ratios and the whole cable's statistics have no size of their own, and weigh 1."""
        xp = self._xp
        return xp.where(self._is_local & ~self._is_ratio, xp.sqrt(size), 1.0)

    # Learning

    def gather(self, strength: Array, weights: Array, activity: Activity, tick: int, at_once: bool) -> Learnt:
        """Take in a tick's strengths, as statistics x channels and `NO_PEAK` where there is none.

        If `at_once`, a block's peak does not wait for the next block.
        """
        xp = self._xp
        state = self.state
        highest = self.grouping.highest(strength)
        xp.maximum(state.open_peak, xp.where(highest >= 0, highest * weights, NO_PEAK), out=state.open_peak)
        state.open_ticks += 1
        of_episodes = self._gather_episodes(weights, activity)
        of_blocks = self._close_blocks(activity, at_once)
        for peaks in (of_episodes, of_blocks):
            if peaks is not None:
                self._learn(peaks, weights, tick)
        return Learnt(of_blocks, of_episodes)

    def _gather_episodes(self, weights: Array, activity: Activity) -> Array | None:
        """However long an episode is, it gives one peak. Returns those of the episodes that have ended."""
        xp = self._xp
        state = self.state
        if not bool((activity.is_in_episode | activity.has_ended).any()):
            return None
        is_high = (state.open_peak > _EPISODE_SHARE * state.threshold * weights) | xp.isinf(state.threshold)
        is_event = activity.is_in_episode & is_high
        xp.maximum(state.episode_peak, xp.where(is_event, state.open_peak, NO_PEAK), out=state.episode_peak)
        state.open_peak[:] = xp.where(is_event, NO_PEAK, state.open_peak)
        state.open_ticks *= ~is_event
        for peak in (state.episode_peak, state.open_peak, state.waiting_peak):
            peak[:] = xp.where(activity.teaches_nothing, NO_PEAK, peak)
        if not bool(activity.has_ended.any()):
            return None
        ended = xp.where(activity.has_ended, state.episode_peak, NO_PEAK)
        state.episode_peak[:] = xp.where(activity.has_ended, NO_PEAK, state.episode_peak)
        state.threshold[:] = xp.where(activity.has_ended, xp.inf, state.threshold)  # the next fit may rise at once
        return ended

    def _close_blocks(self, activity: Activity, at_once: bool) -> Array | None:
        """Close the blocks that are full. Returns the peaks that are now due to be learnt."""
        xp = self._xp
        state = self.state
        is_clear = (activity.ticks_since_flag >= self._echo_ticks) | (state.open_ticks > _LONGEST_BLOCK_TICKS)
        closes = (state.open_ticks >= self._block_ticks) & is_clear
        if not bool(closes.any()):
            return None
        due = xp.where(closes, state.open_peak if at_once else state.waiting_peak, NO_PEAK)
        if not at_once:
            state.waiting_peak[:] = xp.where(closes, state.open_peak, state.waiting_peak)
        state.open_peak[:] = xp.where(closes, NO_PEAK, state.open_peak)
        state.open_ticks *= ~closes
        return due

    def _learn(self, peak: Array, weights: Array, tick: int) -> None:
        xp = self._xp
        state = self.state
        is_peak = peak >= 0
        state.peaks_learnt += is_peak
        cap = _USUAL_CAP * xp.maximum(state.usual_peak, self._least_peak * weights)
        capped = xp.where(state.peaks_learnt > 1, xp.minimum(peak, cap), peak)
        usual = averages.followed(xp, state.usual_peak, capped, state.peaks_learnt, _USUAL_PEAKS)
        state.usual_peak[:] = xp.where(is_peak, usual, state.usual_peak)

        entering = xp.nonzero(peak > state.peaks[..., -1])
        if len(entering[0]):
            peaks, ticks = weibull.with_peak(
                xp, state.peaks[entering], state.peak_ticks[entering], peak[entering], tick
            )
            state.peaks[entering] = peaks
            state.peak_ticks[entering] = ticks

    def rescale(self, factor: Array) -> None:
        """Each channel's sizes have been changed by this factor, and its peaks are to be as strong in the new ones."""
        xp = self._xp
        state = self.state
        weight = self._weight_of(self.grouping.mean(factor))
        state.usual_peak *= weight
        state.peaks[:] = xp.where(state.peaks >= 0, state.peaks * weight[..., None], NO_PEAK)

    def trust_until(self, tick: int) -> None:
        """What has come twice up to this tick is part of the site, since somebody has given it to be learnt."""
        self.state.trusted_until = tick

    # Fitting

    def fit(self, sizes: Array, resolution: Array, interval_frames: float, tick: int) -> None:
        """Set the thresholds for a budget of one alarm in `interval_frames`."""
        xp = self._xp
        state = self.state
        block_frames = TICK_FRAMES * self._block_ticks
        least_memory = max(_MEMORY_FRAMES, _MEMORY_INTERVALS * interval_frames)
        memory_frames = xp.maximum(_MEMORY_BLOCKS * block_frames, least_memory)
        self._forget_before(tick - memory_frames / TICK_FRAMES)
        count = xp.maximum(xp.minimum(state.peaks_learnt, memory_frames / block_frames), 1.0)

        weights = self.weights(sizes)
        floor = self._floor(sizes, resolution)
        tail = self._tail(count, floor * weights)
        anchor = tail.anchor / weights
        index = self._index(tail)
        if self.grouping.is_cable:  # a stretch that has been lucky so far is no quieter than the rest
            anchor = xp.fmax(anchor, averages.median_of_known(xp, anchor))

        wait_frames = self._wait_frames(interval_frames, history_frames=count * block_frames)
        anchor_samples = xp.maximum(count, weibull.FEWEST_PEAKS) * self._samples / tail.rank
        growth = weibull.growth(xp, index, anchor_samples, wait_frames / block_frames * self._samples)
        threshold = anchor * growth * (1 + self._policy.doubt / count) * self._factor
        # While young, the history grows so quickly that a true threshold may too.
        rise = 1 + (tick - state.fitted_at) / min(_SLOW_RISE_TICKS, _RISE_HISTORIES * tick)
        threshold = xp.where(self._sees_leaks, xp.minimum(threshold, rise * state.threshold), threshold)
        state.fitted_at = tick
        state.threshold[:] = xp.where(xp.isnan(threshold), xp.inf, xp.maximum(threshold, self._least))
        state.usual[:] = xp.where(state.peaks_learnt > 0, xp.maximum(state.usual_peak / weights, floor), xp.inf)

    def _forget_before(self, oldest_tick: Array) -> None:
        xp = self._xp
        state = self.state
        is_old = (state.peak_ticks < oldest_tick[..., None]) & (state.peaks >= 0)
        rows = xp.nonzero(is_old.any(axis=-1))
        if len(rows[0]):
            peaks, ticks = weibull.without(xp, state.peaks[rows], state.peak_ticks[rows], is_old[rows])
            state.peaks[rows] = peaks
            state.peak_ticks[rows] = ticks

    def _floor(self, sizes: Array, resolution: Array) -> Array:
        """The strength that no peak counts as lower than."""
        xp = self._xp
        one_step = self.grouping.mean(resolution) / self.group_sizes(sizes)
        is_stepped = ~self._is_ratio & (not self.grouping.is_cable)  # a median of points moves by less than a step
        return xp.maximum(xp.where(is_stepped, _LEAST_STEPS * one_step, 0.0), self._least_peak)

    def _tail(self, count: Array, floor: Array) -> weibull.Tail:
        xp = self._xp
        peaks = self.state.peaks
        above = xp.arange(1, KEPT_PEAKS + 1)
        most = xp.maximum(_FAULT_SHARE * count, 1.0)
        most_alike = xp.maximum(_ALIKE_FAULT_SHARE * count, _FEWEST_ALIKE_FAULTS) * self._may_recur_alike
        are_alike = _ALIKE_RATIO * peaks >= peaks[..., :1]
        may_be_faults = (above <= most[..., None]) | (are_alike & (above <= most_alike[..., None]))
        may_be_faults &= xp.cumsum(self.state.peak_ticks <= self.state.trusted_until, axis=-1) <= 1
        faults = weibull.count_faults(xp, peaks, may_be_faults, self._gap, floor)
        rank = xp.minimum(self._policy.first_rank + count / self._peaks_per_rank, _HIGHEST_RANK)
        return weibull.fit(xp, peaks, faults, rank, floor, count * self._samples)

    def _index(self, tail: weibull.Tail) -> Array:
        """Each tail's index, drawn towards the usual one for as long as there is little evidence."""
        xp = self._xp
        usual = self._policy.usual_evidence * self._policy.usual_index
        if self.grouping.is_cable:
            own = tail.log_excess / xp.where(tail.evidence > 0, tail.evidence, xp.nan)
            evidence = tail.evidence.sum(axis=-1, keepdims=True) / 2  # neighbours share much of their noise
            pooled = _MEDIAN_TO_MEAN * xp.nan_to_num(averages.median_of_known(xp, own))
            whole = (evidence * pooled + usual) / (evidence + self._policy.usual_evidence)
            nearby_excess = spatial.nearby_sum(xp, tail.log_excess, _NEARBY_STRETCHES)
            nearby_evidence = spatial.nearby_sum(xp, tail.evidence, _NEARBY_STRETCHES)
            nearby = (nearby_excess + _NEARBY_EVIDENCE * whole) / (nearby_evidence + _NEARBY_EVIDENCE)
            index = xp.maximum(nearby, whole)
        else:
            index = (tail.log_excess + usual) / (tail.evidence + self._policy.usual_evidence)
        return xp.minimum(self._policy.index_gain * index, self._policy.highest_index)

    def _wait_frames(self, interval_frames: float, history_frames: Array) -> Array:
        """How long one statistic of one group should wait for a false alarm."""
        xp = self._xp
        sharers = self._policy.shares * xp.where(self._is_local, float(self.grouping.groups), 1.0)
        interval = xp.minimum(_LONGEST_REACH * history_frames, interval_frames)
        return xp.maximum(sharers * interval, _SHORTEST_WAIT_FRAMES)


def blank_state(xp: Namespace, statistics: int, groups: int) -> ThresholdsState:
    """The state before any peak."""
    shape = (statistics, groups)
    return ThresholdsState(
        peaks=xp.full((*shape, KEPT_PEAKS), NO_PEAK),
        peak_ticks=xp.zeros((*shape, KEPT_PEAKS), dtype=xp.int64),
        peaks_learnt=xp.zeros(shape),
        usual_peak=xp.zeros(shape),
        open_peak=xp.full(shape, NO_PEAK),
        open_ticks=xp.zeros(shape),
        waiting_peak=xp.full(shape, NO_PEAK),
        episode_peak=xp.full(shape, NO_PEAK),
        threshold=xp.full(shape, xp.inf),
        usual=xp.full(shape, xp.inf),
        fitted_at=0,
        trusted_until=0,
    )
