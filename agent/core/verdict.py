"""What a detector makes of a block of frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .reason import Reason, Value
from .severity import Severity

FLAGGED = 1
"""The level of a value that has passed its threshold. One that has not is at level 0."""

STRONG = 2
"""The level of a value so far past its threshold that an alarm needs no second frame."""


def severity_of_level(level: int) -> Severity:
    """The severity of an alarm whose highest flag has this level, unless the config gives it another."""
    return "major" if level == STRONG else "warning"


class Notice(NamedTuple):
    """What is normal has changed for these channels, at this frame of the block."""

    frame: int
    channels: NDArray[np.intp]
    text: str
    level: int | None = None
    """That of the alarm whose cause has become normal, if there was one. The notice then gets that alarm's severity."""
    values: Mapping[str, Value] = MappingProxyType({})
    """Those of its reason, such as the size of the change."""
    code: str = "relearnt"


class Placed(NamedTuple):
    """Scores in the detector's own unit, for the frames that they describe."""

    start: int
    """Counted from the first frame of the block, so most often below 0."""
    channels: NDArray[np.intp]
    score: NDArray[np.float64]
    relative: NDArray[np.float64]
    """The same on the scale where 1 is the threshold, for comparing channels and detectors."""
    merge: Literal["replace", "mean", "highest"] = "replace"
    """What becomes of earlier scores of the same frames."""


@dataclass(frozen=True)
class Verdict:
    """What a detector makes of a block. The arrays are frames x channels, on the host."""

    level: NDArray[np.uint8]
    score: NDArray[np.float64]
    """Higher is stranger, 1 is the threshold, NaN is no judgement."""
    explain: Callable[[int, int], Reason]
    """Takes the frame and channel of a flag."""
    notices: Sequence[Notice] = ()
    placed: Sequence[Placed] | None = None
    """From a detector whose scores describe earlier frames. They rank the frames in place of `score`."""
    fresh: NDArray[np.bool_] | None = None
    """Flags that begin a new event, though an alarm may stand there."""
    bounds: Callable[[], Sequence[NDArray[np.float64]]] | None = None
    """Gives the lowest and the highest reading that would have passed, or NaN. It may be absent unless `traced`."""
    paused: Callable[[], NDArray[np.bool_]] | None = None
    """Gives where a gap or a missing reading kept it from judging. The pipeline fills this in."""

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Verdict":
        """A verdict in which nothing is flagged. Its scores are all the same 0, and so take no memory."""
        level = np.zeros(shape, dtype=np.uint8)
        score = np.ndarray(shape, np.float64, buffer=bytes(8), strides=(0, 0))
        return cls(level, score, lambda frame, channel: Reason(np.nan, np.nan, ""))


class DetectorVerdict(NamedTuple):
    """A verdict, with the detector that gave it."""

    detector: str
    severity: Severity | None
    """What the config gives this detector's alarms. Without one, the level of the flags decides."""
    verdict: Verdict
