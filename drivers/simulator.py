"""The `simulator` driver: a seeded cable with scenes on it."""

import threading
import time
from collections.abc import Generator, Iterator, Sequence
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from .base import BLOCK_VALUES, Block, Channels, Driver, Item
from .timing import paced, regular_times

_LEVEL = 100.0
_CHANNELS, _RATE_HZ = 300, 10.0


class Scene(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `[[source.scene]]`."""

    type: Annotated[
        Literal["intrusion", "leak", "weather"],
        Meta(description="Shaking that ends; a ramp that stays; or a swing of the whole cable that repeats."),
    ]
    start: Annotated[int, Meta(ge=0, description="Its first frame.")] = 0
    frames: Annotated[
        int, Meta(ge=1, description="How long the shaking or the ramp lasts, or the period of the swing.")
    ] = 100
    channel: Annotated[
        Annotated[int, Meta(ge=0)] | None, Meta(description="Its centre. Unset: the middle of the cable.")
    ] = None
    width: Annotated[int, Meta(ge=1, description="Channels that it covers.")] = 15
    size: Annotated[float, Meta(description="Its full strength, in deviations of the noise.")] = 8.0


class SimulatorOptions(msgspec.Struct, frozen=True, kw_only=True):
    """Keys of `driver = "simulator"`."""

    seed: Annotated[int, Meta(ge=0, description="The same seed gives the same frames.")] = 0
    frames: Annotated[Annotated[int, Meta(ge=1)] | None, Meta(description="Frames to make. Unset: no end.")] = None
    speed: Annotated[float, Meta(ge=0, description="1 is real time, 0 as fast as possible.")] = 1.0
    scene: Annotated[tuple[Scene, ...], Meta(description="What happens on the cable.")] = ()


class Cable:
    """Unit noise around 100, with a slightly different gain and level at each point."""

    def __init__(self, channels: int, scenes: Sequence[Scene], seed: int) -> None:
        self._channels, self._scenes, self._frame = channels, scenes, 0
        self._random = np.random.default_rng(seed)
        self._level = _LEVEL + 0.1 * self._random.normal(size=channels)
        self._gain = np.exp(0.05 * self._random.normal(size=channels))

    def read(self, count: int) -> NDArray[np.float64]:
        """The next frames. How they are cut into reads makes no difference."""
        noise = self._gain * self._random.normal(size=(count, self._channels))
        values = self._level + noise
        for scene in self._scenes:
            progress = (np.arange(self._frame, self._frame + count)[:, None] - scene.start) / scene.frames
            centre = self._channels // 2 if scene.channel is None else scene.channel
            reach = np.abs(np.arange(self._channels) - centre) / (scene.width / 2)
            profile = scene.size * np.maximum(1 - reach**4, 0.0)
            if scene.type == "intrusion":
                values += ((progress >= 0) & (progress < 1)) * profile * noise
            elif scene.type == "leak":
                values += np.clip(progress, 0, 1) * profile
            else:
                values += scene.size * (1 - np.cos(2 * np.pi * np.maximum(progress, 0))) / 2
        self._frame += count
        return values


class SimulatorDriver(Driver[SimulatorOptions]):
    """300 channels at 10 Hz, unless the source says otherwise."""

    Options = SimulatorOptions

    def __init__(self, options: SimulatorOptions, declared: Channels) -> None:
        self._size, self._rate_hz = declared.size or _CHANNELS, declared.rate_hz or _RATE_HZ
        if any((scene.channel or 0) >= self._size for scene in options.scene):
            raise ValueError(f"a scene lies beyond the cable; give it a channel below {self._size}")
        super().__init__(options, declared._replace(size=self._size, rate_hz=self._rate_hz))

    def blocks(self, stop: threading.Event) -> Generator[Item, None, None]:
        return paced(self._unpaced(), self.options.speed, stop)

    def _unpaced(self) -> Iterator[Block]:
        cable = Cable(self._size, self.options.scene, self.options.seed)
        start, done, total = time.time_ns(), 0, self.options.frames or 2**62
        while count := min(max(BLOCK_VALUES // self._size, 1), total - done):
            yield Block(cable.read(count), regular_times(start, done, count, self._rate_hz))
            done += count
