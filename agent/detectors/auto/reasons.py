"""The reasons that `auto` gives for a flag, and their wording.

Changes and distances are in the sensor's unit. On a cable a reason may have one value more: `points` if it was found in
the median of so many, or `whole_cable` if most of the cable shares it.
"""

import math
from typing import TypedDict

from tailwatch.agent.core.reason import Reason, reason, show

from .memory import SHAPE_FRAMES
from .statistics import JUMPS, LEVELS, RAMPS, SWINGS, WHOLE_CABLE, Residual, Statistic

_THRESHOLD = 1.0  # scores are given relative to their thresholds
_RAMP_FRAMES = {Residual.RAMP: 256, Residual.SLOW_RAMP: 4096}  # the span of the quicker of each one's two levels


class _Extent(TypedDict, total=False):
    points: int
    whole_cable: bool


def _where(points: int, whole_cable: bool) -> str:
    if whole_cable:
        return ", along the whole cable"
    if points > 1:
        return f", as in {points} points together"
    return ""


@reason("no_readings")
def _no_readings() -> str:
    return "no readings since the alarm began"


@reason("spike")
def _spike(change: float, value: float, points: int = 1, whole_cable: bool = False) -> str:
    subject = f"reading {show(value, abs(change))} is" if math.isfinite(value) else "a reading"
    direction = "above" if change > 0 else "below"
    return f"{subject} {abs(change):.3g} {direction} what was expected{_where(points, whole_cable)}"


@reason("level_shift")
def _level_shift(change: float, points: int = 1, whole_cable: bool = False) -> str:
    direction = "risen" if change > 0 else "fallen"
    return f"the level has {direction} by {abs(change):.3g}{_where(points, whole_cable)}"


@reason("ramp")
def _ramp(change: float, frames: int, points: int = 1, whole_cable: bool = False) -> str:
    direction = "up" if change > 0 else "down"
    text = f"the level has crept {direction} by {abs(change):.3g} over some {frames:,} frames or more"
    return text + _where(points, whole_cable)


@reason("noise_change")
def _noise_change(ratio: float, points: int = 1, whole_cable: bool = False) -> str:
    amount = f"{ratio:,.1f} times" if ratio > 1 else f"down to {ratio:.0%} of"
    return f"the noise is {amount} the usual{_where(points, whole_cable)}"


@reason("new_value")
def _new_value(distance: float, value: float) -> str:
    subject = f"reading {show(value, distance)}" if math.isfinite(value) else "a reading"
    return f"{subject} is {distance:.3g} away from any recent one"


@reason("new_shape")
def _new_shape(distance: float, frames: int) -> str:
    return f"the last {frames} frames are unlike any recent stretch, by {distance:.3g} a frame"


@reason("unlike_past_days")
def _unlike_past_days(change: float) -> str:
    direction = "higher" if change > 0 else "lower"
    return f"the level is {abs(change):.3g} {direction} than at this time on the most alike of the last seven days"


@reason("apart_from_others")
def _apart_from_others(change: float) -> str:
    direction = "more" if change > 0 else "less"
    return f"it reads {abs(change):.3g} {direction} than the other sensors imply"


@reason("apart_from_neighbours")
def _apart_from_neighbours(change: float) -> str:
    direction = "more" if change > 0 else "less"
    return f"it reads {abs(change):.3g} {direction} than the cable on either side implies"


def reason_for(statistic: Statistic, score: float, change: float, reading: float) -> Reason:
    """The reason for a flag of this statistic.

    `change` is signed and in the sensor's unit, or a ratio of swings. `reading` is NaN unless a frame is to blame.
    """
    extent = _Extent()
    if statistic.points == WHOLE_CABLE:
        extent["whole_cable"] = True
    elif statistic.points > 1:
        extent["points"] = statistic.points

    residual = statistic.residual
    if not math.isfinite(change):
        return _no_readings(score, _THRESHOLD)
    if residual in (*JUMPS, Residual.SPIKE):
        return _spike(score, _THRESHOLD, change=change, value=reading, **extent)
    if residual in LEVELS:
        return _level_shift(score, _THRESHOLD, change=change, **extent)
    if residual in RAMPS:
        return _ramp(score, _THRESHOLD, change=change, frames=_RAMP_FRAMES[residual], **extent)
    if residual in SWINGS:
        return _noise_change(score, _THRESHOLD, ratio=change, **extent)
    if residual is Residual.VALUE:
        return _new_value(score, _THRESHOLD, distance=change, value=reading)
    if residual is Residual.DAILY:
        return _unlike_past_days(score, _THRESHOLD, change=change)
    if residual is Residual.SHAPE:
        return _new_shape(score, _THRESHOLD, distance=change, frames=SHAPE_FRAMES)
    if residual is Residual.CONTRAST:
        return _apart_from_neighbours(score, _THRESHOLD, change=change)
    return _apart_from_others(score, _THRESHOLD, change=change)
