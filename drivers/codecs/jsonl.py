"""The `jsonl` codec: one JSON object or array a line."""

import json
import math
from collections.abc import Iterator
from typing import Any

from .. import numbers
from .codec import Frames
from .lines import LineCodec

TIME_KEYS = ("time", "timestamp", "ts", "datetime")
_ABSENT = object()


def load(line: str) -> dict[str, Any] | list[Any] | None:
    """`None` unless the line is an object or an array."""
    try:
        record = json.loads(line.lstrip("\ufeff"), parse_int=lambda text: int(text) if len(text) < 20 else float(text))
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict | list) else None


def number(value: Any) -> float | None:
    """NaN for null, and `None` for what is no number."""
    if isinstance(value, str):
        return numbers.parse(value)
    return float(value) if isinstance(value, int | float) else math.nan if value is None else None


def _find(record: Any, path: str) -> Any:
    """A key, or keys and positions joined by dots."""
    if isinstance(record, dict) and path in record:
        return record[path]
    for step in path.split("."):
        if isinstance(record, list) and step.isdecimal() and int(step) < len(record):
            record = record[int(step)]
        elif isinstance(record, dict) and step in record:
            record = record[step]
        else:
            return _ABSENT
    return record


def paths(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is no object, with the path that finds it."""
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 8:
            yield from paths(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


class JsonCodec(LineCodec):
    """A key that a line lacks is a missing reading. An array holds all channels in order."""

    keys = ("fields", "time_field", "date_order")
    _spare_bytes = 1 << 16

    def _setup(self) -> None:
        super()._setup()
        self._fields = self._options.fields or self._names or ()
        if len(self._fields) not in (0, 1, self._size):
            raise ValueError(f"fields has {len(self._fields)} keys; give one for each channel, or that of an array")
        time_field = self._options.time_field
        self._time_keys = [key for key in TIME_KEYS if key not in self._fields] if time_field is None else [time_field]

    @staticmethod
    def _begins_well(line: str) -> bool:
        return load(line) is not None

    def _decode(self, lines: list[str]) -> Frames:
        rows, times = [], []
        for line in lines:
            if (record := load(line)) is None:
                self._rejects.add("not_json", f"{line[:40]!r} is no JSON object or array; check format and baud")
            elif (row := self._row(record, line)) is not None:
                stamp = next((t for key in self._time_keys if (t := _find(record, str(key))) is not _ABSENT), None)
                rows.append(row)
                times.append(None if stamp is None else self._time(str(stamp)))
        return self._frames(rows, times)

    def _row(self, record: Any, line: str) -> list[float] | None:
        cells = [_find(record, path) for path in self._fields]
        if isinstance(record, list) and not self._options.fields:
            cells = record
        elif len(cells) == 1 and isinstance(cells[0], list):
            cells = cells[0]
        elif all(cell is _ABSENT for cell in cells):
            self._rejects.add("no_fields", f"{line[:60]!r} has none of the keys; check channels and fields")
            return None
        if len(cells) != self._size:
            self._rejects.add("field_count", f"{len(cells)} readings where {self._size} are expected; check channels")
            return None
        row = [math.nan if cell is _ABSENT else number(cell) for cell in cells]
        if None in row:
            self._rejects.add("not_a_number", f"a reading in {line[:60]!r} is not a number, and counts as missing")
        return [math.nan if value is None else value for value in row]
