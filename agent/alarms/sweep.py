"""Finds the alarms near each of a frame's flagged stretches in one pass along the cable."""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar


class _Located(Protocol):
    id: str
    first: int
    last: int


T = TypeVar("T", bound=_Located)


class Sweep(Generic[T]):
    """Stretches come in order, and none is wider than `widest`. `reach` is how far something of a width attracts."""

    def __init__(self, alarms: Sequence[T], reach: Callable[[int], int], widest: int) -> None:
        self._reach, self._widest = reach, widest
        self._order = {alarm.id: number for number, alarm in enumerate(alarms)}
        self._ahead = sorted(((alarm.first - self._margin(alarm), alarm) for alarm in alarms), key=lambda own: -own[0])
        self._around: list[T] = []

    def _margin(self, alarm: T) -> int:
        return self._reach(max(alarm.last - alarm.first, self._widest))

    def take(self, first: int, last: int) -> list[T]:
        """Remove those within reach of this stretch, and give them in the order in which they were first given."""
        while self._ahead and self._ahead[-1][0] <= last:
            self._around.append(self._ahead.pop()[1])
        near, around, self._around = [], self._around, []
        for alarm in around:
            if max(alarm.first - last, first - alarm.last) <= self._reach(max(alarm.last - alarm.first, last - first)):
                near.append(alarm)
            elif first - alarm.last <= self._margin(alarm):
                self._around.append(alarm)
        return sorted(near, key=lambda alarm: self._order[alarm.id])

    def put(self, alarm: T) -> None:
        """The alarm that now holds the last stretch."""
        self._order.setdefault(alarm.id, len(self._order))
        self._around.append(alarm)
