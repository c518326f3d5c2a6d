"""The shape of the health message. `docs/mqtt.md` explains each key, and later releases may add keys."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, TypedDict

SourceState: TypeAlias = Literal["waiting", "warming_up", "watching", "ended", "thin", "down", "overloaded", "failed"]
OutputState: TypeAlias = Literal["starting", "running", "hung", "failed"]


class ConfigHealth(TypedDict):
    """When the config in force was applied, and why the saved file differs from it."""

    applied: str
    error: str | None


class MqttHealth(TypedDict):
    """The state of the link that carries the events."""

    connected: bool
    protocol: str | None
    denied: list[str]
    trouble: str | None
    given_up: list[str]


class CommandsHealth(TypedDict):
    """The state of the link that takes commands, and how many have had each outcome."""

    connected: bool
    outcomes: dict[str, int]


class SparkplugHealth(TypedDict):
    """Whether the Sparkplug node is born, and the number of its session."""

    connected: bool
    bd_seq: int


class OutputHealth(TypedDict):
    """How one output keeps up with its queue. `details` are those of a plug-in's own status."""

    state: OutputState
    queued_events: int
    dropped_events: int
    dropped_frames: int
    details: dict[str, Any] | None


class SourceHealth(TypedDict):
    """How one source is being read and judged."""

    state: SourceState
    error: str | None
    clock: Literal["device", "gateway"] | None
    backend: str
    channels: int | None
    frames: int
    rate_hz: float
    rejects: int
    rejects_by_cause: dict[str, int]
    drops: int
    gaps: int
    missed: int
    lag_s: float
    warmup: float
    false_alarms: dict[str, Any] | None
    smallest_step: Mapping[str, Any] | None
    degraded: int
    degraded_channels: list[int | str]


class Health(TypedDict):
    """The state of the whole agent at one moment. It is replaced whole, and must not be changed."""

    schema: int
    agent: str
    version: str
    time: str
    boot_id: str | None
    clock_synced: bool | None
    uptime_s: float
    every_s: float
    backend: str
    config: ConfigHealth
    mqtt: MqttHealth
    standing: int
    active_omitted: int
    outbox: dict[str, Any]
    flood: bool
    evidence: dict[str, Any]
    commands: CommandsHealth | None
    sparkplug: SparkplugHealth | None
    outputs: dict[str, OutputHealth]
    sources: dict[str, SourceHealth]
