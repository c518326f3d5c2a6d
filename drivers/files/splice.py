"""Joins files into one stream: follows their channels, drops rows that overlap, and marks uneven joins."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..base import MAX_CHANNELS, Block, Channels, Rejects, SetupError, SourceError
from ..timing import regular_times
from .formats import reading
from .reader import Reader, digest
from .tabular import TabularReader
from .traces import TraceReader

_RATE_TOLERANCE, _PLACE_TOLERANCE = 1e-3, 0.05  # of the rate, and of the spacing


class Tail(msgspec.Struct):
    """Where the stream stands, by the times in the files."""

    file_ns: int | None = None  # the start of the latest file
    last_ns: int | None = None
    last_row: str = ""
    overlapping: bool = False  # that file has given no new row yet


def channels_of(reader: Reader, declared: Channels) -> Channels:
    """Raises `SourceError` if they cannot be the source's."""
    with reading(reader.path):
        found = reader.channels(declared)
    if (found.size or 0) > MAX_CHANNELS:
        raise SourceError(
            f"{reader.path} has {found.size:,} channels, over the limit of {MAX_CHANNELS:,}; "
            "if frames run across it, transpose it"
        )
    if declared.size not in (None, found.size):
        raise SetupError(
            f"{reader.path} has {found.size} channels where the source declares {declared.size}; "
            "correct channels, or pick some with columns"
        )
    return found


def _begins_like(new: Channels, old: Channels) -> bool:
    """Whether the new channels are the old ones or the first of them, but for rounding."""
    if new.names != old.names or (new.size or 0) > (old.size or 0):
        return False
    if abs((new.rate_hz or 0) - (old.rate_hz or 0)) > _RATE_TOLERANCE * (old.rate_hz or 0):
        # Traces come minutes apart, and not to the second.
        slow = max(new.rate_hz or 0, old.rate_hz or 0) < 1 and 0.5 < (new.rate_hz or 0) / (old.rate_hz or 1e9) < 2
        if not slow and new.rate_hz is not None:
            return False
    here, there = new.metres(), old.metres()
    if here is None or there is None:
        return here is there
    return bool(np.abs(here - there[: len(here)]).max() <= _PLACE_TOLERANCE * abs(old.spacing_m or 0))


def _row(values: NDArray[Any]) -> str:
    return digest(values[:512].tobytes().hex())


class Splice:
    """Frames without a time of their own follow each other from `epoch_ns`, at `rate_hz` or 1 Hz."""

    def __init__(self, declared: Channels, rejects: Rejects, utc_offset_h: float, epoch_ns: int) -> None:
        self._declared, self._rejects, self._offset_ns = declared, rejects, round(utc_offset_h * 3600e9)
        self._epoch_ns, self._untimed = epoch_ns, 0
        self.channels: Channels | None = None
        self.tail = Tail()

    def is_late(self, reader: Reader) -> bool:
        """Whether this file began before the one that was read last."""
        return reader.start_ns is not None and self.tail.file_ns is not None and reader.start_ns < self.tail.file_ns

    def catch_up(self, now_ns: int) -> None:
        """Have the next frames without a time begin now, as they come live."""
        self._epoch_ns, self._untimed = now_ns, 0

    def read(self, reader: Reader, position: int, final: bool) -> Iterator[Channels | tuple[Block | None, int]]:
        """Its channels if they are new, and then its blocks, each with the position after it."""
        found, tail, start = channels_of(reader, self._declared), self.tail, reader.start_ns
        padding = (self.channels.size or 0) - (found.size or 0) if self.channels else 0
        if (
            not self.channels
            or not _begins_like(found, self.channels)
            or (padding and not isinstance(reader, TraceReader))
        ):
            self.channels, padding = found, 0
            yield found
        elif padding:
            self._rejects.add("short_trace", f"{reader.path} ends {padding} points early, and these count as missing")
        joining = not position
        if joining or start != tail.file_ns:
            inside = None not in (start, tail.file_ns, tail.last_ns) and (tail.file_ns or 0) < (start or 0)
            tail.overlapping, tail.file_ns = joining and inside and (start or 0) <= (tail.last_ns or 0), start
        with reading(reader.path):
            for values, times, after in reader.read(position, final):
                if tail.overlapping and times is not None:
                    old = self._overlap(reader, values, times)
                    values, times, tail.overlapping = values[old:], times[old:], old == len(times)
                yield self._block(values, times, padding, joining) if len(values) else None, after
                joining &= not len(values)

    def _overlap(self, reader: Reader, values: NDArray[Any], times: NDArray[np.int64]) -> int:
        """How many of these frames the file before has given already."""
        last, rate_hz = self.tail.last_ns or 0, self.channels and self.channels.rate_hz
        if isinstance(reader, TabularReader):
            # Rows can share a time, so those with the last one are old only up to the very row.
            same = [row for row in np.flatnonzero(times == last) if _row(values[row]) == self.tail.last_row]
            new = times >= last
            new[: same[-1] + 1 if same else 0] = False
        else:
            new = times > last + (round(0.5e9 / rate_hz) if rate_hz else 0)
        if old := int(new.argmax()) if new.any() else len(times):
            self._rejects.add("overlap", f"{reader.path} begins with rows that the file before covers too", old)
        return old

    def _block(self, values: NDArray[Any], times: NDArray[np.int64] | None, padding: int, joining: bool) -> Block:
        tail, rate_hz, seam = self.tail, self.channels and self.channels.rate_hz, False
        if times is None:
            times = regular_times(self._epoch_ns, self._untimed, len(values), rate_hz or 1.0)
            self._untimed += len(values)
        else:
            if joining and rate_hz and tail.last_ns is not None:
                seam = abs((int(times[0]) - tail.last_ns) * rate_hz / 1e9 - 1) > 0.5
            tail.last_ns, tail.last_row, times = int(times[-1]), _row(values[-1]), times - self._offset_ns
        return Block(
            np.pad(values, ((0, 0), (0, padding)), constant_values=np.nan) if padding else values, times, seam=seam
        )
