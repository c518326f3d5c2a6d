"""The streaming loops of SPOT and DSPOT."""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from tailwatch.agent.detectors.base import (
    FLAGGED,
    STRONG,
    Detector,
    DetectorOptions,
    Notice,
    Reason,
    State,
    Verdict,
    show,
)
from tailwatch.agent.layout import Layout
from tailwatch.agent.ring import Ring
from tailwatch.kernels import peaks
from tailwatch.kernels.arrays import Array, run_lengths

from .model import FEWEST_VALUES, TailModel

_SIGNS = {"upper": [1.0], "lower": [-1.0], "both": [1.0, -1.0]}
_STRONG = 1.5
_EPOCH = 64  # frames between changes of the thresholds; up to 8 times more as the fits mature
_MATURE = 200
_ISOLATION = 0.05  # expected false flags in the quiet spell that must precede a flag that teaches


class SpotOptions(DetectorOptions, frozen=True, kw_only=True):
    """Keys of `type = "spot"`."""

    risk: Annotated[
        float, Meta(gt=0, lt=1, description="Chance that a normal value is flagged, over all sides watched.")
    ] = 1e-4
    side: Annotated[Literal["upper", "lower", "both"], Meta(description="Which tails to watch.")] = "both"
    warmup: Annotated[int, Meta(ge=50, le=1_000_000, description="Quiet frames to learn from.")] = 1000
    level: Annotated[
        float,
        Meta(ge=0.5, lt=1, description="Quantile above which values are peaks. Lowered to give at least 10."),
    ] = 0.98
    max_peaks: Annotated[int, Meta(ge=20, le=100_000, description="Peaks kept per channel and side.")] = 500
    learn_flagged: Annotated[
        bool, Meta(description="Learn from isolated flagged values. `false` is the paper's rule.")
    ] = True

    def __post_init__(self) -> None:
        if self.risk / len(_SIGNS[self.side]) >= 1 - self.level:
            raise ValueError(f"risk {self.risk} is not in the tail above level {self.level}; lower one of them")


class DspotOptions(SpotOptions, frozen=True, kw_only=True):
    """Keys of `type = "dspot"`."""

    depth: Annotated[int, Meta(ge=1, le=100_000, description="Frames in the moving mean.")] = 50
    relearn_after: Annotated[
        Annotated[int, Meta(ge=1)] | Literal["never"] | None,
        Meta(
            description='Frames flagged in a row after which the new level is normal, or `"never"` to hold '
            "the alarm. Unset: twice `depth`."
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup < self.depth + FEWEST_VALUES:
            raise ValueError(f"warmup includes the first depth frames; make it at least {self.depth + FEWEST_VALUES}")


def _depth(options: SpotOptions) -> int:
    return options.depth if isinstance(options, DspotOptions) else 0


class Spot(Detector[SpotOptions]):
    """Siffer, Fouque, Termier and Largouët, "Anomaly detection in streams with extreme value theory".

    Costs a comparison per value, and a fit each time an eighth of a channel's peaks are new. It assumes
    that each channel's distribution stays put, and judges single values only.
    """

    Options = SpotOptions
    zone_keys = ("risk",)

    @classmethod
    def memory(cls, options: SpotOptions, layout: Layout) -> int:
        stored = len(_SIGNS[options.side]) * options.max_peaks
        return 8 * layout.channels * (3 * options.warmup + stored + 2 * _depth(options))

    def _setup(self) -> None:
        xp, options, channels = self.xp, self.options, self.layout.channels
        signs = _SIGNS[options.side]
        risk = self._per_channel("risk") / len(signs)
        isolation = _ISOLATION / risk if options.learn_flagged else np.full(channels, np.inf)
        rules = peaks.Rules(xp.asarray(signs), xp.asarray(isolation), _MATURE)
        self._model = TailModel(self.backend, rules, xp.asarray(risk), options.max_peaks, _depth(options))
        self._history: Ring | None = Ring(xp, options.warmup, channels)  # kept while any channel waits
        self._frame, self._epoch_end = 0, options.warmup

    def _arrays(self) -> dict[str, Array]:
        return self._model.arrays()

    def state(self) -> State:
        state = super().state() | {"at": np.array([self._frame, self._epoch_end])}
        if self._history:
            state["history"] = np.array(self.backend.to_host(self._history.window()))
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        self._model.set_thresholds()
        self._frame, self._epoch_end = state["at"].tolist()
        self._history = None
        if "history" in state:
            self._history = Ring(self.xp, self.options.warmup, self.layout.channels)
            self._history.push(self.xp.asarray(state["history"]))

    def degraded(self) -> NDArray[np.bool_]:
        return self.backend.to_host(self._model.unfitted()) & (self._frame >= self.options.warmup)

    def warmup(self) -> float:
        return min(self._frame / self.options.warmup, 1.0)

    def _step(self, values: Array, seconds: Array) -> Verdict:
        model, to_host = self._model, self.backend.to_host
        level = np.zeros(values.shape, dtype=np.uint8)
        score, gap = np.full(values.shape, np.nan), np.empty(values.shape)
        notices: list[Notice] = []
        done = 0
        while done < len(values):
            rows = slice(done, min(len(values), done + self._frames_at_once()))
            part, done = values[rows], rows.stop
            if self._history:
                self._history.push(part)
            if self._frame >= self.options.warmup:
                scan = self.backend.scan_peaks(model.tails, model.rules, part)
                gap[rows], score[rows] = to_host(scan.gap), to_host(self._score(scan.gap))
                level[rows] = FLAGGED * to_host(scan.flag)
                level[rows][score[rows] > _STRONG] = STRONG
                notices += self._follow(part, scan, done - 1)
            model.watch_step(part)
            self._frame += len(part)
            if self._frame == self._epoch_end:
                self._end_epoch()

        def explain(frame: int, channel: int) -> Reason:
            value, away = float(values[frame, channel]), float(gap[frame, channel])
            allowed = away / float(score[frame, channel])
            reading, limit = show(value, abs(away)), show(value - away + allowed, abs(away))
            text = f"reading {reading} is {'above' if away > 0 else 'below'} the learnt limit of {limit}"
            return Reason(abs(away), abs(allowed), text)

        return Verdict(level, score, explain, notices)

    def _end_epoch(self) -> None:
        if self._history:
            self._model.start(self._history.window(), self.options.level)
            if bool(self._model.ready.all()):
                self._history = None
        self._model.refit()
        self._epoch_end += _EPOCH * min(max(self._frame // (32 * _EPOCH), 1), 8)

    def _score(self, gap: Array) -> Array:
        """The gap as a share of the threshold on its side."""
        xp, model = self.xp, self._model
        weight = model.rules.signs[:, None] / xp.where(model.ready, model.tails.threshold, xp.nan)
        return xp.maximum(gap * weight[0], gap * weight[-1])

    def _frames_at_once(self) -> int:
        return self._epoch_end - self._frame

    def _follow(self, values: Array, scan: peaks.Scan, frame: int) -> list[Notice]:
        """React to the stretch that ends at `frame`."""
        return []


class Dspot(Spot):
    """SPOT on the gap from a moving mean, from the same paper.

    It follows drift, and so cannot see a change slower than the mean follows.
    """

    Options = DspotOptions
    options: DspotOptions

    def _setup(self) -> None:
        super()._setup()
        self._after = self.options.relearn_after or 2 * self.options.depth
        self._run = self.xp.zeros(self.layout.channels, dtype=self.xp.int64)  # values flagged in a row

    def _arrays(self) -> dict[str, Array]:
        return super()._arrays() | {"run": self._run}

    def _frames_at_once(self) -> int:
        """Stop at the first frame where a run could be long enough."""
        frames, after = super()._frames_at_once(), self._after
        return frames if after == "never" else min(frames, max(after - int(self._run.max()), 1))

    def _follow(self, values: Array, scan: peaks.Scan, frame: int) -> list[Notice]:
        """Move the mean of a channel that has been flagged for too long. Its tails are kept."""
        xp, after = self.xp, self._after
        hit = xp.flatnonzero(scan.flag.any(axis=0) | (self._run > 0))
        if after == "never" or not len(hit):
            return []
        flagged, frames = scan.flag[:, hit], len(values)
        # A missing value neither ends a run nor adds to it.
        unbroken = run_lengths(xp, flagged | xp.isnan(values[:, hit]), xp.zeros(len(hit), dtype=xp.int64))[-1]
        in_run = xp.arange(frames)[:, None] >= frames - unbroken
        self._run[hit] = (flagged & in_run).sum(axis=0) + self._run[hit] * (unbroken == frames)
        lasting = hit[(self._run[hit] >= after) & flagged[-1]]
        if not len(lasting):
            return []
        self._model.tails.recent[:, lasting] += scan.gap[-1, lasting]
        self._run[lasting] = 0
        text = f"the change has lasted {after} frames, and the new level is now taken as normal"
        return [Notice(frame, self.backend.to_host(lasting), text)]
