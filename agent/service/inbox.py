"""The bounded queue between a source's reader and its worker."""

import threading
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from tailwatch.agent.config import Source
from tailwatch.agent.layout import Layout
from tailwatch.drivers.base import BLOCK_VALUES, POLL_S, Block

_OVERHEAD_BYTES = 600  # of the Python objects around a block


class Delivery(NamedTuple):
    """`interrupted` says that frames were lost before these, and that an alarm has told of it."""

    block: Block
    source: Source
    layout: Layout
    interrupted: bool
    queued: float = 0.0


def _size(block: Block) -> int:
    return block.values.nbytes + 2 * block.times.nbytes + _OVERHEAD_BYTES


def _follows(item: Delivery, first: Delivery) -> bool:
    return item.source is first.source and item.layout is first.layout and not item.interrupted


class Inbox:
    """When it is full, a live source loses the older half, so that what is judged is recent and has few gaps."""

    def __init__(self, most_bytes: float) -> None:
        self.most_bytes, self.dropped = most_bytes, 0
        self._items: deque[Delivery] = deque()
        self._bytes = 0
        self._changed = threading.Condition()

    def put(self, item: Delivery, may_drop: bool) -> bool:
        """False if it may not drop, and no room came during a short wait."""
        block = item.block

        def fits() -> bool:
            return not self._items or self._bytes + _size(block) <= (self.most_bytes if may_drop else 0)

        with self._changed:
            if not may_drop and not self._changed.wait_for(fits, POLL_S):
                return False
            if not fits():
                while self._items and self._bytes + _size(block) > self.most_bytes / 2:
                    self.dropped += len(self._pop().block.values)
                if self._items:
                    self._items[0] = self._items[0]._replace(interrupted=True)
                else:
                    item = item._replace(interrupted=True)
            self._items.append(item._replace(queued=time.monotonic()))
            self._bytes += _size(block)
            self._changed.notify_all()
            return True

    def _pop(self) -> Delivery:
        item = self._items.popleft()
        self._bytes -= _size(item.block)
        return item

    def take(self, seconds: float) -> Delivery | None:
        """The oldest frames, joined into one block as far as they follow each other."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._items, seconds):
                return None
            first = self._pop()
            blocks, count = [first.block], first.block.values.size
            while self._items and _follows(self._items[0], first):
                count += self._items[0].block.values.size
                if count > BLOCK_VALUES:
                    break
                blocks.append(self._pop().block)
            self._changed.notify_all()
        if len(blocks) == 1:
            return first
        values, times, steady = zip(*blocks, strict=True)
        joined = Block(
            np.concatenate(values), np.concatenate(times), None if steady[0] is None else np.concatenate(steady)
        )
        return first._replace(block=joined)

    def frames(self) -> int:
        """How many wait."""
        with self._changed:
            return sum(len(item.block.values) for item in self._items)

    def lag(self) -> float:
        """How many seconds the oldest frame has waited."""
        with self._changed:
            return time.monotonic() - self._items[0].queued if self._items else 0.0
