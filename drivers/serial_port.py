"""The `serial` driver."""

import errno
import fcntl
import os
import re
import select
import termios
import threading
from collections.abc import Generator
from contextlib import suppress
from typing import Annotated, Literal

import msgspec
import serial
from msgspec import Meta

from .base import POLL_S, Arrivals, Block, Channels, Driver, SourceError
from .delimited import DelimitedCodec

_READ_BYTES = 1 << 16
_PTY_MAJORS = range(136, 144)


class SerialOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `driver = "serial"`."""

    port: Annotated[str, Meta(min_length=1, description="The device, best by its `/dev/serial/by-id/` name.")]
    baud: Annotated[int, Meta(gt=0, le=100_000_000, description="Bits a second.")] = 9600
    framing: Annotated[
        str,
        Meta(
            pattern="^[5-8][NEOMS][12]$",
            description="Data bits, parity and stop bits.",
            extra={"expected": 'text such as "7E1"'},
        ),
    ] = "8N1"
    rtscts: Annotated[bool, Meta(description="Hardware flow control.")] = False
    format: Annotated[Literal["delimited"], Meta(description="One frame a line.")] = "delimited"
    delimiter: Annotated[
        str,
        Meta(
            pattern=r"^[^\w\r\n.+-]$",
            description='What separates fields. `" "` is any run of blanks.',
            extra={"expected": "one mark or blank"},
        ),
    ] = ","
    decimal: Annotated[Literal[".", ","], Meta(description="The decimal mark.")] = "."

    def __post_init__(self) -> None:
        if self.delimiter == self.decimal:
            raise ValueError('delimiter and decimal are both ","; set delimiter to what separates the fields')


class SerialDriver(Driver[SerialOptions]):
    """Reads whatever is waiting, and stamps frames with their time of arrival."""

    Options = SerialOptions
    live = True

    def __init__(self, options: SerialOptions, declared: Channels) -> None:
        if declared.size is None:
            raise ValueError("channels is missing; give the number of fields on a line, or a list of their names")
        super().__init__(options, declared)
        self._size = declared.size

    def warnings(self) -> list[str]:
        if re.fullmatch(r"/dev/tty(USB|ACM)\d+", self.options.port):
            return [f"{self.options.port} can change on a replug or reboot; use its name in /dev/serial/by-id/"]
        return []

    def blocks(self, stop: threading.Event) -> Generator[Block | None, None, None]:
        codec = DelimitedCodec(self._size, self.rejects, self.options.delimiter, self.options.decimal)
        port = self._open()
        try:
            arrivals = Arrivals(self.declared.rate_hz)
            while not stop.is_set():
                waiting = select.select([port], [], [], POLL_S)[0]
                values = codec.feed(port.read(_READ_BYTES) if waiting else b"")
                yield arrivals.stamp(values) if len(values) else None
        except (OSError, termios.error) as error:
            raise SourceError(f"{self.options.port} was disconnected; check its cable and power") from error
        finally:
            codec.close()
            with suppress(OSError):
                fcntl.ioctl(port.fileno(), termios.TIOCNXCL)
            port.close()

    def _open(self) -> serial.Serial:
        options = self.options
        bits, parity, stop_bits = tuple(options.framing)
        try:
            port = serial.Serial(
                options.port, options.baud, int(bits), parity, int(stop_bits),
                timeout=0, rtscts=options.rtscts, exclusive=True,
            )  # fmt: skip
        except (OSError, ValueError, termios.error) as error:
            raise SourceError(_why_not(options.port, error)) from error
        # pyserial's flock binds only programs that ask for it, and this lock does not bind root. Take both.
        # A pty would keep this one after a kill, and lock the next run out.
        with suppress(OSError):
            if os.major(os.fstat(port.fileno()).st_rdev) not in _PTY_MAJORS:
                fcntl.ioctl(port.fileno(), termios.TIOCEXCL)
        return port


def _why_not(port: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or (code == errno.EIO and not os.path.exists(port)):
        return f"{port} is missing; plug the device in, or look up its name in /dev/serial/by-id/"
    if code in (errno.EBUSY, errno.EAGAIN):
        return f"{port} is busy; stop the other program that has it open, such as ModemManager"
    if code in (errno.EACCES, errno.EPERM):
        return f"no permission to open {port}; add the agent's user to the port's group, usually dialout"
    return f"{port} cannot be opened ({error}); check that it is a serial port that takes these settings"
