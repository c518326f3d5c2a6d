"""Sensor faults: a channel that is frozen or missing."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from tailwatch.agent.core.layout import Layout
from tailwatch.agent.core.reason import Reason, reason
from tailwatch.agent.core.severity import Severity
from tailwatch.agent.core.state import stored
from tailwatch.agent.core.verdict import STRONG, Verdict
from tailwatch.kernels.arrays import Array, run_lengths, running_max

from .contract import Detector, DetectorOptions, Mask, Requirements, Status

_FROZEN_AFTER = 20  # repeats, as `frozen_after` documents; also the changes that show a channel to be alive
_SPELL_MARGIN = 4  # times the longest spell that the channel has shown before
_NATURAL_REPEATS = 2  # a brief spell this long shows a sensor to be coarse or slow
# A sensor that fails stops at once. One that was repeating itself just before has come to rest, like a river at 0 °C.
_RESTING_WITHIN_FRAMES = 16
_RESTING_MARGIN = 20  # times its longest spell. At the water works and the rivers, a rest was up to 11 times that.
_RESTING_FROZEN_AFTER = 200
_ARRAYS_PER_CHANNEL = 9  # the state, and the masks of a step


class FaultOptions(DetectorOptions, frozen=True, kw_only=True):
    """Keys of `[source.sensor]`."""

    severity: Annotated[Severity | None, Meta(description="Severity of these alarms.")] = "warning"
    frozen_after: Annotated[
        Annotated[int, Meta(ge=1)] | Literal["never"] | None,
        Meta(
            description='Repeats of one value that make a sensor frozen, or `"never"`. '
            "Unset: 20, or more for a sensor that repeats itself anyway."
        ),
    ] = None
    missing_after: Annotated[
        Annotated[int, Meta(ge=1)] | Literal["never"],
        Meta(description='Frames in a row without a reading that make a sensor missing, or `"never"`.'),
    ] = 10


@dataclass
class FaultState:
    """Each array has one entry for each channel. A spell is a row of readings that repeat the one before."""

    last_reading: Array = stored("last", initial=np.nan)
    repeats: Array = stored("repeats", initial=0)
    """The length of the present spell."""
    absent_frames: Array = stored("absent", initial=0)
    """Frames in a row without a reading, up to the last."""
    changes_seen: Array = stored("changes", initial=0)
    longest_brief_spell: Array = stored("brief", initial=0)
    """The longest spell that ended before it could count as frozen."""
    longest_spell: Array = stored("longest", initial=0)
    """The longest spell since the channel has shown that it repeats itself in normal use."""
    frames_since_spell: Array = stored("since_spell", initial=_RESTING_FROZEN_AFTER, optional=True)
    """Since the end of the last of those spells."""


class Absences(NamedTuple):
    """The channels that lack a reading in a block, and for those the frames x channels that are missing."""

    channels: NDArray[np.intp]
    missing: NDArray[np.bool_]


class _Spells(NamedTuple):
    """How the suspect channels stand at each frame of a block. The arrays are frames x suspects."""

    readings: Array
    repeats: Array
    absent_frames: Array
    frozen_after: Array


@reason("missing")
def _missing(frames: int) -> str:
    return f"missing: no reading for {frames} frames"


@reason("frozen")
def _frozen(value: float, frames: int) -> str:
    return f"frozen at {value:.10g} for {frames} frames"


def _limit(frames: int | Literal["never"]) -> float:
    return np.inf if frames == "never" else frames


class Faults(Detector[FaultOptions]):
    """Finds rows of equal or absent readings. Every source has this check.

    Without `frozen_after`, a channel must first have changed 20 times, and one whose readings repeat in
    normal use gets four times its longest spell so far. If it has come to rest by degrees, it gets twenty times.
    """

    Options = FaultOptions
    State = FaultState
    learns = False
    state: FaultState

    absences: Absences | None = None
    """Those of the last block, on the host. `None` if it was complete."""

    @classmethod
    def requirements(cls, options: FaultOptions, layout: Layout) -> Requirements:
        return Requirements(memory_bytes=8 * _ARRAYS_PER_CHANNEL * layout.channels)

    def step(self, values: Array, seconds: Array) -> Verdict:
        state = self.state
        self.absences = None
        # Most channels change at every frame, and need no more than this look.
        is_lively = self.backend.lively(values, state.last_reading)
        suspects = self.xp.flatnonzero(~is_lively | (state.repeats > 0))
        if len(suspects):
            channels = self.backend.to_host(suspects)
            spells = self._follow(suspects, channels, values.take(suspects, axis=1))
            verdict = self._verdict(channels, spells, values.shape)
        else:
            verdict = Verdict.blank(values.shape)
        state.changes_seen += len(values)
        state.frames_since_spell += len(values)
        state.last_reading[:] = values[-1]
        return verdict

    def status(self) -> Status:
        frozen_after = self.options.frozen_after
        if frozen_after is None:
            longest = int(self.state.longest_spell.max())
            frozen_after = max(_RESTING_MARGIN * longest, _RESTING_FROZEN_AFTER) if longest else _FROZEN_AFTER
        limits = [limit for limit in (frozen_after, self.options.missing_after) if limit != "never"]
        return Status(degraded=self._dead_channels, lag_frames=max(limits, default=0))

    def _dead_channels(self) -> Mask:
        state = self.state
        never_moved = (state.changes_seen == 0) & (state.repeats >= _FROZEN_AFTER)
        is_missing = state.absent_frames >= _limit(self.options.missing_after)
        return self.backend.to_host(never_moved | is_missing)

    def _follow(self, suspects: Array, channels: NDArray[np.intp], readings: Array) -> _Spells:
        """Count the suspects' repeats and absences. `channels` is `suspects` on the host."""
        xp = self.xp
        state = self.state
        previous = xp.concatenate([state.last_reading[suspects][None], readings[:-1]])
        changed = (readings < previous) | (readings > previous)  # NaN is neither a change nor a repeat
        repeats = run_lengths(xp, readings == previous, state.repeats[suspects])
        missing = xp.isnan(readings)
        absent_frames = run_lengths(xp, missing, state.absent_frames[suspects])
        if bool(missing.any()):
            missing = self.backend.to_host(missing)
            has_absence = missing.any(axis=0)
            self.absences = Absences(channels[has_absence], missing[:, has_absence])

        frozen_after = self._learn_limit(suspects, repeats, changed)
        if self.options.frozen_after is not None:
            frozen_after = xp.full(readings.shape, _limit(self.options.frozen_after))

        state.repeats[suspects] = repeats[-1]
        state.absent_frames[suspects] = absent_frames[-1]
        state.changes_seen[suspects] -= (~changed).sum(axis=0)  # `step` counts every frame as a change
        return _Spells(readings, repeats, absent_frames, frozen_after)

    def _learn_limit(self, suspects: Array, repeats: Array, changed: Array) -> Array:
        """Learn from the spells that end in this block, and return the repeats that count as frozen at each frame."""
        xp = self.xp
        state = self.state
        previous_repeats = xp.concatenate([state.repeats[suspects][None], repeats[:-1]])
        ended_spell = xp.where(repeats == 0, previous_repeats, 0)
        brief_spell = xp.where(ended_spell < _FROZEN_AFTER, ended_spell, 0)
        longest_brief = running_max(xp, brief_spell, state.longest_brief_spell[suspects])
        # A freeze teaches nothing to a sensor that otherwise never repeats.
        natural_spell = xp.where(longest_brief[1:] >= _NATURAL_REPEATS, ended_spell, 0)
        longest = running_max(xp, natural_spell, state.longest_spell[suspects])
        state.longest_brief_spell[suspects] = longest_brief[-1]
        state.longest_spell[suspects] = longest[-1]

        since_spell = run_lengths(xp, natural_spell < _NATURAL_REPEATS, state.frames_since_spell[suspects])
        state.frames_since_spell[suspects] = since_spell[-1] - len(repeats)  # `step` adds the block to all channels
        is_resting = since_spell - repeats <= _RESTING_WITHIN_FRAMES

        has_lived = state.changes_seen[suspects] + xp.cumsum(changed, axis=0) >= _FROZEN_AFTER
        limit = xp.maximum(_SPELL_MARGIN * longest[1:], _FROZEN_AFTER)
        resting_limit = xp.maximum(_RESTING_MARGIN * longest[1:], _RESTING_FROZEN_AFTER)
        return xp.where(has_lived, xp.where(is_resting, resting_limit, limit), xp.inf)

    def _verdict(self, channels: NDArray[np.intp], spells: _Spells, shape: tuple[int, ...]) -> Verdict:
        missing_after = _limit(self.options.missing_after)
        worst = self.xp.maximum(spells.repeats / spells.frozen_after, spells.absent_frames / missing_after)
        suspect_score = self.backend.to_host(worst)
        score = np.zeros(shape)
        score[:, channels] = suspect_score
        level = np.zeros(shape, dtype=np.uint8)
        level[:, channels] = np.where(suspect_score >= 1, np.uint8(STRONG), np.uint8(0))

        def explain(frame: int, channel: int) -> Reason:
            place = (frame, int(np.searchsorted(channels, channel)))
            absent_frames = int(spells.absent_frames[place])
            if absent_frames:
                return _missing(absent_frames, missing_after, frames=absent_frames)
            repeats = int(spells.repeats[place])
            frozen_after = float(spells.frozen_after[place])
            return _frozen(repeats, frozen_after, value=float(spells.readings[place]), frames=repeats)

        return Verdict(level, score, explain)
