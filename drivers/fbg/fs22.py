"""The `fs22` driver: polls an HBK (HBM FiberSensing) FS22 BraggMETER for its peaks."""

import threading
from collections.abc import Generator

import numpy as np
from numpy.typing import NDArray

from ..base import Channels, SourceError
from ..links import Link, TcpLink
from ..links.network import Host, Port
from ..polled.polling import PolledDriver, PollOptions, Timeout
from .gratings import Gratings, GratingTables

COMMAND_PORT = 3500


class Fs22Options(PollOptions, frozen=True, kw_only=True):
    """Keys of `driver = "fs22"`."""

    host: Host
    port: Port = COMMAND_PORT
    timeout_s: Timeout = 5.0  # a static unit sweeps once a second
    grating: GratingTables = ()


def peaks_of(answer: str) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Each peak's connector and wavelength, from what follows `:ACK:`. Raises `ValueError`."""
    parts = enumerate(answer.split(":"))
    found = [(connector, float(cell)) for connector, part in parts for cell in part.split(",") if cell.strip()]
    return np.array([pair[0] for pair in found], dtype=np.intp), np.array([pair[1] for pair in found])


def _ask(link: Link, command: str, seconds: float) -> Generator[None, None, str]:
    """What follows the acknowledgement. Answers bear no number, so a late one ends the connection."""
    link.ask(f"{command}\r\n".encode())
    if (line := (yield from link.line(seconds))) is None:
        raise SourceError(f"{link.name} does not answer {command}; check the port, or raise timeout_s")
    answer = line.decode("latin-1").strip()
    if not answer.startswith(":ACK"):
        raise SourceError(f"{link.name} answers {command} with {answer[:80]!r}; check for other programs that use it")
    return answer.removeprefix(":ACK").removeprefix(":")


def start(link: Link, seconds: float) -> Generator[None, None, None]:
    """Bring it to free acquisition."""
    state = (yield from _ask(link, ":STAT?", seconds)).strip()
    if state not in ("1", "2", "3", "4"):
        problem = "is warming up; wait" if state == "5" else f"is in the error state {state[:20]!r}; restart it"
        raise SourceError(f"{link.name} {problem}")
    if state in ("3", "4"):
        yield from _ask(link, ":ACQU:STOP", seconds)
    if state != "2":
        yield from _ask(link, ":ACQU:STAR", seconds)


def ask_peaks(link: Link, seconds: float) -> Generator[None, None, str]:
    """The peaks of all connectors, as text."""
    return _ask(link, ":ACQU:WAVE:CHAN:A?", seconds)


class Fs22Driver(PolledDriver[Fs22Options]):
    """It ends a continuous or scheduled acquisition, since the unit takes no polls during one."""

    Options = Fs22Options

    def __init__(self, options: Fs22Options, declared: Channels) -> None:
        super().__init__(options, declared)
        self._gratings = Gratings(options.grating, range(8), declared, self.rejects)
        self.declared = self._gratings.channels

    def _open(self) -> Link:
        return TcpLink(self.options.host, self.options.port)

    def _prepare(self, link: Link, stop: threading.Event) -> Generator[None, None, None]:
        return start(link, self.options.timeout_s)

    def _poll(self, link: Link) -> Generator[None, None, NDArray[np.float64] | None]:
        answer = yield from ask_peaks(link, self.options.timeout_s)
        try:
            return self._gratings.match(*peaks_of(answer))
        except ValueError:
            self.rejects.add("not_a_number", f"{answer[:60]!r} is no list of wavelengths")
            return None
