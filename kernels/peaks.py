"""The SPOT loop: judge values against fixed thresholds, and collect the peaks to learn from.

Thresholds change only between calls, so a whole stretch of frames is judged at once.
"""

from typing import NamedTuple

from .arrays import Array, Namespace, running_sum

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


class Graded(NamedTuple):
    """Frames x channels."""

    gap: Array  # to be relied on only where flagged
    flag: Array
    level: Array  # 1 if flagged, and 2 if the score is strong too
    score: Array


def _plain_mean(xp: Namespace, recent: Array, values: Array) -> tuple[Array, Array]:
    """Mean of the last values before each frame, and those values after the last frame."""
    depth, rows = len(recent), xp.concatenate([xp.zeros_like(recent[:1]), recent, values])
    latest = rows[-depth:].copy()
    sums = running_sum(xp, rows)
    return (sums[depth:-1] - sums[: -depth - 1]) / depth, latest


def _moving_mean(xp: Namespace, recent: Array, values: Array, keep: Array) -> tuple[Array, Array]:
    """The same of the values to `keep`."""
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


def _inside(xp: Namespace, gap: Array, threshold: Array, signs: Array) -> Array:
    """Neither flagged nor missing."""
    upper = xp.where(signs[0] > 0, threshold[0], xp.inf)
    lower = xp.where(signs[-1] < 0, -threshold[-1], -xp.inf)
    return (gap <= upper) & (gap >= lower)


def _detrend(xp: Namespace, tails: Tails, signs: Array, values: Array) -> Array:
    """DSPOT's gaps. Flagged values stay out of the mean, and the mean decides the flags.

    Guess that nothing is flagged or missing, and recompute until the guess holds. Each round is right for at least
    one frame more than the last, and few channels need a second.
    """
    mean, latest = _plain_mean(xp, tails.recent, values)
    gap = xp.subtract(values, mean, out=mean)
    open_ = xp.flatnonzero(~_inside(xp, gap, tails.threshold, signs).all(axis=0))
    first = gap[:, open_]
    keep = ~xp.isnan(values[:, open_]) & (xp.isnan(first) | _inside(xp, first, tails.threshold[:, open_], signs))
    while len(open_):
        mean, latest[:, open_] = _moving_mean(xp, tails.recent[:, open_], values[:, open_], keep)
        gap[:, open_] = part = values[:, open_] - mean
        found = _inside(xp, part, tails.threshold[:, open_], signs)
        wrong = xp.flatnonzero((found != keep).any(axis=0))
        open_, keep = open_[wrong], found[:, wrong]
    tails.recent[:] = latest
    return gap


def _learn(xp: Namespace, tails: Tails, rules: Rules, side: int, gap: Array, flags: Array) -> None:
    """Set one side's `flags`, and store its peaks. Past the first comparison, it touches only those."""
    frames, channels = gap.shape
    sign, level, ceiling = float(rules.signs[side]), tails.level[side], tails.ceiling[side]
    least = xp.minimum(level, tails.threshold[side])
    channel, frame = xp.divmod(xp.flatnonzero((gap > least if sign > 0 else gap < -least).T), frames)
    value = sign * gap[frame, channel]
    peak, flagged = value > level[channel], xp.flatnonzero(value > tails.threshold[side][channel])
    tails.quiet[side] += frames
    if len(flagged):
        at, own = frame[flagged], channel[flagged]
        flags[at, own] = True
        first = xp.diff(own, prepend=own[:1] - 1) > 0
        quiet = xp.where(first, tails.quiet[side][own] - frames + at, xp.diff(at, prepend=at[:1]) - 1)
        near = (value[flagged] <= ceiling[own]) & (quiet >= NEAR_ISOLATION * rules.isolation[own])
        was_peak = peak[flagged]
        peak[flagged] = was_peak & near
        count = tails.peak_count[side][own] + _counted(xp, peak, channel, channels)[flagged]
        teaches = near | ((quiet >= rules.isolation[own]) & (count >= rules.mature))
        peak[flagged] = was_peak & teaches
        tails.seen[side] -= _tally(xp, own[~teaches], channels)
        last = xp.roll(first, -1)
        tails.quiet[side][own[last]] = frames - 1 - at[last]

    place, added = _counted(xp, peak, channel, channels), _tally(xp, channel[peak], channels)
    capacity = tails.peaks.shape[2]
    kept = xp.flatnonzero(peak & (place > added[channel] - capacity))  # earlier ones would be overwritten
    own = channel[kept]
    slot = (tails.peak_count[side][own] + place[kept] - 1) % capacity
    tails.peaks[side][own, slot] = xp.minimum(value[kept], ceiling[own]) - level[own]
    tails.peak_count[side] += added


def _tally(xp: Namespace, channel: Array, channels: int) -> Array:
    """How often each channel is among these."""
    return xp.bincount(channel, minlength=channels) if len(channel) else xp.zeros(channels, dtype=xp.int64)


def _counted(xp: Namespace, holds: Array, channel: Array, channels: int) -> Array:
    """For entries in the order of their channels: how often `holds` has been true so far in each one's."""
    each = _tally(xp, channel[holds], channels)
    return xp.cumsum(holds) - (xp.cumsum(each) - each)[channel]


def scan(xp: Namespace, tails: Tails, rules: Rules, values: Array) -> Scan:
    """Judge frames x channels and learn from them. Missing values are skipped."""
    gap = values - tails.origin
    if len(tails.recent):
        gap = _detrend(xp, tails, rules.signs, gap)
    flags, missing = xp.zeros(gap.shape, dtype=xp.bool_), xp.isnan(gap)
    tails.seen[:] += len(gap) - (missing.sum(axis=0) if bool(missing.any()) else 0)
    for side in range(len(rules.signs)):
        _learn(xp, tails, rules, side, gap, flags)
    return Scan(gap, flags)


def grade(xp: Namespace, found: Scan, weight: Array, strong: float) -> Graded:
    """A score is the gap times the `weight` of its side."""
    score = found.gap * weight[0]
    if len(weight) > 1:
        xp.maximum(score, found.gap * weight[1], out=score)
    return Graded(*found, found.flag.view(xp.uint8) + (score > strong).view(xp.uint8), score)


def judge(xp: Namespace, tails: Tails, rules: Rules, values: Array, weight: Array, strong: float) -> Graded:
    """`scan`, then `grade`."""
    return grade(xp, scan(xp, tails, rules, values), weight, strong)
