"""The keys of `auto`, and the rates and times that they are written in."""

import math
import re
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout

from ..contract import DetectorOptions, Overrides

_SECONDS_PER_UNIT = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "month": 2_629_800,  # a twelfth of a year
    "year": 31_557_600,  # 365.25 days
}
_ABBREVIATIONS = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day", "y": "year"}
_NUMBER = r"\d{1,9}(?:\.\d{1,9})?"
_MOST_QUOTED = 40  # characters of a wrong value that a message repeats


_Change = Annotated[float, Meta(ge=0, le=1e30)]


class Patience(NamedTuple):
    """The frames and the seconds that must both have passed before a lasting change is re-learnt."""

    frames: float
    seconds: float


_DEFAULT_PATIENCE = Patience(frames=100, seconds=3600)


def _parse_duration_s(text: str) -> float | None:
    """The seconds in a time such as "week", "2 hours" or "30min", or `None` if it is no time."""
    match = re.fullmatch(rf"(?P<count>{_NUMBER})?\s*(?P<unit>[a-z]+)", text.strip().lower())
    if not match:
        return None
    unit = _ABBREVIATIONS.get(match["unit"], match["unit"].removesuffix("s"))
    if unit not in _SECONDS_PER_UNIT:
        return None
    return float(match["count"] or 1) * _SECONDS_PER_UNIT[unit]


def parse_interval_s(false_alarms: str) -> float:
    """The seconds for each false alarm that a rate allows.

    >>> parse_interval_s("3/day")
    28800.0
    """
    match = re.fullmatch(rf"\s*(?P<count>{_NUMBER})\s*(?:/|per )(?P<time>.*)", false_alarms)
    if match:
        count = float(match["count"])
        seconds = _parse_duration_s(match["time"])
        if count and seconds:
            return seconds / count
    raise ValueError(
        f'false_alarms cannot be {false_alarms[:_MOST_QUOTED]!r}; write a rate above 0, such as "3/day" or "1/week"'
    )


def parse_patience(relearn_after: float | str | None) -> Patience:
    """What a value of `relearn_after` asks for.

    >>> parse_patience("30 min")
    Patience(frames=0, seconds=1800.0)
    """
    if relearn_after is None:
        return _DEFAULT_PATIENCE
    if not isinstance(relearn_after, str):
        return Patience(frames=relearn_after, seconds=0)
    if relearn_after == "never":
        return Patience(frames=math.inf, seconds=0)
    seconds = _parse_duration_s(relearn_after)
    if not seconds:
        quoted = repr(relearn_after[:_MOST_QUOTED])
        raise ValueError(f'relearn_after cannot be {quoted}; write frames, a time such as "30 min", or "never"')
    return Patience(frames=0, seconds=seconds)


class AutoOptions(DetectorOptions, frozen=True, kw_only=True):
    """Keys of `type = "auto"`."""

    false_alarms: Annotated[
        str, Meta(description='The most that the whole source may raise when all is well, such as `"1/week"`.')
    ] = "1/day"
    relearn_after: Annotated[
        Annotated[int, Meta(ge=0)] | str | None,
        Meta(
            description='When a lasting change becomes normal: frames, a time such as `"30 min"`, or `"never"` to '
            "hold its alarm. Unset: an hour, and at least 100 frames."
        ),
    ] = None
    min_change: Annotated[
        _Change | dict[str, _Change],
        Meta(
            description="The smallest change that matters, in the source's unit, or a table of them by sensor name. "
            "Nothing smaller raises an alarm.",
            extra={"expected": "a number from 0, or a table of them by sensor name"},
        ),
    ] = 0.0
    warmup: Annotated[int, Meta(ge=20, le=100_000_000, description="Frames before the first flag.")] = 128
    learn_from: Annotated[
        Path | None, Meta(description="A quiet recording of this source, to learn from if nothing is known yet.")
    ] = None

    def __post_init__(self) -> None:
        parse_interval_s(self.false_alarms)
        parse_patience(self.relearn_after)


def patience_by_channel(
    options: AutoOptions, layout: Layout, overrides: Overrides
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The frames and the seconds of `relearn_after` for each channel, with the zones' overrides."""
    patience = parse_patience(options.relearn_after)
    frames = np.full(layout.channels, patience.frames, dtype=np.float64)
    seconds = np.full(layout.channels, patience.seconds, dtype=np.float64)
    for channels, changed in overrides:
        if "relearn_after" in changed:
            frames[channels], seconds[channels] = parse_patience(changed["relearn_after"])
    return frames, seconds


def min_change_by_channel(options: AutoOptions, layout: Layout, overrides: Overrides) -> NDArray[np.float64]:
    """`min_change` for each channel, with the zones' overrides. Raises `ValueError` if a table does not fit."""
    least = _spread_out(options.min_change, layout, unnamed=np.zeros(layout.channels))
    for channels, changed in overrides:
        if "min_change" in changed:
            least[channels] = _spread_out(changed["min_change"], layout, unnamed=least)[channels]
    return least


def _spread_out(given: float | dict[str, float], layout: Layout, unnamed: NDArray[np.float64]) -> NDArray[np.float64]:
    """One value of `min_change` for each channel. Those that a table does not name keep their entry of `unnamed`."""
    if not isinstance(given, dict):
        return np.full(layout.channels, float(given))
    if layout.names is None:
        raise ValueError("min_change is a table, and these channels have no names; give one number, or use zones")
    least = unnamed.copy()
    for name, change in given.items():
        try:
            least[layout.pick([name])] = change
        except ValueError as error:
            raise ValueError(f"min_change: {error}") from None
    return least
