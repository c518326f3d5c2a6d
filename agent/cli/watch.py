"""`tailwatch watch`."""

import os
import sys
import time
from argparse import Namespace
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

import msgspec

from tailwatch.agent.alarms.event import Event, printable
from tailwatch.agent.config import Config, load
from tailwatch.agent.config.convert import build
from tailwatch.agent.config.options import AgentOptions, MqttOptions
from tailwatch.agent.publish.link import News
from tailwatch.agent.publish.publisher import topic_root
from tailwatch.agent.publish.session import Session

from .fleet import Fleet
from .main import UsageError

_REMEMBERED = 100_000


class Viewer:
    """Prints events once each, the alarms that already stand, and what is amiss in the fleet.

    `agent` may be a pattern with `*` and `?`.
    """

    def __init__(self, options: MqttOptions, agent: str | None, as_json: bool = False) -> None:
        self._session = Session(options, f"tailwatch-watch-{os.urandom(3).hex()}")
        self._pattern = agent.replace("[", "[[]") if agent else "*"
        self._root = topic_root("+" if not agent or {"*", "?"} & set(agent) else agent)
        self._broker, self._json, self.fleet = "{}:{}".format(*options.address), as_json, Fleet()
        self._seen: OrderedDict[tuple[str, int, str], None] = OrderedDict()
        self._known: set[str] = set()  # agents whose standing alarms have been shown
        self._problem = ""
        self.subscribed = False

    def run(self, going: Callable[[], bool]) -> None:
        """Print for as long as `going` says so."""
        while going():
            for news in self._session.wait(0.1):
                self._take(news)

    def close(self) -> None:
        """Leave the broker."""
        self._session.drop(politely=True)

    def _take(self, news: News) -> None:
        if news.what == "up":
            news.link.subscribe([f"{self._root}/{topic}" for topic in ("status", "active", "alarm/+")])
        elif news.what == "acknowledged":
            self.subscribed, self._problem = True, ""
            self._known.clear()
            self.remark(f"watching {self._root}/ on {self._broker}")
        elif news.what == "message":
            self._message(news.text, news.payload)
        elif news.what != "down":
            raise UsageError(
                f"{self._broker}: {news.text}" + "; allow this user to subscribe" * (news.what == "denied")
            )
        elif news.text != self._problem:
            self._problem = news.text
            self.remark(f"{self._broker}: {news.text}; trying again")

    def _message(self, topic: str, payload: bytes) -> None:
        _, agent, kind, *_ = topic.split("/")
        try:
            if not fnmatchcase(agent, self._pattern):
                return
            if kind == "status":
                self.remark(self.fleet.status(agent, payload.decode()[:20]))
            elif not payload:  # a retained message was deleted
                return
            elif kind == "alarm":
                event = msgspec.json.decode(payload, type=Event)
                self.remark(self.fleet.arrived(agent, event.seq, (event.agent, event.seq, event.id) in self._seen))
                self._show(event, payload)
            elif agent not in self._known:
                self._known.add(agent)
                for event in msgspec.json.decode(payload, type=list[Event]):
                    self._show(event, event.json())
        except (ValueError, RecursionError, msgspec.MsgspecError) as error:
            self.remark(f"{topic}: skipped a message that is no Tailwatch event ({error})")

    def _show(self, event: Event, payload: bytes) -> None:
        if (key := (event.agent, event.seq, event.id)) in self._seen:
            return
        self._seen[key] = None
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        print(
            msgspec.json.format(payload, indent=-1).decode()
            if self._json
            else f"{event.line()}  [{printable(event.id)}]"
        )

    def remark(self, text: str) -> None:
        """Print what is no event, if anything."""
        if text:
            print(printable(text), file=sys.stderr if self._json else sys.stdout)


def broker(arguments: Namespace, config: Config | None, agent: str | None) -> MqttOptions:
    """The config's, with `--host` and `--port`. Raises `ConfigError`, also if `agent` is not fit for a topic."""
    given = {key: value for key in ("host", "port") if (value := getattr(arguments, key)) is not None}
    build(MqttOptions, given, arguments.command, Path())
    build(AgentOptions, {"id": agent} if agent else {}, "--agent", Path())
    return msgspec.structs.replace(config.mqtt if config else MqttOptions(), **given)


def main(arguments: Namespace) -> int:
    config = load(arguments.config) if arguments.config else None
    agent = {"+": "*", "#": "*"}.get(arguments.agent, arguments.agent)
    viewer = Viewer(broker(arguments, config, agent), agent or (config.id if config else None), arguments.json)
    deadline = time.monotonic() + (arguments.seconds or float("inf"))
    with suppress(KeyboardInterrupt):
        viewer.run(lambda: time.monotonic() < deadline)
    viewer.close()
    viewer.remark(viewer.fleet.summary())
    return 0 if viewer.subscribed else 1
