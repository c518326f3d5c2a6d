"""`tailwatch ack`, `shelve`, `unshelve` and `relearn`."""

import csv
import getpass
import json
import os
import re
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import msgspec

from tailwatch.agent.alarms.event import Event, printable
from tailwatch.agent.config import Config, load
from tailwatch.agent.config.options import MqttOptions
from tailwatch.agent.handling import commands, control, remote
from tailwatch.agent.handling.commands import Command, CommandError, Result
from tailwatch.agent.handling.shelves import SHELF
from tailwatch.agent.publish.publisher import topic_root
from tailwatch.agent.publish.session import Session

from .main import UsageError
from .watch import broker

T = TypeVar("T")

_INSTALLED, _INSTALLED_STATE = Path("/etc/tailwatch/tailwatch.toml"), Path("/var/lib/tailwatch")
_UNITS = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "m": 60,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hour": 3600,
    "d": 86_400,
    "day": 86_400,
}
_AT_ONCE = 1000  # alarms in a command
_ANSWER_S = 25.0


def _seconds(text: str) -> float:
    parts = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([a-z]+?)s?", text.strip().lower(), re.ASCII)
    if not parts or parts[2] not in _UNITS:
        raise UsageError(f"--for {text} is no length of time; write one like 90s, 30m, 8h or 2d")
    return float(parts[1]) * _UNITS[parts[2]]


class _Local:
    """The agent on this machine."""

    def __init__(self, config: Config, path: Path) -> None:
        installed = not config.agent.state_dir and path.resolve() == _INSTALLED.resolve()
        self._folder = _INSTALLED_STATE if installed else config.state_dir  # which systemd tells the agent alone

    def _reach(self, ask: Callable[[Path], T]) -> T:
        try:
            return ask(self._folder)
        except PermissionError:
            raise UsageError(f"{self._folder} belongs to the agent's user; run this with sudo") from None
        except OSError as error:
            why = error.strerror or error
            raise UsageError(f"no agent answers in {self._folder} ({why}); start it, or name its config") from None

    def alarms(self) -> list[Event]:
        return self._reach(control.listed)

    def send(self, command: Command) -> Result:
        return self._reach(lambda folder: control.send(folder, command))


class _Distant:
    """An agent behind a broker."""

    def __init__(self, options: MqttOptions, agent: str) -> None:
        self._options, self._agent = options, agent

    def _exchange(self, topic: str, read: Callable[[bytes], T | None], command: bytes | None = None) -> T:
        session, status = (
            Session(self._options, f"tailwatch-cli-{os.urandom(3).hex()}"),
            f"{topic_root(self._agent)}/status",
        )
        deadline = time.monotonic() + _ANSWER_S
        try:
            while time.monotonic() < deadline:
                for news in session.wait(0.1):
                    if news.what == "up":
                        news.link.subscribe([topic, status])
                    elif news.what == "acknowledged" and command:
                        news.link.publish(remote.topics(self._agent)[0], command)
                        command = None
                    elif news.what in ("down", "refused", "denied"):
                        raise UsageError("{}:{}: {}".format(*self._options.address, news.text))
                    elif (news.text, news.payload) == (status, b"offline"):
                        raise UsageError(f"{self._agent} is offline; try again once it is back")
                    elif news.text == topic:
                        with suppress(ValueError, RecursionError, msgspec.MsgspecError):
                            if (answer := read(news.payload)) is not None:
                                return answer
        finally:
            session.drop(politely=True)
        raise UsageError(f"{self._agent} does not answer; check its id, and that its [mqtt] has commands = true")

    def alarms(self) -> list[Event]:
        return self._exchange(f"{topic_root(self._agent)}/active", msgspec.json.Decoder(list[Event]).decode)

    def send(self, command: Command) -> Result:
        own = os.urandom(8).hex()

        def read(payload: bytes) -> Result | None:
            return result if (result := msgspec.json.decode(payload, type=Result)).id == own else None

        payload = msgspec.json.encode(msgspec.structs.replace(command, id=own))
        return self._exchange(remote.topics(self._agent)[1], read, payload)


def _agent(arguments: Namespace, targets: list[str]) -> _Local | _Distant:
    """Takes a config off the `targets`."""
    path = arguments.config
    if not path and targets and (targets[0].endswith(".toml") or os.path.isfile(targets[0])):
        path = Path(targets.pop(0))
    if arguments.agent or arguments.host or arguments.port:
        config = load(path) if path else None
        if not (agent := arguments.agent or (config and config.id)):
            raise UsageError("the gateway is not named; add --agent ID")
        return _Distant(broker(arguments, config, agent), agent)
    if not path and not os.path.lexists(_INSTALLED.parent):
        raise UsageError(
            f"no agent is installed here; write `tailwatch {arguments.command} CONFIG ...`, or use --agent"
        )
    return _Local(load(path or _INSTALLED), path or _INSTALLED)


def _login() -> str:
    with suppress(KeyError, OSError):
        return os.environ.get("SUDO_USER") or getpass.getuser()
    return ""


def _waiting(event: Event) -> bool:
    return not (event.acknowledged or event.shelved)


def _list(alarms: list[Event]) -> None:
    shown = [event for event in alarms if event.state != "cleared" or _waiting(event)]
    for event in shown:
        print(f"{printable(event.id)}  {event.line()}")
    if not shown:
        print("no alarm stands or waits to be acknowledged")


def main(arguments: Namespace) -> int:
    targets, given = list(arguments.targets), vars(arguments)
    agent = _agent(arguments, targets)
    keys = {key: given[key] for key in ("source", "zone") if given.get(key) is not None}
    if given.get("channels") is not None:
        names = next(csv.reader([arguments.channels], skipinitialspace=True), [])
        keys["channels"] = [int(name) if name.isdecimal() and len(name) < 10 else name for name in names]
    if given.get("all"):
        targets += [event.id for event in agent.alarms() if _waiting(event) and event.cause != SHELF]
    if not (targets or keys):
        _list(agent.alarms())
        return 0
    keys |= {"action": arguments.command, "by": printable(arguments.by or _login()), "note": printable(arguments.note)}
    keys |= {"seconds": _seconds(arguments.duration)} if "duration" in given else {}
    for start in range(0, max(len(targets), 1), _AT_ONCE):
        try:
            command = commands.decode(json.dumps(keys | {"alarm": targets[start:][:_AT_ONCE] or None}).encode())
        except CommandError as error:
            raise UsageError(str(error)) from None
        if not (result := agent.send(command)).ok:
            raise UsageError(result.message)
        print(printable(result.message))
    return 0
