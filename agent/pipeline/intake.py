"""The front of a pipeline: finds gaps and lost frames, and runs the stages."""

import copy
import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.alarms.event import duration
from tailwatch.agent.config.plan import Plan, build_stages
from tailwatch.drivers.base import BLOCK_VALUES, Block
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

from .gaps import Gaps

_LOSSES_EVERY_NS = 60 * 10**9


class Run(NamedTuple):
    """Frames for the detectors, each with its time and the seconds since the one before."""

    values: Array
    times: NDArray[np.int64]
    seconds: NDArray[np.float64]


class Hole(NamedTuple):
    """Frames are missing before the next run. `text` is empty if an alarm has told of it already."""

    time_ns: int
    seconds: float
    text: str
    long: bool  # so that the readings may have drifted meanwhile


class Intake:
    """Lost frames are told of at most once a minute, and none goes uncounted."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self._plan, self._xp, self._to_host = plan, backend.xp, backend.to_host
        self._stages = build_stages(plan.source, plan.raw, backend.xp)
        for stage in self._stages:
            stage.use(backend)
        stride = math.prod(stage.stride for stage in self._stages)
        self._gaps = Gaps(plan.raw.rate_hz, plan.source.options.gap_s, stride)
        self.interrupted, self.gaps, self.missed = False, 0, 0
        self._missed_told, self._told_at = 0, -(2**62)
        self._last_clock: int | None = None

    def copy(self) -> "Intake":
        """One that stays as this is now."""
        twin = copy.copy(self)
        twin._gaps, twin._stages = copy.deepcopy(self._gaps), [copy.copy(stage) for stage in self._stages]
        return twin

    def take_over(self, old: "Intake") -> bool:
        """Go on from one with another config or backend, and with the frames that wait in its stages if these are
        the same. False if a failed device has kept those.
        """
        self.interrupted, self.gaps, self.missed = old.interrupted, old.gaps, old.missed
        self._missed_told, self._told_at, self._last_clock = old._missed_told, old._told_at, old._last_clock
        if self._gaps.basis == old._gaps.basis:
            self._gaps = old._gaps
        if (self._plan.source.stages, self._plan.raw) == (old._plan.source.stages, old._plan.raw):
            try:
                for stage, before in zip(self._stages, old._stages, strict=True):
                    for piece in before.waiting():
                        stage.step(piece if self._xp is old._xp else self._xp.asarray(old._to_host(piece)))
            except Exception:  # drivers and toolkits each raise their own types
                self.interrupted = True
                return False
        return True

    def step(self, block: Block) -> Iterator[Run | Hole]:
        """In order."""
        clock = block.times if block.steady is None else block.steady
        gaps = self._gaps.step(clock, block.steady is not None, block.seam)
        self.missed += block.missed
        for start, stop in pairwise(sorted({0, *gaps, len(clock)})):
            now, long = int(block.times[start]), start in gaps or self.interrupted
            if long or (block.seam and not start):
                for stage in self._stages:
                    stage.restart()
            gap_s = 0.0 if self.interrupted else gaps.get(start, 0.0)
            texts = [f"no frames for {duration(gap_s)}"] if gap_s else []
            if self.missed > self._missed_told and abs(int(clock[start]) - self._told_at) >= _LOSSES_EVERY_NS:
                texts.append(f"frames lost of those that the device made: {self.missed - self._missed_told:,}")
                self._missed_told, self._told_at = self.missed, int(clock[start])
            if long or texts:
                self.interrupted, self.gaps = False, self.gaps + bool(texts)
                yield Hole(now, gap_s, "; ".join(texts), long)
            yield from self._staged(block.values[start:stop], block.times[start:stop], clock[start:stop])

    def _staged(self, values: Array, times: NDArray[np.int64], clock: NDArray[np.int64]) -> Iterator[Run]:
        values, layout = self._xp.asarray(values), self._plan.layout
        for stage in self._stages:
            values, rows = stage.step(values)
            times, clock = times[rows], clock[rows]
            if not len(times):
                return
        if layout.rate_hz:
            seconds = np.full(len(clock), 1 / layout.rate_hz)
        else:
            before = np.concatenate([clock[:1] if self._last_clock is None else [self._last_clock], clock[:-1]])
            seconds = np.maximum(clock - before, 0) / 1e9
        self._last_clock, frames = int(clock[-1]), max(BLOCK_VALUES // layout.channels, 1)
        for start in range(0, len(times), frames):
            yield Run(values[start : start + frames], times[start : start + frames], seconds[start : start + frames])
