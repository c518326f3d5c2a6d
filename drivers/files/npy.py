"""Reads `.npy` arrays of frames x channels, a block at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..base import BLOCK_VALUES, Channels, SourceError
from .reader import Part, Reader, digest

MAGIC = b"\x93NUMPY"
_BLOCKS_A_MAP = 16  # mapping anew lets go of the pages already read


class NpyReader(Reader):
    """An array has neither names nor times. `columns` picks by number, counted from 0."""

    def __init__(self, path: Path, columns: Sequence[str] | None) -> None:
        self.path = path
        array = self._map()
        if array.dtype.kind not in "fiub" or array.ndim not in (1, 2) or not array.size:
            raise SourceError(
                f"{path} holds {array.dtype} of shape {array.shape}; save real numbers as frames x channels"
            )
        self._frames, self._width = len(array), array.size // len(array)
        self._columns: slice | list[int] = slice(None)
        self._size = self._width
        if columns:
            if not all(name.isdecimal() and int(name) < self._width for name in columns):
                raise SourceError(f"{path} has no column names; pick columns by number, 0 to {self._width - 1}")
            self._columns, self._size = [int(name) for name in columns], len(columns)

    def channels(self, declared: Channels) -> Channels:
        return declared._replace(size=self._size)

    def fingerprint(self) -> str:
        return digest(self._map()[:1].flat[:4096].tobytes().hex())

    def _map(self) -> NDArray[np.generic]:
        try:
            return np.asarray(np.load(self.path, mmap_mode="r", allow_pickle=False))
        except PermissionError:
            raise
        except Exception as error:  # a damaged header raises whatever Python's own parser does
            raise SourceError(
                f"{self.path} is not a whole .npy array of numbers ({error}); save it again with numpy.save"
            ) from error

    def read(self, position: int, final: bool) -> Iterator[Part]:
        rows = max(BLOCK_VALUES // self._width, 1)
        for first in range(position, self._frames, rows * _BLOCKS_A_MAP):
            mapped = self._map()[first : first + rows * _BLOCKS_A_MAP].reshape(-1, self._width)
            for start in range(0, len(mapped), rows):
                part = mapped[start : start + rows, self._columns]
                self.progress = (stop := first + start + len(part)) / self._frames
                yield Part(np.array(part, dtype=np.float64, order="C"), None, stop)
