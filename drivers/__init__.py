"""Bytes and files in, blocks of frames out. `DRIVERS` has the drivers that a config can name."""

from typing import Any

from .base import Block, Channels, Driver, SourceError
from .file import FileDriver
from .serial_port import SerialDriver
from .simulator import SimulatorDriver

DRIVERS: dict[str, type[Driver[Any]]] = {"serial": SerialDriver, "file": FileDriver, "simulator": SimulatorDriver}

__all__ = ["DRIVERS", "Block", "Channels", "Driver", "SourceError"]
