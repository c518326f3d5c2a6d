"""Reads version 1 of `auto`'s state, which had other statistics, into today's.

Levels, sizes, remembered readings and standing alarms carry over. The maxima of each old statistic seed the peaks of
its nearest new one, so the source is guarded from the first frame. The other statistics join as after a warm-up.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.state import Arrays
from tailwatch.agent.core.verdict import FLAGGED
from tailwatch.kernels.arrays import TINY, fill_forward
from tailwatch.kernels.averages import median_of_known
from tailwatch.kernels.weibull import NO_PEAK

from .episodes import Phase
from .findings import CHANGE, LEVEL, ROW, SCORE
from .groups import FIRST_APART_SIZE
from .statistics import SWINGS, Residual, Size, Statistic
from .thresholds import KEPT_PEAKS, Grouping
from .ticks import TICK_FRAMES

Floats = NDArray[np.float64]

# The rows of its averages, and those of its scores by today's residual. A cable's units had the first five of those.
_SHIFT_TREND, _RAMP_TREND, _SLOW_RAMP_TREND, _NOISE_TREND = 1, 2, 3, 4
_SCORE_ROWS = {
    Residual.RISE: 0,
    Residual.FALL: 0,
    Residual.SPIKE: 0,
    Residual.STEP: 1,
    Residual.SHIFT: 2,
    Residual.RAMP: 3,
    Residual.SLOW_RAMP: 4,
    Residual.NOISE: 5,
    Residual.VALUE: 7,
    Residual.SHAPE: 8,
}
_SEARCHED = (Residual.VALUE, Residual.SHAPE)
_SAME_KEYS = ("seconds", "frame", "after_gap", "period_s", "observed.watched_s", "observed.alarms")

_MARGIN = 1.25  # on the old maxima, since no old statistic is quite the same as its new one
_MOST_LOG_RATIO = 30.0  # of an old score of noise, which had no bound after a constant


def is_first_format(arrays: Arrays) -> bool:
    """Whether this state is of version 1."""
    return "trends.origin" in arrays


def channels_of(old: Arrays) -> int:
    """How many channels it has."""
    return len(old["trends.origin"])


def is_of_cable(old: Arrays) -> bool:
    """Whether it has treated them as a cable."""
    return "cable.raw_unit" in old


def converted(old: Arrays, blank: Arrays, statistics: Sequence[Statistic]) -> Arrays:
    """The state in today's format. `blank` is that of a new detector for the same channels, and is filled in."""
    new = blank | {key: old[key] for key in _SAME_KEYS}
    del new["warmup.frames"]
    if "memory.history" in new and "searches.history" in old:
        new["memory.history"] = old["searches.history"]
    _readings(old, new)
    _expectation(old, new)
    _peaks(old, new, statistics)
    _episodes(old, new, statistics)
    return new


def _readings(old: Arrays, new: Arrays) -> None:
    open_frames = int(old["frame"]) % TICK_FRAMES
    rows = old["rows"]
    new["usable.rows"] = fill_forward(np, rows[1:], last=rows[0])
    new["usable.readings"][:] = (~np.isnan(rows[1 : open_frames + 1])).sum(axis=0)
    new["usable.resolution"][:] = old["trends.step"]
    new["usable.settling"][:] = old["doubted"] * (2 if open_frames else 1)


def _expectation(old: Arrays, new: Arrays) -> None:
    origin = old["trends.origin"]
    least = np.where(np.isfinite(old["trends.step"]), old["trends.step"] / 2, TINY)
    ticks = np.where(old["trends.ticks"] > 0, old["trends.habit"], 0.0)
    new["expectation.levels"][:] = origin + old["trends.slow"][[_SHIFT_TREND, _RAMP_TREND, _SLOW_RAMP_TREND]]
    new["expectation.recent_levels"][:] = origin + old["trends.recent"]
    new["expectation.recent_levels"][-2:] = origin + old["trends.before"]
    new["expectation.recent_swings"][:] = old["trends.quick"][_NOISE_TREND]
    new["expectation.ticks"][:] = ticks
    new["expectation.normal_ticks"][:] = ticks
    new["expectation.swing"][:] = np.maximum(old["trends.change"], least)
    new["expectation.distance"][:] = np.maximum(old["trends.distance"], least)
    for key in ("group.size", "group.swing"):
        if key in new:
            new[key][:] = FIRST_APART_SIZE * new["expectation.distance"]


def _peaks(old: Arrays, new: Arrays, statistics: Sequence[Statistic]) -> None:
    is_cable = is_of_cable(old)
    grouping = Grouping(np, channels_of(old), is_cable)
    tails = "channels.pooled.tails." if is_cable else "channels.tails."
    slots = old[tails + "slots"]
    if is_cable:  # each stretch takes the maxima of the old, wider one in which it lies
        slots = slots[..., np.arange(grouping.groups) * slots.shape[-1] // grouping.groups]

    for row, statistic in enumerate(statistics):
        old_row = _SCORE_ROWS.get(statistic.residual)
        is_searched = statistic.residual in _SEARCHED
        if old_row is None or statistic.points != 1 or (is_searched and "searches.history" not in old):
            continue
        size = new["expectation.swing" if statistic.size is Size.SWING else "expectation.distance"]
        weight = 1.0 if statistic.residual in SWINGS else np.sqrt(grouping.mean(size))
        scale = grouping.mean(_old_unit(old, statistic) / size)
        maxima = np.nan_to_num(slots[:, old_row], nan=NO_PEAK)
        peaks = np.where(maxima >= 0, _strength(maxima, statistic, scale) * weight, NO_PEAK)
        has_peaks = (peaks >= 0).any(axis=0)

        new["thresholds.peaks"][row] = np.sort(peaks.T)[:, ::-1][:, :KEPT_PEAKS]
        new["thresholds.peak_ticks"][row] = int(old["frame"]) // TICK_FRAMES
        new["thresholds.learnt"][row] = has_peaks * np.ceil(grouping.mean(old["trends.habit"]) / statistic.block_ticks)
        usual = np.nan_to_num(median_of_known(np, np.where(peaks >= 0, peaks, np.nan).T)[:, 0]) / weight
        new["thresholds.usual_peak"][row] = usual * weight
        new["thresholds.usual"][row] = np.where(has_peaks, usual, np.inf)
        limit = grouping.highest(old["channels.limit"][old_row])
        new["thresholds.threshold"][row] = np.where(np.isfinite(limit), _strength(limit, statistic, scale), np.inf)


def _old_unit(old: Arrays, statistic: Statistic) -> Floats:
    """What an old score of 1 comes to for this statistic, in the sensor's unit."""
    row = _SCORE_ROWS[statistic.residual]
    has_units = is_of_cable(old) and row < len(old["cable.raw_unit"])
    unit: Floats = old["cable.raw_unit"][row] if has_units else np.ones(channels_of(old))
    if statistic.residual is not Residual.SPIKE:
        return unit
    # The old spike counted from what the last reading implied, and a smooth sensor strays further from its level.
    further = np.sqrt(2) * old["trends.distance"] / np.maximum(old["trends.change"], TINY)
    return np.asarray(unit * np.maximum(further, 1.0))


def _strength(score: Floats, statistic: Statistic, scale: Floats) -> Floats:
    """Old scores as today's strengths. Those of noise were logarithms of a ratio."""
    if statistic.residual in SWINGS:
        return _MARGIN * np.expm1(np.minimum(score, _MOST_LOG_RATIO))
    return _MARGIN * score * scale


def _episodes(old: Arrays, new: Arrays, statistics: Sequence[Statistic]) -> None:
    """The old levels stood still under an alarm, so they are its home."""
    is_held = old["held"].astype(np.bool_)
    home = new["expectation.levels"][0].copy()
    present = new["expectation.recent_levels"][-1]
    new["episodes.home.level"][:] = home
    new["episodes.home.swing"][:] = new["expectation.swing"]
    new["expectation.levels"][0, is_held] = present[is_held]
    new["expectation.recent_levels"][:, is_held] = present[is_held]
    new["expectation.normal_ticks"][is_held] = 1.0

    new["episodes.phase"][is_held] = Phase.LASTING
    new["episodes.since_flag"][is_held] = 0.0
    new["episodes.age"][is_held] = old["channels.age"][is_held]
    new["episodes.mean_away"][is_held] = np.abs(present - home)[is_held]
    new["episodes.has_lasted"][:] = is_held
    new["episodes.counted"][:] = is_held

    standing = new["standing"]
    standing[SCORE, is_held] = 1.0
    standing[LEVEL, is_held] = FLAGGED
    standing[ROW, is_held] = [statistic.residual for statistic in statistics].index(Residual.SHIFT)
    standing[CHANGE, is_held] = (present - home)[is_held]
