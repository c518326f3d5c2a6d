"""Layer 2: what should this reading be? Each channel's own levels and usual sizes, and the residuals from them.

It never stands still for long, so that a site which is livelier than its warm-up cannot lock it. When a change lasts,
layer 5 moves the normal level to it and remembers where the channel came from.
"""

from dataclasses import dataclass
from typing import NamedTuple

from tailwatch.agent.core.state import stored
from tailwatch.kernels import averages, readings
from tailwatch.kernels.arrays import TINY, Array, Namespace

from .statistics import Residual, Residuals
from .ticks import TICK_FRAMES
from .usable import Tick

WINDOW_TICKS = 6
"""The latest ticks, whose levels and swings are kept."""
SIZE_TICKS = 256
"""Over which the usual sizes are learnt."""
CAP_SIZES = 4.0
"""A reading further out counts as if it lay here, which is past Gaussian noise and lets events teach little."""

NORMAL, SLOW, SLOWEST = range(3)
"""The rows of the levels."""

_LEVEL_TICKS = (32, 512, 8192)  # each 16 times the one before, so that a ramp of any pace shows between two of them
_SHIFT_TICKS = 4
_STEP_TICKS = 2
_RAMP_AGE_TICKS = 2 * _LEVEL_TICKS[NORMAL]  # until then, two levels are means of the same ticks
_SLOW_RAMP_AGE_TICKS = 2 * _LEVEL_TICKS[SLOW]
_CAP_SWINGS = 7.0  # from the search: it leaves room for a burst of noise, and a spike adds under two swings to its tick
_CALMEST = 0.01  # of the usual swing: it keeps the ratio finite when the noise all but stops
_SMOOTH = 0.53  # from the search: a sensor is smooth if its swing is under this share of its distance
_NOISIER = 2.0  # Noise that is accepted as normal rescales the sizes if it has changed by one of these ratios.
_CALMER = 3.0


@dataclass
class ExpectationState:
    """Each array has one entry for each channel, unless it says otherwise."""

    levels: Array = stored("levels")
    """3 x channels: the means of some 256, 4,096 and 65,536 frames. The first is the *normal* level."""
    normal_ticks: Array = stored("normal_ticks")
    """The ticks in the normal level since it was last moved."""
    ticks_learnt: Array = stored("ticks")
    recent_levels: Array = stored("recent_levels")
    """Ticks x channels, oldest first."""
    recent_swings: Array = stored("recent_swings")
    swing: Array = stored("swing")
    """The usual change from frame to frame."""
    distance: Array = stored("distance")
    """The usual distance of a reading from the normal level."""


class Summary(NamedTuple):
    """A tick in three numbers for each channel."""

    level: Array
    swing: Array
    distance: Array


class Expectation:
    """A tick is `summarise`d and `push`ed, gives its `residuals`, and is then `learn`t."""

    def __init__(self, xp: Namespace, channels: int) -> None:
        self._xp = xp
        self._slow_ticks = xp.asarray([[float(ticks)] for ticks in _LEVEL_TICKS[SLOW:]])
        self.state = ExpectationState(
            levels=xp.zeros((len(_LEVEL_TICKS), channels)),
            normal_ticks=xp.zeros(channels),
            ticks_learnt=xp.zeros(channels),
            recent_levels=xp.zeros((WINDOW_TICKS, channels)),
            recent_swings=xp.zeros((WINDOW_TICKS, channels)),
            swing=xp.full(channels, TINY),
            distance=xp.full(channels, TINY),
        )

    @property
    def normal(self) -> Array:
        """The normal level."""
        return self.state.levels[NORMAL]

    @property
    def latest(self) -> Array:
        """The level of the last tick."""
        return self.state.recent_levels[-1]

    def recent(self) -> Array:
        """The level of the last two ticks."""
        window = self.state.recent_levels
        return (window[-1] + window[-2]) / _STEP_TICKS

    def present(self) -> Array:
        """The level of the last four ticks."""
        return self.state.recent_levels[-_SHIFT_TICKS:].sum(axis=0) / _SHIFT_TICKS

    def is_smooth(self) -> Array:
        """Mark the channels that move further than they jitter, so that a jump means something."""
        return self.state.swing < _SMOOTH * self.state.distance

    def wandering_share(self) -> Array:
        """How much of each channel's variance is drift, and not noise."""
        return averages.wandering_share(self._xp, self.state.swing, self.state.distance)

    def start(self, rows: Array, channels: Array, resolution: Array) -> None:
        """Forget all of the marked channels, and begin with these frames x channels."""
        xp = self._xp
        state = self.state
        offsets = rows - rows[0]
        level = rows[0] + offsets.mean(axis=0)
        least = least_size(xp, level, resolution)
        swing = xp.maximum(xp.abs(rows[1:] - rows[:-1]).mean(axis=0), least)
        distance = xp.maximum(xp.abs(rows - level).mean(axis=0), least)
        ticks = len(rows) / TICK_FRAMES
        for array, first_value in (
            (state.levels, level),
            (state.recent_levels, level),
            (state.recent_swings, swing),
            (state.swing, swing),
            (state.distance, distance),
            (state.normal_ticks, ticks),
            (state.ticks_learnt, ticks),
        ):
            array[...] = xp.where(channels, first_value, array)

    def summarise(self, tick: Tick) -> Summary:
        """The tick's level, swing and distance from the normal level, none of which a spike moves far."""
        xp = self._xp
        state = self.state
        # The cap rises with noise that has lasted, so that its true size is soon known.
        swing_cap = _CAP_SWINGS * xp.maximum(state.swing, state.recent_swings.min(axis=0))
        swing = averages.capped_sum(xp, tick.changes, swing_cap) / xp.maximum(tick.readings, 1.0)
        distance = averages.capped_sum(xp, tick.values - self.normal, CAP_SIZES * state.distance) / TICK_FRAMES
        return Summary(averages.trimmed_mean(tick.values), swing, distance)

    def push(self, summary: Summary, channels: Array) -> None:
        """Make this the latest tick of the marked channels."""
        push(self._xp, self.state.recent_levels, summary.level, channels)
        push(self._xp, self.state.recent_swings, summary.swing, channels)

    def residuals(self, level: Array, swing: Array, resolution: Array) -> Residuals:
        """The latest ticks against this level and this swing: the usual ones, or those from before an episode."""
        xp = self._xp
        state = self.state
        swings = state.recent_swings
        # A tick without any change is a matter for the check of frozen sensors.
        calmest = xp.where(swings.min(axis=0) > 0, swings.max(axis=0) + resolution / 2 + _CALMEST * swing, swing)
        ratios = xp.stack(
            [
                (swings[-1] + swings[-2]) / (_STEP_TICKS * swing),
                swings.sum(axis=0) / (WINDOW_TICKS * swing),
                swing / calmest,
            ]
        )
        burst, noise, calm = xp.maximum(ratios - 1, 0.0) * state.swing
        return {
            Residual.TICK: self.latest - level,
            Residual.SHIFT: self.present() - level,
            Residual.BURST: burst,
            Residual.NOISE: noise,
            Residual.CALM: calm,
        }

    def trends(self, is_quiet: Array) -> Residuals:
        """The residuals between the channel's own averages. In an episode the slow ones stand still, and are NaN."""
        xp = self._xp
        state = self.state
        levels = state.levels
        before = state.recent_levels[:-_STEP_TICKS].sum(axis=0) / (WINDOW_TICKS - _STEP_TICKS)
        age = state.ticks_learnt * is_quiet
        return {
            Residual.STEP: self.recent() - before,
            Residual.RAMP: xp.where(age > _RAMP_AGE_TICKS, levels[NORMAL] - levels[SLOW], xp.nan),
            Residual.SLOW_RAMP: xp.where(age > _SLOW_RAMP_AGE_TICKS, levels[SLOW] - levels[SLOWEST], xp.nan),
        }

    def learn(self, summary: Summary, channels: Array, is_quiet: Array, resolution: Array, least_cap: Array) -> None:
        """Learn the tick in the marked channels. Their slow levels learn it only if they are also quiet.

        A change of the level by less than `least_cap` is never capped.
        """
        xp = self._xp
        state = self.state
        state.ticks_learnt += channels
        state.normal_ticks += channels
        age = state.ticks_learnt

        cap = xp.maximum(CAP_SIZES * state.distance, least_cap)
        level = self.normal + xp.minimum(xp.maximum(summary.level - self.normal, -cap), cap)
        normal = averages.followed(xp, self.normal, level, state.normal_ticks, _LEVEL_TICKS[NORMAL])
        slow = averages.followed(xp, state.levels[SLOW:], level, age, self._slow_ticks)
        state.levels[NORMAL] = xp.where(channels, normal, self.normal)
        state.levels[SLOW:] = xp.where(channels & is_quiet, slow, state.levels[SLOW:])

        least = least_size(xp, self.normal, resolution)
        for size, measured in ((state.swing, summary.swing), (state.distance, summary.distance)):
            learnt = xp.maximum(averages.followed(xp, size, measured, age, SIZE_TICKS), least)
            size[:] = xp.where(channels, learnt, size)

    # What layer 5 may order. Each takes a mask of channels.

    def settle(self, channels: Array) -> None:
        """Make the present level the normal one, and let it follow quickly for a while."""
        self._move_normal(channels, self.present(), _SHIFT_TICKS)

    def return_to(self, channels: Array, level: Array) -> None:
        """Make this the normal level again."""
        self._move_normal(channels, level, self.state.ticks_learnt)

    def _move_normal(self, channels: Array, level: Array, ticks: float | Array) -> None:
        state = self.state
        state.levels[NORMAL] = self._xp.where(channels, level, self.normal)
        state.normal_ticks[:] = self._xp.where(channels, ticks, state.normal_ticks)

    def forget_slow_levels(self, channels: Array) -> None:
        """Take the normal level as that of all the past."""
        levels = self.state.levels
        levels[SLOW:] = self._xp.where(channels, self.normal, levels[SLOW:])

    def jump_to(self, channels: Array, level: Array) -> None:
        """Take this level, of a single tick, as normal and as that of all the latest ticks."""
        state = self.state
        self._move_normal(channels, level, 1.0)
        state.recent_levels[:] = self._xp.where(channels, level, state.recent_levels)

    def shrink_to(self, channels: Array, swing: Array) -> Array:
        """Undo the growth of the sizes since the usual swing was this. Gives the factor on each channel's."""
        state = self.state
        factor = self._xp.where(channels, self._xp.minimum(swing / state.swing, 1.0), 1.0)
        self._scale_sizes(factor)
        return factor

    def _scale_sizes(self, factor: Array) -> None:
        self.state.swing *= factor
        self.state.distance *= factor

    def has_other_noise(self, swing: Array) -> Array:
        """Mark the channels in which all the latest ticks swing plainly more, or plainly less, than this."""
        swings = self.state.recent_swings
        return (swings.min(axis=0) > _NOISIER * swing) | (_CALMER * swings.max(axis=0) < swing)

    def accept_noise(self, channels: Array, resolution: Array) -> Array:
        """Take the present noise as usual. Gives the factor on each channel's sizes."""
        xp = self._xp
        state = self.state
        swing = xp.maximum(state.recent_swings.mean(axis=0), xp.maximum(resolution / 2, _CALMEST * state.swing))
        factor = xp.where(channels, swing / state.swing, 1.0)
        self._scale_sizes(factor)
        return factor


def least_size(xp: Namespace, level: Array, resolution: Array) -> Array:
    """The floor of a usual size: half a step of a coarse sensor, and never 0."""
    return xp.maximum(resolution / 2, readings.rounding(xp, level))


def push(xp: Namespace, window: Array, row: Array, channels: Array) -> None:
    """Drop the oldest row of a window and append this one, in the marked channels."""
    window[:] = xp.where(channels, xp.concatenate([window[1:], row[None]]), window)
