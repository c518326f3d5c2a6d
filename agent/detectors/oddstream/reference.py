"""A slow memory of each channel, so that following the weather does not also follow a leak."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.kernels.arrays import TINY

_CROWD = 2 / 3  # a change shared by more than the remaining third of the channels is weather
_STRAY = 4.0  # in multiples of what the crowd moved: not learnt from
_FLAG = 8.0  # likewise: flagged, if also...
_LEAST_SHIFT = 1.0  # ...this many of the channel's own deviations

Floats = NDArray[np.float64]


class Departure(NamedTuple):
    """How each channel has moved from its reference, beyond what the whole source did."""

    shift: Floats  # of the level, in the channel's own deviations
    limit: float  # the shift from which a channel is flagged
    moved: NDArray[np.bool_]  # the level changed enough to keep the channel out of learning
    stray: NDArray[np.bool_]  # the level or the noise did


class Reference:
    """The long-run level and noise of each channel."""

    def __init__(self, channels: int, windows: float) -> None:
        self._windows = windows
        self.level, self.noise, self.count = np.zeros((3, channels))

    def compare(self, level: Floats, noise: Floats, usable: NDArray[np.bool_]) -> Departure:
        """Compare one window's mean and deviation with the reference."""
        known = usable & (self.count > 0)
        if not known.any():
            return Departure(np.zeros(len(level)), _LEAST_SHIFT, known, known)
        usual = np.maximum(self.noise, TINY)
        moved = np.where(known, level - self.level, 0.0)
        moved -= np.median(moved[known]) * known
        louder = np.log(np.maximum(noise, TINY) / usual)
        louder -= np.median(louder[known])
        # A very smooth channel would make any wander look large.
        usual = np.maximum(usual, np.median(usual[known]))
        shift = moved / np.maximum(usual, np.hypot(usual, noise) / np.sqrt(2))
        changes = np.abs([shift, moved / usual, louder])
        crowd = np.quantile(changes[:, known], _CROWD, axis=1) + 1e-6
        apart = known & (changes[1:] > _STRAY * crowd[1:, None])
        return Departure(shift, max(_FLAG * float(crowd[0]), _LEAST_SHIFT), apart[0], apart.any(axis=0))

    def describe(self, level: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The level less the usual one, and the noise, both in usual deviations.

        A channel with no reference of its own is described against the middle channel.
        """
        known = self.count > 0
        usual = np.maximum(np.where(known, self.noise, np.median(noise)), TINY)
        return (level - np.where(known, self.level, np.median(level))) / usual, noise / usual

    def learn(self, level: Floats, noise: Floats, teach: NDArray[np.bool_], stray: NDArray[np.bool_]) -> None:
        """Average in one window: quickly while the reference is young, at the slowest pace for strays."""
        if not self._windows:
            return
        known = teach & ~stray & (self.count > 0)
        if known.any():  # what all channels did is followed at once, and by all
            self.level += np.median((level - self.level)[known])
            self.noise *= np.median(noise[known] / self.noise[known])
        self.count += teach & ~stray
        weight = 1 / np.where(stray, self._windows, np.clip(self.count, 1, self._windows))
        self.level += np.where(teach, weight * (level - self.level), 0.0)
        self.noise += np.where(teach, weight * (noise - self.noise), 0.0)
