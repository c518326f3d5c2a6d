"""Finds lost frames from the numbers that a device gives them."""

from .base import Rejects

_STEPS_TO_BELIEVE = 3


class FrameCounter:
    """`step` is the expected rise. With `learn`, one that comes three times in a row is taken for the rule."""

    def __init__(self, bits: int, rejects: Rejects, step: int = 1, learn: bool = False) -> None:
        self._range, self._rejects, self._step, self._learn = 1 << bits, rejects, step, learn
        self._last: int | None = None
        self._rise = self._run = 0

    def missed_before(self, number: int) -> int:
        """How many frames lie between the last one and this."""
        last, self._last = self._last, number
        if last is None:
            return 0
        rise = (number - last) % self._range
        if not rise or rise > self._range // 2:
            self._rejects.add("counter", f"the frame counter went from {last} to {number}; did the device restart?")
            return 0
        self._rise, self._run = rise, self._run + 1 if rise == self._rise else 1
        if rise < self._step or (self._learn and self._run >= _STEPS_TO_BELIEVE):
            self._step = rise
        return round(rise / self._step) - 1
