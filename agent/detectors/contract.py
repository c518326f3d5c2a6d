"""The contract that every detector keeps: five methods, of which only `requirements` and `step` are required."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.severity import Severity
from tailwatch.agent.core.state import allocate
from tailwatch.agent.core.verdict import Verdict
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

Mask: TypeAlias = NDArray[np.bool_]
"""One truth value for each channel, on the host."""

Overrides: TypeAlias = Sequence[tuple[Mask, Mapping[str, float]]]
"""The zones' channels, each with the option values that hold there. Later entries win."""


class DetectorOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Keys that every detector has."""

    severity: Annotated[
        Severity | None,
        Meta(description="Severity of its alarms. Unset: `warning`, or `major` after a strong flag."),
    ] = None


OptionsT = TypeVar("OptionsT", bound=DetectorOptions)


@dataclass(frozen=True)
class Requirements:
    """What a detector needs for a source. It is known before any frame has come."""

    memory_bytes: int
    """About how much its state and its working arrays take."""
    warmup_frames: int = 0
    """How many frames pass before it judges."""
    warnings: Sequence[str] = ()
    """Options that are valid, and most likely not meant."""


class Status(NamedTuple):
    """How a detector stands. It is asked for after every block, so whatever is costly to work out is a function."""

    warmup: float = 1.0
    """How far its warm-up has come, from 0 to 1."""
    degraded: Callable[[], Mask] | None = None
    """Gives the channels that it cannot judge properly at present."""
    lag_frames: int = 0
    """The most frames that it may take, from now, to flag a fault that is already there."""
    pause_frames: int | NDArray[np.int64] = 0
    """The most frames after a gap or a missing reading that it may leave unjudged: one figure, or each channel's.

    Within those, a score of NaN shows as warm-up, and does not count towards the clear of an alarm.
    """
    unready: Callable[[], Mask] | None = None
    """Gives the channels that have a score, though too few of their readings have come for a flag."""
    budget: Callable[[], dict[str, Any] | None] | None = None
    """Gives its promise of false alarms and how that stands, as health shows it."""
    is_young: bool = False
    """It judges, but has learnt so little that an earlier detector should go on guarding beside it."""
    smallest_step: Callable[[], NDArray[np.float64]] | None = None
    """Gives for each channel the smallest lasting step that it would flag now, or infinity if there is none."""


class Detector(ABC, Generic[OptionsT]):
    """Judges blocks of frames, and learns from them. Where the stream is cut into blocks makes no difference.

    Rare abilities are the small protocols of `abilities`.
    """

    Options: ClassVar[type[DetectorOptions]] = DetectorOptions
    """Its keys in the config."""
    State: ClassVar[type | None] = None
    """A state dataclass whose fields all have initial values. A detector with a richer one builds it in `__init__`."""
    zone_keys: ClassVar[tuple[str, ...]] = ()
    """Options that a zone may override."""
    basis_keys: ClassVar[tuple[str, ...]] = ()
    """Options whose change makes what was learnt useless."""
    learns: ClassVar[bool] = True
    """False if it only applies fixed rules, so that there is nothing to re-learn."""

    state: Any
    """All that it has learnt, declared with `stored` and `part`. Checkpoints hold this and nothing else."""

    def __init__(self, options: OptionsT, layout: Layout, backend: Backend, overrides: Overrides = ()) -> None:
        self.options = options
        self.layout = layout
        self.backend = backend
        self.xp = backend.xp
        """NumPy or CuPy."""
        self.overrides = overrides
        self.traced = False
        """Somebody looks at its work, so it keeps what `Verdict.bounds` and its diagnostics need."""
        self.pulse: Callable[[], None] = lambda: None
        """A slow step calls this between its pieces, to show the watchdog that it is alive."""
        self.state = allocate(self.State, backend.xp, layout.channels) if self.State else None

    @classmethod
    @abstractmethod
    def requirements(cls, options: OptionsT, layout: Layout) -> Requirements:
        """What it needs for this source. Raises `ValueError`, with the remedy, if it cannot serve it."""

    @abstractmethod
    def step(self, values: Array, seconds: Array) -> Verdict:
        """Judge a block, and then learn from it.

        `values` are frames x channels of float64 on the backend's device, each finite or NaN. Other detectors get the
        same array, so it must not be changed. `seconds` has each frame's time since the frame before, on the host.
        """

    def status(self) -> Status:
        """How it stands after the last block."""
        return Status()

    def resume(self, alarmed: Mask) -> None:
        """Frames were lost before the next one. What drifted meanwhile is no anomaly, unless already `alarmed`."""

    def relearn(self, channels: Mask) -> bool:
        """Take what these channels do now as normal. False if they have to warm up anew for that."""
        return False


def per_channel(detector: Detector[Any], key: str) -> NDArray[np.float64]:
    """One of a detector's `zone_keys` for each channel, with the zones' overrides. NaN where it is unset."""
    values = np.full(detector.layout.channels, getattr(detector.options, key), dtype=np.float64)
    for channels, changed in detector.overrides:
        if key in changed:
            values[channels] = changed[key]
    return values
