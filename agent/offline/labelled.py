"""Recordings with their labels, held in memory so that they can be sent to other processes."""

import json
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from tailwatch.drivers.base import Block, Channels, Rejects, SourceError
from tailwatch.drivers.files.formats import reading
from tailwatch.drivers.files.playlist import Playlist
from tailwatch.drivers.files.reader import ReadingOptions
from tailwatch.drivers.text import open_text

from .metrics import windows_of

MOST_VALUES = 100_000_000
_MOST_INDEX_BYTES = 100_000_000
_LABEL = re.compile(r"(is[ _]?)?(anomaly|anomalous|outlier)([ _]?label)?|labels?", re.IGNORECASE)
_OTHER_LABEL = re.compile(r"change[ _]?point", re.IGNORECASE)
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Labelled(NamedTuple):
    """`windows` are the first and last frame of each event, in order."""

    name: str
    channels: Channels
    blocks: list[Block]
    windows: list[tuple[int, int]]
    notes: list[str]

    def times(self) -> NDArray[np.int64]:
        """Of all frames."""
        return np.concatenate([block.times for block in self.blocks])


class Index:
    """A JSON file with a list for each recording, under the end of its path. A bare list is for any recording."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path), open_text(path) as file:
            text = file.read(_MOST_INDEX_BYTES + 1)
        if len(text) > _MOST_INDEX_BYTES:
            raise SourceError(f"{path} is over {_MOST_INDEX_BYTES // 10**6} MB; split it")
        try:
            self._entries = json.loads(text, object_pairs_hook=self._once)
        except (ValueError, RecursionError) as error:
            raise SourceError(f'{path} is not valid JSON ({error}); write it as {{"file.csv": [...]}}') from None

    @staticmethod
    def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(entries := dict(pairs)) < len(pairs):
            raise ValueError("a name stands twice")
        return entries

    def of(self, recording: Path) -> list[Any]:
        """Its list."""
        found = self._entries
        if isinstance(found, dict):
            whole, parts = _plain(recording.absolute().as_posix()), {_plain(key): key for key in found}
            keys = [key for key in parts if whole.endswith(key)]
            keys = keys or [key for key in parts if key.endswith(_plain(recording.name))]
            if not keys or (len(keys) > 1 and not whole.endswith(keys[0])):
                raise SourceError(f'{self.path} has no single entry for {recording}; add "{recording.name}": []')
            found = found[parts[max(keys, key=len)]]
        if not isinstance(found, list):
            raise SourceError(f"{self.path}: the entry for {recording.name} must be a list")
        return found

    def frames(
        self, recording: Path, places: Sequence[Any], times: NDArray[np.int64], offset_h: float, last: bool = False
    ) -> list[int]:
        """Each place is a frame's number or a time. A time between frames means the next, or the `last` before it."""
        rising, found = np.maximum.accumulate(times), []
        for place in places:
            if isinstance(place, int) and not isinstance(place, bool) and place >= 0:
                found.append(min(place, len(times)))
                continue
            try:
                moment = datetime.fromisoformat(place.replace("Z", "+00:00"))
                moment = moment if moment.tzinfo else moment.replace(tzinfo=timezone(timedelta(hours=offset_h)))
                nanoseconds = np.int64((moment - _EPOCH) // timedelta(microseconds=1) * 1000)
            except (AttributeError, ValueError, OverflowError):
                raise SourceError(
                    f"{self.path}: {str(place)[:40]!r}, for {recording.name}, is no frame and no time; "
                    'write a number from 0, or a time such as "2026-03-01 02:14:07"'
                ) from None
            found.append(int(np.searchsorted(rising, nanoseconds, side="right" if last else "left")) - last)
        return found

    def windows(self, recording: Path, times: NDArray[np.int64], offset_h: float) -> list[tuple[int, int]]:
        """In order, with overlapping ones joined."""
        pairs = self.of(recording)
        if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
            raise SourceError(f"{self.path}: each window of {recording.name} must be a pair; write [first, last]")
        ends = (self.frames(recording, [pair[k] for pair in pairs], times, offset_h, bool(k)) for k in (0, 1))
        joined: list[tuple[int, int]] = []
        for first, last, number in sorted(zip(*ends, range(len(pairs)), strict=True)):
            if first > (last := min(last, len(times) - 1)):
                raise SourceError(
                    f"{self.path}: the window {pairs[number]} holds no frame of {recording.name}; "
                    "check its order, and the recording's times"
                )
            if joined and first <= joined[-1][1]:
                first, last = joined[-1][0], max(last, joined.pop()[1])
            joined.append((first, last))
        return joined


def _plain(path: str) -> str:
    return "/" + unicodedata.normalize("NFC", path).replace("\\", "/").removeprefix("./").lstrip("/")


def _columns(
    path: Path, options: ReadingOptions, declared: Channels, label: str | None
) -> tuple[list[str], str | None]:
    """Those of the readings, if some must be left out, and that of the labels."""
    header = Playlist([path], msgspec.structs.replace(options, columns=None), Channels(), Rejects()).channels
    names = header.names or ()
    label = label or next((name for name in names if _LABEL.fullmatch(name)), None)
    if not label or options.columns:
        return list(options.columns or ()), label
    if not names:
        raise SourceError(f"{path} has no header of sensors' names; give the columns of its readings with --columns")
    if declared.names and set(declared.names) <= set(names):
        return list(declared.names), label
    if label.isdecimal() and label not in names:
        raise SourceError(f"{path} has a header; give the column of the labels by its name, or give --columns too")
    others = [name for name in names if name.casefold() != label.casefold()]
    return [name for name in others if not (_LABEL.fullmatch(name) or _OTHER_LABEL.fullmatch(name))], label


def read(path: Path, options: ReadingOptions, declared: Channels, label: str | None, index: Index | None) -> Labelled:
    """Labels come from the `index`, or else from the column `label`, which is found by its name if None."""
    columns, label = _columns(path, options, declared, label)
    if label and (not columns or label.casefold() in map(str.casefold, columns)):
        raise SourceError(f"{path}: the labels in {label!r} cannot be readings too; name other columns with --columns")
    if not label and not index:
        raise SourceError(f"{path} has no column of labels; name it with --labels, or give --windows")
    playlist = Playlist([path], msgspec.structs.replace(options, columns=tuple(columns) or None), declared, Rejects())
    channels = playlist.channels
    if label and not index:
        options = msgspec.structs.replace(options, columns=(*columns, label))
        playlist = Playlist([path], options, Channels(rate_hz=declared.rate_hz), Rejects())
    blocks, size = [], 0
    for item in playlist.read(0):
        if isinstance(item, Block):
            blocks.append(item)
            if (size := size + item.values.size) > MOST_VALUES:
                raise SourceError(f"{path} has over {MOST_VALUES:,} values, which is the limit; split it")
    if not blocks:
        raise SourceError(f"{path} holds no frame; leave it out")
    found = Labelled(str(path), channels, blocks, [], [*playlist.told(), *playlist.rejects.summary()])
    if index:
        return found._replace(windows=index.windows(path, found.times(), options.utc_offset_h))
    labels = np.concatenate([block.values[:, -1] for block in blocks])
    if blank := int(np.isnan(labels).sum()):
        found.notes.append(f"{path}: {blank:,} frames have no label, and count as normal")
    if len(odd := labels[(labels < 0) | (labels > np.floor(labels))]):
        raise SourceError(f"{path}: {label!r} holds {odd[0]:g}; labels are 0 for normal, and 1 or more for an anomaly")
    readings = [block._replace(values=block.values[:, :-1]) for block in blocks]
    return found._replace(blocks=readings, windows=windows_of(labels > 0))
