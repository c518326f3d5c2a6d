"""Puts the findings of frames and ticks together into the verdict on a block."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.reason import Reason
from tailwatch.agent.core.verdict import Notice, Placed, Verdict
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

from . import findings
from .findings import LEVEL, SCORE, FrameFindings
from .memory import SHAPE_FRAMES
from .reasons import reason_for
from .statistics import Residual, Statistic

_SHAPE_CENTRE_FRAMES = (SHAPE_FRAMES - 1) // 2  # before a shape's last frame


class VerdictBuilder:
    """The outcome of one block so far. It stays on the device until `build`. Frames count from the block's first."""

    def __init__(self, backend: Backend, statistics: Sequence[Statistic], shape: tuple[int, int]) -> None:
        xp = backend.xp
        self._xp = xp
        self._backend = backend
        self._statistics = statistics
        self._score = xp.empty(shape)
        self._marks = xp.zeros((2, *shape), dtype=xp.uint8)  # one array, so that both come back in one transfer
        self._level, self._is_new_event = self._marks
        self._first_frames: list[int] = []
        self._pieces: list[Array] = []  # the findings of the frames that have a flag. Of two, the later one holds.
        self._notices: list[Notice] = []
        self._shape_scores: list[Placed] = []
        self._bounds: list[Array] = []

    def add_unjudged(self, frames: slice, has_bounds: bool) -> None:
        """Enter frames of the warm-up."""
        self._score[frames] = np.nan
        if has_bounds:
            self.add_bounds(self._score[frames], np.nan)

    def add_frames(self, frames: slice, found: FrameFindings) -> None:
        """Enter some frames of one tick."""
        self._score[frames] = found.score
        if found.flags is not None:
            self._add_flags(frames, found.flags)
            self._is_new_event[frames] = found.is_new_event

    def _add_flags(self, frames: slice, flags: Array) -> None:
        self._level[frames] = flags[LEVEL].astype(self._xp.uint8)
        self._first_frames.append(frames.start)
        self._pieces.append(flags)

    def add_tick(self, frame: int, before: FrameFindings, standing: Array, is_new_event: Array | None) -> None:
        """Enter the findings that stand from the tick which ends at this frame. `before` ends with that frame's own.

        `is_new_event` is `None` if the tick has no flag.
        """
        xp = self._xp
        if is_new_event is None:
            self._score[frame] = xp.fmax(self._score[frame], standing[SCORE])
            return
        own = findings.blank(xp, standing.shape[1]) if before.flags is None else before.flags[:, -1]
        own[SCORE] = before.score[-1]
        flags = findings.stronger(xp, own, standing)
        self._score[frame] = flags[SCORE]
        self._add_flags(slice(frame, frame + 1), flags[:, None])
        self._is_new_event[frame] |= is_new_event.astype(xp.uint8)

    def add_notices(self, frame: int, notices: Sequence[Notice]) -> None:
        """Enter what is announced at this frame."""
        self._notices += [notice._replace(frame=frame) for notice in notices]

    def add_bounds(self, expected: Array, room: Array | float) -> None:
        """Enter, for the next frames, the readings that would have been no spikes."""
        self._bounds.append(self._xp.stack([expected - room, expected + room]))

    def add_shape_scores(self, first_frame: int, scores: Array) -> None:
        """Enter the scores of the shapes that end at the frames from `first_frame` on. Each goes to its centre."""
        self._shape_scores.append(_placed(first_frame - _SHAPE_CENTRE_FRAMES, self._backend.to_host(scores)))

    def build(self) -> Verdict:
        """Bring the outcome to the host."""
        backend = self._backend
        score = backend.to_host(self._score)
        level, is_new_event = backend.to_host(self._marks)

        def bounds() -> list[NDArray[np.float64]]:
            return list(backend.to_host(backend.xp.concatenate(self._bounds, axis=1)))

        placed = None
        if any(statistic.residual is Residual.SHAPE for statistic in self._statistics):
            # Frames are ranked by their shape, or by their flag's score where that is higher.
            flag_scores = np.where((level > 0) | np.isnan(score), score, 0.0)
            placed = [_placed(0, flag_scores), *self._shape_scores]
        fresh = is_new_event.view(np.bool_)
        return Verdict(level, score, self._explain, self._notices, placed, fresh, bounds if self._bounds else None)

    def _explain(self, frame: int, channel: int) -> Reason:
        number = bisect_right(self._first_frames, frame) - 1
        cell = self._pieces[number][:, frame - self._first_frames[number], channel]
        score, _, row, change, reading = self._backend.to_host(cell).tolist()
        return reason_for(self._statistics[int(row)], score, change, reading)


def _placed(start: int, scores: NDArray[np.float64]) -> Placed:
    return Placed(start, np.arange(scores.shape[1]), score=scores, relative=scores, merge="highest")
