"""Numbers as devices and spreadsheets spell them."""

import math
import re
import struct
from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

MISSING = frozenset(
    [
        "",
        "nan",
        "-nan",
        "+nan",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "<na>",
        "null",
        "none",
        "nil",
        "-",
        "--",
        "---",
        "?",
    ]
)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' \xa0\u202f\u2019]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' \xa0\u202f\u2019]\d{3})+(,\d*)?"),
}
_NARROW = str.maketrans("\u2212\uff0b\uff0c\uff0d\uff0e", "-+,-.")  # the true minus, and full-width signs
_TRUTH = {"true": 1.0, "false": 0.0}
_FLOATS = msgspec.json.Decoder(list[float])
_WORTH_A_CALL = 32  # fields on a line


def parse(cell: str, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it says that it is missing, `None` if it is no number."""
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    if decimal == "." or "." not in cell:
        try:
            return float(cell.replace(decimal, "."))
        except ValueError:
            pass
    text = cell.strip().lower()
    if (narrow := text.translate(_NARROW)) != text:
        return parse(narrow, decimal)
    if text in MISSING:
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        return float(re.sub(rf"[^\d+\-{decimal}]", "", text).replace(decimal, "."))
    return _TRUTH.get(text)


def _parse_as_json(lines: Sequence[str], delimiter: str, width: int) -> NDArray[np.float64] | None:
    """Most devices write numbers as JSON does, and msgspec reads those faster than NumPy, to the same bits."""
    if width < _WORTH_A_CALL:
        return None
    pack, rows = struct.Struct(f"{width}d").pack, []
    try:
        for line in lines:
            if delimiter != "," and "," in line:
                return None
            rows.append(pack(*_FLOATS.decode(f"[{line if delimiter == ',' else line.replace(delimiter, ',')}]")))
    except (msgspec.MsgspecError, struct.error, UnicodeError):
        return None
    return np.frombuffer(bytearray().join(rows)).reshape(-1, width) if rows else None


def parse_plain(
    lines: Sequence[str], delimiter: str, width: int, columns: Sequence[int] | None = None
) -> NDArray[np.float64] | None:
    """The fast way for clean lines of `width` fields. `None` if any line needs a closer look."""
    if columns is None and (quick := _parse_as_json(lines, delimiter, width)) is not None:
        return quick
    if not lines or (columns is not None and any(line.count(delimiter) != width - 1 for line in lines)):
        return None
    try:
        separator = None if delimiter == " " else delimiter
        values = np.loadtxt(lines, delimiter=separator, usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width if columns is None else len(columns)) else None
