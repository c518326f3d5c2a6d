"""The checksums that devices put on their frames."""

import binascii
from collections.abc import Callable
from functools import reduce
from operator import xor


def _shifted(byte: int) -> int:
    for _ in range(8):
        byte = (byte >> 1) ^ (0xA001 if byte & 1 else 0)
    return byte


_TABLE = [_shifted(byte) for byte in range(256)]


def crc16(data: bytes, value: int = 0) -> int:
    """With the reflected polynomial 0xA001, as in SDI-12 and Modbus."""
    for byte in data:
        value = (value >> 8) ^ _TABLE[(value ^ byte) & 0xFF]
    return value


def xor8(data: bytes) -> int:
    """As in NMEA 0183."""
    return reduce(xor, data, 0)


CHECKSUMS: dict[str, tuple[int, Callable[[bytes], int]]] = {
    "crc16-modbus": (2, lambda data: crc16(data, 0xFFFF)),
    "crc16-arc": (2, crc16),
    "crc16-ccitt-false": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
    "crc16-xmodem": (2, lambda data: binascii.crc_hqx(data, 0)),
    "crc32": (4, binascii.crc32),
    "sum8": (1, lambda data: sum(data) & 0xFF),
    "xor8": (1, xor8),
}
"""Each one's length in bytes, and its function."""
