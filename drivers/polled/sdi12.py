"""The `sdi12` driver, through a USB adapter that makes the bus timing."""

import re
import threading
import time
from collections.abc import Generator
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import Channels, named_by_tables
from ..checksums import crc16
from ..links import Link, SerialLink
from ..links.serial_port import Baud, Device, Framing, name_warnings
from ..timing import waiting
from .polling import PolledDriver, PollOptions

_TRIES = 3
_VALUE = re.compile(rb"[+-](?:\d+\.?\d*|\.\d+)")
_FIRST_MEASUREMENT_S = 15  # allowed for a sensor that has not yet said how long it needs


class Measurement(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `[[source.measurement]]`."""

    address: Annotated[
        Annotated[str, Meta(pattern="^[0-9A-Za-z]$")] | Annotated[int, Meta(ge=0, le=9)],
        Meta(description="The sensor's address.", extra={"expected": "one digit or letter"}),
    ]
    command: Annotated[
        str,
        Meta(
            pattern=r"^([MC]C?[1-9]?|RC?\d)$",
            description="How to measure. A second letter `C` adds a checksum.",
            extra={"expected": 'text such as "M", "M1", "MC", "C" or "R0"'},
        ),
    ] = "M"
    names: Annotated[
        tuple[Annotated[str, Meta(max_length=200)], ...],
        Meta(min_length=1, max_length=99, description='A name for each value, in order. `""` leaves one out.'),
    ]


class Sdi12Options(PollOptions, frozen=True, kw_only=True):
    """Keys of `driver = "sdi12"`."""

    port: Device
    baud: Baud = 9600
    framing: Framing = "8N1"
    startup_s: Annotated[float, Meta(ge=0, le=60, description="Seconds that the adapter needs after opening.")] = 2.5
    terminator: Annotated[Literal["none", "cr", "crlf"], Meta(description="What it needs after a command.")] = "none"
    measurement: Annotated[tuple[Measurement, ...], Meta(description="What to ask, in order.")] = ()


def values_of(reply: bytes, checked: bool) -> list[float] | None:
    """The values in a data reply, or `None` if it is garbled."""
    if checked:
        reply, sent = reply[:-3], reply[-3:]
        crc = crc16(reply)
        if sent != bytes(0x40 | (crc >> shift) & 0x3F for shift in (12, 6, 0)):
            return None
    found = _VALUE.findall(reply, 1)
    return [float(value) for value in found] if reply and b"".join(found) == reply[1:] else None


class Sdi12Driver(PolledDriver[Sdi12Options]):
    """Measures one after another. The values of a sensor that fails are missing, and the others go on."""

    Options = Sdi12Options

    def __init__(self, options: Sdi12Options, declared: Channels) -> None:
        names = [name for entry in options.measurement for name in entry.names if name]
        super().__init__(options, named_by_tables(declared, names, "measurement"))
        self._needs = dict.fromkeys(options.measurement, _FIRST_MEASUREMENT_S)

    def warnings(self) -> list[str]:
        return name_warnings(self.options.port)

    def _allowance(self) -> float:
        return self.options.startup_s + sum(need + _TRIES * self.options.timeout_s for need in self._needs.values())

    def _open(self) -> Link:
        return SerialLink(self.options.port, self.options.baud, self.options.framing)

    def _prepare(self, link: Link, stop: threading.Event) -> Generator[None, None, None]:
        return waiting(self.options.startup_s, stop)

    def _poll(self, link: Link) -> Generator[None, None, NDArray[np.float64] | None]:
        frame: list[float] = []
        for entry in self.options.measurement:
            values = yield from self._measure(link, entry)
            if values and len(values) < len(entry.names):
                detail = f"sensor {entry.address} gave {len(values)} values for {len(entry.names)} names; check names"
                self.rejects.add("field_count", detail)
            values += [np.nan] * len(entry.names)
            frame += [value for value, name in zip(values, entry.names, strict=False) if name]
        return None if np.isnan(frame).all() else np.array(frame)

    def _measure(self, link: Link, entry: Measurement) -> Generator[None, None, list[float]]:
        address, checked = str(entry.address), entry.command[1:2] == "C"
        if entry.command[0] == "R":
            self._needs[entry] = 0
            return (yield from self._data(link, address + entry.command, checked))
        for _ in range(_TRIES):
            reply = yield from self._ask(link, address + entry.command)
            if promise := re.fullmatch(rb".(\d{3})(\d\d?)", reply or b""):
                break
        else:
            self._unanswered(address + entry.command, reply)
            return []
        self._needs[entry] = int(promise[1])
        until = time.monotonic() + self._needs[entry]
        while (left := until - time.monotonic()) > 0:
            if (yield from link.line(left)) == address.encode():  # it is ready early
                break
        values: list[float] = []
        for part in range(10):
            if len(values) >= min(int(promise[2]), len(entry.names)):
                break
            if not (more := (yield from self._data(link, f"{address}D{part}", checked))):
                break
            values += more
        if not int(promise[2]):
            self.rejects.add("field_count", f"sensor {address} has no values for {entry.command}; check command")
        return values

    def _data(self, link: Link, command: str, checked: bool) -> Generator[None, None, list[float]]:
        for _ in range(_TRIES):
            reply = yield from self._ask(link, command)
            # The bare address may also be a word of readiness that came late.
            if reply and (values := values_of(reply, checked)):
                return values
        self._unanswered(command, reply)
        return []

    def _unanswered(self, command: str, reply: bytes | None) -> None:
        if reply is None:
            self.rejects.add("no_answer", f"{command}! gets no answer; check address, the wiring and the power")
        else:
            self.rejects.add("bad_answer", f"{command}! gets {reply[:40]!r}, which is aborted or garbled")

    def _ask(self, link: Link, command: str) -> Generator[None, None, bytes | None]:
        """The next line from that address, without the adapter's echo."""
        sent = f"{command}!".encode()
        link.ask(sent + {"none": b"", "cr": b"\r", "crlf": b"\r\n"}[self.options.terminator])
        until = time.monotonic() + self.options.timeout_s
        while (left := until - time.monotonic()) > 0 and (line := (yield from link.line(left))) is not None:
            if (reply := line.lstrip(b"\0").removeprefix(sent).lstrip(b"\r"))[:1] == sent[:1]:
                return reply
        return None
