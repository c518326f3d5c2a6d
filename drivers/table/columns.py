"""Decides which columns hold the time, which hold readings, and which are left out."""

import difflib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import numbers
from ..base import SourceError
from . import times
from .dialect import Dialect
from .options import TableOptions

_TIME_NAME = re.compile(
    r"((unix|epoch|elapsed|utc|posix)[ _]?)?(t|ts|time|time[ _]?stamp|date|date[ _]?time|epoch|unix|elapsed|seconds)"
    r"([ _]*[(\[]?(s|sec|ms|us|µs|ns|min|h|millis|seconds|minutes|hours|days|utc|unix|epoch)[)\]]?)?"
)
_INDEX_NAMES = ("", "unnamed: 0", "index", "record", "row", "frame", "#")


class Columns(NamedTuple):
    """Positions in a line. `time` is empty, one column, or a date and a clock."""

    readings: list[int]
    names: tuple[str, ...] | None
    distances: tuple[float, float] | None  # start and spacing, if the header gives them
    time: list[int]
    time_format: times.TimeFormat
    notes: list[str]


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())


def _find(name: str, header: Sequence[str] | None, width: int) -> int:
    for spell in (_normal, lambda text: _normal(text).casefold()):
        found = [k for k, own in enumerate(header or ()) if spell(own) == spell(name)]
        if len(found) > 1:
            raise SourceError(f"columns {found} are all named {name!r}; pick one by its number")
        if found:
            return found[0]
    if name.isdecimal() and int(name) < width:
        return int(name)
    if header is None:
        raise SourceError(f"there is no header to find {name!r} in; pick columns by number, 0 to {width - 1}")
    near = difflib.get_close_matches(name, header, n=1)
    hint = f"did you mean {near[0]!r}?" if near else f"it has {', '.join(map(repr, header[:20]))}"
    raise SourceError(f"there is no column {name!r}; {hint}")


def _values(dialect: Dialect, column: int) -> list[float | None]:
    cells = (numbers.parse(row[column], dialect.decimal) for row in dialect.rows)
    return [value for value in cells if value is None or not math.isnan(value)]


def _steps(dialect: Dialect, column: int) -> NDArray[np.float64]:
    return np.diff([value for value in _values(dialect, column) if value is not None and math.isfinite(value)])


def _time_kind(dialect: Dialect, column: int) -> str | None:
    kinds = Counter(times.kind_of(row[column]) for row in dialect.rows[:20] if row[column].strip())
    if kinds and (kind := kinds.most_common(1)[0][0]):
        return kind
    values = [value for value in _values(dialect, column) if value is not None]
    name = dialect.header[column].lower() if dialect.header else ""
    named = bool(_TIME_NAME.fullmatch(name))
    epoch = not name and not column and values and any(1e9 < values[0] / 10**k < 2.2e9 for k in (0, 3, 6, 9))
    if not values or not (named or epoch):
        return None
    if dialect.toa5 is not None and name != "timestamp":
        return None
    if len(name) > 2:
        return "number"
    # "T" may as well be a temperature.
    steps = _steps(dialect, column)
    return "number" if len(steps) and (steps >= 0).all() and (steps > 0).mean() > 0.5 else None


def _time_columns(dialect: Dialect, options: TableOptions) -> tuple[list[int], str | None]:
    if options.time_column == "none":
        return [], None
    candidates = range(dialect.width) if dialect.width <= 64 else [*range(8), dialect.width - 1]
    kinds = {column: _time_kind(dialect, column) for column in candidates}
    first = {kind: column for column, kind in reversed(kinds.items())}
    if options.time_column:
        column = _find(options.time_column, dialect.header, dialect.width)
        first = {"clock": first["clock"]} if "clock" in first else {}
        first[_time_kind(dialect, column) or "number"] = column
    if "date" in first and "clock" in first and "stamp" not in first:
        return [first["date"], first["clock"]], "stamp"
    kind = next((kind for kind in ("stamp", "number", "date", "clock") if kind in first), None)
    return ([first[kind]] if kind else []), kind


def _is_index(dialect: Dialect, column: int) -> bool:
    if dialect.toa5 is not None and dialect.header:
        return dialect.header[column] == "RECORD"  # it starts again after a reset
    if dialect.header is None or dialect.header[column].lower() not in _INDEX_NAMES or column > 1:
        return False
    steps = _steps(dialect, column)
    return bool(((steps > 0) & (steps == np.rint(steps))).all())


def _distances(names: Sequence[str], decimal: str) -> tuple[float, float] | None:
    places = np.array([numbers.parse(name.removesuffix("m"), decimal) for name in names], dtype=np.float64)
    if len(places) < 3 or not np.isfinite(places).all():
        return None
    spacing = float(places[-1] - places[0]) / (len(places) - 1)
    even = spacing and (np.abs(np.diff(places) - spacing) < 0.1 * abs(spacing)).all()
    return (float(places[0]), spacing) if even and not (spacing == 1 and places[0] in (0, 1)) else None


def choose(dialect: Dialect, options: TableOptions, declared: Sequence[str] | None) -> Columns:
    """`declared` are the source's sensor names. They pick the columns if the header has any of them."""
    header, notes = dialect.header, []
    time, kind = _time_columns(dialect, options)
    time_format = times.TimeFormat()
    if kind == "number":
        label = " ".join(row[time[0]] for row in (header, dialect.units) if row)
        time_format = times.TimeFormat.of_number(label, [v for v in _values(dialect, time[0]) if v is not None])
        if header is None:
            notes.append(f'column {time[0]} is read as the time; set time_column to "none" if it is a reading')

    named = {_normal(name).casefold() for name in header or ()}
    wanted = options.columns or (
        declared if any(_normal(name).casefold() in named for name in declared or ()) else None
    )
    if wanted:
        readings = [_find(name, header, dialect.width) for name in wanted]
        if not options.time_column and kind == "number" and time[0] in readings:
            time = []
    else:
        readings = [column for column in range(dialect.width) if column not in time]
    for column in readings.copy():
        values = _values(dialect, column)
        label = repr(header[column]) if header else str(column)
        if values and values.count(None) > 0.8 * len(values):
            if wanted:
                raise SourceError(f"column {label} holds text, not numbers; pick another, or set decimal")
            notes.append(f"column {label} is left out: it holds text, such as {dialect.rows[-1][column][:30]!r}")
        elif wanted or not (_is_index(dialect, column) or (header and not header[column] and not values)):
            continue
        readings.remove(column)
    if not readings:
        raise SourceError("no column holds readings; name them with columns, or set delimiter and decimal")
    if header is None:
        return Columns(readings, None, None, time, time_format, notes)
    names = tuple(_normal(header[column]) or f"column {column}" for column in readings)
    return Columns(readings, names, _distances(names, dialect.decimal), time, time_format, notes)
