"""The `hyperion` driver: the peak stream of a Luna (Micron Optics) si155 or si255."""

import logging
import struct
import threading
import time
from collections.abc import Generator
from contextlib import closing
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import Channels, Driver, Item, Rejects, SourceError
from ..counter import FrameCounter
from ..links import TcpLink
from ..links.network import Host
from ..timing import Arrivals, Clock
from .gratings import Gratings, GratingTables

_log = logging.getLogger(__name__)

STREAM_PORT, COMMAND_PORT = 51_972, 51_971
_HEADER = struct.Struct("<BBHI")
_SCAN = struct.Struct("<H6xQII16H")
_LONGEST_CONTENT = 1 << 18  # over 30,000 peaks
_ANSWER_S = 2.0
_CONNECTORS = np.arange(1, 17)


class HyperionOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `driver = "hyperion"`."""

    host: Host
    port: Annotated[int, Meta(ge=1, le=65_535, description="The port of the peak stream.")] = STREAM_PORT
    command_port: Annotated[
        int, Meta(ge=0, le=65_535, description="Where to switch the stream on. 0 sends no command.")
    ] = COMMAND_PORT
    divider: Annotated[
        Annotated[int, Meta(ge=1, le=1_000_000)] | None,
        Meta(description="Ask for every Nth scan. This may affect other clients. Unset: as the instrument is set."),
    ] = None
    clock: Clock = "device"
    grating: GratingTables = ()


class Packet(NamedTuple):
    """A reply, or one scan of the stream. Status 0 is success."""

    status: int
    message: str
    content: bytes


class Scan(NamedTuple):
    """Each peak's connector and wavelength."""

    number: int
    time_ns: int
    connectors: NDArray[np.intp]
    peaks: NDArray[np.float64]


def request(command: str, argument: str = "") -> bytes:
    """A command as sent."""
    return _HEADER.pack(0, 0, len(command), len(argument)) + (command + argument).encode()


class Packets:
    """Bytes in, packets out. There is no sync word, so after a fault only a new connection helps."""

    def __init__(self, rejects: Rejects) -> None:
        self._pending, self._rejects = bytearray(), rejects

    def feed(self, data: bytes) -> list[Packet]:
        """Raises `ValueError` on a length that no packet has."""
        pending, at, packets = self._pending, 0, list[Packet]()
        pending += data
        while len(pending) - at >= _HEADER.size:
            status, _, message, content = _HEADER.unpack_from(pending, at)
            if content > _LONGEST_CONTENT:
                if packets:
                    break
                raise ValueError(f"a packet claims {content:,} bytes")
            start = at + _HEADER.size + message
            if len(pending) < start + content:
                break
            text = pending[at + _HEADER.size : start].decode("latin-1")
            packets.append(Packet(status, text, bytes(pending[start : (at := start + content)])))
        del pending[:at]
        return packets

    def close(self) -> None:
        """Count a packet that was cut short."""
        if self._pending:
            self._rejects.add("partial", "the connection ended in the middle of a packet")


def scan_of(packet: Packet) -> Scan:
    """Raises `ValueError` if it is none."""
    if packet.status:
        raise ValueError(f"it reports the error {packet.message[:100]!r}")
    if len(packet.content) < _SCAN.size:
        raise ValueError(f"a packet has only {len(packet.content)} bytes")
    start, number, seconds, nanoseconds, *counts = _SCAN.unpack_from(packet.content)
    if start < _SCAN.size or len(packet.content) != start + 8 * sum(counts):
        raise ValueError("a packet's length does not fit its count of peaks")
    peaks = np.frombuffer(packet.content, "<f8", offset=start)
    return Scan(number, seconds * 10**9 + nanoseconds, np.repeat(_CONNECTORS, counts), peaks)


def _switch_on(options: HyperionOptions) -> Generator[None, None, None]:
    """Some firmware streams without this, so a refusal is only logged."""
    commands = [("#SetPeakDataStreamingDivider", str(options.divider))] if options.divider else []
    try:
        with closing(TcpLink(options.host, options.command_port)) as link:
            for command, argument in (*commands, ("#EnablePeakDataStreaming", "")):
                link.write(request(command, argument))
                packets, until = Packets(Rejects()), time.monotonic() + _ANSWER_S
                while not (answers := packets.feed(link.read())) and time.monotonic() < until:
                    yield None
                if not answers or answers[0].status:
                    said = repr(answers[0].message[:100]) if answers else "no answer"
                    _log.warning("%s did not take %s (%s); reading goes on", link.name, command, said)
    except (SourceError, ValueError) as error:
        _log.warning("the stream could not be switched on, and may run anyway: %s", error)


def scans(options: HyperionOptions, rejects: Rejects, stop: threading.Event) -> Generator[list[Scan], None, None]:
    """Whatever each wait brings. The stream is left on at the end, for other clients."""
    with closing(TcpLink(options.host, options.port)) as link, closing(Packets(rejects)) as packets:
        for _ in _switch_on(options) if options.command_port else ():
            yield []
        while not stop.is_set():
            found: list[Scan] = []
            try:
                for packet in packets.feed(link.read()):
                    found.append(scan_of(packet))
            except ValueError as error:
                yield found
                rejects.add("bad_packet", str(error))
                raise SourceError(f"{link.name} sends no valid peaks ({error}); check the port and the unit") from None
            yield found


class HyperionDriver(Driver[HyperionOptions]):
    """Scans that the counter shows to be lost are reported."""

    Options = HyperionOptions
    live = True

    def __init__(self, options: HyperionOptions, declared: Channels) -> None:
        super().__init__(options, declared)
        if options.divider and not options.command_port:
            raise ValueError("divider is sent as a command; remove it, or set command_port")
        self._gratings = Gratings(options.grating, range(1, 17), declared, self.rejects)
        self.declared = self._gratings.channels

    def blocks(self, stop: threading.Event) -> Generator[Item, None, None]:
        options = self.options
        arrivals = Arrivals(self.declared.rate_hz, options.clock, options.host)
        # Whether the counter counts the scans that a divider leaves out is not documented.
        counter = FrameCounter(64, self.rejects, options.divider or 1, learn=not options.divider)
        with closing(scans(options, self.rejects, stop)) as batches:
            for batch in batches:
                if not batch:
                    yield None
                    continue
                values = np.array([self._gratings.match(scan.connectors, scan.peaks) for scan in batch])
                times = np.array([scan.time_ns for scan in batch], dtype=np.int64)
                yield arrivals.stamp(values, times, sum(counter.missed_before(scan.number) for scan in batch))
