"""The streaming loop of `auto`, which cuts blocks into ticks and takes each through the layers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.state import Arrays, part, storage_of
from tailwatch.agent.core.verdict import Verdict
from tailwatch.kernels.arrays import Array
from tailwatch.kernels.backend import Backend

from ..contract import Detector, Mask, Overrides, Requirements, Status
from . import days, first_format, memory, statistics, stored_states
from .budget import AlarmRate
from .episodes import Phase
from .frame_judge import FrameJudge
from .layers import Layers
from .options import AutoOptions, min_change_by_channel, patience_by_channel
from .rehearsal import rehearse
from .thresholds import KEPT_PEAKS, Grouping
from .tick_judge import Terms, TickJudge
from .ticks import TICK_FRAMES, Clock
from .usable import PAUSE_FRAMES
from .verdicts import VerdictBuilder
from .warmup import MOST_KEPT_FRAMES, Warmup

_FLOATS_PER_CHANNEL = 300  # the state of all layers, and the working arrays of a tick
_WARMUP_COPIES = 6  # the ring holds each kept frame twice, and finding the events among them takes the rest
_PEAK_COPIES = 5  # the peaks, their ticks, and the working arrays of a fit
_LATE_START_FRAMES = 1000  # by which a channel that was missing in warm-up has its thresholds


@dataclass
class AutoState:
    """All that `auto` has learnt."""

    clock: Clock = part()
    warmup: Warmup = part("warmup.")
    layers: Layers = part()
    alarm_rate: AlarmRate = part("observed.")


class Auto(Detector[AutoOptions]):
    """Jumps, levels, noise, shapes and neighbours, each with a threshold from its share of one budget.

    Costs some dozens of operations per value, and some thousands for up to 16 sensors, whose past it searches.
    What happens in more than a tenth of its blocks, it comes to take for normal, and says so.
    """

    Options = AutoOptions
    zone_keys = ("relearn_after", "min_change")
    state: AutoState

    def __init__(self, options: AutoOptions, layout: Layout, backend: Backend, overrides: Overrides = ()) -> None:
        super().__init__(options, layout, backend, overrides)
        xp = self.xp
        patience_frames, patience_s = patience_by_channel(options, layout, overrides)
        self._patience_ticks = xp.asarray(patience_frames / TICK_FRAMES)
        self._patience_s = xp.asarray(patience_s)
        min_change = xp.asarray(min_change_by_channel(options, layout, overrides))

        self._clock = Clock()
        self._warmup = Warmup(xp, options.warmup, layout.channels)
        self._layers = Layers(backend, layout, min_change, may_relearn=self._patience_ticks < np.inf)
        self._frame_judge = FrameJudge(self._layers)
        self._tick_judge = TickJudge(self._layers)
        self._alarm_rate = AlarmRate(options.false_alarms)
        self.state = AutoState(self._clock, self._warmup, self._layers, self._alarm_rate)

        # Each band of a source has a detector of its own, and they share the budget.
        self._interval_s = self._alarm_rate.interval_s * layout.band_count
        self._is_unready = np.ones(layout.channels, dtype=np.bool_)
        self._fits_seen: int | None = self._layers.fits  # when that was found out, and `None` once all are ready

    @classmethod
    def requirements(cls, options: AutoOptions, layout: Layout) -> Requirements:
        cls.check_zones(options, layout, overrides=())
        bank = statistics.statistics_for(layout)
        groups = Grouping(np, layout.channels, statistics.is_cable(layout)).groups
        per_channel = _FLOATS_PER_CHANNEL + _WARMUP_COPIES * min(options.warmup, MOST_KEPT_FRAMES)
        if statistics.is_few(layout):
            per_channel += days.SLOTS * len(bank) + days.LEVEL_SLOTS
        if statistics.is_searched(layout):
            per_channel += 2 * memory.RING_FRAMES
        floats = layout.channels * per_channel + _PEAK_COPIES * KEPT_PEAKS * groups * len(bank)

        warnings = []
        recording = options.learn_from
        if recording and not recording.exists():
            warnings.append(f"learn_from: {recording} does not exist; without it, auto learns from the source itself")
        return Requirements(memory_bytes=8 * floats, warmup_frames=options.warmup, warnings=warnings)

    @classmethod
    def check_zones(cls, options: AutoOptions, layout: Layout, overrides: Overrides) -> None:
        """Raise `ValueError` if a table of `min_change`, its own or a zone's, names a sensor that the source lacks."""
        min_change_by_channel(options, layout, overrides)

    def take_state(self, arrays: Arrays, origin: NDArray[np.intp]) -> bool:
        """Go on from a stored state of any version, channel by channel. False if it does not fit."""
        is_cable = statistics.is_cable(self.layout)
        if first_format.is_first_format(arrays):
            if first_format.is_of_cable(arrays) != is_cable:
                return False
            arrays = self._converted(arrays)
        return stored_states.take(storage_of(self, self.backend), arrays, origin, is_cable)

    def _converted(self, old: Arrays) -> Arrays:
        """A state of version 1 in today's format, and still for its own channels. One past mending is left empty."""
        channels = first_format.channels_of(old)
        names = None if first_format.is_of_cable(old) else tuple(map(str, range(channels)))
        blank = Auto(AutoOptions(), replace(self.layout, channels=channels, names=names), self.backend)
        try:
            return first_format.converted(old, storage_of(blank, self.backend).save(), blank._layers.statistics)
        except (KeyError, IndexError, ValueError):
            return {}

    def on_restore(self) -> None:
        """The state has been filled from a stored one."""
        self._fits_seen = -1
        if self._warmup.state.frames and not self._warmup.frames_wanted(self._clock.frames_seen):
            self._warmup.release()  # channels that are new start as their readings come

    # Judging

    def step(self, values: Array, seconds: Array) -> Verdict:
        verdict = VerdictBuilder(self.backend, self._layers.statistics, values.shape)
        seconds = np.asarray(seconds, dtype=np.float64)
        kept = min(self._warmup.frames_wanted(self._clock.frames_seen), len(values))
        if kept:
            self._warm_up(values[:kept], seconds[:kept])
            verdict.add_unjudged(slice(0, kept), has_bounds=self.traced)
        for start in range(kept, len(values), memory.MOST_FRAMES_AT_ONCE):
            piece = slice(start, min(start + memory.MOST_FRAMES_AT_ONCE, len(values)))
            self._judge_piece(values, seconds, piece, verdict)
            self.pulse()
        return verdict.build()

    def _by_tick(self, frames: slice) -> list[slice]:
        """These frames, which are the stream's next, cut at the ends of ticks."""
        tick_starts = range(frames.start - self._clock.open_frames, frames.stop, TICK_FRAMES)
        return [slice(max(start, frames.start), min(start + TICK_FRAMES, frames.stop)) for start in tick_starts]

    def _warm_up(self, values: Array, seconds: NDArray[np.float64]) -> None:
        self._warmup.keep(values)
        for frames in self._by_tick(slice(0, len(values))):
            self._clock.add(seconds[frames])
        if not self._warmup.frames_wanted(self._clock.frames_seen):
            rehearse(self._layers, self._frame_judge, self._tick_judge, self._warmup.release())
            terms = self._terms(is_armed=False)
            self._layers.fit(terms.interval_frames, terms.number)
            self._layers.prepare_tick()
            self.pulse()

    def _judge_piece(self, values: Array, seconds: NDArray[np.float64], piece: slice, verdict: VerdictBuilder) -> None:
        """Judge as many of a block's frames as one search of the past covers."""
        past = self._layers.memory
        first_tick_start = piece.start - self._clock.open_frames
        if past:
            past.search(values[piece], self._clock.frames_seen)
        for frames in self._by_tick(piece):
            self._judge_frames(values[frames], seconds[frames], frames, verdict)
        if past:
            verdict.add_shape_scores(first_tick_start, past.shapes)

    def _judge_frames(self, values: Array, seconds: Array, frames: slice, verdict: VerdictBuilder) -> None:
        """Judge some frames of one tick, and the tick too if they end it. `frames` is their place in the block."""
        clock = self._clock
        layers = self._layers
        first_frame = clock.frames_seen
        is_armed = self._warmup.is_over(first_frame - clock.open_frames)
        found = self._frame_judge.judge(values, first_frame, clock.add(seconds), is_armed)
        verdict.add_frames(frames, found)
        if self.traced:
            room = layers.scoring.spike_limit(layers.sizes)
            expected = self.xp.where(self.xp.isnan(found.score) | self.xp.isinf(room), np.nan, layers.expected)
            verdict.add_bounds(expected, room)
        if clock.open_frames:
            return

        outcome = self._tick_judge.judge(self._terms(is_armed))
        verdict.add_tick(frames.stop - 1, found, layers.state.standing, outcome.is_new_event)
        verdict.add_notices(frames.stop - 1, outcome.notices)
        if is_armed:
            self._alarm_rate.watch(clock.tick_s)

    def _terms(self, is_armed: bool) -> Terms:
        tick_s = self._clock.tick_s
        return Terms(
            number=self._clock.ticks_seen,
            elapsed_s=self._clock.state.elapsed_s,
            tick_s=tick_s,
            is_armed=is_armed,
            interval_frames=TICK_FRAMES * self._interval_s / tick_s,
            patience_ticks=self.xp.maximum(self._patience_ticks, self._patience_s / tick_s),
        )

    # How it stands

    def status(self) -> Status:
        frames_seen = self._clock.frames_seen
        is_unready = self._unready()
        return Status(
            warmup=self._warmup.progress(frames_seen),
            degraded=self._degraded,
            lag_frames=self._warmup.lag_frames(frames_seen),
            pause_frames=np.where(is_unready, _LATE_START_FRAMES, PAUSE_FRAMES),
            unready=is_unready.copy,
            budget=self._budget,
            is_young=self._warmup.is_young(frames_seen),
            smallest_step=self._smallest_step,
        )

    def _unready(self) -> Mask:
        """Mark the channels of which too few readings have come for a flag. One that is ready stays so.

        It is asked after every block, so it goes to the device only when the answer may have changed.
        """
        layers = self._layers
        if self._fits_seen not in (None, layers.fits):
            is_guarded = self.xp.isfinite(layers.smallest_step()) | ~layers.usable.state.is_on_fibre
            self._is_unready = self.backend.to_host(~is_guarded)
            self._fits_seen = layers.fits if self._is_unready.any() else None
        return self._is_unready

    def _degraded(self) -> Mask:
        """Mark the channels that are unready, lie beyond the fibre's end, or have never changed."""
        if not self._warmup.is_over(self._clock.frames_seen):
            return np.zeros(self.layout.channels, dtype=np.bool_)
        layers = self._layers
        is_unusable = self.backend.to_host((layers.resolution == 0) | ~layers.usable.state.is_on_fibre)
        return np.asarray(is_unusable | self._unready())

    def _smallest_step(self) -> NDArray[np.float64]:
        if not self._warmup.is_over(self._clock.frames_seen):
            return np.full(self.layout.channels, np.inf)
        return self.backend.to_host(self._layers.smallest_step())

    def _budget(self) -> dict[str, Any]:
        return self._alarm_rate.report(self._clock.learnt_s, is_warm=self._warmup.is_over(self._clock.frames_seen))

    # Orders

    def resume(self, alarmed: Mask) -> None:
        self._clock.note_gap()
        if not self._warmup.frames_wanted(self._clock.frames_seen):
            self._layers.note_gap(self._clock.open_frames, self.xp.asarray(alarmed))

    def relearn(self, channels: Mask) -> bool:
        if not self._warmup.frames_wanted(self._clock.frames_seen):
            self._layers.relearn(self.xp.asarray(channels))
        return True

    def training_data(self) -> Path | None:
        """The recording of `learn_from`, as long as nothing is known."""
        return None if self._clock.frames_seen else self.options.learn_from

    def end_training(self) -> None:
        """Take whatever was flagged at the recording's end as normal, and go on as after a gap."""
        episodes = self._layers.episodes
        if episodes.any_open:
            self._layers.relearn(~episodes.is_in(Phase.QUIET))
        self._layers.thresholds.trust_until(self._clock.ticks_seen)
        self._alarm_rate.forget_watch()
        if self._clock.frames_seen:
            self.resume(alarmed=np.zeros(self.layout.channels, dtype=np.bool_))

    def count_alarms(self, raised: int) -> None:
        """Count alarms towards the observed rate."""
        self._alarm_rate.count(raised)
