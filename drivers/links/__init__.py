"""Byte transports. Opening, reading and writing raise `SourceError`."""

from .link import Link
from .network import TcpLink, UdpLink
from .serial_port import SerialLink

__all__ = ["Link", "SerialLink", "TcpLink", "UdpLink"]
