"""Asks for one frame at a steady pace."""

import threading
import time
from abc import abstractmethod
from collections.abc import Generator
from contextlib import closing
from typing import Annotated, TypeVar

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import Channels, Driver, Item
from ..links import Link
from ..timing import Arrivals, waiting

_PERIODS = 5

Timeout = Annotated[float, Meta(ge=0.01, le=60, description="Seconds to wait for an answer.")]


class PollOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of every polled driver."""

    poll_s: Annotated[
        Annotated[float, Meta(ge=0.001, le=86_400)] | None,
        Meta(description="Seconds from one poll to the next. Unset: as `rate_hz` says, or 1."),
    ] = None
    timeout_s: Timeout = 1.0


OptionsT = TypeVar("OptionsT", bound=PollOptions)


class PolledDriver(Driver[OptionsT]):
    """A poll that takes too long delays the next. None is made up for."""

    live = True

    def __init__(self, options: OptionsT, declared: Channels) -> None:
        if options.poll_s and declared.rate_hz:
            raise ValueError("poll_s and rate_hz both set the pace; keep one")
        super().__init__(options, declared)
        self._period = options.poll_s or 1 / (declared.rate_hz or 1.0)
        self._took = 0.0  # by the last poll that brought a frame

    @abstractmethod
    def _open(self) -> Link:
        """Its transport."""

    @abstractmethod
    def _prepare(self, link: Link, stop: threading.Event) -> Generator[None, None, None]:
        """Get the device ready."""

    @abstractmethod
    def _poll(self, link: Link) -> Generator[None, None, NDArray[np.float64] | None]:
        """One frame, or `None` if nothing answered. Yields while it waits."""

    def _allowance(self) -> float:
        """The most seconds that a poll can take while some device still answers."""
        return self.options.timeout_s

    def patience(self) -> float:
        return max(_PERIODS * max(self._period, self._took), 5.0) + self._allowance()

    def blocks(self, stop: threading.Event) -> Generator[Item, None, None]:
        with closing(self._open()) as link:
            yield from self._prepare(link, stop)
            arrivals, due = Arrivals(None), time.monotonic()
            while not stop.is_set():
                began, frame = time.monotonic(), None
                poll = self._poll(link)
                try:
                    while not stop.is_set():
                        yield next(poll)
                except StopIteration as end:
                    frame = end.value
                if frame is not None:
                    self._took = time.monotonic() - began
                yield None if frame is None else arrivals.stamp(frame[None])
                due = max(due + self._period, time.monotonic())
                yield from waiting(due - time.monotonic(), stop)
