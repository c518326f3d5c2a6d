"""Takes frames through the layers, as far as the sudden statistics go."""

import numpy as np
from numpy.typing import NDArray

from tailwatch.kernels.arrays import Array
from tailwatch.kernels.weibull import NO_PEAK

from . import findings
from .findings import LEVEL, READING, SCORE, FrameFindings
from .layers import Layers
from .statistics import Measured, Residual
from .ticks import TICK_FRAMES
from .usable import Frames


class FrameJudge:
    """It changes nothing that has been learnt, so a frame's verdict does not depend on where its block was cut."""

    def __init__(self, layers: Layers) -> None:
        self._layers = layers
        self._xp = layers.xp

    def judge(self, values: Array, first_frame: int, elapsed_s: NDArray[np.float64], is_armed: bool) -> FrameFindings:
        """Judge some frames of one tick. `elapsed_s` has the time of each."""
        xp = self._xp
        layers = self._layers
        frames, measured = self.measure(values, first_frame)
        scores = measured.strength / (layers.sudden_thresholds if is_armed else xp.nan)
        score = scores.max(axis=0)
        any_over = bool((score > 1).any())

        routine = None
        if layers.state.frame_routines:
            routine = layers.state.frame_routines.follow(measured.strength * measured.size, elapsed_s, any_over)
        if any_over or layers.any_echo or layers.any_standing:
            return self._flag(frames, measured, scores, routine)
        return FrameFindings(xp.fmax(score, layers.state.standing[SCORE]), None, None)

    def measure(self, values: Array, first_frame: int) -> tuple[Frames, Measured]:
        """Add some frames to the open tick, and find the strengths of the sudden statistics."""
        xp = self._xp
        layers = self._layers
        frames = layers.usable.add(values, first_frame % TICK_FRAMES)
        residuals = {Residual.SPIKE: frames.values - layers.expected}
        if not layers.is_cable:
            changes = layers.group.own_changes(frames.changes())
            residuals[Residual.RISE] = xp.maximum(changes, 0.0)
            residuals[Residual.FALL] = xp.minimum(changes, 0.0)
        if layers.memory:
            residuals[Residual.VALUE] = xp.fmax(layers.memory.value_distances(first_frame, len(values)), 0.0)

        is_judged = frames.is_judged
        if not layers.all_ready:
            is_judged = layers.is_ready if is_judged is None else is_judged & layers.is_ready
        measured = layers.scoring.sudden.measure(residuals, layers.sizes, is_judged, layers.usable.fibre_points)

        known = measured.strength if is_judged is None else xp.fmax(measured.strength, NO_PEAK)
        highest = layers.state.open_tick.strength
        xp.maximum(highest, known.max(axis=1), out=highest)
        return frames, measured

    def _flag(self, frames: Frames, measured: Measured, scores: Array, routine: Array | None) -> FrameFindings:
        """The whole findings of frames in which a flag is new, or stands from before."""
        xp = self._xp
        layers = self._layers
        state = layers.state
        scoring = layers.scoring
        amounts = measured.strength * measured.size
        scores = scoring.without_trifles(scores, amounts, layers.resolution, routine)
        own = scoring.strongest(scoring.sudden, scores, measured.residual, amounts, layers.resolution)
        own[READING] = frames.values
        is_flagged = own[LEVEL] > 0
        is_new_event = is_flagged & layers.incidents.is_new_event(frames.values)

        open_tick = state.open_tick
        xp.maximum(open_tick.score, xp.where(is_flagged, own[SCORE], 0.0).max(axis=0), out=open_tick.score)
        xp.maximum(open_tick.level, own[LEVEL].max(axis=0), out=open_tick.level)
        layers.any_sudden = bool(open_tick.score.any())

        earlier = xp.concatenate([state.echo[:, None], own[:, :-1]], axis=1)
        found = xp.where((earlier[LEVEL] > 0) & ~is_flagged, earlier, own)
        found = findings.stronger(xp, found, state.standing[:, None])
        state.echo[:] = own[:, -1]
        layers.any_echo = bool(is_flagged[-1].any())
        return FrameFindings(found[SCORE], found, is_new_event)
