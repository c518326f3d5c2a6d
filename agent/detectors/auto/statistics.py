"""Layer 3: how odd are the residuals? The bank of statistics, and which of them a source gets.

A statistic's *strength* is the magnitude of one residual in its usual size, at one point or across several.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from tailwatch.agent.core.layout import Layout
from tailwatch.kernels import spatial
from tailwatch.kernels.arrays import Array, Namespace

from .ticks import TICK_FRAMES

FEW_CHANNELS = 16
"""Up to this many channels are judged one by one, even without names."""
WHOLE_CABLE = 0
"""In place of a number of points."""

_MOST_SEARCHED_VALUES_PER_S = 20_000  # a search of the past costs some thousands of operations for each value
_STRONGEST = 1e9  # a change of a constant has no bound in usual sizes, and a strength must be finite


class Size(IntEnum):
    """The usual sizes that residuals are measured in. They are the rows of one array."""

    SWING = 0
    """The mean change from frame to frame."""
    DISTANCE = 1
    """The mean distance of a reading from the level."""
    APART = 2
    """The mean magnitude of what the channel's group does not explain."""


class Residual(Enum):
    """What layer 2 gives, each in the sensor's unit. The first four come with every frame, and the rest with a tick."""

    RISE = auto()
    """The change since the frame before, as far as it is upward and the other sensors do not explain it."""
    FALL = auto()
    """The same downward. Many sensors move one way more quickly than the other."""
    SPIKE = auto()
    """The reading less the level of the last two ticks."""
    VALUE = auto()
    """The distance to the nearest remembered reading."""
    TICK = auto()
    """The last tick's level less the normal one."""
    STEP = auto()
    """The level of the last two ticks less that of the four before."""
    SHIFT = auto()
    """The level of the last four ticks less the normal one."""
    RAMP = auto()
    """The normal level, which is that of some 256 frames, less that of some 4,096."""
    SLOW_RAMP = auto()
    """The level of some 4,096 frames less that of some 65,536."""
    BURST = auto()
    """By how much the swing of the last two ticks exceeds the usual one."""
    NOISE = auto()
    """The same for the last six ticks."""
    CALM = auto()
    """The usual swing, times the share by which it exceeds the highest of the last six ticks."""
    APART = auto()
    """What the other sensors have kept failing to explain over the last eight ticks."""
    CONTRAST = auto()
    """The same for a place on a cable and its two flanks."""
    DAILY = auto()
    """The level of the last four ticks less the nearest at this time on the last seven days."""
    SHAPE = auto()
    """The distance of the last 64 frames to the nearest remembered stretch."""


SUDDEN = (Residual.RISE, Residual.FALL, Residual.SPIKE, Residual.VALUE)
JUMPS = (Residual.RISE, Residual.FALL)
LEVELS = (Residual.TICK, Residual.STEP, Residual.SHIFT)
RAMPS = (Residual.RAMP, Residual.SLOW_RAMP)
SWINGS = (Residual.BURST, Residual.NOISE, Residual.CALM)
GROUP = (Residual.APART, Residual.CONTRAST)

Residuals = Mapping[Residual, Array]
"""They are NaN where they cannot be known yet."""


class Statistic(NamedTuple):
    """One way to score a channel. Its `gap` and `factor` come from the search that the package's docstring tells of."""

    name: str
    residual: Residual
    gap: float
    """Peaks that stand apart from the rest by this ratio are faults, and teach nothing."""
    factor: float
    """On its threshold. A lower one gives it more of the budget."""
    points: int = 1
    """It takes the median of so many adjacent points, or what most of the `WHOLE_CABLE` exceeds."""
    echo_ticks: int = 0
    """For so long an event stays in it. It raises nothing new for that time after any flag."""
    block_ticks: int = 4
    """It learns the highest strength of each so many ticks, which must be about as long as its span."""
    holds: bool = False
    """It keeps an alarm standing for as long as the channel stays away from where it was."""
    sees_leaks: bool = False
    """Its threshold rises only slowly, or a leak that grows for minutes would keep raising it ahead of itself."""
    least: float = 0.0
    """Its lowest threshold, in usual sizes."""
    caution_share: float = 1.0
    """How much of the source's caution it takes."""
    peaks_per_rank: float = 400.0
    """Its tail starts one peak lower for each so many that it has learnt, in case some events have got among them."""

    @property
    def size(self) -> Size:
        """What its residual is measured in."""
        if self.residual in GROUP:
            return Size.APART
        is_swing = self.residual in (*JUMPS, Residual.SPIKE, *SWINGS)
        return Size.SWING if is_swing else Size.DISTANCE

    @property
    def is_sudden(self) -> bool:
        """Whether it judges every frame."""
        return self.residual in SUDDEN

    @property
    def spans_per_block(self) -> float:
        """How many times its span fits into a block, and 1 at the least."""
        span_frames = self.echo_ticks * TICK_FRAMES or 1
        fits = self.block_ticks * TICK_FRAMES / span_frames
        return 1.0 if self.residual in RAMPS else max(fits, 1.0)


# On a smooth sensor a jump is the plainest sign of a fault, and faults recur. So its tail starts well down.
RISE = Statistic("rise", Residual.RISE, gap=2.6, factor=1.18, peaks_per_rank=29.0, caution_share=0.16)
FALL = RISE._replace(name="fall", residual=Residual.FALL)
SPIKE = Statistic("spike", Residual.SPIKE, gap=4.0, factor=0.905)
VALUE = Statistic("value", Residual.VALUE, gap=6.3, factor=0.863)
STEP = Statistic("step", Residual.STEP, gap=1.9, factor=0.911, echo_ticks=6)
SHIFT = Statistic("shift", Residual.SHIFT, gap=3.2, factor=0.883, echo_ticks=4, holds=True)
RAMP = Statistic("ramp", Residual.RAMP, gap=1.6, factor=0.705, echo_ticks=4, block_ticks=48)
SLOW_RAMP = Statistic("slow ramp", Residual.SLOW_RAMP, gap=3.0, factor=1.0, echo_ticks=4, block_ticks=768)
NOISE = Statistic("noise", Residual.NOISE, gap=11.0, factor=0.688, echo_ticks=6, block_ticks=6, holds=True, least=0.4)
CALM = Statistic("calm", Residual.CALM, gap=3.0, factor=0.67, echo_ticks=6, block_ticks=6, holds=True, least=2.6)
APART = Statistic(
    "apart", Residual.APART, gap=3.0, factor=1.29, echo_ticks=6, block_ticks=6, holds=True, sees_leaks=True, least=2.0
)
SHAPE = Statistic("shape", Residual.SHAPE, gap=2.4, factor=0.65, echo_ticks=10, block_ticks=8, caution_share=1.2)
DAILY = Statistic("daily", Residual.DAILY, gap=3.0, factor=1.15, echo_ticks=6)

_TICK = Statistic("tick", Residual.TICK, gap=4.0, factor=1.0, echo_ticks=2, block_ticks=2, holds=True, sees_leaks=True)
_BURST = Statistic("burst", Residual.BURST, gap=4.0, factor=1.0, echo_ticks=2, block_ticks=2, holds=True)

SENSOR_BANK = (RISE, FALL, SPIKE, VALUE, STEP, SHIFT, RAMP, SLOW_RAMP, NOISE, CALM, APART, DAILY, SHAPE)
"""The sudden statistics come first in a bank."""

CABLE_BANK = (
    SPIKE._replace(gap=5.1, factor=1.4),
    SPIKE._replace(name="spike of 3", points=3, gap=2.5, factor=1.5, block_ticks=2),
    SPIKE._replace(name="spike of 9", points=9, gap=3.3, factor=0.89, block_ticks=2),
    SPIKE._replace(name="spike of all", points=WHOLE_CABLE, gap=3.5, factor=0.79, block_ticks=2),
    STEP._replace(gap=1.6, factor=1.1),
    STEP._replace(name="step of all", points=WHOLE_CABLE, gap=1.6, factor=0.71),
    _TICK._replace(name="tick of 3", points=3, gap=4.7, factor=0.58),
    _TICK._replace(name="tick of 27", points=27, gap=2.5, factor=1.1),
    SHIFT._replace(gap=2.8, factor=1.5, sees_leaks=True),
    SHIFT._replace(name="shift of 9", points=9, gap=6.5, factor=1.2, sees_leaks=True),
    RAMP._replace(gap=1.9, factor=1.4),
    SLOW_RAMP._replace(factor=1.0),
    NOISE._replace(factor=1.0),
    CALM._replace(factor=2.9),
    _BURST._replace(name="burst of 9", points=9, factor=0.77, least=1.4),
    _BURST._replace(name="burst of all", points=WHOLE_CABLE, factor=0.56, least=0.55),
    APART._replace(name="contrast", residual=Residual.CONTRAST, factor=0.67),
)


def is_cable(layout: Layout) -> bool:
    """Whether the source's channels are alike, and many enough to be compared."""
    return layout.names is None and layout.channels > FEW_CHANNELS


def is_few(layout: Layout) -> bool:
    """Whether the source has so few channels that each can be compared with all others, and with its past days."""
    return layout.channels <= FEW_CHANNELS


def is_searched(layout: Layout) -> bool:
    """Whether the source is small and slow enough for a search of its past."""
    values_per_s = layout.channels * layout.band_count * (layout.rate_hz or 0)
    return is_few(layout) and values_per_s <= _MOST_SEARCHED_VALUES_PER_S


def statistics_for(layout: Layout) -> tuple[Statistic, ...]:
    """The statistics that can be worked out for this source."""
    if is_cable(layout):
        return CABLE_BANK
    lacking: set[Residual] = set()
    if not is_searched(layout):
        lacking |= {Residual.VALUE, Residual.SHAPE}
    if not is_few(layout):
        lacking.add(Residual.DAILY)
    if layout.channels == 1 or not is_few(layout):
        lacking.add(Residual.APART)
    return tuple(statistic for statistic in SENSOR_BANK if statistic.residual not in lacking)


class Measured(NamedTuple):
    """Some statistics at work. Each array is statistics x frames x channels, or statistics x channels for a tick."""

    residual: Array
    strength: Array
    """It is NaN where the channel is not judged."""
    size: Array
    """The usual size. It broadcasts over the frames."""


class Bank:
    """Some of a source's statistics. `rows` are their places among all of them, and so in the thresholds."""

    def __init__(self, xp: Namespace, statistics: Sequence[Statistic], rows: Sequence[int]) -> None:
        self._xp = xp
        self.statistics = [statistics[row] for row in rows]
        self.rows = xp.asarray(list(rows), dtype=xp.int64)
        self._size_rows = xp.asarray([int(statistic.size) for statistic in self.statistics], dtype=xp.int64)

    def column(self, values: Sequence[float | bool]) -> Array:
        """One value for each statistic, as a column on the device."""
        return self._xp.asarray([[value] for value in values])

    def among(self, *residuals: Residual) -> Array:
        """Mark the statistics of these residuals, as a column."""
        return self.column([statistic.residual in residuals for statistic in self.statistics])

    def own(self, table: Array) -> Array:
        """Its rows of an array that has one for each of the source's statistics."""
        return table.take(self.rows, axis=0)

    def sizes(self, sizes: Array) -> Array:
        """Statistics x channels: the usual size that each is measured in."""
        return sizes.take(self._size_rows, axis=0)

    def measure(self, residuals: Residuals, sizes: Array, is_judged: Array | None, fibre_points: int) -> Measured:
        """The strengths of these residuals. `is_judged` marks the values that count, and is `None` if all do."""
        xp = self._xp
        residual = xp.stack([residuals[statistic.residual] for statistic in self.statistics])
        size = self.sizes(sizes)
        if residual.ndim > size.ndim:
            size = size[:, None]
        strength = residual / size
        if is_judged is not None:
            strength = xp.where(is_judged, strength, 0.0)  # which takes no side in a median

        for row, statistic in enumerate(self.statistics):
            if statistic.points == WHOLE_CABLE:
                strength[row] = spatial.spread(xp, strength[row][..., :fibre_points])
            elif statistic.points > 1:
                strength[row] = spatial.median_across(xp, strength[row], statistic.points)

        xp.abs(strength, out=strength)
        xp.minimum(strength, _STRONGEST, out=strength)
        if is_judged is not None:
            strength = xp.where(is_judged, strength, xp.nan)
        return Measured(residual, strength, size)
