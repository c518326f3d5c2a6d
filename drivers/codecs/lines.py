"""What the codecs of text lines share: framing, and times."""

import re
from abc import abstractmethod

from ..table import times
from .codec import Codec, Frames

BYTES_PER_FIELD = 64
_SLASHED_DATE = re.compile(r"\d\d?[-/]\d\d?[-/]\d\d")


class LineCodec(Codec):
    """Lines end in LF, CR or both."""

    _spare_bytes = 1024

    def _setup(self) -> None:
        self._longest = BYTES_PER_FIELD * self._size + self._spare_bytes
        self._pending = bytearray()
        self._discarding, self._first = False, True

    @abstractmethod
    def _decode(self, lines: list[str]) -> Frames:
        """Whole lines, none of them blank."""

    @staticmethod
    def _begins_well(line: str) -> bool:
        """Whether this cannot be the tail of a line, as the first one after opening may be."""
        return False

    def feed(self, data: bytes, whole: bool = False) -> Frames:
        if whole:
            data, self._first = data + b"\n", False
        *ended, rest = data.replace(b"\r", b"\n").split(b"\n")
        lines = []
        for part in ended:
            self._extend(part)
            if (line := self._pending.decode("utf-8", "replace")).strip():
                if self._first and not self._begins_well(line):
                    self._rejects.add("partial", "the first line after opening may be incomplete, and was dropped")
                else:
                    lines.append(line)
            self._pending.clear()
            self._discarding = self._first = False
        self._extend(rest)
        return self._decode(lines)

    def close(self) -> None:
        if self._pending:
            self._rejects.add("partial", "the link closed in the middle of a line")
            self._pending.clear()

    def _extend(self, part: bytes) -> None:
        if not self._discarding and len(self._pending) + len(part) > self._longest:
            self._discarding = True
            self._pending.clear()
            self._rejects.add("too_long", f"no line end within {self._longest} bytes; check baud and channels")
        if not self._discarding:
            self._pending += part

    def _time(self, text: str) -> int | None:
        """A date with a clock, or an epoch time. What is neither gives `None`, and so the time of arrival."""
        text, order = text.strip(), self._options.date_order
        if self._options.clock == "gateway" or (kind := times.kind_of(text)) in ("date", "clock"):
            return None
        if not order and _SLASHED_DATE.match(text):
            self._rejects.add("bad_time", f"{text[:40]!r} may have the day or the month first; set date_order")
            return None
        try:
            found = times.TimeFormat(order=order or "dmy") if kind else times.TimeFormat.of_number("", [float(text)])
            time = found.parse(text)
        except ValueError:
            time = None
        if time is None:
            self._rejects.add("bad_time", f"{text[:40]!r} is not a time, so the time of arrival was used")
        return time
