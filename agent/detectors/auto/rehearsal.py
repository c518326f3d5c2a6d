"""Learns the first frames of a source without their events, so that a busy warm-up does not make it deaf."""

from tailwatch.kernels import averages, readings
from tailwatch.kernels.arrays import Array, Namespace

from .expectation import least_size
from .frame_judge import FrameJudge
from .layers import Layers
from .tick_judge import TickJudge
from .ticks import TICK_FRAMES

_LOUD_SIZES = 8.4  # from the search: a reading further out is an event, and is left out of what is learnt
_KNOWN_SHARE = 3 / 8  # of the frames, from which the rest is judged
_SECOND_STATE_SHARE = 0.4  # of the frames: a sensor that is far out for so many has two states, such as on and off
_PRESENT_SHARE = 0.5  # of the frames: a channel with fewer readings starts later, as they come


def rehearse(layers: Layers, frame_judge: FrameJudge, tick_judge: TickJudge, kept: Array) -> None:
    """Take these frames x channels through the layers, backward and then forward.

    Each pass starts from its first frames and learns peaks from the rest, so even the first peaks are held out.
    """
    xp = layers.xp
    usable = layers.usable
    rows = _without_holes(xp, kept)
    changes = xp.nan_to_num(rows[1:] - rows[:-1])
    usable.learn_resolution(changes, level=xp.nan_to_num(rows[0]))
    if layers.is_cable:
        usable.find_fibre_end(changes)
    rows = _without_events(xp, rows, usable.known_resolution(), layers.is_cable)
    if layers.memory:
        layers.memory.search(kept, first_frame=0)
    for frames in (rows[::-1], rows):
        _one_pass(layers, frame_judge, tick_judge, frames)
    usable.go_on_from(xp.where(xp.isnan(kept[-1]), rows[-1], kept[-1]))


def _one_pass(layers: Layers, frame_judge: FrameJudge, tick_judge: TickJudge, rows: Array) -> None:
    thresholds = layers.thresholds
    known_frames = max(round(_KNOWN_SHARE * len(rows) / TICK_FRAMES), 1) * TICK_FRAMES
    layers.start(rows[:known_frames], ~layers.xp.isnan(rows[0]) & layers.usable.state.is_on_fibre)
    layers.usable.go_on_from(rows[0])
    layers.prepare_tick()
    for first in range(0, len(rows), TICK_FRAMES):
        frame_judge.measure(rows[first : first + TICK_FRAMES], first)
        tick, summary = tick_judge.begin(notices=[])
        measured = tick_judge.measure(tick.is_judged & layers.is_ready, against_the_past={})
        strength = tick_judge.take_strengths(measured.strength)
        if first >= known_frames:
            thresholds.gather(strength, thresholds.weights(layers.sizes), tick_judge.activity(None), 0, at_once=True)
        tick_judge.learn(tick, summary)
        layers.group.refit()
        layers.prepare_tick()


def _without_holes(xp: Namespace, rows: Array) -> Array:
    """The frames, with its median wherever a channel lacks a reading. One that lacks many is NaN throughout."""
    is_missing = xp.isnan(rows)
    if not bool(is_missing.any()):
        return rows
    filled = xp.where(is_missing, averages.median_of_known(xp, rows.T).T, rows)
    return xp.where((~is_missing).mean(axis=0) >= _PRESENT_SHARE, filled, xp.nan)


def _without_events(xp: Namespace, rows: Array, resolution: Array, is_cable: bool) -> Array:
    """The frames, with quiet readings in place of those that lie far out."""
    known = xp.nan_to_num(rows)
    is_event = readings.find_events(xp, known, least_size(xp, known[0], resolution), _LOUD_SIZES, is_cable)
    if not is_cable:
        is_event &= is_event.mean(axis=0) < _SECOND_STATE_SHARE
    return readings.replace_marked(xp, rows, is_event) if bool(is_event.any()) else rows
