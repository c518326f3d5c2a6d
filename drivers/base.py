"""The contract that every driver keeps."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

MAX_CHANNELS = 200_000
BLOCK_VALUES = 1 << 17
"""About how many values a driver puts in a block when it has the choice."""
POLL_S = 0.1
"""The longest that a driver waits without yielding."""


class SourceError(Exception):
    """The source cannot be read. The message names the cause and the remedy."""


class Block(NamedTuple):
    """Frames x channels, NaN where missing, with each frame's time in nanoseconds since 1970 UTC."""

    values: NDArray[np.float64]
    times: NDArray[np.int64]
    steady: NDArray[np.int64] | None = None
    """For frames stamped on arrival: the same times on a clock that is never stepped."""


class Channels(NamedTuple):
    """What a source delivers. Without names, the channels are points along a cable."""

    size: int | None = None
    names: tuple[str, ...] | None = None
    rate_hz: float | None = None
    spacing_m: float | None = None
    start_m: float | None = None


@dataclass
class Rejects:
    """What was dropped from the input, by cause."""

    counts: dict[str, int] = field(default_factory=dict)
    examples: dict[str, str] = field(default_factory=dict)
    latest: str = ""

    def add(self, cause: str, detail: str) -> None:
        """Count one, and keep the first detail of each cause."""
        self.examples.setdefault(cause, detail)
        self.counts[cause] = self.counts.get(cause, 0) + 1
        self.latest = detail


OptionsT = TypeVar("OptionsT", bound=msgspec.Struct)


class Driver(ABC, Generic[OptionsT]):
    """Building one touches nothing, and raises `ValueError` if the keys do not fit together."""

    Options: ClassVar[type[msgspec.Struct]]
    live: ClassVar[bool] = False
    """A live source does not wait for its reader, and is opened again after a failure."""

    def __init__(self, options: OptionsT, declared: Channels) -> None:
        self.options, self.declared = options, declared
        self.rejects = Rejects()

    def describe(self) -> Channels:
        """The declared channels, completed from the source. This may read a file, but never a device."""
        return self.declared

    def warnings(self) -> list[str]:
        """What a person should know about the way this source is set up or read."""
        return []

    @abstractmethod
    def blocks(self, stop: threading.Event) -> Generator[Block | None, None, None]:
        """Read until the source ends or `stop` is set, yielding `None` whenever a wait brought nothing."""


def regular_times(start_ns: int, first: int, count: int, rate_hz: float) -> NDArray[np.int64]:
    """The times of `count` frames from frame `first`."""
    return np.asarray(start_ns + np.rint(np.arange(first, first + count) * (1e9 / rate_hz)).astype(np.int64))


class Arrivals:
    """Stamps frames with their time of arrival. Those that come together are spread back over the wait."""

    def __init__(self, rate_hz: float | None) -> None:
        self._period = int(1e9 / rate_hz) if rate_hz else 10**9
        self._previous = time.monotonic_ns()

    def stamp(self, values: NDArray[np.float64]) -> Block:
        """Frames that have just been read."""
        since, self._previous = self._previous, time.monotonic_ns()
        age = min((self._previous - since) // len(values), self._period) * np.arange(len(values) - 1, -1, -1)
        return Block(values, time.time_ns() - age, self._previous - age)


def paced(blocks: Iterable[Block], speed: float, stop: threading.Event) -> Generator[Block | None, None, None]:
    """Give out frames when their times are due, `speed` times faster than real. 0 is no waiting."""
    began, elapsed, previous = time.monotonic(), 0.0, None
    for block in blocks:
        if stop.is_set():
            return
        if not speed:
            yield block
            continue
        steps = np.diff(block.times, prepend=block.times[0] if previous is None else previous)
        due = elapsed + np.cumsum(np.maximum(steps, 0)) / 1e9 / speed
        elapsed, previous, done = float(due[-1]), block.times[-1], 0
        while done < len(due):
            if stop.wait(min(max(began + due[done] - time.monotonic(), 0.0), POLL_S)):
                return
            ready = int(np.searchsorted(due, time.monotonic() - began, side="right"))
            yield Block(block.values[done:ready], block.times[done:ready]) if ready > done else None
            done = ready
