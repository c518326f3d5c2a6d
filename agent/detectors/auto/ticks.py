"""Counts frames into ticks, and keeps the stream's own time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.state import stored

TICK_FRAMES = 8
"""The frames between updates. All that is learnt stands still in between."""

_PERIOD_TICKS = 4096  # over which the time between frames is averaged
_LEAST_PERIOD_S = 1e-9  # the resolution of a timestamp: frames that share one must not make a tick take no time


@dataclass
class ClockState:
    """All of it is on the host."""

    intervals_s: NDArray[np.float64] = stored("seconds", channel_axis=None)
    """For each frame of the open tick, the time since the frame before. It is NaN after a gap."""
    frames_seen: int = stored("frame", channel_axis=None)
    is_after_gap: bool = stored("after_gap", channel_axis=None)
    period_s: float = stored("period_s", channel_axis=None)
    """The mean time between frames."""
    elapsed_s: float = stored("elapsed_s", channel_axis=None)
    """The time of the last frame since the first, with all gaps."""


class Clock:
    """Knows where in a tick the stream stands, so that it makes no difference where it is cut into blocks."""

    def __init__(self) -> None:
        self.state = ClockState(np.full(TICK_FRAMES, np.nan), 0, is_after_gap=False, period_s=0.0, elapsed_s=0.0)

    @property
    def frames_seen(self) -> int:
        """All frames so far, with those of the open tick."""
        return self.state.frames_seen

    @property
    def ticks_seen(self) -> int:
        """The whole ticks so far, which is also the number of the last one."""
        return self.state.frames_seen // TICK_FRAMES

    @property
    def open_frames(self) -> int:
        """The frames that the open tick has so far."""
        return self.state.frames_seen % TICK_FRAMES

    @property
    def tick_s(self) -> float:
        """How long a tick usually takes."""
        return max(self.state.period_s, _LEAST_PERIOD_S) * TICK_FRAMES

    @property
    def learnt_s(self) -> float:
        """About the time that all frames so far have covered, without gaps."""
        return self.state.frames_seen * self.state.period_s

    def add(self, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count frames that fit into the open tick, by the time since the one before. Gives each one's elapsed time."""
        state = self.state
        start = self.open_frames
        state.intervals_s[start : start + len(seconds)] = seconds
        if state.is_after_gap:
            state.intervals_s[start] = np.nan
            state.is_after_gap = False
        state.frames_seen += len(seconds)
        if not self.open_frames:
            self._learn_pace()

        elapsed_s = np.concatenate([[state.elapsed_s], np.fmax(seconds, 0.0)]).cumsum()[1:]
        state.elapsed_s = float(elapsed_s[-1])
        return elapsed_s

    def _learn_pace(self) -> None:
        state = self.state
        known_s = state.intervals_s[~np.isnan(state.intervals_s)]
        if len(known_s):
            mean_s = float(known_s.sum()) / len(known_s)
            state.period_s += (mean_s - state.period_s) / min(self.ticks_seen, _PERIOD_TICKS)

    def note_gap(self) -> None:
        """Frames were lost, so the time to the next says nothing of the pace."""
        self.state.is_after_gap = True
