"""Layer 2, for a few sensors: how far are the latest value and the latest shape from any that has been seen?"""

from dataclasses import dataclass

from tailwatch.agent.core.ring import Ring
from tailwatch.agent.core.state import stored
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend
from tailwatch.kernels.profile import Search

from .ticks import TICK_FRAMES

MEMORY_FRAMES = 4096
"""How far back a match is sought."""
SHAPE_FRAMES = 64
"""Long enough for a heartbeat or a machine's cycle, and short enough to be searched at every frame."""
MOST_FRAMES_AT_ONCE = 1024
"""The most frames for one `search`, for which the ring has room."""
RING_FRAMES = MEMORY_FRAMES + SHAPE_FRAMES + TICK_FRAMES + MOST_FRAMES_AT_ONCE

_SHAPE_AGE_FRAMES = 160  # before which a shape has too few others to be compared with


@dataclass
class MemoryState:
    """The readings as they came, with the missing ones."""

    frames: Ring = stored("history")


class Memory:
    """Finds each value's and each shape's distance to its nearest match: a root mean square, in the sensor's unit.

    One `search` covers many frames, since that is much cheaper. The other methods then give its results piecemeal.
    Frames have the numbers that they have in the stream.
    """

    def __init__(self, backend: Backend, channels: int) -> None:
        self._xp = backend.xp
        self._backend = backend
        self.state = MemoryState(Ring(backend.xp, RING_FRAMES, channels))
        self._first_frame = 0
        self._values = backend.xp.empty((0, channels))
        self.shapes = self._values
        """For each frame of the ticks that the last search has ended, the distance of the shape that ends there."""

    def search(self, values: Array, first_frame: int) -> None:
        """Add the next frames to the past, and find their distances."""
        stop_frame = first_frame + len(values)
        self.state.frames.push(values)
        frames = self.state.frames.window()
        self._first_frame = first_frame
        self._values = self._latest_distances(frames, 1, len(values), stop_frame)

        open_frames = stop_frame % TICK_FRAMES
        ended_frames = len(values) + first_frame % TICK_FRAMES - open_frames
        self.shapes = self._values[:0]
        if ended_frames:
            whole_ticks = frames[: len(frames) - open_frames]
            self.shapes = self._latest_distances(whole_ticks, SHAPE_FRAMES, ended_frames, stop_frame)

    def _latest_distances(self, rows: Array, span: int, count: int, known: int) -> Array:
        """The distances of the stretches that end at the last `count` rows. Only the last `known` rows are filled."""
        rows = rows[-(min(MEMORY_FRAMES, known) + count + span - 1) :]
        search = Search(window=span, k=1, normalise=False, reach=MEMORY_FRAMES)
        first = len(rows) - span + 1 - count
        return self._backend.nearest(rows.T, search, first).T / span**0.5

    def value_distances(self, first_frame: int, count: int) -> Array:
        """The distances of so many frames' values."""
        start = first_frame - self._first_frame
        return self._values[start : start + count]

    def shape_distances(self, stop_frame: int) -> Array:
        """A view of `shapes` for the tick that ends before this frame. They are NaN while the past is too short."""
        stop = stop_frame - self._first_frame + self._first_frame % TICK_FRAMES
        distances = self.shapes[stop - TICK_FRAMES : stop]
        if stop_frame <= _SHAPE_AGE_FRAMES:
            distances[:] = self._xp.nan
        return distances

    def note_gap(self) -> None:
        """Frames were lost, and no shape may reach across them."""
        self.state.frames.blank_last()
