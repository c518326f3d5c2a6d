"""Dates and times as people write them, to nanoseconds since 1970. No zone means UTC."""

import re
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal, InvalidOperation
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SECOND = 10**9
DAY = 86_400 * SECOND
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_STAMP = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<date> \d{{4}}[-/.]\d\d?[-/.]\d\d? | \d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d) | \d{{8}}(?=[T_\s]\d)
      | \d\d?(?:st|nd|rd|th|\.)?[-\s]?{_MONTH},?[-\s]?(?:\d{{4}}|\d\d) | {_MONTH}\s\d\d?(?:st|nd|rd|th)?,?\s\d{{4}} )?
    (?: (?(date)(?:T|_|,?\s+))
      (?: (?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d))? | (?(date)(?P<hms>\d{{6}})|(?!)) )
      (?:[.,](?P<fraction>\d+))? \s*(?P<half>[ap]\.?m\.?)?
      \s*(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zh>\d\d?):?(?P<zm>\d\d)?)? )?""",
    re.VERBOSE | re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(?<![\d/.-])(\d\d?)([-/.])(\d\d?)[-/.]\d\d")
_PLAIN_ISO = re.compile(r"(19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?")
_EXCEL_EPOCH = -25_569 * DAY
_UNITS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "s": SECOND, "sec": SECOND, "min": 60 * SECOND}
_UNITS |= {"millis": 10**6, "minutes": 60 * SECOND, "h": 3600 * SECOND, "hours": 3600 * SECOND, "days": DAY}


def kind_of(cell: str) -> str | None:
    """`date`, `clock` or `stamp` (both), by the looks of a cell."""
    match = _STAMP.fullmatch(cell.strip())
    if not match or not match[0]:
        return None
    clock = match["h"] or match["hms"]
    return "stamp" if match["date"] and clock else "clock" if clock else "date"


def date_order(cells: Iterable[str]) -> str | None:
    """`dmy` or `mdy`, or `None` if both would do and differ."""
    doubt = False
    for cell in cells:
        if match := _NUMERIC_DATE.search(cell):
            first, second = int(match[1]), int(match[3])
            if first > 12 or second > 12 or match[2] == ".":
                return "mdy" if second > 12 else "dmy"
            doubt |= first != second
        elif not doubt and kind_of(cell):
            break
    return None if doubt else "dmy"


@lru_cache(maxsize=64)
def _days(text: str, order: str) -> int:
    parts = [int(part) for part in re.findall(r"\d+", text)]
    if named := re.search("|".join(_MONTHS), text.lower()):
        (day, year), month = parts, _MONTHS.index(named[0]) + 1
    elif len(parts) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    elif parts[0] > 31:
        year, month, day = parts
    else:
        day, month, year = parts if order == "dmy" else (parts[1], parts[0], parts[2])
    if year < 100:
        year += 2000 if year < 70 else 1900
    return (date(year, month, day) - date(1970, 1, 1)).days


def _counts_days(values: Sequence[float]) -> bool:
    """A spreadsheet's dates are whole seconds with long decimals. Seconds since midnight have short ones."""
    days = np.array([value for value in values if np.isfinite(value)])
    whole = np.abs(days * 86_400 - np.rint(days * 86_400)) < 0.06
    return bool(whole.all() and (np.abs(days - days.round(4)) > 1e-9).any())


class TimeFormat(NamedTuple):
    """How to read a time column: as text if `unit` is 0, else as a count of that many nanoseconds."""

    unit: int = 0
    origin: int = 0
    order: str = "dmy"

    @classmethod
    def of_number(cls, name: str, values: Sequence[float]) -> "TimeFormat":
        """From the column's name and its first values."""
        value = values[0] if values else 0.0
        words = re.findall(r"[a-zµ]+", name.lower())
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?", f"{value:.0f}"):
            return cls(-1)
        if named := [_UNITS[word] for word in words if word in _UNITS]:
            return cls(named[0])
        if 20_000 < value < 80_000 and ("date" in name.lower() or _counts_days(values)):
            return cls(DAY, _EXCEL_EPOCH)
        return cls(next((10**power for power in (9, 6, 3) if abs(value) < 10 ** (20 - power)), 1))

    def parse(self, cell: str) -> int | None:
        """One cell, or `None` if it is no time."""
        text = cell.strip()
        try:
            if self.unit > 0:
                value = self.origin + int(Decimal(text.replace(",", ".")) * self.unit)
                value = round(value, -6) if self.origin else value  # a spreadsheet's dates hold no more
            else:
                value = self._parse_text(f"{text[:8]}T{text[8:] or '000000'}" if self.unit else text)
        except (ValueError, ArithmeticError, InvalidOperation):
            return None
        return value if abs(value) < 2**63 - 1 else None

    def _parse_text(self, text: str) -> int:
        match = _STAMP.fullmatch(text)
        if not match or not text:
            raise ValueError(text)
        packed = match["hms"]
        fields = (packed[:2], packed[2:4], packed[4:]) if packed else match.group("h", "m", "s")
        hour, minute, second = (int(field or 0) for field in fields)
        if hour > 24 or minute > 59 or second > 60:
            raise ValueError(text)
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"][0] in "pP")
        zone = (int(match["zh"] or 0) * 60 + int(match["zm"] or 0)) * (-1 if match["sign"] == "-" else 1)
        days = _days(match["date"], self.order) if match["date"] else 0
        fraction = int((match["fraction"] or "").ljust(9, "0")[:9])
        return days * DAY + ((hour * 60 + minute - zone) * 60 + second) * SECOND + fraction

    def parse_plain(self, cells: Sequence[str]) -> NDArray[np.int64] | None:
        """The fast way for ISO times without a zone. `None` if any cell needs a closer look."""
        if self.unit or not all(map(_PLAIN_ISO.fullmatch, cells)):
            return None
        try:
            return np.array(cells, dtype="datetime64[ns]").view(np.int64)
        except ValueError:
            return None
