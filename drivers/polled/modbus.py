"""The `modbus_rtu` and `modbus_tcp` drivers. pymodbus builds and checks the messages. They only read."""

import logging
import threading
import time
from collections.abc import Generator, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from ..base import POLL_S, Channels, named_by_tables
from ..extras import missing_extra, require
from ..links import Link, SerialLink, TcpLink
from ..links.network import Host, Port
from ..links.serial_port import Baud, Device, Framing, name_warnings
from .polling import PolledDriver, PollOptions
from .registers import Register, Span, spans

_TRIES = 2
_LONGEST_ANSWER = 1024
_REFUSALS = {
    1: "it has no such table; check table",
    2: "it has no such address; check address and table, and try one less",
    3: "it does not take this request; check type",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no path to it; check device",
    11: "it does not answer the gateway; check device and the bus",
}


class ModbusOptions(PollOptions, frozen=True, kw_only=True):
    """Keys of both Modbus drivers."""

    register: Annotated[tuple[Register, ...], Meta(description="One for each sensor.")] = ()


class RtuOptions(ModbusOptions, frozen=True, kw_only=True):
    """Keys of `driver = "modbus_rtu"`."""

    port: Device
    baud: Baud = 9600
    framing: Framing = "8N1"


class ModbusTcpOptions(ModbusOptions, frozen=True, kw_only=True):
    """Keys of `driver = "modbus_tcp"`."""

    host: Host
    port: Port = 502
    rtu: Annotated[bool, Meta(description="Send RTU frames, for a serial server that only passes bytes on.")] = False


OptionsT = TypeVar("OptionsT", bound=ModbusOptions)


class _Modbus(PolledDriver[OptionsT]):
    """The sensors of a device that fails are missing, and the other devices go on."""

    _rtu, _quiet_s = True, 0.0

    def __init__(self, options: OptionsT, declared: Channels) -> None:
        super().__init__(options, named_by_tables(declared, [entry.name for entry in options.register], "register"))
        if self._rtu and any(not 1 <= entry.device <= 247 for entry in options.register):
            raise ValueError("on a serial bus, device runs from 1 to 247; correct it")
        self._spans, self._number = spans(options.register), 0

    def warnings(self) -> list[str]:
        numbered = [
            f"register {entry.name!r} has the address {entry.address}, which looks like a manual's number; "
            f"if the device refuses it, use {entry.address % 10_000 - 1}"
            for entry in self.options.register
            if entry.address // 10_000 == {"holding": 4, "input": 3}.get(entry.table) and entry.address % 10_000
        ]
        return [*numbered, *missing_extra("pymodbus", "modbus")]

    def _allowance(self) -> float:
        return 2 * _TRIES * self.options.timeout_s * len({span.device for span in self._spans})

    def _prepare(self, link: Link, stop: threading.Event) -> Generator[None, None, None]:
        require("pymodbus", "modbus")
        from pymodbus.framer import FramerRTU, FramerSocket
        from pymodbus.pdu import DecodePDU, bit_message, register_message

        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._framer = (FramerRTU if self._rtu else FramerSocket)(DecodePDU(is_server=False))
        self._requests: dict[str, Any] = {
            "holding": register_message.ReadHoldingRegistersRequest,
            "input": register_message.ReadInputRegistersRequest,
            "coil": bit_message.ReadCoilsRequest,
            "discrete": bit_message.ReadDiscreteInputsRequest,
        }
        yield None

    def _poll(self, link: Link) -> Generator[None, None, NDArray[np.float64] | None]:
        registers = self.options.register
        frame, silent, answered = np.full(len(registers), np.nan), set(), False
        for span in self._spans:
            answer = None
            for _ in range(0 if span.device in silent else _TRIES):
                if answer := (yield from self._ask(link, span)):
                    break
            if answer is None:
                if span.device not in silent:
                    detail = f"device {span.device} gives no valid answer; check device, baud, framing and the wiring"
                    self.rejects.add("no_answer", detail)
                silent.add(span.device)
            elif words := self._words(answer, span):
                for number in span.members:
                    own = registers[number]
                    frame[number], answered = own.decode(words[own.address - span.address :][: own.words]), True
        return frame if answered else None

    def _ask(self, link: Link, span: Span) -> Generator[None, None, Any]:
        from pymodbus.exceptions import ModbusException

        self._number = self._framer.next_transaction_id(self._number)
        request = self._requests[span.table](
            address=span.address, count=span.words, dev_id=span.device, transaction_id=self._number
        )
        time.sleep(self._quiet_s)
        link.ask(sent := self._framer.buildFrame(request))
        until, data = time.monotonic() + self.options.timeout_s, b""
        while (left := until - time.monotonic()) > 0 and len(data) < _LONGEST_ANSWER:
            data += link.read(min(left, POLL_S))
            if not sent.startswith(data):  # some RS-485 adapters echo the request
                try:
                    _, answer = self._framer.handleFrame(data.removeprefix(sent), span.device, self._number)
                except ModbusException:
                    return None
                if answer and answer.function_code & 0x7F == request.function_code:
                    return answer
            yield None
        # An RTU answer does not say what it is for, so a late one must not meet the next request.
        until = time.monotonic() + self.options.timeout_s * self._rtu
        while (left := until - time.monotonic()) > 0:
            link.read(min(left, POLL_S))
            yield None
        return None

    def _words(self, answer: Any, span: Span) -> Sequence[int] | None:
        what = f"device {span.device}, {span.table} {span.address}"
        if answer.isError():
            code = answer.exception_code
            self.rejects.add("refused", f"{what}: exception {code}, {_REFUSALS.get(code, 'see its manual')}")
            return None
        bits = span.table in ("coil", "discrete")
        words: list[int] = answer.bits[: span.words] if bits else answer.registers
        if len(words) != span.words:
            self.rejects.add("field_count", f"{what}: {len(words)} values came where {span.words} were asked for")
            return None
        return words


class RtuDriver(_Modbus[RtuOptions]):
    """Any number of devices on one serial bus."""

    Options = RtuOptions

    def warnings(self) -> list[str]:
        return [*name_warnings(self.options.port), *super().warnings()]

    def _open(self) -> Link:
        self._quiet_s = min(max(3.5 * 11 / self.options.baud, 0.00175), POLL_S)
        return SerialLink(self.options.port, self.options.baud, self.options.framing)


class ModbusTcpDriver(_Modbus[ModbusTcpOptions]):
    """One device, or several behind a gateway."""

    Options = ModbusTcpOptions

    def __init__(self, options: ModbusTcpOptions, declared: Channels) -> None:
        self._rtu = options.rtu
        super().__init__(options, declared)

    def _open(self) -> Link:
        return TcpLink(self.options.host, self.options.port)
