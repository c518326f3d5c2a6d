"""The `delimited` codec: one frame a line. It does no I/O."""

import numpy as np
from numpy.typing import NDArray

from . import numbers
from .base import Rejects

_BYTES_PER_FIELD = 64
_SPARE_BYTES = 1024


class DelimitedCodec:
    """Bytes in, frames out. Lines end in LF, CR or both, and a bad line is counted and skipped."""

    def __init__(self, channels: int, rejects: Rejects, delimiter: str = ",", decimal: str = ".") -> None:
        self._channels, self._rejects = channels, rejects
        self._delimiter, self._decimal = delimiter, decimal
        self._longest = _BYTES_PER_FIELD * channels + _SPARE_BYTES
        self._pending = bytearray()
        # Whatever comes before the first line end may be the tail of a line, and still look valid.
        self._discarding = self._joining = True

    def feed(self, data: bytes) -> NDArray[np.float64]:
        """The frames that these bytes complete."""
        *ended, rest = data.replace(b"\r", b"\n").split(b"\n")
        lines = []
        for part in ended:
            if self._extend(part) and (line := self._pending.decode("latin-1")).strip():
                lines.append(line)
            self._pending.clear()
            self._discarding = self._joining = False
        self._extend(rest)
        if self._decimal == "." and (plain := numbers.parse_plain(lines, self._delimiter, self._channels)) is not None:
            return plain
        frames = [frame for frame in map(self._frame, lines) if frame is not None]
        return np.array(frames, dtype=np.float64).reshape(-1, self._channels)

    def close(self) -> None:
        """The stream has ended: count a line that was cut short."""
        if self._pending:
            self._rejects.add("partial", "the port closed in the middle of a line")
            self._pending.clear()

    def _extend(self, part: bytes) -> bool:
        """Add to the line under way. False if it is being discarded."""
        if self._joining and part:
            self._joining = False
            self._rejects.add("partial", "the first line after opening may be incomplete, and was dropped")
        if not self._discarding and len(self._pending) + len(part) > self._longest:
            self._discarding = True
            self._pending.clear()
            self._rejects.add("too_long", f"no line end within {self._longest} bytes; check baud and channels")
        if not self._discarding:
            self._pending += part
        return not self._discarding

    def _frame(self, line: str) -> list[float] | None:
        cells = line.split(None if self._delimiter == " " else self._delimiter)
        if len(cells) == self._channels + 1 and not cells[-1].strip():
            cells.pop()
        if len(cells) != self._channels:
            self._rejects.add(
                "field_count",
                f"{len(cells)} fields where {self._channels} are expected in {line[:40]!r}; "
                "check channels, delimiter and baud",
            )
            return None
        frame = []
        for cell in cells:
            if (value := numbers.parse(cell, self._decimal)) is None:
                self._rejects.add("not_a_number", f"{cell[:40]!r} is not a number; check decimal and baud")
                return None
            frame.append(value)
        return frame
