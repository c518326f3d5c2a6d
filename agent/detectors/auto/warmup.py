"""The first frames of a source, which are learnt and never flagged. A site need not be quiet in them."""

from dataclasses import dataclass

from tailwatch.agent.core.ring import Ring
from tailwatch.agent.core.state import stored
from tailwatch.kernels.arrays import Array, Namespace

from .memory import SHAPE_FRAMES
from .ticks import TICK_FRAMES

MOST_KEPT_FRAMES = 128
"""Of a longer warm-up, the rest is learnt as it comes."""

_SEASONED_FRAMES = 1000  # by which most statistics have a threshold


@dataclass
class WarmupState:
    """The frames are let go of once they have been learnt."""

    frames: Ring | None = stored("frames", transient=True)


class Warmup:
    """Keeps the first frames until there are enough to tell the events among them from the rest."""

    def __init__(self, xp: Namespace, frames: int, channels: int) -> None:
        self._xp = xp
        self._frames = frames
        self.state = WarmupState(Ring(xp, min(frames, MOST_KEPT_FRAMES) // TICK_FRAMES * TICK_FRAMES, channels))

    def frames_wanted(self, frames_seen: int) -> int:
        """How many more frames it will keep."""
        ring = self.state.frames
        return max(ring.frames - frames_seen, 0) if ring else 0

    def keep(self, values: Array) -> None:
        """Add frames, of which there must be no more than it wants."""
        assert self.state.frames
        self.state.frames.push(values)

    def release(self) -> Array:
        """Give up the kept frames."""
        assert self.state.frames
        rows = self.state.frames.window()
        self.state.frames = None
        return rows

    # Each of these takes the frames seen so far.

    def is_over(self, frames_seen: int) -> bool:
        """Whether flags may begin."""
        return frames_seen >= self._frames

    def progress(self, frames_seen: int) -> float:
        """How far it has come, from 0 to 1."""
        return min(frames_seen / self._frames, 1.0)

    def is_young(self, frames_seen: int) -> bool:
        """Whether many statistics still lack a threshold, so that only what is plain to see is found."""
        return frames_seen < max(self._frames, _SEASONED_FRAMES)

    def lag_frames(self, frames_seen: int) -> int:
        """The most frames that it may take to flag a fault that is already there."""
        return max(self._frames - frames_seen, 0) + SHAPE_FRAMES
