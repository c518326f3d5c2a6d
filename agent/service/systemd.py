"""The notification protocol of `Type=notify`. Without systemd it does nothing."""

import os
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def notify(*lines: str) -> None:
    """Send `KEY=value` lines as one datagram."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)


class Watchdog:
    """Feeds systemd's watchdog only when every worker has made progress since the last time."""

    def __init__(self) -> None:
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        limit = os.environ.get("WATCHDOG_USEC", "")
        self._interval = int(limit) / 4e6 if ours and limit.isdecimal() else 0.0
        self._due = 0.0
        self._beats: Mapping[Any, int] = {}

    def feed(self, beats: Mapping[Any, int]) -> None:
        """`beats` has a count for each worker, which rises as it works or waits for work."""
        if self._interval and time.monotonic() >= self._due and beats.items().isdisjoint(self._beats.items()):
            notify("WATCHDOG=1")
            self._due, self._beats = time.monotonic() + self._interval, beats
