"""A slow memory of each channel, so that following the weather does not also follow a leak."""

import math
from typing import NamedTuple

from tailwatch.kernels.arrays import TINY, Array, Namespace, quantile

_CROWD = 2 / 3  # a change shared by more than the remaining third of the channels is weather
_STRAY = 4.0  # in multiples of what the crowd moved: not learnt from
_FLAG = 8.0  # likewise: flagged, if also...
_LEAST_SHIFT = 1.0  # ...this many of the channel's own deviations


class Departure(NamedTuple):
    """How each channel has moved from its reference, beyond what the whole source did."""

    shift: Array  # of the level, in the channel's own deviations
    limit: float  # the shift from which a channel is flagged
    moved: Array  # the level changed enough to keep the channel out of learning
    stray: Array  # the level or the noise did


class Reference:
    """The long-run level and noise of each channel."""

    def __init__(self, xp: Namespace, channels: int, windows: float) -> None:
        self._xp, self._windows = xp, windows
        self.level, self.noise, self.count = xp.zeros((3, channels))

    def compare(self, level: Array, noise: Array, usable: Array) -> Departure:
        """Compare one window's mean and deviation with the reference."""
        xp, known = self._xp, usable & (self.count > 0)
        if not len(some := xp.flatnonzero(known)):
            return Departure(xp.zeros(len(level)), _LEAST_SHIFT, known, known)
        whole = len(some) == len(level)
        moved, louder, usual = rows = xp.empty((3, len(level)))
        xp.maximum(self.noise, TINY, out=usual)
        xp.subtract(level, self.level, out=moved)
        xp.log(xp.maximum(noise, TINY) / usual, out=louder)
        middle = quantile(xp, rows if whole else rows.take(some, axis=1), 0.5)
        rows[:2] -= middle[:2, None]
        moved *= known
        usual = xp.maximum(usual, middle[2])  # a very smooth channel would make any wander look large
        shift = moved / xp.maximum(usual, xp.sqrt(usual * usual + noise * noise) / math.sqrt(2))
        moved /= usual
        rows[2] = shift
        changes = xp.abs(rows)
        crowd = quantile(xp, changes if whole else changes.take(some, axis=1), _CROWD) + 1e-6
        apart = known & (changes[:2] > _STRAY * crowd[:2, None])
        return Departure(shift, max(_FLAG * float(crowd[2]), _LEAST_SHIFT), apart[0], apart[0] | apart[1])

    def describe(self, level: Array, noise: Array) -> tuple[Array, Array]:
        """The level less the usual one, and the noise, both in usual deviations.

        A channel with no reference of its own is described against the middle channel.
        """
        xp, known, usual_level, usual = self._xp, self.count > 0, self.level, self.noise
        if not bool(known.all()):
            usual_level = xp.where(known, usual_level, quantile(xp, level, 0.5))
            usual = xp.where(known, usual, quantile(xp, noise, 0.5))
        usual = xp.maximum(usual, TINY)
        return (level - usual_level) / usual, noise / usual

    def learn(self, level: Array, noise: Array, teach: Array, stray: Array) -> None:
        """Average in one window: quickly while the reference is young, at the slowest pace for strays."""
        if not self._windows:
            return
        xp, known = self._xp, teach & ~stray & (self.count > 0)
        if bool(known.any()):  # what all channels did is followed at once, and by all
            self.level += quantile(xp, (level - self.level)[known], 0.5)
            self.noise *= quantile(xp, noise[known] / self.noise[known], 0.5)
        self.count += teach & ~stray
        weight = 1 / xp.where(stray, self._windows, xp.clip(self.count, 1, self._windows))
        self.level += xp.where(teach, weight * (level - self.level), 0.0)
        self.noise += xp.where(teach, weight * (noise - self.noise), 0.0)
