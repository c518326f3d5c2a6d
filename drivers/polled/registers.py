"""Modbus registers as the config describes them: how they are grouped into requests, and decoded."""

import struct
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta

Table = Literal["holding", "input", "coil", "discrete"]
_CODES = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "int64": "q", "float32": "f", "float64": "d"}
_MOST_WORDS = 125


class Register(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `[[source.register]]`."""

    name: Annotated[str, Meta(min_length=1, max_length=200, description="The sensor's name.")]
    device: Annotated[int, Meta(ge=0, le=255, description="The address of its device on the bus.")] = 1
    table: Annotated[Table, Meta(description="Read with function 3, 4, 1 or 2.")] = "holding"
    address: Annotated[int, Meta(ge=0, le=65_535, description="As sent: a manual's 40001 is usually 0.")]
    type: Annotated[
        Literal["int16", "uint16", "int32", "uint32", "int64", "float32", "float64"] | None,
        Meta(description="Required for registers. A coil or a discrete input is 0 or 1."),
    ] = None
    order: Annotated[
        Literal["ABCD", "CDAB", "BADC", "DCBA"],
        Meta(description="The order of its bytes, A being the highest. `CDAB` has the low word first."),
    ] = "ABCD"
    scale: Annotated[float, Meta(description="The reading is the value times this, plus `offset`.")] = 1.0
    offset: Annotated[float, Meta(description="See `scale`.")] = 0.0

    def __post_init__(self) -> None:
        if (self.table in ("coil", "discrete")) != (self.type is None):
            raise ValueError('a register needs a type, such as "int16" or "float32", and a coil or discrete has none')
        if self.address + self.words > 65_536:
            raise ValueError("it ends beyond address 65535; correct address")
        if not self.scale:
            raise ValueError("scale is 0, so the reading would never change; correct it")

    @property
    def words(self) -> int:
        """How many addresses it takes."""
        return struct.calcsize(f">{_CODES[self.type]}") // 2 if self.type else 1

    def decode(self, words: Sequence[int]) -> float:
        """The reading in its words, or in its bit."""
        value = float(words[0])
        if self.type:
            ordered = words[::-1] if self.order in ("CDAB", "DCBA") else words
            data = b"".join(word.to_bytes(2, "little" if self.order in ("BADC", "DCBA") else "big") for word in ordered)
            (value,) = struct.unpack(f">{_CODES[self.type]}", data)
        return value * self.scale + self.offset


class Span(NamedTuple):
    """One request, with the positions in the config of the registers that it covers."""

    device: int
    table: Table
    address: int
    words: int
    members: tuple[int, ...]


def spans(registers: Sequence[Register]) -> list[Span]:
    """Only adjacent registers share a request, since devices refuse one that covers a hole."""
    found: list[Span] = []
    for number, own in sorted(enumerate(registers), key=lambda pair: (pair[1].device, pair[1].table, pair[1].address)):
        last = found[-1] if found and found[-1][:2] == (own.device, own.table) else None
        if last and own.address <= last.address + last.words and own.address + own.words - last.address <= _MOST_WORDS:
            words = max(last.words, own.address + own.words - last.address)
            found[-1] = last._replace(words=words, members=(*last.members, number))
        else:
            found.append(Span(own.device, own.table, own.address, own.words, (number,)))
    return found
