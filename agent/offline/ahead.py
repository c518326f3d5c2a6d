"""Reads the next block on another core while this one is judged."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_DEPTH = 2


def ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, none of which is `None`. An error comes in its turn."""
    with ThreadPoolExecutor(1, "read ahead") as thread:
        coming = deque(thread.submit(next, items, None) for _ in range(_DEPTH))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))
            yield item
