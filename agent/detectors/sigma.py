"""Local sigma: a value far from the mean of the few before it."""

from types import MappingProxyType
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from tailwatch.agent.layout import Layout
from tailwatch.kernels import local
from tailwatch.kernels.arrays import TIE, TINY, Array

from .base import FLAGGED, STRONG, Detector, DetectorOptions, Reason, Verdict, show


class SigmaOptions(DetectorOptions, frozen=True, kw_only=True):
    """Keys of `type = "sigma"`."""

    window: Annotated[int, Meta(ge=3, le=10_000, description="Earlier frames to compare with.")] = 10
    warn_sigma: Annotated[float, Meta(gt=0, description="Deviations beyond which a value is flagged.")] = 3.0
    alarm_sigma: Annotated[float, Meta(gt=0, description="Deviations beyond which the flag is strong.")] = 5.0
    side: Annotated[Literal["upper", "lower", "both"], Meta(description="Which way to watch.")] = "both"
    step: Annotated[
        Annotated[float, Meta(ge=0)] | None,
        Meta(description="Floor of the deviation, in the sensor's unit. Unset: the smallest change seen."),
    ] = None

    def __post_init__(self) -> None:
        if self.warn_sigma > self.alarm_sigma:
            raise ValueError(f"warn_sigma is above alarm_sigma ({self.alarm_sigma}); raise alarm_sigma too")


class Sigma(Detector[SigmaOptions]):
    """Markus, "Detecting anomalies in a time series".

    Costs `window` operations per value and needs almost no warm-up. It sees only the onset of a change,
    and a deviation from so few values is rough: on white noise it flags about 2% of them.
    """

    Options = SigmaOptions
    zone_keys = ("warn_sigma", "alarm_sigma")
    basis_keys = ("window",)
    rehearsal = MappingProxyType({})

    @classmethod
    def warmup_frames(cls, options: SigmaOptions, layout: Layout) -> int:
        return options.window

    @classmethod
    def memory(cls, options: SigmaOptions, layout: Layout) -> int:
        return 8 * layout.channels * (4 * options.window + 8)

    def _setup(self) -> None:
        xp, channels = self.xp, self.layout.channels
        self._recent = xp.full((self.options.window, channels), xp.nan)
        self._last, self._smallest = xp.full(channels, xp.nan), xp.full(channels, xp.inf)
        self._changes, self._frame = xp.zeros(channels, dtype=xp.int64), xp.zeros(1, dtype=xp.int64)
        self._blind = xp.zeros(channels, dtype=xp.bool_)
        self._warn, self._alarm = self._per_channel("warn_sigma"), self._per_channel("alarm_sigma")

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, f"_{name}") for name in ("recent", "last", "smallest", "changes", "frame", "blind")}

    def channel_axis(self, name: str) -> int | None:
        return None if name == "frame" else -1

    def resume(self, alarmed: NDArray[np.bool_]) -> None:
        self._recent[:] = self._last[:] = np.nan

    def lag(self) -> int:
        return self.options.window

    def degraded(self) -> NDArray[np.bool_]:
        return np.asarray(self.backend.to_host(self._blind) & (int(self._frame[0]) > self.options.window))

    def warmup(self) -> float:
        return min(int(self._frame[0]) / self.options.window, 1.0)

    def _step(self, values: Array, seconds: Array) -> Verdict:
        xp, options = self.xp, self.options
        rows = xp.concatenate([self._recent, values])
        mean, deviation = local.previous_mean_sd(xp, rows, options.window)
        step = local.track_step(xp, values, self._last, self._smallest, self._changes)[:-1]
        deviation = xp.maximum(deviation, step if options.step is None else options.step)
        rounding = 1e-4 * TIE * xp.abs(mean) + TINY
        away = (values - mean) / xp.maximum(deviation, rounding)
        away[: max(options.window - int(self._frame[0]), 0)] = xp.nan
        self._blind[:] = ~(deviation[-1] > rounding[-1])
        self._recent[:] = rows[-options.window :]
        self._frame += len(values)

        signed = self.backend.to_host(away)
        size = {"upper": np.positive, "lower": np.negative, "both": np.abs}[options.side](signed)
        # Quantised readings land exactly on a threshold, and must not pass it by rounding.
        margin = 1 + 1e3 * TIE
        level = np.where(size > self._alarm * margin, STRONG, FLAGGED * (size > self._warn * margin))

        def explain(frame: int, channel: int) -> Reason:
            value, usual = float(values[frame, channel]), float(mean[frame, channel])
            sigmas, change = float(size[frame, channel]), abs(value - usual)
            limit = (self._alarm if level[frame, channel] == STRONG else self._warn)[channel]
            far = f"{sigmas:,.1f} deviations " if sigmas < 1e6 else "far "
            way = "above" if value > usual else "below"
            text = f"reading {show(value, change)} is {far}{way} the recent mean of {show(usual, change)}"
            return Reason(min(sigmas, 1e6), float(limit), text)

        def bounds() -> list[NDArray[np.float64]]:
            usual, room = self.backend.to_host(mean), self.backend.to_host(deviation) * self._warn
            unwatched = {"upper": -1, "lower": 1}.get(options.side)
            return [usual + (np.nan if way == unwatched else way) * room for way in (-1, 1)]

        return Verdict(level.astype(np.uint8), np.minimum(size, 1e6) / self._warn, explain, bounds=bounds)
