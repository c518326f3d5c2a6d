"""The SPOT loop: judge values against fixed thresholds, and collect the peaks to learn from.

Thresholds change only between calls, so a whole stretch of frames is judged at once.
"""

from typing import NamedTuple

from .arrays import Array, Namespace, run_lengths

NEAR_ISOLATION = 0.1
"""A flagged value under the ceiling teaches even a young tail, after this share of the quiet spell."""


class Tails(NamedTuple):
    """What has been learnt, sides x channels unless said otherwise. Scans change it in place.

    The lower side sees the values negated. Values are gaps from the channel's baseline.
    """

    level: Array  # t: values above it are peaks
    threshold: Array  # z: values above it are flagged. Infinite until the channel has warmed up
    ceiling: Array  # flagged values are learnt as no more than this
    peaks: Array  # sides x channels x capacity: a ring of excesses over the level, padded with zeros
    peak_count: Array  # peaks ever stored
    seen: Array  # values ever learnt from
    quiet: Array  # frames since the last flag
    recent: Array  # depth x channels: the last unflagged values, oldest first. DSPOT's baseline is their mean
    origin: Array  # channels: subtracted from every value. SPOT's baseline


class Rules(NamedTuple):
    """How to learn."""

    signs: Array  # +1 or -1 for each side
    isolation: Array  # channels: a flagged value teaches only after this many quiet frames
    mature: int  # and only once the tail has had this many peaks


class Scan(NamedTuple):
    """Frames x channels."""

    gap: Array  # the value less its baseline
    flag: Array


def _moving_mean(xp: Namespace, recent: Array, values: Array, keep: Array) -> tuple[Array, Array]:
    """Mean of the last kept values before each frame, and those values after the last frame."""
    depth, channels = recent.shape
    column = xp.arange(channels)
    kept = xp.cumsum(keep, axis=0)
    packed = xp.zeros((depth + len(values) + 2, channels))
    packed[1 : depth + 1] = recent
    packed[xp.where(keep, depth + kept, len(packed) - 1), column] = xp.where(keep, values, 0.0)
    sums = xp.cumsum(packed, axis=0)
    before = kept - keep
    mean = (sums[before + depth, column] - sums[before, column]) / depth
    return mean, packed[kept[-1] + 1 + xp.arange(depth)[:, None], column]


def _flags(gap: Array, threshold: Array, signs: Array) -> Array:
    return signs[:, None, None] * gap > threshold[:, None]


def _detrend(xp: Namespace, tails: Tails, signs: Array, values: Array) -> Array:
    """DSPOT's gaps. Flagged values stay out of the mean, and the mean decides the flags.

    Guess that nothing is flagged, and recompute until the guess holds. Each round is right for at least
    one frame more than the last, and few channels need a second.
    """
    gap = xp.empty(values.shape)
    present = ~xp.isnan(values)
    keep = present
    open_ = xp.arange(values.shape[1])
    while len(open_):
        mean, recent = _moving_mean(xp, tails.recent[:, open_], values[:, open_], keep)
        gap[:, open_] = part = values[:, open_] - mean
        found = present[:, open_] & ~_flags(part, tails.threshold[:, open_], signs).any(axis=0)
        wrong = (found != keep).any(axis=0)
        tails.recent[:, open_[~wrong]] = recent[:, ~wrong]
        open_, keep = open_[wrong], found[:, wrong]
    return gap


def _learn(xp: Namespace, tails: Tails, rules: Rules, side: int, values: Array, flag: Array) -> None:
    level = tails.level[side]
    peak = values > level
    seen = (~xp.isnan(values)).sum(axis=0)
    quiet = tails.quiet[side] + len(values)
    hit = xp.flatnonzero(flag.any(axis=0))
    if len(hit):
        flagged, start = flag[:, hit], tails.quiet[side][hit]
        runs = xp.concatenate([start[None], run_lengths(xp, ~flagged, start)])
        isolation = rules.isolation[hit]
        near = (values[:, hit] <= tails.ceiling[side][hit]) & (runs[:-1] >= NEAR_ISOLATION * isolation)
        doubtful = flagged & ~near
        count = tails.peak_count[side][hit] + xp.cumsum(peak[:, hit] & ~doubtful, axis=0)
        left_out = doubtful & ~((runs[:-1] >= isolation) & (count >= rules.mature))
        peak[:, hit] &= ~left_out
        seen[hit] -= left_out.sum(axis=0)
        quiet[hit] = runs[-1]
    tails.quiet[side] = quiet
    tails.seen[side] += seen

    channel, frame = xp.nonzero(peak.T)
    added = peak.sum(axis=0)
    order = xp.arange(len(channel)) - (xp.cumsum(added) - added)[channel]
    capacity = tails.peaks.shape[2]
    last = order >= added[channel] - capacity  # earlier ones would be overwritten
    channel, frame, order = channel[last], frame[last], order[last]
    excess = xp.minimum(values[frame, channel], tails.ceiling[side][channel]) - level[channel]
    tails.peaks[side][channel, (tails.peak_count[side][channel] + order) % capacity] = excess
    tails.peak_count[side] += added


def scan(xp: Namespace, tails: Tails, rules: Rules, values: Array) -> Scan:
    """Judge frames x channels and learn from them. Missing values are skipped."""
    gap = values - tails.origin
    if len(tails.recent):
        gap = _detrend(xp, tails, rules.signs, gap)
    flags = _flags(gap, tails.threshold, rules.signs)
    for side in range(len(flags)):
        _learn(xp, tails, rules, side, rules.signs[side] * gap, flags[side])
    return Scan(gap, flags.any(axis=0))
