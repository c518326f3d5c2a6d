"""Tells from some bytes of a stream which keys would decode it."""

import re
from collections import Counter
from typing import Any

import numpy as np

from .. import numbers
from ..table import times
from . import delimited, jsonl, nmea

_MOST_NAMED = 31  # more readings on a line are taken for a cable
_LINES, _BYTES = 50, 1 << 16
_DEFAULTS: list[tuple[str, Any]] = [("delimiter", ","), ("decimal", "."), ("skip", [])]


def is_text(data: bytes) -> bool:
    """Bytes read at the wrong baud rate are not."""
    return len(re.findall(rb"[ -~\t\r\n]", data)) >= 0.9 * len(data)


def guess_lines(data: bytes, whole: bool) -> dict[str, Any] | None:
    """The codec's keys and the channels. Unless the bytes are `whole`, their first and last line may be cut."""
    lines = re.split(r"[\r\n]", data.decode("utf-8", "replace"))
    lines = [line for line in (lines if whole else lines[1:-1]) if line.strip()][-_LINES:]
    return _nmea(lines) or _json(lines) or _delimited(lines)


def _nmea(lines: list[str]) -> dict[str, Any] | None:
    names: dict[str, None] = {}
    for kind, cells in filter(None, map(nmea.parse, lines)):
        numbered = [f"{kind}.{k}" for k, cell in enumerate(cells, 1) if cell and numbers.parse(cell) is not None]
        named = nmea.named_readings(kind, cells)
        names |= dict.fromkeys([name for name in named if not np.isnan(named[name])] if named else numbered)
    return {"format": "nmea", "channels": list(names)} if names else None


def _json(lines: list[str]) -> dict[str, Any] | None:
    names: dict[str, None] = {}
    for record in filter(None, map(jsonl.load, lines)):
        if isinstance(record, list):
            return {"format": "jsonl", "channels": len(record)}
        for path, value in jsonl.paths(record):
            if isinstance(value, list) and len(value) > _MOST_NAMED:
                return {"format": "jsonl", "channels": len(value), "fields": [path]}
            found = {f"{path}.{k}": part for k, part in enumerate(value)} if isinstance(value, list) else {path: value}
            names |= {key: None for key in found if jsonl.number(found[key]) is not None and key not in jsonl.TIME_KEYS}
    return {"format": "jsonl", "channels": list(names)} if names else None


def _roles(line: str, delimiter: str, decimal: str) -> str:
    """A letter for each field: a number, a time, or other text."""
    cells = delimited.split(line, delimiter)
    cells = cells[:-1] if cells and not cells[-1] else cells
    return "".join("n" if numbers.parse(c, decimal) is not None else "t" if times.kind_of(c) else "x" for c in cells)


def _delimited(lines: list[str]) -> dict[str, Any] | None:
    best: tuple[tuple[float, int], dict[str, Any]] | None = None
    for delimiter, decimal in ((",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", "."), (" ", ".")):
        for roles, count in Counter(_roles(line, delimiter, decimal) for line in lines).most_common(1):
            merit = count * (1 - roles.count("x") / max(len(roles), 1)), roles.count("n")
            if (size := roles.count("n")) and 2 * count > len(lines) and (best is None or merit > best[0]):
                keys = {
                    "delimiter": delimiter,
                    "decimal": decimal,
                    "skip": [m.start() for m in re.finditer("x", roles)],
                }
                keys = {key: value for key, value in keys.items() if (key, value) not in _DEFAULTS}
                channels = size if size > _MOST_NAMED else [f"field{k}" for k in range(1, size + 1)]
                best = merit, {"format": "delimited", **keys, "channels": channels}
    return best[1] if best else None


def guess_sync(data: bytes) -> tuple[str, int] | None:
    """The first pair of unlike bytes that keeps coming at one distance, and that distance."""
    array = np.frombuffer(data[:_BYTES], np.uint8).astype(np.int32)
    pairs = array[:-1] << 8 | array[1:]
    counts = Counter(pairs[(array[:-1] != array[1:]) & (array[:-1] > 0) & (array[1:] > 0)].tolist())
    for pair, count in counts.most_common(200):
        if count >= 4:
            (step, often), *_ = Counter(np.diff(np.flatnonzero(pairs == pair)).tolist()).most_common(1)
            if often >= 0.8 * (count - 1) and step * count >= 0.7 * len(pairs):
                return f"{pair:04X}", step
    return None
