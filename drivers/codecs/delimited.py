"""The `delimited` codec: one frame a line, perhaps with a date and a clock among the fields."""

import re

from .. import numbers
from ..table import times
from .codec import Frames
from .lines import BYTES_PER_FIELD, LineCodec

_PROMPT = re.compile(r"^\s*(?:S>)*#?")  # Sea-Bird instruments put these before a scan
_HEX = re.compile(r"[0-9A-Fa-f]+")


def split(line: str, delimiter: str) -> list[str]:
    """The fields of a line."""
    cells = _PROMPT.sub("", line, count=1).split(None if delimiter == " " else delimiter)
    return [cell.strip().strip('"') for cell in cells]


class DelimitedCodec(LineCodec):
    """A line counts only if, without its time and the skipped fields, it has one number for each channel."""

    keys = ("delimiter", "decimal", "skip", "hex_digits", "time_field", "date_order")

    def _setup(self) -> None:
        super()._setup()
        options = self._options
        if options.delimiter == options.decimal:
            raise ValueError('delimiter and decimal are both ","; set delimiter to what separates the fields')
        if isinstance(options.time_field, str):
            raise ValueError("fields on a line have no names; give time_field as a position, counted from 0")
        self._time_at, self._skip = options.time_field, frozenset(options.skip)
        self._longest += BYTES_PER_FIELD * len(self._skip)
        self._plain = options.decimal == "." and not (self._skip or options.hex_digits) and self._time_at is None

    def _decode(self, lines: list[str]) -> Frames:
        if self._plain and (plain := numbers.parse_plain(lines, self._options.delimiter, self._size)) is not None:
            return Frames(plain)
        found = [frame for frame in map(self._frame, lines) if frame]
        return self._frames([row for row, _ in found], [time for _, time in found])

    def _cells(self, line: str) -> list[str] | None:
        if not (digits := self._options.hex_digits):
            return split(line, self._options.delimiter)
        text = _PROMPT.sub("", line, count=1).strip()
        if not _HEX.fullmatch(text) or len(text) % digits:
            self._rejects.add("not_a_number", f"{text[:40]!r} is not made of fields of {digits} hex digits")
            return None
        return [str(int(text[start : start + digits], 16)) for start in range(0, len(text), digits)]

    def _frame(self, line: str) -> tuple[list[float], int | None] | None:
        if (cells := self._cells(line)) is None:
            return None
        row, stamp = [], []
        for position, cell in enumerate(cells):
            if position in self._skip:
                continue
            value = numbers.parse(cell, self._options.decimal)
            if position == self._time_at or (value is None and times.kind_of(cell)):
                stamp.append(cell)
            elif value is None:
                self._rejects.add("not_a_number", f"{cell[:40]!r} is not a number; check decimal, skip and baud")
                return None
            else:
                row.append(value)
        if len(row) == self._size + 1 and not cells[-1] and len(cells) - 1 not in self._skip:
            row.pop()
        if len(row) != self._size or len(cells) <= max(self._skip, default=0):
            self._rejects.add(
                "field_count",
                f"{len(row)} readings where {self._size} are expected in {line[:60]!r}; "
                "check channels, delimiter, skip and baud",
            )
            return None
        stamp.sort(key=lambda cell: times.kind_of(cell) == "clock")
        return row, self._time(" ".join(stamp)) if stamp else None
