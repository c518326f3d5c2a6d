"""The drivers that a config can name: ours, and those of other packages."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import msgspec

from .base import Driver

GROUP = "tailwatch.drivers"
_OWN = {
    "serial": "streams:SerialDriver",
    "tcp": "streams:TcpDriver",
    "udp": "streams:UdpDriver",
    "modbus_rtu": "polled.modbus:RtuDriver",
    "modbus_tcp": "polled.modbus:ModbusTcpDriver",
    "sdi12": "polled.sdi12:Sdi12Driver",
    "hyperion": "fbg.hyperion:HyperionDriver",
    "fs22": "fbg.fs22:Fs22Driver",
    "optodas": "optodas:OptodasDriver",
    "folder": "files.folder:FolderDriver",
    "file": "files.playlist:FileDriver",
    "simulator": "simulator:SimulatorDriver",
}
_OWN_POINTS = {name: EntryPoint(name, f"{__package__}.{place}", GROUP) for name, place in _OWN.items()}


class Registry(Mapping[str, type[Driver[Any]]]):
    """A driver is imported when it is asked for, so a broken package harms only the configs that name it."""

    own = tuple(_OWN)
    """The names that no package can take."""

    @cached_property
    def _points(self) -> dict[str, EntryPoint]:
        """Ours need no search of the installed packages, so this is left until another name is asked for."""
        return {point.name: point for point in entry_points(group=GROUP)} | _OWN_POINTS

    def __getitem__(self, name: str) -> type[Driver[Any]]:
        """Raises `ValueError` if the package is broken."""
        point = _OWN_POINTS.get(name) or self._points[name]
        try:
            driver: type[Driver[Any]] = point.load()
            if not (issubclass(driver, Driver) and issubclass(driver.Options, msgspec.Struct)):
                raise TypeError("it must be a Driver whose Options are a msgspec.Struct")
        except Exception as error:  # another package's code may raise anything
            raise ValueError(
                f"driver {name!r} ({point.value}) cannot be loaded: {error}; repair its package"
            ) from error
        return driver

    def __contains__(self, name: object) -> bool:
        return name in _OWN_POINTS or name in self._points

    def __iter__(self) -> Iterator[str]:
        return iter(self._points)

    def __len__(self) -> int:
        return len(self._points)


DRIVERS = Registry()
