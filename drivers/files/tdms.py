"""Reads a Silixa TDMS file a few rows at a time, which DASCore cannot. DASCore still reads its header."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_LEAD_IN = 28


class Interleaved(NamedTuple):
    """One segment of whole rows, from `offset` to the end of the file."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    frames: int
    metres: NDArray[np.float64]
    start_ns: int
    step_ns: int

    def rows(self, first: int, count: int) -> NDArray[Any]:
        """Frames x channels."""
        width, count = len(self.metres), min(count, self.frames - first)
        offset = self.offset + first * width * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, count * width, offset=offset)
        return values[: len(values) // width * width].reshape(-1, width)

    def times(self, first: int, count: int) -> NDArray[np.int64]:
        """Those of the rows."""
        return self.start_ns + self.step_ns * np.arange(first, first + count, dtype=np.int64)


def interleaved(path: Path) -> Interleaved | None:
    """`None` for any other layout, or with a DASCore that keeps its header reader elsewhere."""
    try:
        from dascore.io.tdms.utils import _get_all_attrs

        with path.open("rb") as file:
            attrs, info = _get_all_attrs(file)
        clock, metres = attrs["coords"]["time"], np.asarray(attrs["coords"]["distance"].values, dtype=np.float64)
        if info["decimated"] or info["next_segment_offset"] != info["file_size"] or len(metres) != info["n_channels"]:
            return None
        dtype, offset = np.dtype(info["data_type"]).newbyteorder("<"), info["raw_data_offset"]
        frames = (info["file_size"] - offset) // (len(metres) * dtype.itemsize)
    except (ImportError, KeyError):
        return None
    start, step = np.datetime64(clock.min(), "ns").astype(np.int64), np.timedelta64(clock.step, "ns").astype(np.int64)
    return Interleaved(path, offset, dtype, frames, metres, int(start), int(step)) if frames else None


def cut_short(path: Path) -> bool:
    """Whether it ends before its first segment does. A writer that has not finished gives no length."""
    with path.open("rb") as file:
        length = int.from_bytes(file.read(20)[12:], "little")
    return length != 2**64 - 1 and _LEAD_IN + length > path.stat().st_size
