"""Reads `.npy` arrays of frames x channels, a block at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .base import BLOCK_VALUES, SourceError

MAGIC = b"\x93NUMPY"


class NpyReader:
    """An array has neither names nor times. `columns` picks by number, counted from 0."""

    names = None
    distances = None
    timed = False
    notes: Sequence[str] = ()

    def __init__(self, path: Path, columns: Sequence[str] | None) -> None:
        self._path = path
        array = self._map()
        if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or not array.size:
            raise SourceError(
                f"{path} holds {array.dtype} of shape {array.shape}; save real numbers as frames x channels"
            )
        self._frames, self._width = len(array), array.size // len(array)
        self._columns: slice | list[int] = slice(None)
        self.size, self.progress = self._width, 0.0
        if columns:
            if not all(name.isdecimal() and int(name) < self._width for name in columns):
                raise SourceError(f"{path} has no column names; pick columns by number, 0 to {self._width - 1}")
            self._columns, self.size = [int(name) for name in columns], len(columns)

    def _map(self) -> NDArray[np.generic]:
        try:
            return np.asarray(np.load(self._path, mmap_mode="r", allow_pickle=False))
        except Exception as error:  # a damaged header raises whatever Python's own parser does
            raise SourceError(
                f"{self._path} is not a whole .npy array of numbers ({error}); save it again with numpy.save"
            ) from error

    def read(self) -> Iterator[tuple[NDArray[np.float64], None]]:
        """The frames in order."""
        rows = max(BLOCK_VALUES // self._width, 1)
        for start in range(0, self._frames, rows):
            # Mapping anew lets go of the pages already read.
            part = self._map()[start : start + rows].reshape(-1, self._width)[:, self._columns]
            self.progress = (start + len(part)) / self._frames
            yield np.array(part, dtype=np.float64, order="C"), None
