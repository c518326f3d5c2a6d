"""The message that a control room receives."""

import hashlib
import math
from datetime import datetime, timedelta, timezone
from typing import Literal, TypeAlias, get_args

import msgspec

from tailwatch.agent.detectors.base import Severity
from tailwatch.agent.words import duration as duration

EventState: TypeAlias = Literal["raised", "updated", "cleared", "acknowledged", "shelved"]
Kind: TypeAlias = Literal["anomaly", "sensor", "source", "baseline", "system"]

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """One change of one alarm. `docs/mqtt.md` describes the fields."""

    schema: int = 1
    agent: str = ""
    seq: int = 0
    id: str
    state: EventState
    kind: Kind
    cause: str | None = None
    severity: Severity
    source: str
    zone: str | None = None
    channels: tuple[int, int] | None = None
    names: tuple[str, ...] | None = None
    position_m: tuple[float, float] | None = None
    frames: tuple[int, int] | None = None
    started: str
    time: str
    detectors: tuple[str, ...] = ()
    score: float | None = None
    threshold: float | None = None
    message: str
    boot_id: str | None = None
    clock_synced: bool | None = None

    def cleared(self, now_ns: int, message: str) -> "Event":
        """The event that ends this alarm."""
        return msgspec.structs.replace(self, state="cleared", time=timestamp(now_ns), message=message)

    def json(self) -> bytes:
        """The payload."""
        return msgspec.json.encode(self)

    def line(self) -> str:
        """One line for a person. Control characters in names cannot reach the terminal."""
        origin = f"{self.agent}/{self.source}" if self.agent else self.source
        return printable(f"{self.time}  {self.state:<7}  {self.severity:<8}  {self.kind:<8}  {origin}  {self.message}")


def printable(text: str) -> str:
    """`text` with its control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def rank(severity: Severity) -> int:
    """Higher is worse."""
    return get_args(Severity).index(severity)


def timestamp(time_ns: int) -> str:
    """ISO 8601 in UTC, to the millisecond."""
    moment = _EPOCH + timedelta(microseconds=time_ns // 1000)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def nanoseconds(text: str) -> int:
    """The inverse of `timestamp`."""
    return (datetime.fromisoformat(text.replace("Z", "+00:00")) - _EPOCH) // timedelta(microseconds=1) * 1000


def alarm_id(*origin: object) -> str:
    """An id that depends only on where and when an alarm began, so that replays repeat it."""
    return hashlib.blake2s(repr(origin).encode(), digest_size=8).hexdigest()


def figure(value: float) -> float | None:
    """A score for the payload: no rounding noise, and never NaN."""
    return float(f"{value:.9g}") if math.isfinite(value) else None
