"""What all codecs have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import Channels, Rejects
from ..timing import Clock

Position = Annotated[int, Meta(ge=0)]
NumberType = Literal["int8", "uint8", "int16", "uint16", "int24", "uint24", "int32", "uint32", "float32", "float64"]
ByteOrder = Literal["little", "big"]


class CodecOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Each format uses some of these."""

    format: Annotated[Literal["delimited", "jsonl", "nmea", "binary"], Meta(description="The codec.")] = "delimited"
    clock: Clock = "device"
    delimiter: Annotated[
        str,
        Meta(
            pattern=r"^[^\w\r\n.+-]$",
            description='`delimited`: what separates fields. `" "` is any run of blanks.',
            extra={"expected": "one mark or blank"},
        ),
    ] = ","
    decimal: Annotated[Literal[".", ","], Meta(description="`delimited`: the decimal mark.")] = "."
    skip: Annotated[
        tuple[Position, ...], Meta(description="`delimited`: fields that are no reading, counted from 0.")
    ] = ()
    hex_digits: Annotated[
        Annotated[int, Meta(ge=1, le=12)] | None,
        Meta(description="`delimited`: fields are this many hex digits each, with nothing between them."),
    ] = None
    time_field: Annotated[
        Position | str | None,
        Meta(description="`delimited`: the position of an epoch time. `jsonl`: the key of the time."),
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, Meta(description="`delimited`, `jsonl`: how to read 01/02/2026.")
    ] = None
    fields: Annotated[
        tuple[str, ...] | None,
        Meta(description="`jsonl`, `nmea`: where each channel's reading is. Unset: the channels' names say."),
    ] = None
    sync: Annotated[
        str | None,
        Meta(description='`binary`: the bytes that begin a frame, in hex, such as `"AA55"`.'),
    ] = None
    header: Annotated[
        tuple[str, ...],
        Meta(description='`binary`: what follows them, such as `["length:2", "counter:2", "skip:4"]`.'),
    ] = ()
    type: Annotated[NumberType | None, Meta(description="`binary`: the type of a reading.")] = None
    byte_order: Annotated[ByteOrder, Meta(description="`binary`: of the header and the readings.")] = "little"
    crc: Annotated[
        Literal["crc16-modbus", "crc16-arc", "crc16-ccitt-false", "crc16-xmodem", "crc32", "sum8", "xor8"] | None,
        Meta(description="`binary`: the checksum that ends a frame."),
    ] = None
    crc_from: Annotated[
        Annotated[int, Meta(ge=0)] | None,
        Meta(description="`binary`: the first byte that it covers. Unset: the one after `sync`."),
    ] = None
    crc_order: Annotated[ByteOrder | None, Meta(description="`binary`: its byte order, if that differs.")] = None


class Frames(NamedTuple):
    """`times` are the device's, if every frame has one."""

    values: NDArray[Any]
    times: NDArray[np.int64] | None = None
    missed: int = 0


class Codec(ABC):
    """What cannot be decoded is counted in `rejects` and skipped."""

    keys: ClassVar[tuple[str, ...]]
    """The options that it uses."""

    def __init__(self, options: CodecOptions, channels: Channels, rejects: Rejects) -> None:
        assert channels.size
        self._options, self._size, self._names, self._rejects = options, channels.size, channels.names, rejects
        self._setup()

    @abstractmethod
    def _setup(self) -> None:
        """Raise `ValueError` if the keys do not fit."""

    @abstractmethod
    def feed(self, data: bytes, whole: bool = False) -> Frames:
        """The frames that these bytes complete. No bytes mean a pause, and `whole` ones begin and end with a frame."""

    @abstractmethod
    def close(self) -> None:
        """The stream has ended: count a frame that was cut short."""

    def _frames(self, rows: Sequence[Sequence[float]], times: Sequence[int | None] = ()) -> Frames:
        own = np.array(times, dtype=np.int64) if times and None not in times else None
        return Frames(np.array(rows, dtype=np.float64).reshape(-1, self._size), own)
