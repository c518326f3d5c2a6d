"""The flags of one block as a sparse list, so that quiet frames and stray flags cost the tracker next to nothing."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.detectors.base import STRONG


class Flags:
    """Of several detectors, whose `levels` are frames x channels."""

    def __init__(self, levels: Sequence[NDArray[np.uint8]], frames: int, channels: int) -> None:
        joint = reduce(np.maximum, levels).ravel() if levels else np.zeros(0, dtype=np.uint8)
        self._frames, self._width, self._places = frames, channels, np.flatnonzero(joint > 0)
        self._strong = joint[self._places] == STRONG
        self._rows, self._channels = np.divmod(self._places, channels)
        self._edges = self._rows.searchsorted(np.arange(frames + 1))

    def of(self, row: int) -> NDArray[np.intp]:
        """The channels flagged in one frame."""
        return self._channels[self._edges[row] : self._edges[row + 1]]

    def between(self, start: int, stop: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The rows and channels of the flags in these frames, in order."""
        some = slice(self._edges[start], self._edges[stop])
        return self._rows[some], self._channels[some]

    def notable(self, reach: int, raise_after: int | None) -> list[int]:
        """The rows whose flags could raise an alarm by themselves, and last the number of frames.

        In the other rows each flag is weak, and has none within `reach` in its own frame or the next.
        """
        places, rows, marked = self._places, self._rows, np.zeros(self._frames + 1, dtype=np.bool_)
        if raise_after == 1 or len(places) > self._frames * max(self._width // (4 * reach + 4), 1):
            marked[:-1] = self._edges[1:] > self._edges[:-1]
        else:
            crowded = rows[1:][places[1:] - places[:-1] <= reach]
            marked[crowded] = marked[crowded - 1] = True
            below = places + self._width
            marked[rows[places.searchsorted(below - reach) < places.searchsorted(below + reach + 1)]] = True
            marked[rows[(self._strong & (raise_after is None)) | (rows == self._frames - 1)]] = True
        marked[-1] = True
        return np.flatnonzero(marked).tolist()
