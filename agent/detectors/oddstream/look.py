"""The outcome of judging one window, and how to say it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tailwatch.agent.detectors.base import FLAGGED, STRONG, Reason

from .reference import Floats

_STRONG = 2.0


class Look(NamedTuple):
    """One value per channel."""

    flag: Floats  # 1 or 0
    psi: Floats  # NaN where the channel cannot be judged
    threshold: Floats
    shift: Floats  # from the slow reference, beyond what all channels did
    shift_limit: Floats
    raised: Floats  # the level less the usual one, in usual deviations
    louder: Floats  # the deviation over the usual one

    @classmethod
    def blank(cls, channels: int) -> "Look":
        """No judgement yet."""
        return cls(*np.full((len(cls._fields), channels), np.nan))

    def score(self) -> Floats:
        """The larger of the two tests, each over its threshold."""
        return np.asarray(np.maximum(self.psi / self.threshold, np.abs(self.shift) / self.shift_limit))

    def level(self) -> NDArray[np.uint8]:
        """The flags, with those far past the threshold made strong."""
        return np.where(self.score() > _STRONG, STRONG, FLAGGED * (self.flag > 0)).astype(np.uint8)

    def reason(self, channel: int) -> Reason:
        """Name the plainest difference from the usual."""
        _, psi, threshold, shift, limit, raised, louder = (float(field[channel]) for field in self)
        if abs(shift) / limit > psi / threshold:
            way = "up" if shift > 0 else "down"
            return Reason(abs(shift), limit, f"level {way} by {_round(shift)} deviations against the other channels")
        if abs(raised) > max(1.0, 1.5 * louder):
            text = f"level {_round(raised)} deviations {'above' if raised > 0 else 'below'} the usual"
        elif louder > 1.3:
            text = f"variance {_round(louder**2)} times the usual"
        elif louder < 0.6:
            text = f"variance down to {_round(100 * louder**2)}% of the usual"
        else:
            text = "signal shaped unlike the typical channels"
        return Reason(psi, threshold, text)


def _round(value: float) -> str:
    return f"{float(f'{abs(value):.2g}'):,.9g}"
