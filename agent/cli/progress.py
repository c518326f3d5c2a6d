"""Shows on standard error how far a command has come, once it has proved to be long."""

import sys
import time
from collections.abc import Callable

_AFTER_S = 2.0
_EVERY_S = {True: 0.25, False: 10.0}  # on a terminal, and in a log


class Progress:
    """One line that is rewritten on a terminal."""

    def __init__(self) -> None:
        self._terminal, self._shown = sys.stderr.isatty(), False
        self._due = time.monotonic() + _AFTER_S

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self.hide()

    def counter(self, total: int, what: str) -> Callable[[int], None]:
        """A function to tell how many of `total` are done."""
        return lambda done: self.show(done / total, f"{done:,} of {total:,} {what}")

    def show(self, share: float, text: str) -> None:
        """Cheap enough to call often."""
        if time.monotonic() >= self._due:
            self._due, self._shown = time.monotonic() + _EVERY_S[self._terminal], self._terminal
            print(f"{share:4.0%}  {text}", end="\x1b[K\r" if self._terminal else "\n", file=sys.stderr)

    def hide(self) -> None:
        """Make room for other output."""
        if self._shown:
            self._shown = False
            print("\x1b[K", end="", file=sys.stderr, flush=True)
