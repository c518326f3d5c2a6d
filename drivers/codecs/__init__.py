"""Bytes in, frames out. A codec does no I/O, holds a bounded buffer, and runs on any transport."""

from ..base import Channels, Rejects
from .binary import BinaryCodec
from .codec import Codec, CodecOptions, Frames
from .delimited import DelimitedCodec
from .jsonl import JsonCodec
from .nmea import NmeaCodec

_CODECS: dict[str, type[Codec]] = {
    "delimited": DelimitedCodec,
    "jsonl": JsonCodec,
    "nmea": NmeaCodec,
    "binary": BinaryCodec,
}


def make_codec(options: CodecOptions, channels: Channels, rejects: Rejects) -> Codec:
    """Raises `ValueError` if the keys do not fit the format or the channels."""
    kind, defaults = _CODECS[options.format], CodecOptions()
    for key in CodecOptions.__struct_fields__:
        if key not in ("format", "clock", *kind.keys) and getattr(options, key) != getattr(defaults, key):
            users = " or ".join(f'"{name}"' for name, other in _CODECS.items() if key in other.keys)
            raise ValueError(f'{key} means nothing to format = "{options.format}"; remove it, or set format to {users}')
    if channels.size is None:
        raise ValueError("channels is missing; give the number of readings in a frame, or a list of their names")
    return kind(options, channels, rejects)


__all__ = ["Codec", "CodecOptions", "Frames", "make_codec"]
