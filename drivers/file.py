"""The `file` driver: a CSV or `.npy` recording, streamed."""

import re
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from msgspec import Meta

from .base import MAX_CHANNELS, Block, Channels, Driver, SourceError, paced, regular_times
from .npy import MAGIC, NpyReader
from .table import TableOptions, TableReader

_FEWEST_POINTS = 32  # numbered columns, such as ch0 to ch639, from which they are taken for a cable


class FileOptions(TableOptions, frozen=True, kw_only=True):
    """Keys of `driver = "file"`."""

    path: Annotated[Path, Meta(description="A CSV file, or a `.npy` array of frames x channels.")]
    speed: Annotated[float, Meta(ge=0, description="1 is real time, 0 as fast as possible.")] = 0.0


class FileDriver(Driver[FileOptions]):
    """Frames without a time of their own come at `rate_hz`, or 1 Hz."""

    Options = FileOptions

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SourceError(f"{self.options.path}: {error.strerror}; check the path and its permissions") from error

    @cached_property
    def _reader(self) -> NpyReader | TableReader:
        path = self.options.path
        with self._reading():
            if path.exists() and not path.is_file():
                raise SourceError(f"{path} is not a regular file; name a CSV or .npy file")
            with path.open("rb") as file:
                if file.read(len(MAGIC)) == MAGIC or path.suffix.lower() == ".npy":
                    return NpyReader(path, self.options.columns)
            return TableReader(self.options.path, self.options, self.declared.names, self.rejects)

    @property
    def progress(self) -> float:
        """The share of the file read so far."""
        return self._reader.progress

    @property
    def timed(self) -> bool:
        """Whether the frames have times of their own."""
        return self._reader.timed

    def warnings(self) -> list[str]:
        return list(self._reader.notes)

    def describe(self) -> Channels:
        reader, declared, path = self._reader, self.declared, self.options.path
        if reader.size > MAX_CHANNELS:
            raise SourceError(
                f"{path} has {reader.size:,} channels, over the limit of {MAX_CHANNELS:,}; "
                "if frames run across it, transpose it"
            )
        if declared.size not in (None, reader.size):
            raise SourceError(
                f"{path} has {reader.size} channels where the source declares {declared.size}; "
                "correct channels, or pick some with columns"
            )
        found = declared._replace(size=reader.size)
        if reader.distances and declared.spacing_m is None and declared.names is None:
            return found._replace(start_m=reader.distances[0], spacing_m=reader.distances[1])
        cable = declared.size or declared.spacing_m or not reader.names or _numbered(reader.names)
        return found if cable else found._replace(names=reader.names)

    def blocks(self, stop: threading.Event) -> Generator[Block | None, None, None]:
        return paced(self.read(time.time_ns()), self.options.speed, stop)

    def read(self, start_ns: int) -> Iterator[Block]:
        """All frames, without waiting. `start_ns` is the first one's time if the file gives none."""
        done = 0
        with self._reading():
            for values, times in self._reader.read():
                if times is None:
                    times = regular_times(start_ns, done, len(values), self.declared.rate_hz or 1.0)
                done += len(values)
                yield Block(values, times)


def _numbered(names: tuple[str, ...]) -> bool:
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", name) for name in names]
    matched = [part for part in parts if part]
    if len(matched) < max(len(names), _FEWEST_POINTS) or len({part[1] for part in matched}) > 1:
        return False
    return bool((np.abs(np.diff([int(part[2]) for part in matched])) == 1).all())
