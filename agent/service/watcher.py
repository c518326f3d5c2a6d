"""Notices that the config file has been saved, in place or by rename."""

import time
from pathlib import Path

_SETTLE_S = 0.6  # an editor may empty the file, or move it away, before it writes


class Watcher:
    """Polls the file's identity, size and times. Which way the times moved does not matter."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen = self._taken = self._look()
        self._since = time.monotonic()

    def _look(self) -> tuple[int, ...] | None:
        try:
            found = self._path.stat()
        except OSError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns

    def changed(self) -> bool:
        """True once the file has stayed unchanged for a moment after a change."""
        if (now := self._look()) != self._seen:
            self._seen, self._since = now, time.monotonic()
        return now != self._taken and time.monotonic() - self._since >= _SETTLE_S

    def take(self) -> None:
        """The file is about to be read."""
        self._seen = self._taken = self._look()
